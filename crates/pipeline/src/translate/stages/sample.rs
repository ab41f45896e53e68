//! Where packets are shown to sFlow, NetFlow and IPFIX.

use std::net::{IpAddr, Ipv4Addr};

use flow::action::{ObservationId, Parsed, Sample, SampleDirection};
use flow::{PortNo, Slot, slot};
use megaflow::Action;
use megaflow::sample::{Egress, Point, Probability, Role};
use protocols::export::{Tunnel, TunnelKind};
use tunnel::{Choice, Config};

use super::bonds;
use crate::bond::BondId;
use crate::export::Exports;
use crate::snapshot::PortView;
use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;

/// Where a packet has left its first bridge so far.
#[derive(Clone, Copy, Default)]
pub struct Departures {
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
pub struct Arrival<'a> {
    exports: &'a Exports,
    port: PortNo,
    tunnel: Option<Tunnel>,
}

/// What the exporters of the first bridge need to know of a packet's way.
#[derive(Default)]
pub struct Sampler<'a> {
    arrival: Option<Arrival<'a>>,
    pub egress: Departures,
}

impl<'a> Sampler<'a> {
    pub fn samples_arrival(&self) -> bool {
        self.arrival.is_some()
    }

    /// A packet that only crosses to another bridge, or goes round again, has been seen already.
    #[inline]
    pub fn note_arrival(&mut self, cx: &mut Context<'a>, fields: &mut Fields) {
        if let Some(exports) = cx.bridge.exports.as_deref()
            && fields.now.key.get(slot::RECIRC_ID) == 0
        {
            let (port, tunnel) = (fields.in_port(), inbound_tunnel(cx, fields));
            self.arrival = Some(Arrival { exports, port, tunnel });
        }
    }

    /// Starts the finished list of actions with the samples of the packet as it came in.
    #[inline]
    pub fn sample_arrival(&mut self, cx: &mut Context, packet: &mut Packet) {
        let Some(Arrival { exports, port, tunnel }) = self.arrival else { return };
        let Departures { is_flood, count, egress, bond, tci, tunnel: outbound, .. } = self.egress;
        let egress = match count {
            0 if has_later_pass(&packet.actions) => Egress::Unknown,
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
            .and_then(|id| bonds::bond_members(cx, id));
        let samples = exports.samples(point, bond_members, &mut cx.out.objects);
        packet.actions.splice(..0, samples);
    }

    pub fn sample_departure(
        &mut self,
        cx: &mut Context,
        packet: &mut Packet,
        exports: &Exports,
        port: &PortView,
        bond: Option<BondId>,
    ) {
        let point = point(cx, &mut packet.fields, Role::Departure, Some((port.number, port)));
        if self.arrival.is_some() {
            let has_tags = exports.wants_tags() && packet.progress.parsed > Parsed::Nothing;
            self.egress = Departures {
                is_flood: self.egress.is_flood,
                count: self.egress.count.saturating_add(1),
                balancing: None,
                egress: point.egress,
                bond,
                tci: if has_tags { packet.fields.vlans()[0].tci } else { 0 },
                tunnel: point.tunnels[1],
            };
        }
        if port.patch.is_none() {
            let bond_members = bond.and_then(|id| bonds::bond_members(cx, id));
            exports
                .samples(point, bond_members, &mut cx.out.objects)
                .for_each(|it| packet.emit(it));
        }
    }
}

/// The `sample` action.
#[inline(never)]
pub fn sample(cx: &mut Context, packet: &mut Packet, sample: &Sample) {
    let port = (sample.port != PortNo::NONE).then(|| cx.port(sample.port)).flatten();
    let is_egress = match sample.direction {
        SampleDirection::Inferred => port.is_some() && sample.port != packet.fields.in_port(),
        direction => direction == SampleDirection::Egress,
    };
    let Sample { probability, collector_set, .. } = *sample;
    let [domain, point_id] = [sample.domain, sample.point].map(|id| match id {
        ObservationId::Number(number) => number,
        ObservationId::Field(source) => packet.read_bits(source) as u32,
    });
    let role = Role::Action { probability, collector_set, domain, point: point_id, is_egress };
    let at = point(
        cx,
        &mut packet.fields,
        role,
        port.filter(|_| is_egress).map(|port| (sample.port, port)),
    );
    let probability = Probability::new(probability.into(), u16::MAX.into());
    let exports = cx.bridge.exports.as_deref();
    match exports.and_then(|exports| {
        exports.sample_for_set(collector_set, probability, at, &mut cx.out.objects)
    }) {
        Some(sample) => packet.emit(sample),
        None => cx.note(|| Event::NoCollectorSet(collector_set)),
    }
}

fn point(
    cx: &mut Context,
    fields: &mut Fields,
    role: Role,
    output: Option<(PortNo, &PortView)>,
) -> Point {
    let config = output.and_then(|(_, port)| Some(&port.tunnel.as_ref()?.config));
    Point {
        input: fields.in_port(),
        egress: output
            .map_or(Egress::Unknown, |(number, port)| Egress::Port(number, port.datapath_port)),
        tci: 0,
        tunnels: [
            inbound_tunnel(cx, fields),
            config.and_then(|config| outbound_tunnel(fields, config)),
        ],
        role,
    }
}

fn inbound_tunnel(cx: &mut Context, fields: &mut Fields) -> Option<Tunnel> {
    let config = &cx.port(fields.in_port())?.tunnel.as_ref()?.config;
    let ends = [slot::TUN_SRC, slot::TUN_DST].map(|slot| tunnel_end(fields, Choice::Flow, slot));
    describe(config, fields.read(slot::TUN_ID) as u64, ends)
}

fn outbound_tunnel(fields: &mut Fields, config: &Config) -> Option<Tunnel> {
    let source =
        config.local.map_or(Ipv4Addr::UNSPECIFIED, |it| tunnel_end(fields, it, slot::TUN_SRC));
    let ends = [source, tunnel_end(fields, config.remote, slot::TUN_DST)];
    let key = config.out_key.map(|key| key.or_else(|| fields.read(slot::TUN_ID) as u64));
    describe(config, key.unwrap_or(0), ends)
}

fn tunnel_end(fields: &mut Fields, choice: Choice<IpAddr>, slot: Slot) -> Ipv4Addr {
    match choice {
        Choice::Fixed(IpAddr::V4(address)) => address,
        Choice::Fixed(IpAddr::V6(_)) => Ipv4Addr::UNSPECIFIED,
        Choice::Flow => (fields.read(slot) as u32).into(),
    }
}

fn has_later_pass(actions: &[Action]) -> bool {
    actions.iter().any(|action| match action {
        Action::Clone(actions) => has_later_pass(actions),
        Action::Track(track) => track.resume.is_some(),
        _ => matches!(
            action,
            Action::Recirculate { .. } | Action::CheckLength { .. } | Action::Upcall(_)
        ),
    })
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
