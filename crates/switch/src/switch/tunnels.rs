//! Changes to the underlay that concern every bridge.

use flow::PortNo;
use netdev::{Error, Netdev};
use pipeline::BridgeId;
use pipeline::underlay::Identity;
use tunnel::{Config, Egress, Prefix};

use super::Switch;
use crate::underlay::host_query::Addresses;
use crate::underlay::{Edits, Underlay, neighbours};

impl Switch {
    pub fn underlay(&self) -> &Underlay {
        &self.shared.underlay
    }

    /// Makes the edits that `edit` returns.
    pub fn edit_underlay(&mut self, edit: impl FnOnce(&mut Underlay) -> Edits) {
        edit(&mut self.shared.underlay).apply(&mut self.shared.dataplane);
    }

    pub fn try_edit_underlay<E>(
        &mut self,
        edit: impl FnOnce(&mut Underlay) -> Result<Edits, E>,
    ) -> Result<(), E> {
        edit(&mut self.shared.underlay).map(|edits| edits.apply(&mut self.shared.dataplane))
    }

    /// The datapath port that the tunnel at `place` is to share, if it exists yet. Fails if another
    /// tunnel would take its packets.
    pub fn shared_port(
        &self,
        config: &Config,
        place: Option<(BridgeId, PortNo)>,
    ) -> Result<Option<megaflow::Port>, String> {
        let twin = self.underlay().view().tunnels.get(&Identity::of(config));
        if let Some(&(bridge, number)) = twin.filter(|twin| Some(**twin) != place) {
            let twin = self.bridge(bridge).and_then(|bridge| bridge.port(number));
            let name = twin.map_or("another port", |port| port.device.name());
            return Err(format!("File exists: {name} has the same type, addresses and key"));
        }
        match self
            .underlay()
            .shared_ports()
            .find(|(_, shared)| shared.listener.competes_with(config.listener))
        {
            Some((_, shared)) if shared.listener != config.listener => Err(format!(
                "UDP port {} is taken by {}",
                config.listener.port,
                shared.sockets.name()
            )),
            found => Ok(found.map(|(number, _)| number)),
        }
    }

    /// The device by which the packets of a tunnel with a fixed far end leave, if it has a route.
    pub fn tunnel_egress(&self, bridge: BridgeId, number: PortNo) -> Option<Egress> {
        let tunnel = self.bridge(bridge)?.view().ports.get(&number)?.tunnel.as_ref()?;
        let (underlay, query) = (self.underlay().view(), tunnel.usual_packets()?);
        let Some((port, route)) = underlay.own_route(query.remote, query.local, query.mark) else {
            return underlay.host_routes.egress(tunnel.usual_query()?);
        };
        let local = underlay.locals.get(&port)?;
        let link = self.bridge(local.bridge)?.port(local.number)?.device.link();
        Some(Egress { device: route.device, has_carrier: link.carrier })
    }

    /// Closes the shared ports that no tunnel uses, and says whether there were any.
    pub fn close_unused_shared_ports(&mut self) -> bool {
        self.try_edit_underlay(|underlay| underlay.close_unused_shared_ports().ok_or(())).is_ok()
    }

    /// Tries again for the sockets that a shared port lacks, and says why it still does.
    pub fn check_shared_port(&mut self, number: megaflow::Port) -> Result<(), Error> {
        let (edits, result) = self.shared.underlay.check_shared_port(number);
        edits.apply(&mut self.shared.dataplane);
        result
    }

    /// Gives a dummy port one more IP address.
    pub fn add_dummy_address(&mut self, port: &str, address: Prefix) {
        self.shared.underlay.add_dummy_address(port, address);
        self.review_addresses();
    }

    pub(crate) fn set_host_addresses(&mut self, addresses: Addresses) {
        if self.shared.underlay.set_host_addresses(addresses) {
            self.review_addresses();
        }
    }

    fn review_addresses(&mut self) {
        for bridge in self.bridges.values() {
            for port in bridge.ports() {
                self.shared
                    .underlay
                    .review_port(bridge.view(), port)
                    .apply(&mut self.shared.dataplane);
            }
        }
    }

    pub fn age_neighbours(&mut self) {
        let now = self.clock().now();
        self.edit_underlay(|underlay| neighbours::age(underlay.view(), now));
    }

    pub(crate) fn serve_unresolved(&mut self) {
        let now = self.clock().now();
        self.edit_underlay(|underlay| neighbours::serve_unresolved(underlay.view(), now));
    }
}
