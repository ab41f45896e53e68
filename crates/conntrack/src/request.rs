//! What is asked of the tracker for a packet, and what it answers.

use std::ops::{BitAnd, BitOr, Not};

use flow::action::Nat;
use flow::field::ct_state;
use flow::{Block, Key, slot};
use packet::DropReason;

use crate::dialect::Dialect;
use crate::helper_state::Helper;
use crate::tuple::Tuple;

/// New values for some bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Masked<T> {
    pub value: T,
    pub mask: T,
}

impl<T: Copy + BitAnd<Output = T> + BitOr<Output = T> + Not<Output = T>> Masked<T> {
    #[inline]
    pub(crate) fn over(self, old: T) -> T {
        old & !self.mask | self.value & self.mask
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Request {
    pub dialect: Dialect,
    pub zone: u16,
    /// Remember the connection if it is new, and store the mark and the label.
    pub commit: bool,
    /// Replace a connection that was opened from the other side.
    pub force: bool,
    pub mark: Masked<u32>,
    pub label: Masked<u128>,
    pub nat: Option<Nat>,
    pub helper: Option<Helper>,
    /// An earlier request in this zone may have translated the packet.
    pub translated: bool,
    /// The packet has been through this zone already, and so is no retransmission of itself.
    pub is_repeat: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tracked {
    /// Bits of [`ct_state`].
    pub state: u8,
    pub mark: u32,
    pub label: u128,
    /// The packet that opened the connection, or that opened its parent. None if invalid.
    pub original: Option<Tuple>,
}

impl Tracked {
    pub const INVALID: Self =
        Self { state: ct_state::TRACKED | ct_state::INVALID, mark: 0, label: 0, original: None };

    /// Writes to a key whose connection fields are zero.
    #[inline(always)]
    pub fn write_fields(&self, zone: u16, key: &mut Key) {
        key.set(slot::CT_STATE, self.state);
        key.set(slot::CT_ZONE, zone);
        key.set(slot::CT_MARK, self.mark);
        key.set(slot::CT_LABEL, self.label);
        key.use_block(Block::Conntrack);
        let Some(tuple) = &self.original else { return };
        let [source_port, destination_port] = if tuple.is_icmp() {
            tuple.icmp().map(u16::from)
        } else {
            [tuple.source_port, tuple.destination_port]
        };
        key.set(slot::CT_NW_PROTO, tuple.protocol);
        key.set(slot::CT_TP_SRC, source_port);
        key.set(slot::CT_TP_DST, destination_port);
        if tuple.ipv6 {
            key.set(slot::CT_IPV6_SRC, tuple.source);
            key.set(slot::CT_IPV6_DST, tuple.destination);
        } else {
            key.set(slot::CT_NW_SRC, tuple.source);
            key.set(slot::CT_NW_DST, tuple.destination);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass(Tracked),
    Drop(DropReason),
}
