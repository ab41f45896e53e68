//! What all parts of the program share: its registers, its stack, and reading and writing the frame.

use std::ops::{Deref, DerefMut};

use ebpf::Condition::*;
use ebpf::Register::{self, *};
use ebpf::Size::*;
use ebpf::{Assembler, Helper, Label, Operand, Place};
use flow::{Slot, slot};

use crate::key;
use crate::maps::Maps;

/// The `__sk_buff` or the `xdp_md`.
pub const CONTEXT: Register = R6;
/// The flow's record, once it is found.
pub const FLOW: Register = R7;
/// The port's record until then, and from then on the flow's slot.
pub const PORT: Register = R8;
pub const SLOT: Register = R8;
/// Any part may keep a number here across calls.
pub const KEPT: Register = R9;

/// The fields of a `__sk_buff`.
pub mod skb {
    use super::{CONTEXT, Place};

    pub const LEN: Place = Place(CONTEXT, 0);
    pub const MARK: Place = Place(CONTEXT, 8);
    pub const PROTOCOL: Place = Place(CONTEXT, 16);
    pub const VLAN_PRESENT: Place = Place(CONTEXT, 20);
    pub const VLAN_TCI: Place = Place(CONTEXT, 24);
    pub const VLAN_PROTO: Place = Place(CONTEXT, 28);
    pub const PRIORITY: Place = Place(CONTEXT, 32);
    pub const INGRESS_IFINDEX: Place = Place(CONTEXT, 36);
    pub const IFINDEX: Place = Place(CONTEXT, 40);
    pub const HASH: Place = Place(CONTEXT, 68);
    pub const GSO_SIZE: Place = Place(CONTEXT, 176);
}

/// The stack. Offsets and lengths count from the start of the frame's data, which at tc lacks the
/// outer VLAN tag. In a tunnelled frame they come to describe the inner packet.
pub mod stack {
    use super::{Place, R10, key};

    pub const KEY: Place = Place(R10, -160);
    /// For a masked key, a new header, or bytes that are being summed.
    pub const WORK: Place = Place(R10, -320);
    pub const WORK_LEN: usize = key::LEN;
    /// Copies of the network header and the transport header.
    pub const NETWORK: Place = Place(R10, -360);
    pub const TRANSPORT: Place = Place(R10, -384);
    // Each of the rest is a 64-bit number.
    pub const FRAME_LEN: Place = Place(R10, -392);
    pub const NETWORK_AT: Place = Place(R10, -400);
    pub const TRANSPORT_AT: Place = Place(R10, -408);
    pub const TRANSPORT_LEN: Place = Place(R10, -416);
    /// Where the checksum is within the transport header, or zero if the program knows of none.
    pub const CHECKSUM_AT: Place = Place(R10, -424);
    /// What follows the link header in the frame, or in each of its segments.
    pub const PAYLOAD_LEN: Place = Place(R10, -432);
    /// Whether a tunnel's outer checksum fails to add up.
    pub const IS_SUSPECT: Place = Place(R10, -440);
    pub const SUM: Place = Place(R10, -448);
    /// The key of a lookup by number.
    pub const INDEX: Place = Place(R10, -456);
    /// Whether the UDP checksum is known to be whole.
    pub const IS_WHOLE: Place = Place(R10, -464);
    /// For an outer checksum: whether the inner one is left to the device, and how many bytes to sum.
    pub const IS_PARTIAL: Place = Place(R10, -472);
    pub const OUTER_SUMMED_LEN: Place = Place(R10, -480);
    pub const SIZE: usize = 480;
}

/// Where a slot of the first 32 bytes of a [`flow::Key`] is.
pub const fn field(slot: Slot) -> Place {
    assert!(slot.offset < key::IFINDEX);
    stack::KEY.at(slot.offset)
}

/// Where a field of the flow's record is.
macro_rules! record {
    ($($field:tt)*) => {
        ebpf::Place($crate::program::writer::FLOW, std::mem::offset_of!($crate::records::FlowRecord, $($field)*) as i16)
    };
}
pub(super) use record;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Tc,
    /// With whether the device is virtual, so that senders leave it their checksums.
    Xdp {
        is_virtual: bool,
    },
}

/// Writes one program.
pub struct Writer<'a> {
    pub code: Assembler,
    pub hook: Hook,
    pub maps: &'a Maps,
    /// Leaves the frame to the poll-mode threads. It must be as it came.
    pub miss: Label,
    /// Drops a frame that has been changed and cannot be finished.
    pub lost: Label,
}

