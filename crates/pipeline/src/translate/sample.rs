//! Where packets are shown to sFlow, NetFlow and IPFIX.

use std::net::{IpAddr, Ipv4Addr};

use flow::action::{Parsed, Sample, SampleDirection};
use flow::{PortNo, Slot, slot};
use megaflow::Action;
use megaflow::sample::{Egress, Point, Probability, Role};
use protocols::export::{Tunnel, TunnelKind};
use tunnel::{Choice, Config};

use super::trace::Kind;
use super::walk::{Flow, Walk};
use crate::bond::BondId;
use crate::export::Exports;
use crate::snapshot::PortView;

/// Where a packet has left its first bridge so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Exits {
    pub is_flood: bool,
    /// The bond that the datapath chooses a member of, for the output that is under way.
    pub balancing: Option<BondId>,
    count: u16,
    /// These describe the last.
    egress: Egress,
    bond: Option<BondId>,
    tci: u16,
    tunnel: Option<Tunnel>,
}

/// A packet that the exporters of its first bridge are to see, once it is known where it goes.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    exports: &'a Exports,
    port: PortNo,
    tunnel: Option<Tunnel>,
}

fn goes_round(actions: &[Action]) -> bool {
    actions.iter().any(|action| match action {
        Action::Clone(actions) => goes_round(actions),
        Action::Track(track) => track.resume.is_some(),
        _ => matches!(
            action,
            Action::Recirculate { .. } | Action::CheckLength { .. } | Action::Upcall(_)
        ),
    })
}

impl<'a> Walk<'a> {
    /// A packet that only crosses to another bridge, or goes round again, has been seen already.
    #[inline]
    pub fn note_arrival(&mut self) {
        if let Some(exports) = self.bridge.exports.as_deref()
            && self.fields.now.key.get(slot::RECIRC_ID) == 0
        {
            let (port, tunnel) = (self.fields.in_port(), self.inbound_tunnel());
            self.arrival = Some(Arrival { exports, port, tunnel });
        }
    }

    /// Starts the finished list of actions with the samples of the packet as it came in.
    #[inline(never)]
    pub fn sample_arrival(&mut self, Arrival { exports, port, tunnel }: Arrival) {
        let Exits { is_flood, count, egress, bond, tci, tunnel: outbound, .. } = self.exits;
        let egress = match count {
            0 if goes_round(&self.out.actions) => Egress::Unknown,
            0 => Egress::Dropped,
            _ if is_flood => Egress::Flood(count),
            1 => egress,
            _ => Egress::Several(count),
        };
        let (tci, outbound) = if count == 1 { (tci, outbound) } else { (0, None) };
        let point =
            Point { input: port, egress, tci, tunnels: [tunnel, outbound], role: Role::Arrival };
        let bond_members = bond
            .filter(|_| matches!(egress, Egress::Port(..)))
            .and_then(|id| self.bond_members(id));
        let samples = exports.samples(point, bond_members, &mut self.out.objects);
        self.out.actions.splice(..0, samples);
    }

    /// Sends the packet out of a bridge that has mirrors or exporters.
    #[inline(never)]
    pub fn send_observed(
        &mut self,
        port: &PortView,
        transmit: impl FnOnce(&mut Self) -> Flow,
    ) -> Flow {
        let (number, bond) = (port.number, self.exits.balancing.take());
        if let Some(exports) = self.bridge.exports.as_deref() {
            self.sample_departure(exports, port, bond);
        }
        transmit(self)?;
        self.mirror_departure(number, port)
    }

