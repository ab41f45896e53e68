//! What a trace records of a translation. The text that `ofproto/trace` prints for it is in `odp`.

use std::net::IpAddr;
use std::sync::Arc;

use flow::{Action, PortNo, Subfield, Wide};

use crate::rule::Rule;

pub enum Event {
    /// The packet enters the bridge that has this name.
    Bridge(Arc<str>),
    Lookup {
        table: u8,
        rule: Option<Box<Rule>>,
    },
    /// One of the rules that make up the conjunction that the lookup has found.
    Clause(Arc<Rule>),
    /// The bridge drops fragments, so the table is not searched.
    FragmentDropped {
        table: u8,
    },
    /// A later pass takes up a continuation.
    Resume,
    ResumeAt {
        table: u8,
    },

    Action(Action),
    /// An empty list of actions has run.
    NoActions,
    /// A table miss goes to the controllers.
    MissToController,
    /// A hidden rule of in-band control has matched.
    InBand,
    /// What some bits hold after an action.
    Value(Subfield, Box<Wide>),
    /// The action set, in the order in which it would run.
    ActionSetWritten(Vec<Action>),
    ActionSetCleared(Vec<Action>),
    ActionSetRuns,

    /// A group's bucket with this id runs.
    Bucket(u32),
    BucketChosen(Option<u32>),
    /// With what it watches.
    BucketDown {
        id: u32,
        port: Option<PortNo>,
        group: Option<u32>,
    },
    /// A group needs the packet's hash, which takes another pass.
    NeedsHash,

    /// After `ct`, a copy will carry on in this table.
    ConntrackFork {
        table: u8,
    },
    /// The packet itself carries on without its connection.
    Untracked,
    Learned(Box<Rule>),
    /// A `learn` does nothing, since the trace has no real packet.
    LearnSkipped,
    NoCollectorSet(u32),

    /// An output has read this port from a field.
    OutputPort(u16),
    OutputPortOutOfRange(u128),
    TruncatedToPatch(PortNo),
    /// The spanning tree that runs this protocol blocks the input port, or an output port.
    InputBlocked(&'static str),
    OutputBlocked(&'static str),
    MirrorToPort,
    MirrorToVlan(u16),
    KernelTunnel,
    NativeTunnel,
    TunnelRoute {
        remote: IpAddr,
        port: Arc<str>,
    },
    AwaitingNeighbour {
        address: IpAddr,
        bridge: Arc<str>,
    },

    /// Where NORMAL sends the packet, and why.
    Forwarded(&'static str),
    /// Why the packet does not go where it might have.
    Refused(&'static str),
    /// Why an action cannot be carried out.
    Failed(&'static str),
}
