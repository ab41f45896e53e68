//! What a megaflow does to its packets.

use std::sync::Arc;

use packet::DropReason;
use packet::rewrite::Edit;

use crate::{Balancer, Hosted, Meter, Native, Sample, Sink, Track, Wait};

/// A datapath port. Zero is where packets from the control plane come in.
pub type Port = u16;

/// A list of actions ends with the one that disposes of the packet: any but `Edit`, `Meter`,
/// `Sample`, `Encapsulate` and a `Track` that leads to no other pass.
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
        balancer: Arc<Balancer>,
        queue: u32,
        /// As for `Truncate`.
        len: Option<u32>,
    },
    Edit(Edit),
    /// Ends the list for packets that exceed the meter.
    Meter(Arc<Meter>),
    /// Shows some of the packets to an observer.
    Sample(Sample),
    /// Hands the packet to the control plane, with these bytes.
    Upcall(Arc<[u8]>),
    /// Hands the packet to one of the switch's own protocols.
    Deliver(Sink),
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
    Encapsulate(Box<Native>),
    /// Sends the packet into a tunnel that the host's stack carries.
    Hosted(Box<Hosted>),
    /// Keeps an encapsulated packet until its next hop is known.
    Wait(Box<Wait>),
    /// Takes tunnel headers off, and looks the rest up as a packet from `port`.
    Decapsulate {
        port: Port,
        protocol: tunnel::Protocol,
    },
    /// Runs the actions on a copy.
    Clone(Box<[Action]>),
    Drop(DropReason),
}

/// A packet for the control plane, with the bytes of the action that sent it.
pub struct Upcall {
    pub frame: Vec<u8>,
    pub cookie: Arc<[u8]>,
    /// Where it came in.
    pub port: Port,
}

/// Why a list drops every packet that runs it, if nothing before its end may take some of them away.
pub fn doom(actions: &[Action]) -> Option<DropReason> {
    let [before @ .., Action::Drop(reason)] = actions else { return None };
    let thins = |action: &Action| matches!(action, Action::Meter(_) | Action::Track(_));
    (!before.iter().any(thins)).then_some(*reason)
}
