//! What a rule does.
//!
//! Instructions are actions too, so a rule holds one flat list: `Meter`, the actions to apply,
//! `ClearActions`, `WriteActions`, `WriteMetadata`, `GotoTable`, in that order.

mod choice;
mod conntrack;
pub(crate) mod encap;
mod instruction;
mod learn;
mod nesting;
mod reference;
mod sample;
mod set_field;
mod simple;

pub use choice::{Bundle, BundleAlgorithm, HashFields, Multipath, MultipathAlgorithm};
pub use conntrack::{Conntrack, Nat, NatSide, Zone};
pub use encap::{Encap, NshProperty};
pub use instruction::{Instruction, OrderError};
pub use learn::{Learn, LearnSource, LearnSpec, LearnTarget};
pub use nesting::{MAX_ACTION_DEPTH, PlaceError, check_places};
pub use reference::Spelling;
pub use sample::{Sample, SampleDirection};
pub use set_field::SetField;
pub use simple::{Argument, SimpleAction};

use crate::{Field, PacketType, PortNo, Subfield, Tlv, Version, Wide};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// `max_len` limits what is sent when `port` is the controller.
    Output {
        port: PortNo,
        max_len: u16,
    },
    /// Outputs to the port whose number is in `source`.
    OutputField {
        source: Subfield,
        max_len: u16,
    },
    OutputTruncated {
        port: PortNo,
        max_len: u32,
    },
    /// Outputs through a queue, and then restores the packet's queue.
    Enqueue {
        port: PortNo,
        queue: u32,
    },
    Controller(Box<Controller>),
    Group(u32),
    Bundle(Box<Bundle>),
    Multipath(Box<Multipath>),
    SetField(SetField),
    /// A write to a `tun_metadata` field.
    SetTlv(Box<Tlv>),
    /// Removes the `tun_metadata` option with this index.
    DeleteField(u8),
    Push(Subfield),
    Pop(Subfield),
    Move {
        source: Subfield,
        target: Subfield,
    },
    /// An action of OpenFlow 1.0 or 1.1 that sets a whole field, if the packet has it: `EthSrc`,
    /// `EthDst`, `IpSrc`, `IpDst`, `NwTos`, `NwEcn`, `NwTtl`, `MplsLabel`, `MplsTc` or `MplsTtl`.
    Modify {
        field: Field,
        value: u64,
    },
    /// Sets the source port of TCP, UDP or SCTP.
    ModTpSrc(u16),
    /// Sets the destination port of TCP, UDP or SCTP.
    ModTpDst(u16),
    /// Sets the VLAN ID. An untagged packet gets a tag if `push`, and is left alone otherwise.
    SetVlanVid {
        vid: u16,
        push: bool,
    },
    /// Sets the VLAN priority; `push` is as in [`Self::SetVlanVid`].
    SetVlanPcp {
        pcp: u8,
        push: bool,
    },
    PushVlan(u16),
    /// `strip` only picks the spelling, `strip_vlan` or `pop_vlan`.
    PopVlan {
        strip: bool,
    },
    PushMpls(u16),
    PopMpls(u16),
    PushPbb(u16),
    PopPbb,
    Encap(Box<Encap>),
    Decap(PacketType),
    CopyTtlIn,
    CopyTtlOut,
    DecMplsTtl,
    DecNshTtl,
    /// An expired packet goes to the connections with these ids; with none listed, to id 0.
    DecTtl {
        controllers: Box<[u16]>,
    },
    /// `wide` only picks the spelling, `set_tunnel64` or `set_tunnel`.
    SetTunnel {
        id: u64,
        wide: bool,
    },
    SetQueue(u32),
    PopQueue,
    /// Searches `table`, or the current one, as if the packet had come in on `port`.
    /// [`PortNo::IN_PORT`] stands for the real ingress port.
    Resubmit {
        port: PortNo,
        table: Option<u8>,
        /// Searches with the addresses and ports of the connection's original direction.
        original: bool,
    },
    Clone(Box<[Action]>),
    /// Stores in the bit `target` whether the packet is longer than `len`.
    CheckLarger {
        len: u16,
        target: Subfield,
    },
    Conjunction(Clause),
    Learn(Box<Learn>),
    /// Zero leaves a timeout as it is.
    FinTimeout {
        idle: u16,
        hard: u16,
    },
    Conntrack(Box<Conntrack>),
    Nat(Box<Nat>),
    CtClear,
    Sample(Box<Sample>),
    DebugRecirculate,
    DebugSlow,
    Note(Box<[u8]>),
    Exit,
    Meter(u32),
    ClearActions,
    WriteActions(Box<[Action]>),
    WriteMetadata {
        value: u64,
        mask: u64,
    },
    GotoTable(u8),
}

