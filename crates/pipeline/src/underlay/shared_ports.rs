//! The datapath ports that tunnels share, and their sockets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{Change, PortSettings};
use flow::PortNo;
use netdev::{Carrier, Error, Netdev, Senders};
use tunnel::{Config, Kind, Listener, SourcePorts};

use super::{Identity, Topic, TunnelView};
use crate::switch::Common;
use crate::tag::Subject;
use crate::{BridgeId, Switch};

/// However many tunnels ask for it, missing sockets are tried for no more often than this.
const RETRY: Duration = Duration::from_millis(50);

/// The datapath port of all tunnels with one protocol and UDP port.
pub struct SharedPort {
    pub listener: Listener,
    pub carrier: Arc<Carrier>,
    /// How many tunnels of each type use it.
    pub users: BTreeMap<Kind, usize>,
    /// Some tunnel is not on a dummy bridge, so the carrier needs its sockets.
    pub(super) uses_host: bool,
    /// Why some are missing, and when they were last tried for.
    failure: Option<(Error, Instant)>,
}

impl Common {
    /// Counts a tunnel as a user of its shared port, which is created if need be.
    pub(super) fn share_port(&mut self, tunnel: &TunnelView, changes: &mut Vec<Change>) {
        let (Config { kind, listener, .. }, number) = (&tunnel.config, tunnel.options.shared_port);
        if !self.tunnels.shared.contains_key(&number) {
            let (name, protocol) = (kind.shared_name(listener.port), listener.ip_protocol());
            let sibling =
                self.tunnels.shared.values().find(|it| it.listener.ip_protocol() == protocol);
            let senders = sibling.map_or_else(
                || Arc::new(Senders::new(protocol)),
                |it| Arc::clone(it.carrier.senders()),
            );
            let carrier = Arc::new(Carrier::new(name, kind.name(), *listener, senders));
            self.datapath.set_port(number, carrier.clone(), PortSettings::default());
            self.underlay().shared.insert(number, *listener);
            changes.extend([
                Topic::Listeners.change(),
                Subject::Stray(number).change(BridgeId::default()),
            ]);
            let users = BTreeMap::new();
            let port =
                SharedPort { listener: *listener, carrier, users, uses_host: false, failure: None };
            self.tunnels.shared.insert(number, port);
            self.tunnels.changed.notify_one();
        }
        let Some(shared) = self.tunnels.shared.get_mut(&number) else { return };
        *shared.users.entry(*kind).or_default() += 1;
        if !tunnel.options.on_dummy_bridge && !std::mem::replace(&mut shared.uses_host, true) {
            self.tunnels.changed.notify_one();
            self.open_carrier(number);
        }
    }

    fn open_carrier(&mut self, number: datapath::Port) {
        let Some(shared) = self.tunnels.shared.get_mut(&number) else { return };
        let failure = shared.carrier.open(self.snapshot.underlay.settings.source_ports).err();
        let name = shared.carrier.name();
        match (&shared.failure, &failure) {
            (None, Some(error)) => tracing::warn!(target: "tunnel", "{name}: {error}"),
            (Some(_), None) => tracing::info!(target: "tunnel", "{name}: works again"),
            _ => {}
        }
        shared.failure = failure.map(|error| (error, Instant::now()));
        self.datapath.set_port(number, shared.carrier.clone(), PortSettings::default());
        self.datapath.start_receiving(number);
    }
}

impl Switch {
    pub fn shared_ports(&self) -> impl Iterator<Item = (datapath::Port, &SharedPort)> {
        self.common.tunnels.shared.iter().map(|(number, port)| (*number, port))
    }

    /// The datapath port that the tunnel at `place` is to share, if it exists yet. Fails if another
    /// tunnel would take its packets.
    pub fn shared_port(
        &self,
        config: &Config,
        place: Option<(BridgeId, PortNo)>,
    ) -> Result<Option<datapath::Port>, String> {
        let twin = self.common.snapshot.underlay.tunnels.get(&Identity::of(config));
        if let Some(&(bridge, number)) = twin.filter(|twin| Some(**twin) != place) {
            let twin = self.bridge(bridge).and_then(|bridge| bridge.port(number));
            let name = twin.map_or("another port", |port| port.device.name());
            return Err(format!("File exists: {name} has the same type, addresses and key"));
        }
        match self.shared_ports().find(|(_, shared)| shared.listener.port == config.listener.port) {
            Some((_, shared)) if shared.listener != config.listener => Err(format!(
                "UDP port {} is taken by {}",
                config.listener.port,
                shared.carrier.name()
            )),
            found => Ok(found.map(|(number, _)| number)),
        }
    }

    /// Closes the shared ports that no tunnel uses, and says whether there were any.
    pub fn close_unused_shared_ports(&mut self) -> bool {
        let common = &mut self.common;
        let unused = common.tunnels.shared.extract_if(.., |_, shared| shared.users.is_empty());
        let numbers: Vec<_> = unused.map(|(number, _)| number).collect();
        for number in &numbers {
            common.underlay().shared.remove(number);
            common.publish(&[Topic::Listeners.change()]);
            common.datapath.remove_port(*number);
            common.tunnels.changed.notify_one();
        }
        !numbers.is_empty()
    }

    /// Tries again for the sockets that a shared port lacks, and says why it still does.
    pub fn check_shared_port(&mut self, number: datapath::Port) -> Result<(), Error> {
        let failure = |switch: &Self| switch.common.tunnels.shared.get(&number)?.failure.clone();
        if failure(self).is_some_and(|(_, tried)| tried.elapsed() >= RETRY) {
            self.common.open_carrier(number);
        }
        failure(self).map_or(Ok(()), |(error, _)| Err(error))
    }

    /// Sets the range of the UDP source ports. After an error the range stays as it was.
    pub(crate) fn set_source_ports(&mut self, range: SourcePorts) -> Result<(), Error> {
        // All UDP tunnels send through the same sockets.
        let mut shared = self.common.tunnels.shared.values();
        if let Some(udp) = shared.find(|it| it.uses_host && it.listener.port != 0) {
            udp.carrier.senders().open(range)?;
        }
        self.configure_underlay(|settings| settings.source_ports = range);
        Ok(())
    }
}
