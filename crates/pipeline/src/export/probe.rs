//! The datapath action that shows packets to an exporter.

use std::any::Any;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault};
use std::sync::Arc;

use datapath::{Balancer, Chance, Lanes, Millis, Observe, Sample};
use flow::{Key, PortNo, slot};
use packet::Packet;
use packet::layout::{ETH_HEADER, VLAN_HEADER};
use protocols::export::{Time, Tunnel, Usage};

/// Where a packet leaves its bridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Exit {
    /// A later pass, or a controller, decides.
    #[default]
    Unknown,
    Dropped,
    Port(PortNo, datapath::Port),
    Several(u16),
    Flood(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    Arrival,
    Departure,
    /// OpenFlow's `sample`.
    Action {
        probability: u16,
        collector_set: u32,
        domain: u32,
        point: u32,
        is_egress: bool,
    },
}

/// What is the same for all packets of a megaflow, at the place where they are sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Point {
    pub role: Role,
    pub input: PortNo,
    pub exit: Exit,
    /// The VLAN tag with which they leave.
    pub tci: u16,
    /// The one that they came out of, and the one that they go into.
    pub tunnels: [Option<Tunnel>; 2],
}

pub(super) trait Exporter: Send + Sync + 'static {
    /// The share of a bridge's packets that it wants to see in this role.
    fn chance(&self, role: Role) -> Option<Chance>;

    /// Takes note of packets, on a poll-mode thread.
    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, now: Millis);

    /// Sends what is due, or with `is_last` all that it holds.
    fn run(&self, time: Time, is_last: bool);

    /// As datapath actions print it.
    fn describe(&self, point: &Point) -> String;
}

/// A bond whose member the datapath chooses for each packet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Spread {
    pub balancer: Arc<Balancer>,
    pub members: Arc<[(PortNo, datapath::Port)]>,
}

pub(super) struct Probe {
    exporter: Arc<dyn Exporter>,
    point: Point,
    /// Takes the place of the point's exit.
    spread: Option<Spread>,
}

impl Probe {
    pub fn sample(
        exporter: Arc<dyn Exporter>,
        chance: Chance,
        point: Point,
        spread: Option<Spread>,
    ) -> Sample {
        Sample { chance, observer: Arc::new(Self { exporter, point, spread }) }
    }

    fn identity(&self) -> (usize, &Point, &Option<Spread>) {
        (Arc::as_ptr(&self.exporter).addr(), &self.point, &self.spread)
    }
}

impl Observe for Probe {
    fn observe(&self, packets: &[Packet], mut lanes: Lanes, now: Millis) {
        let Some(Spread { balancer, members }) = &self.spread else {
            return self.exporter.observe(&self.point, packets, lanes, now);
        };
        let mut ports = [None; packet::BATCH];
        lanes.for_each(|lane| ports[lane] = balancer.port_of(packets[lane].data()));
        while let Some(port) = lanes.clone().next().map(|lane| ports[lane]) {
            let alike = lanes.those(|lane| ports[lane] == port);
            lanes = lanes.without(alike);
            let member = members.iter().find(|member| Some(member.1) == port);
            let exit = member.map_or(Exit::Unknown, |&(number, port)| Exit::Port(number, port));
            self.exporter.observe(&Point { exit, ..self.point }, packets, alike, now);
        }
    }

    fn equals(&self, other: &dyn Observe) -> bool {
        (other as &dyn Any)
            .downcast_ref::<Self>()
            .is_some_and(|it| it.identity() == self.identity())
    }

    fn digest(&self) -> u64 {
        BuildHasherDefault::<ahash::AHasher>::default().hash_one(self.identity())
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "userspace(pid=0,{})", self.exporter.describe(&self.point))
    }
}

/// Fills `key` from a packet that stands for `weight` packets, and returns what those add up to.
/// One that is yet to be segmented counts as its segments.
#[inline]
pub(super) fn measure(packet: &Packet, weight: u64, now: Millis, key: &mut Key) -> Usage {
    packet::extract(packet.data(), 0, slot::VLAN.len(), key);
    let tags = slot::VLAN.iter().filter(|tag| key.get(**tag) != 0).count();
    let (frames, len) = match packet.gso() {
        Some(_) => packet.wire_totals(),
        None => (1, packet::layers::unpadded_len(packet.data())),
    };
    let bytes = weight * len.saturating_sub(frames * (ETH_HEADER + VLAN_HEADER * tags)) as u64;
    Usage {
        packets: weight * frames as u64,
        bytes,
        first: now,
        last: now,
        tcp_flags: key.get(slot::TCP_FLAGS) as u8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_frame_counts_as_its_segments() {
        let builder = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
        let mut frame = Vec::new();
        let builder = builder.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64).tcp(1, 2, 0, 0);
        builder.write(&mut frame, &[0; 4000]).unwrap();
        let mut packet = Packet::from_slice(&frame).unwrap();
        assert!(packet.segment_to_fit(1514));
        let usage = measure(&packet, 10, 0, &mut Key::default());
        assert_eq!((usage.packets, usage.bytes), (30, 10 * (4000 + 3 * 40)));
    }
}
