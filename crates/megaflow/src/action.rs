//! What a megaflow does to its packets.

use std::net::IpAddr;
use std::sync::Arc;

use packet::DropReason;
use packet::rewrite::Edit;
use tunnel::{Encapsulation, Neighbour};

use crate::id::{ObjectId, Port};
use crate::punt::PuntCause;
use crate::sample::Sample;

/// A datapath action, as plain data. One that needs shared state, such as a meter, names it by an
/// [`ObjectId`].
///
/// A list of actions ends with a terminal action, which takes the packet away: any but `Edit`,
/// `SetMark`, `Meter`, `Sample`, `Encapsulate` and a `Track` that leads to no other pass.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Output(Port),
    /// Outputs through one of the port's QoS queues.
    Enqueue {
        port: Port,
        queue: u32,
    },
    /// Outputs to the member of a bond that the packet hashes to, through a QoS queue unless zero.
    Balance {
        balancer: ObjectId,
        /// The bond's number, as users see it.
        bond: u32,
        queue: u32,
        /// As for `Truncate`.
        len: Option<u32>,
    },
    Edit(Edit),
    /// Replaces the mark that Linux had on the packet, which it otherwise keeps. This comes only
    /// just before the output that ends a list or a clone, so no later pass meets the new mark.
    SetMark(u32),
    /// Drops or remarks the packets that exceed the meter.
    Meter {
        meter: ObjectId,
        /// The meter's OpenFlow number, which only its bridge keeps unique.
        number: u32,
    },
    /// Shows some of the packets to a flow exporter.
    Sample(Box<Sample>),
    /// Hands the packet to the control plane, with this cookie.
    Upcall(Arc<[u8]>),
    /// Hands the packet to one of the switch's own protocols.
    Punt {
        handler: ObjectId,
        cause: PuntCause,
    },
    /// Extracts the key again and looks it up with this `recirc_id`, and a `dp_hash` if asked.
    Recirculate {
        id: u32,
        hash: bool,
    },
    /// Recirculates with the id `longer` if the packet, or each of its segments, is longer than `len`.
    CheckLength {
        len: u16,
        longer: u32,
        other: u32,
    },
    /// Outputs no more than the first `len` bytes, through a QoS queue unless zero.
    Truncate {
        port: Port,
        queue: u32,
        len: u32,
    },
    /// Passes the packet through the connection tracker, which may translate it.
    Track(Box<Track>),
    /// Segments the packet and puts tunnel headers on.
    Encapsulate(Box<NativeTunnel>),
    /// Sends the packet into a tunnel that the host's stack carries.
    KernelTunnel(Box<KernelTunnel>),
    /// Queues an encapsulated packet until the MAC address of its next hop is known.
    AwaitNeighbour(Box<AwaitNeighbour>),
    /// Takes tunnel headers off, and looks the rest up as a packet from `port`.
    Decapsulate {
        port: Port,
        protocol: tunnel::Protocol,
    },
    /// Runs the actions on a copy.
    Clone(Box<[Action]>),
    Drop(DropReason),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Track {
    pub request: conntrack::Request,
    /// The `recirc_id` of the pass that sees the connection's state.
    pub resume: Option<u32>,
}

/// Tunnel headers for an underlay bridge to forward.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NativeTunnel {
    pub headers: Encapsulation,
    /// The tunnel's sequence counter, if its packets are numbered.
    pub sequence: Option<ObjectId>,
    /// The datapath port that the tunnel shares, and the one where it enters the underlay.
    pub ports: [Port; 2],
}

/// Tunnel headers for the host's stack to send, through the datapath port that the tunnel shares.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KernelTunnel {
    pub headers: Encapsulation,
    /// As for [`NativeTunnel`].
    pub sequence: Option<ObjectId>,
    pub port: Port,
    /// Otherwise the packets are dropped, as on a dummy bridge.
    pub is_routed: bool,
    /// The tunnel's options or the rules chose the source address.
    pub has_source: bool,
    pub mark: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AwaitNeighbour {
    /// The queue of packets for unresolved neighbours.
    pub queue: ObjectId,
    pub neighbour: Neighbour,
    /// The address that ARP requests or neighbour solicitations come from.
    pub source: IpAddr,
    /// The `pkt_mark` with which the packets enter the underlay bridge.
    pub mark: u32,
}

/// A packet for the control plane, with the cookie of the action that sent it.
pub struct Upcall {
    pub frame: Vec<u8>,
    pub cookie: Arc<[u8]>,
    /// Where it came in.
    pub port: Port,
}

/// The reason of a drop-only list: one that ends in a drop which every packet reaches. A meter or
/// `ct` on the way may drop some packets first, for reasons of its own.
pub fn drop_only_reason(actions: &[Action]) -> Option<DropReason> {
    let [before @ .., Action::Drop(reason)] = actions else { return None };
    let may_drop = |action: &Action| matches!(action, Action::Meter { .. } | Action::Track(_));
    (!before.iter().any(may_drop)).then_some(*reason)
}
