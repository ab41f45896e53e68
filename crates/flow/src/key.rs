//! Every field of one packet, as plain words.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, BitXor, Not, Range};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::port::PortNo;
use crate::slot;
use crate::slot::Slot;

/// The values of all fields, or a mask over them. A field that the packet lacks is zero.
#[derive(Clone, Copy, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(16))]
pub struct Key {
    pub words: [u64; Key::WORDS],
}

const _: () = assert!(Key::WORDS <= 64, "sets of words are kept in a u64");

/// A part of a key's extension. One that [`slot::EXTENDED`] does not name is all zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    Headers = 1,
    Conntrack = 2,
    Tunnel = 4,
}

impl Block {
    pub const ALL: [Self; 3] = [Self::Headers, Self::Conntrack, Self::Tunnel];

    #[inline(always)]
    pub const fn words(self) -> Range<usize> {
        match self {
            Self::Headers => Key::CORE_WORDS..slot::CT_MARK.offset / 8,
            Self::Conntrack => slot::CT_MARK.offset / 8..slot::TUN_ID.offset / 8,
            Self::Tunnel => slot::TUN_ID.offset / 8..Key::PACKET_WORDS,
        }
    }
}

impl Key {
    pub const WORDS: usize = slot::PACKET_TYPE.range().end.next_multiple_of(16) / 8;
    /// The words that describe a common packet.
    pub const CORE_WORDS: usize = 6;
    /// The words that the datapath extracts: the core and the extension.
    pub const PACKET_WORDS: usize = slot::METADATA.offset / 8;
    pub const ZERO: Self = Self { words: [0; Self::WORDS] };
    /// What the words after the packet's hold when it enters the first table.
    pub const BLANK: Self = {
        let mut key = Self::ZERO;
        let [high, low] = PortNo::UNSET.0.to_be_bytes();
        key.words[slot::ACTSET_OUTPUT.offset / 8] =
            u64::from_ne_bytes([high, low, 0, 0, 0, 0, 0, 0]);
        key
    };

    #[inline]
    pub fn bytes(&self, slot: Slot) -> &[u8] {
        &self.as_bytes()[slot.range()]
    }

    #[inline]
    pub fn bytes_mut(&mut self, slot: Slot) -> &mut [u8] {
        &mut self.as_mut_bytes()[slot.range()]
    }

    /// Each usual length has its own load, since a copy of unknown length is a call and a stall.
    #[inline(always)]
    pub fn get(&self, slot: Slot) -> u128 {
        match *self.bytes(slot) {
            [a] => a.into(),
            [a, b] => u16::from_be_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
            [a, b, c, d, e, f] => {
                u128::from(u32::from_be_bytes([a, b, c, d])) << 16
                    | u128::from(u16::from_be_bytes([e, f]))
            }
            ref bytes => {
                let mut wide = [0; 16];
                wide[16 - bytes.len()..].copy_from_slice(bytes);
                u128::from_be_bytes(wide)
            }
        }
    }

    /// Stores the low bytes of `value`.
    #[inline(always)]
    pub fn set(&mut self, slot: Slot, value: impl Into<u128>) {
        let (value, bytes) = (value.into(), self.bytes_mut(slot));
        match bytes.len() {
            1 => bytes[0] = value.low::<u8>(),
            2 => bytes.copy_from_slice(&value.low::<u16>().to_be_bytes()),
            4 => bytes.copy_from_slice(&value.low::<u32>().to_be_bytes()),
            6 => bytes.copy_from_slice(&value.low::<u64>().to_be_bytes()[2..]),
            len => bytes.copy_from_slice(&value.to_be_bytes()[16 - len..]),
        }
    }

    #[inline]
    pub fn set_masked(&mut self, slot: Slot, value: u128, mask: u128) {
        self.set(slot, self.get(slot) & !mask | value & mask);
    }

    /// Sets every bit of `slot`.
    #[inline]
    pub fn fill(&mut self, slot: Slot) {
        self.bytes_mut(slot).fill(0xff);
    }

    #[inline(always)]
    pub fn is_extended(&self) -> bool {
        self.bytes(slot::EXTENDED)[0] != 0
    }

    #[inline(always)]
    pub fn has_block(&self, block: Block) -> bool {
        self.bytes(slot::EXTENDED)[0] & block as u8 != 0
    }

    /// Says in [`slot::EXTENDED`] that `block` is in use.
    #[inline(always)]
    pub fn use_block(&mut self, block: Block) {
        self.bytes_mut(slot::EXTENDED)[0] |= block as u8;
    }

    /// As [`Self::use_block`], unless the block is all zeros.
    #[inline(always)]
    pub fn note_block(&mut self, block: Block) {
        if self.words[block.words()].iter().fold(0, |any, word| any | word) != 0 {
            self.use_block(block);
        }
    }

    /// Zeroes the extension, which costs nothing if the key is not extended.
    #[inline(always)]
    pub fn clear_extension(&mut self) {
        if self.is_extended() {
            for block in Block::ALL {
                if self.has_block(block) {
                    self.words[block.words()].fill(0);
                }
            }
        }
    }

    /// The Ethernet type of a frame, or the one that stands for a bare packet's type.
    #[inline]
    pub fn network_type(&self) -> u16 {
        self.packet_type().eth_type().unwrap_or(self.get(slot::ETH_TYPE).low::<u16>())
    }

    #[inline]
    pub fn packet_type(&self) -> PacketType {
        PacketType(self.get(slot::PACKET_TYPE).low::<u32>())
    }

    /// Whether a register from 16 on has a bit set. Few pipelines use those, so whatever goes through
    /// the fields one by one asks this first.
    #[inline]
    pub fn has_high_registers(&self) -> bool {
        let words = &self.words[slot::REG0.offset / 8..][8..16];
        words.iter().fold(0, |any, word| any | word) != 0
    }

    #[inline]
    pub fn is_zero(&self) -> bool {
        self.words.iter().fold(0, |any, word| any | word) == 0
    }

    #[inline]
    fn combine(&self, other: &Self, op: impl Fn(u64, u64) -> u64) -> Self {
        Self { words: std::array::from_fn(|i| op(self.words[i], other.words[i])) }
    }
}

impl Default for Key {
    fn default() -> Self {
        Self::ZERO
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for (index, word) in self.words.iter().enumerate().filter(|(_, word)| **word != 0) {
            map.entry(&(8 * index), &format_args!("{:016x}", word.to_be()));
        }
        map.finish()
    }
}

macro_rules! wordwise {
    ($($name:ident $method:ident),*) => {$(
        impl $name for Key {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                self.combine(&other, u64::$method)
            }
        }
    )*};
}

wordwise!(BitAnd bitand, BitOr bitor, BitXor bitxor);

impl BitOrAssign for Key {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl Not for Key {
    type Output = Self;

    #[inline]
    fn not(self) -> Self {
        Self { words: self.words.map(u64::not) }
    }
}
