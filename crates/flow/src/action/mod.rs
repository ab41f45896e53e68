//! What a rule does.
//!
//! Instructions are actions too, so a rule holds one flat list: `Meter`, the actions to apply,
//! `ClearActions`, `WriteActions`, `WriteMetadata`, `GotoTable`, in that order.

mod argument;
mod choice;
mod conntrack;
mod declare;
mod encap;
mod facts;
mod form;
mod instruction;
mod learn;
mod nesting;
mod sample;
mod set_field;
mod table;

pub use argument::{Argument, Kind, Word};
pub use choice::{Bundle, BundleAlgorithm, HashFields, Multipath, MultipathAlgorithm};
pub use conntrack::{Conntrack, Nat, NatSide, Zone};
pub use encap::{Encap, NshProperty};
pub use facts::{Parsed, Stage};
pub use form::{Form, Layout, Numbering, Words};
pub use instruction::{Instruction, OrderError};
pub use learn::{Learn, LearnSource, LearnSpec, LearnTarget};
pub use nesting::{MAX_ACTION_DEPTH, PlaceError, check_places};
pub use sample::{ObservationId, Sample, SampleDirection};
pub use set_field::SetField;
pub use table::Action;

use serde::{Deserialize, Serialize};

use crate::field::Subfield;
use crate::port::PortNo;
use crate::tlv::{Tlv, Wide};
use crate::version::Version;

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

    /// The port for which the action satisfies the `out_port` filter of a request.
    pub fn out_port(&self) -> Option<PortNo> {
        match self {
            Self::Output { port, .. }
            | Self::OutputTruncated { port, .. }
            | Self::Enqueue { port, .. } => Some(*port),
            Self::Controller(_) => Some(PortNo::CONTROLLER),
            _ => None,
        }
    }

    pub fn outputs_to(&self, wanted: PortNo) -> bool {
        self.out_port() == Some(wanted)
    }
}

/// A rule's part in a conjunction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    #[derive(Serialize, Deserialize)]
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