    fn sample_departure(&mut self, exports: &Exports, port: &PortView, bond: Option<BondId>) {
        let point = self.point(Role::Departure, Some((port.number, port)));
        if self.arrival.is_some() {
            let has_tags = exports.wants_tags() && self.progress.parsed > Parsed::Nothing;
            self.exits = Exits {
                is_flood: self.exits.is_flood,
                count: self.exits.count.saturating_add(1),
                balancing: None,
                egress: point.egress,
                bond,
                tci: if has_tags { self.fields.vlans()[0].tci } else { 0 },
                tunnel: point.tunnels[1],
            };
        }
        if port.patch.is_none() {
            let bond_members = bond.and_then(|id| self.bond_members(id));
            exports
                .samples(point, bond_members, &mut self.out.objects)
                .for_each(|it| self.emit(it));
        }
    }

    /// The `sample` action.
    #[inline(never)]
    pub fn sample(&mut self, sample: &Sample) {
        let port = (sample.port != PortNo::NONE).then(|| self.port(sample.port)).flatten();
        let is_egress = match sample.direction {
            SampleDirection::Inferred => port.is_some() && sample.port != self.fields.in_port(),
            direction => direction == SampleDirection::Egress,
        };
        let Sample { probability, collector_set, domain, point, .. } = *sample;
        let role = Role::Action { probability, collector_set, domain, point, is_egress };
        let point = self.point(role, port.filter(|_| is_egress).map(|port| (sample.port, port)));
        let probability = Probability::new(probability.into(), u16::MAX.into());
        let exports = self.bridge.exports.as_deref();
        match exports.and_then(|exports| {
            exports.sample_for_set(collector_set, probability, point, &mut self.out.objects)
        }) {
            Some(sample) => self.emit(sample),
            None => self.note(Kind::Warning, |_| format!("no collector set {collector_set}")),
        }
    }

    fn point(&mut self, role: Role, output: Option<(PortNo, &PortView)>) -> Point {
        let config = output.and_then(|(_, port)| Some(&port.tunnel.as_ref()?.config));
        Point {
            input: self.fields.in_port(),
            egress: output
                .map_or(Egress::Unknown, |(number, port)| Egress::Port(number, port.datapath_port)),
            tci: 0,
            tunnels: [
                self.inbound_tunnel(),
                config.and_then(|config| self.outbound_tunnel(config)),
            ],
            role,
        }
    }

    fn inbound_tunnel(&mut self) -> Option<Tunnel> {
        let config = &self.port(self.fields.in_port())?.tunnel.as_ref()?.config;
        let ends = [slot::TUN_SRC, slot::TUN_DST].map(|slot| self.end(Choice::Flow, slot));
        describe(config, self.fields.read(slot::TUN_ID) as u64, ends)
    }

    fn outbound_tunnel(&mut self, config: &Config) -> Option<Tunnel> {
        let source = config.local.map_or(Ipv4Addr::UNSPECIFIED, |it| self.end(it, slot::TUN_SRC));
        let ends = [source, self.end(config.remote, slot::TUN_DST)];
        let key = config.out_key.map(|key| key.or_else(|| self.fields.read(slot::TUN_ID) as u64));
        describe(config, key.unwrap_or(0), ends)
    }

    fn end(&mut self, choice: Choice<IpAddr>, slot: Slot) -> Ipv4Addr {
        match choice {
            Choice::Fixed(IpAddr::V4(address)) => address,
            Choice::Fixed(IpAddr::V6(_)) => Ipv4Addr::UNSPECIFIED,
            Choice::Flow => (self.fields.read(slot) as u32).into(),
        }
    }
}

fn describe(config: &Config, key: u64, [source, destination]: [Ipv4Addr; 2]) -> Option<Tunnel> {
    let kind = match config.kind {
        tunnel::Kind::Vxlan => TunnelKind::Vxlan,
        tunnel::Kind::Geneve => TunnelKind::Geneve,
        kind if kind.is_udp() => TunnelKind::Other,
        _ => TunnelKind::Gre,
    };
    let (key, destination_port) = (key as u32, config.listener.port);
    (!destination.is_unspecified()).then_some(Tunnel {
        kind,
        key,
        source,
        destination,
        destination_port,
    })
}