const _: () = assert!(size_of::<Action>() <= 24);

impl Action {
    /// Output to `port`, of the whole packet if that is the controller.
    pub fn output(port: PortNo) -> Self {
        Self::Output { port, max_len: if port == PortNo::CONTROLLER { u16::MAX } else { 0 } }
    }

    /// The action that stores the low bits of `value` in `target`, of any field.
    pub fn load(target: Subfield, value: Wide) -> Self {
        let Subfield { field, offset, width } = target;
        match field.tlv_index() {
            Some(index) => Self::SetTlv(Box::new(Tlv::run(index, offset, width, &value))),
            None => Self::SetField(SetField::load(target, value.get(0, width))),
        }
    }

    /// Whether `wanted` holds for one of `actions`, counting those inside others.
    pub fn any(actions: &[Self], wanted: &mut impl FnMut(&Self) -> bool) -> bool {
        actions.iter().any(|action| wanted(action) || Self::any(action.inner(), wanted))
    }

    /// The actions inside this one.
    #[inline]
    pub fn inner(&self) -> &[Self] {
        match self {
            Self::WriteActions(inner) | Self::Clone(inner) => inner,
            Self::Conntrack(ct) => &ct.actions,
            _ => &[],
        }
    }

    /// The field that the action names as its target.
    #[inline]
    pub fn written_field(&self) -> Option<Field> {
        match self {
            Self::SetField(set) => Some(set.field()),
            Self::SetTlv(tlv) => Some(Field::tlv(tlv.index)),
            Self::DeleteField(index) => Some(Field::tlv(*index)),
            _ => self.written_run().map(|target| target.field),
        }
    }

    /// The run of bits in which the action stores a result.
    #[inline]
    pub fn written_run(&self) -> Option<Subfield> {
        match self {
            Self::Move { target, .. } | Self::Pop(target) | Self::CheckLarger { target, .. } => {
                Some(*target)
            }
            Self::Multipath(multipath) => Some(multipath.target),
            Self::Bundle(bundle) => bundle.target,
            Self::Learn(learn) => learn.result,
            _ => None,
        }
    }

    /// Visits the runs of bits that the action reads from the packet.
    pub fn for_each_source(&self, mut visit: impl FnMut(Subfield)) {
        match self {
            Self::OutputField { source, .. } | Self::Move { source, .. } | Self::Push(source) => {
                visit(*source);
            }
            Self::Learn(learn) => {
                for spec in &learn.specs {
                    if let LearnSource::Field(source) = spec.source {
                        visit(source);
                    }
                }
            }
            Self::Conntrack(ct) => {
                if let Zone::Field(source) = ct.zone {
                    visit(source);
                }
            }
            _ => {}
        }
    }

    /// Whether the action satisfies the `out_port` filter of a request.
    pub fn outputs_to(&self, wanted: PortNo) -> bool {
        match self {
            Self::Output { port, .. }
            | Self::OutputTruncated { port, .. }
            | Self::Enqueue { port, .. } => *port == wanted,
            Self::Controller(_) => wanted == PortNo::CONTROLLER,
            _ => false,
        }
    }
}

/// A rule's part in a conjunction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Clause {
    pub id: u32,
    /// From zero.
    pub index: u8,
    /// From 2 to [`Self::MAX`].
    pub count: u8,
}

impl Clause {
    pub const MAX: u8 = 64;
}

/// The options of the `controller(...)` action.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Controller {
    pub max_len: u16,
    /// Only connections with this id get the packet.
    pub id: u16,
    pub reason: PacketInReason,
    pub userdata: Box<[u8]>,
    /// The rest of the pipeline goes with the packet, for the controller to resume.
    pub pause: bool,
    /// Limits these packet-ins; zero for none.
    pub meter: u32,
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            max_len: u16::MAX,
            id: 0,
            reason: PacketInReason::Action,
            userdata: Box::default(),
            pause: false,
            meter: 0,
        }
    }
}

crate::named_enum! {
    /// Why a packet went to the controller.
    pub enum PacketInReason: u8 {
        NoMatch = 0 => "no_match",
        Action = 1 => "action",
        InvalidTtl = 2 => "invalid_ttl",
        ActionSet = 3 => "action_set",
        Group = 4 => "group",
        PacketOut = 5 => "packet_out",
    }
}

impl PacketInReason {
    /// The nearest reason that `version` has.
    pub fn known_in(self, version: Version) -> Self {
        match self {
            Self::ActionSet | Self::Group | Self::PacketOut if version < Version::V14 => {
                Self::Action
            }
            _ => self,
        }
    }
}
