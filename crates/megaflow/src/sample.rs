//! The action that shows a random share of the packets to sFlow, NetFlow or IPFIX.

use std::sync::Arc;

use flow::PortNo;
use packet::Packet;
use protocols::export::{Tunnel, netflow};

use crate::clock::Millis;
use crate::id::{ObjectId, Port};
use crate::lanes::Lanes;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sample {
    pub probability: Probability,
    pub exporter: ObjectId,
    pub protocol: ExportProtocol,
    pub point: Point,
    /// If the packets leave through a bond that hashes each of them, the member that a packet
    /// takes replaces the point's egress.
    pub bond: Option<BondMembers>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ExportProtocol {
    SFlow,
    NetFlow,
    Ipfix,
}

pub trait Exporter: Send + Sync + 'static {
    fn protocol(&self) -> ExportProtocol;

    /// The share of a bridge's packets that it wants to see in this role.
    fn probability(&self, role: Role) -> Option<Probability>;

    /// Records the packets in `lanes`. It runs on a poll-mode thread, so it must not wait.
    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, now: Millis);
}

/// An observation point: what is the same for all packets of a megaflow where they are sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    pub role: Role,
    pub input: PortNo,
    pub egress: Egress,
    /// The VLAN tag with which they leave.
    pub tci: u16,
    /// The one that they came out of, and the one that they go into.
    pub tunnels: [Option<Tunnel>; 2],
}

impl Point {
    /// The input and output interface of a NetFlow record.
    pub fn netflow_interfaces(&self) -> [u16; 2] {
        let output = match self.egress {
            Egress::Unknown => 0,
            Egress::Dropped => netflow::DROPPED,
            Egress::Port(number, _) => number.0,
            Egress::Several(_) => netflow::SEVERAL,
            Egress::Flood(_) => netflow::FLOODED,
        };
        [self.input.0, output]
    }
}

/// When a packet is sampled: as it enters its bridge, as it leaves, or because a rule says so.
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

/// Where a packet leaves its bridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Egress {
    /// A later pass, or a controller, decides.
    #[default]
    Unknown,
    Dropped,
    Port(PortNo, Port),
    Several(u16),
    Flood(u16),
}

/// A bond's balancer, and the OpenFlow and datapath numbers of its members.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BondMembers {
    pub balancer: ObjectId,
    pub members: Arc<[(PortNo, Port)]>,
}

/// Out of `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Probability(u32);

impl Probability {
    pub const CERTAIN: Self = Self(u32::MAX);

    /// `part` out of `whole`, and never zero.
    pub fn new(part: u32, whole: u32) -> Self {
        let scaled = u64::from(u32::MAX) * u64::from(part) / u64::from(whole.max(1));
        Self(scaled.clamp(1, u32::MAX.into()) as u32)
    }

    pub fn get(self) -> u32 {
        self.0
    }

    /// The largest `class` such that one in 2<sup>class</sup> is at least as likely.
    pub fn class(self) -> u32 {
        self.0.leading_zeros()
    }
}