impl Deref for Writer<'_> {
    type Target = Assembler;

    fn deref(&self) -> &Assembler {
        &self.code
    }
}

impl DerefMut for Writer<'_> {
    fn deref_mut(&mut self) -> &mut Assembler {
        &mut self.code
    }
}

impl<'a> Writer<'a> {
    pub fn new(hook: Hook, maps: &'a Maps) -> Self {
        let mut code = Assembler::default();
        Self { miss: code.label(), lost: code.label(), code, hook, maps }
    }

    pub fn is_tc(&self) -> bool {
        self.hook == Hook::Tc
    }

    pub fn miss_if(
        &mut self,
        left: Register,
        condition: ebpf::Condition,
        right: impl Into<Operand>,
    ) {
        self.code.jump_if(left, condition, right, self.miss);
    }

    /// Runs what `then` writes unless the condition holds.
    pub fn unless(
        &mut self,
        left: Register,
        condition: ebpf::Condition,
        right: impl Into<Operand>,
        then: impl FnOnce(&mut Self),
    ) {
        let after = self.label();
        self.jump_if(left, condition, right, after);
        then(self);
        self.place(after);
    }

    /// Runs what `then` writes if the flow has one of these [flags](crate::records::flags).
    pub fn if_flagged(&mut self, flags: u32, then: impl FnOnce(&mut Self)) {
        self.load(Word, R0, record!(flags));
        self.and(R0, flags);
        self.unless(R0, Equal, 0, then);
    }

    pub fn if_eth_type(&mut self, eth_type: u16, then: impl FnOnce(&mut Self)) {
        self.load(Half, R0, field(slot::ETH_TYPE));
        self.unless(R0, Unequal, eth_type.to_be(), then);
    }

    pub fn if_protocol(&mut self, protocol: u8, then: impl FnOnce(&mut Self)) {
        self.load(Byte, R0, field(slot::NW_PROTO));
        self.unless(R0, Unequal, protocol, then);
    }

    /// Runs what `then` writes for a frame that is yet to be segmented, with the segments' size in `R0`.
    pub fn if_segmented(&mut self, then: impl FnOnce(&mut Self)) {
        if self.is_tc() {
            self.load(Word, R0, skb::GSO_SIZE);
            self.unless(R0, Equal, 0, then);
        }
    }

    /// Calls a helper on the frame, whose other arguments are in place.
    pub fn call_on_frame(&mut self, helper: Helper) {
        self.mov(R1, CONTEXT);
        self.call(helper);
    }

    /// Copies from the offset in `R2`. A frame that is too short is a miss.
    pub fn read(&mut self, to: Place, len: impl Into<Operand>) {
        self.mov(R4, len);
        self.address(R3, to);
        self.call_on_frame(if self.is_tc() { Helper::SkbLoadBytes } else { Helper::XdpLoadBytes });
        self.miss_if(R0, Unequal, 0);
    }

    /// Copies to the offset in `R2`. `changes_sum` says that no checksum in the frame makes up for
    /// the change, so that a sum of the whole frame which the NIC has given must follow it.
    pub fn write(&mut self, from: Place, len: impl Into<Operand>, changes_sum: bool) {
        self.mov(R4, len);
        self.address(R3, from);
        self.mov(R5, u8::from(changes_sum));
        self.change_frame(if self.is_tc() { Helper::SkbStoreBytes } else { Helper::XdpStoreBytes });
    }

    /// Calls a helper that can fail only for want of memory.
    pub fn change_frame(&mut self, helper: Helper) {
        self.call_on_frame(helper);
        self.code.jump_if(R0, Unequal, 0, self.lost);
    }

    /// Leaves in `R0` the entry with the number in `R1`. A map without one is a miss.
    pub fn look_up_number(&mut self, map: impl std::os::fd::AsFd) {
        self.store(Word, stack::INDEX, R1);
        self.map(R1, map);
        self.address(R2, stack::INDEX);
        self.call(Helper::MapLookupElem);
        self.miss_if(R0, Equal, 0);
    }

    /// Adds `amount` to a number on the stack. Destroys `R0`.
    pub fn increase(&mut self, place: Place, amount: Register) {
        self.load(Double, R0, place);
        self.add(R0, amount);
        self.store(Double, place, R0);
    }
}
