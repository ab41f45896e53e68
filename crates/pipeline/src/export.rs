//! What translation knows of sFlow, NetFlow and IPFIX, and the datapath action that samples for them.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault};
use std::sync::Arc;

use flow::PortNo;
use megaflow::{Balancer, Chance, Lanes, Millis, Observe, Sample};
use packet::Packet;
use protocols::export::Tunnel;

/// Where a packet leaves its bridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Exit {
    /// A later pass, or a controller, decides.
    #[default]
    Unknown,
    Dropped,
    Port(PortNo, megaflow::Port),
    Several(u16),
    Flood(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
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
pub struct Point {
    pub role: Role,
    pub input: PortNo,
    pub exit: Exit,
    /// The VLAN tag with which they leave.
    pub tci: u16,
    /// The one that they came out of, and the one that they go into.
    pub tunnels: [Option<Tunnel>; 2],
}

pub trait Exporter: Send + Sync + 'static {
    /// The share of a bridge's packets that it wants to see in this role.
    fn chance(&self, role: Role) -> Option<Chance>;

    /// Takes note of packets, on a poll-mode thread.
    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, now: Millis);

    /// As datapath actions print it.
    fn describe(&self, point: &Point) -> String;
}

/// A bond whose member the datapath chooses for each packet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Spread {
    pub balancer: Arc<Balancer>,
    pub members: Arc<[(PortNo, megaflow::Port)]>,
}

struct Probe {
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

/// A bridge's exporters.
pub struct Exports {
    pub sflow: Option<Arc<dyn Exporter>>,
    pub netflow: Option<Arc<dyn Exporter>>,
    pub ipfix: Option<Arc<dyn Exporter>>,
    /// What the `sample` action sends to, by ID.
    pub sets: BTreeMap<u32, Arc<dyn Exporter>>,
}

impl Exports {
    /// Whether [`Point::tci`] matters.
    pub fn wants_tags(&self) -> bool {
        self.sflow.is_some()
    }

    /// The datapath actions of the bridge's own exporters, for a packet that comes in or leaves.
    pub fn samples(
        &self,
        point: Point,
        spread: Option<Spread>,
    ) -> impl Iterator<Item = Sample> + use<> {
        let sample = |exporter: &Option<Arc<dyn Exporter>>| {
            let chance = exporter.as_ref()?.chance(point.role)?;
            Some(Probe::sample(exporter.clone()?, chance, point, spread.clone()))
        };
        [&self.sflow, &self.netflow, &self.ipfix].map(sample).into_iter().flatten()
    }

    pub fn sample_for_set(&self, id: u32, chance: Chance, point: Point) -> Option<Sample> {
        Some(Probe::sample(self.sets.get(&id)?.clone(), chance, point, None))
    }
}
