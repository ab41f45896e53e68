//! What a rule does.
//!
//! Instructions are actions too, so a rule holds one flat list: `Meter`, the actions to apply,
//! `ClearActions`, `WriteActions`, `WriteMetadata`, `GotoTable`, in that order.

mod instruction;
mod simple;

pub use instruction::{Instruction, OrderError};
pub use simple::{Argument, SimpleAction};

use crate::{Field, PortNo, SlotBits, Subfield, Version};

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
    /// Outputs through a queue, and then restores the packet's queue.
    Enqueue {
        port: PortNo,
        queue: u32,
    },
    Controller(Box<Controller>),
    Group(u32),
    SetField(SetField),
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
    DecMplsTtl,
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
    },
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

    /// Whether `wanted` holds for one of `actions`, counting those written to the action set.
    pub fn any(actions: &[Self], wanted: &mut impl FnMut(&Self) -> bool) -> bool {
        actions.iter().any(|action| match action {
            Self::WriteActions(inner) => Self::any(inner, wanted),
            _ => wanted(action),
        })
    }

    /// Whether the action satisfies the `out_port` filter of a request.
    pub fn outputs_to(&self, wanted: PortNo) -> bool {
        match self {
            Self::Output { port, .. } | Self::Enqueue { port, .. } => *port == wanted,
            Self::Controller(_) => wanted == PortNo::CONTROLLER,
            _ => false,
        }
    }
}

/// The options of the `controller(...)` action.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Controller {
    pub max_len: u16,
    /// Only connections with this id get the packet.
    pub id: u16,
    pub reason: PacketInReason,
    pub userdata: Box<[u8]>,
}

impl Default for Controller {
    fn default() -> Self {
        Self { max_len: u16::MAX, id: 0, reason: PacketInReason::Action, userdata: Box::default() }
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

/// A write to some bits of a field: `set_field` or `load`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SetField(Write);

/// Only writes beyond bit 63 pay for an allocation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Write {
    Narrow { field: Field, load: bool, value: u64, mask: u64 },
    Wide { field: Field, load: bool, value_and_mask: Box<(u128, u128)> },
}

impl SetField {
    /// `load` only picks the spelling, in text and on the wire.
    #[inline]
    pub fn new(field: Field, value: u128, mask: u128, load: bool) -> Self {
        let mask = mask & field.exact_mask();
        let value = value & mask;
        Self(match u64::try_from(mask) {
            Ok(mask) => Write::Narrow { field, load, value: value as u64, mask },
            Err(_) => Write::Wide { field, load, value_and_mask: Box::new((value, mask)) },
        })
    }

    pub fn whole(field: Field, value: u128) -> Self {
        Self::new(field, value, u128::MAX, false)
    }

    #[inline]
    pub fn load(target: Subfield, value: u128) -> Self {
        Self::new(target.field, value << target.offset, target.mask(), true)
    }

    #[inline]
    pub fn field(&self) -> Field {
        let (Write::Narrow { field, .. } | Write::Wide { field, .. }) = self.0;
        field
    }

    pub fn is_load(&self) -> bool {
        let (Write::Narrow { load, .. } | Write::Wide { load, .. }) = self.0;
        load
    }

    #[inline]
    pub fn value_and_mask(&self) -> (u128, u128) {
        match &self.0 {
            Write::Narrow { value, mask, .. } => ((*value).into(), (*mask).into()),
            Write::Wide { value_and_mask, .. } => **value_and_mask,
        }
    }

    /// What the action does to a key that has the field.
    #[inline]
    pub fn slot_bits(&self) -> SlotBits {
        let (value, mask) = self.value_and_mask();
        self.field().slot_bits(value, mask)
    }

    /// The write as a series of loads, each of at most 64 adjacent bits.
    pub fn runs(&self) -> impl Iterator<Item = (Subfield, u64)> {
        let (field, (value, mask)) = (self.field(), self.value_and_mask());
        let mut left = mask & crate::field::low_bits(field.info().bits);
        std::iter::from_fn(move || {
            let offset = (left != 0).then(|| left.trailing_zeros())?;
            let run = Subfield::new(field, offset, (left >> offset).trailing_ones().min(64))?;
            left &= !run.mask();
            Some((run, ((value & run.mask()) >> offset) as u64))
        })
    }
}
