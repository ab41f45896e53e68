//! The fields that rules match and actions write.

pub(crate) mod added;
mod prerequisite;
mod table;

pub use prerequisite::{Prerequisite, ct_state, eth_type, ip_proto, tunnel_flags};
pub use table::Field;

use crate::key::Key;
use crate::matching::Match;
use crate::narrow::Narrow;
use crate::port::PortNo;
use crate::slot::{self, Slot, VLAN_PRESENT};
use crate::tlv::TLV_FIELDS;
use crate::version::Version;

/// How a field's value is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Decimal,
    Hex,
    Mac,
    Ipv4,
    Ipv6,
    Port,
    Frag,
    TcpFlags,
    CtState,
    TunnelFlags,
    PacketType,
}

/// The name and number of a field in NXM or OXM.
#[derive(Clone, Copy, Debug)]
pub struct Code {
    pub name: &'static str,
    pub class: u16,
    pub number: u8,
    /// Zero unless `class` is [`Code::EXPERIMENTER`].
    pub experimenter: u32,
    /// The version from which this code is preferred to the earlier ones of its field.
    pub since: Version,
}

impl Code {
    pub const EXPERIMENTER: u16 = 0xffff;
}

/// All that is known about a field.
#[derive(Debug)]
pub struct FieldInfo {
    pub name: &'static str,
    pub alias: Option<&'static str>,
    pub summary: &'static str,
    /// The size of a value on the wire.
    pub bytes: usize,
    /// The width that bit ranges such as `reg0[0..15]` may address.
    pub bits: u32,
    pub slot: Slot,
    /// The position of the value's lowest bit in the slot.
    pub shift: u32,
    /// The bits of a value that are stored in the slot.
    pub stored: u128,
    pub format: Format,
    pub prerequisite: Prerequisite,
    pub maskable: bool,
    pub writable: bool,
    /// Oldest first; empty for a field that OpenFlow cannot carry.
    pub codes: &'static [Code],
}

/// Some bits of a slot, with their values. `value` is zero outside `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotBits {
    pub slot: Slot,
    pub value: u128,
    pub mask: u128,
}

impl SlotBits {
    #[inline]
    fn store(self, key: &mut Key) {
        let (word, shift) = window(self.slot);
        let merged = load(key, word) & !(self.mask << shift) | self.value << shift;
        key.words[word] = (merged >> 64).low::<u64>().to_be();
        key.words[word + 1] = merged.low::<u64>().to_be();
    }
}

/// The first of two words of a key that hold `slot`, and the slot's shift within them. A slot that
/// is only known at run time is reached by whole words, since a load that straddles two recent
/// stores stalls.
#[inline]
const fn window(slot: Slot) -> (usize, usize) {
    let end = slot.range().end;
    let word = end.div_ceil(8).saturating_sub(2);
    (word, 8 * (8 * (word + 2) - end))
}

const _: () = {
    let mut fields = Field::ALL;
    while let [field, rest @ ..] = fields {
        let slot = field.info().slot;
        assert!(8 * window(slot).0 <= slot.offset, "a slot must lie within two words");
        fields = rest;
    }
};

#[inline]
fn load(key: &Key, word: usize) -> u128 {
    u128::from(u64::from_be(key.words[word])) << 64 | u128::from(u64::from_be(key.words[word + 1]))
}

/// A value with its low `bits` bits set, for 1 to 128 bits.
pub const fn low_bits(bits: u32) -> u128 {
    u128::MAX >> (128 - bits)
}

impl Field {
    pub fn name(self) -> &'static str {
        self.info().name
    }

    /// The mask of an exact match or a whole write: every bit of the value on the wire.
    #[inline]
    pub fn exact_mask(self) -> u128 {
        low_bits(8 * self.info().bytes.min(16).narrow::<u32>())
    }

    /// The number of a `tun_metadata` field. Those are in [`Tlvs`](crate::Tlvs): a key holds no
    /// bit of them.
    #[inline]
    pub fn tlv_index(self) -> Option<u8> {
        Some((self as u8).wrapping_sub(Self::TunMetadata0 as u8))
            .filter(|index| *index < TLV_FIELDS)
    }

    pub fn tlv(index: u8) -> Self {
        Self::ALL[Self::TunMetadata0 as usize + usize::from(index % TLV_FIELDS)]
    }

    /// Whether the field's oldest code names an experimenter, which some actions have no room for.
    pub fn has_long_header(self) -> bool {
        self.code(Version::V10).is_some_and(|code| code.experimenter != 0)
    }

    #[inline]
    pub fn get(self, key: &Key) -> u128 {
        let value = self.stored_bits(key);
        if self.is_wide_port() { PortNo(value.low::<u16>()).wide().into() } else { value }
    }

    /// The part of `mask`, a mask over a key, that covers this field.
    #[inline]
    pub fn get_mask(self, mask: &Key) -> u128 {
        match self.stored_bits(mask) {
            0 => 0,
            all if all == self.info().stored => self.exact_mask(),
            some => some,
        }
    }

    #[inline]
    fn stored_bits(self, key: &Key) -> u128 {
        let info = self.info();
        let (word, shift) = window(info.slot);
        load(key, word) >> shift >> info.shift & info.stored
    }

    /// The bits of a key that the bits `mask` of this field occupy.
    #[inline]
    pub fn slot_mask(self, mask: u128) -> u128 {
        let info = self.info();
        (mask & info.stored) << info.shift
    }

    /// What writing `value` under `mask` does to a key. Writing a VLAN priority or a `dl_vlan`
    /// also marks the tag as present.
    #[inline]
    pub fn slot_bits(self, value: u128, mask: u128) -> SlotBits {
        let slot = self.info().slot;
        let implied = match self {
            Self::DlVlan if value == 0xffff => return SlotBits { slot, value: 0, mask: 0xffff },
            Self::DlVlan | Self::DlVlanPcp | Self::VlanPcp => VLAN_PRESENT.into(),
            _ => 0,
        };
        let (value, mask) = (self.slot_mask(value & mask), self.slot_mask(mask));
        SlotBits { slot, value: value | implied, mask: mask | implied }
    }

    #[inline]
    pub fn set_masked(self, key: &mut Key, value: u128, mask: u128) {
        self.slot_bits(value, mask).store(key);
    }

    #[inline]
    pub fn set(self, key: &mut Key, value: u128) {
        self.set_masked(key, value, u128::MAX);
    }

    /// Makes `matching` require `value` in the bits `mask` of this field.
    #[inline]
    pub fn require(self, matching: &mut Match, value: u128, mask: u128) {
        let mut bits = self.slot_bits(value, mask);
        // An ICMP type or code shares its slot with a port, and must not differ from `tp_src=N`.
        if mask != 0 && self.info().bytes == 1 && [slot::TP_SRC, slot::TP_DST].contains(&bits.slot)
        {
            bits.mask = 0xffff;
        }
        bits.store(&mut matching.value);
        SlotBits { value: bits.mask, ..bits }.store(&mut matching.mask);
    }

    /// Whether a packet with `key` has this field.
    #[inline]
    pub fn is_present(self, key: &Key) -> bool {
        self.info().prerequisite.holds(key)
    }

    /// Whether the field can hold `value`.
    #[inline]
    pub fn is_valid(self, value: u128) -> bool {
        match self {
            Self::InPortOxm | Self::ActsetOutput => {
                u32::try_from(value).is_ok_and(|number| PortNo::from_wide(number).is_some())
            }
            _ => value & !self.info().stored == 0,
        }
    }

    /// The code that `version` uses for this field.
    pub fn code(self, version: Version) -> Option<&'static Code> {
        let codes = self.info().codes;
        codes.iter().rfind(|code| code.since <= version).or(codes.first())
    }

    /// Finds a field by its name or alias.
    pub fn from_name(name: &str) -> Option<Self> {
        table::by_name(name)
    }

    /// Finds a field by its name, its alias, or the name of one of its codes.
    pub fn from_any_name(name: &str) -> Option<Self> {
        Self::from_name(name)
            .or_else(|| Self::find_code(|code| code.name.eq_ignore_ascii_case(name)))
    }

    #[inline]
    pub fn from_code(class: u16, number: u8, experimenter: u32) -> Option<Self> {
        table::by_code(class, number).or_else(|| {
            let wanted = (class, number, experimenter);
            Self::find_code(|code| (code.class, code.number, code.experimenter) == wanted)
        })
    }

    fn find_code(wanted: impl Fn(&Code) -> bool) -> Option<Self> {
        Self::ALL.iter().copied().find(|field| field.info().codes.iter().any(&wanted))
    }

    /// Whether the field describes the packet's way through the switch rather than a header.
    pub fn is_metadata(self) -> bool {
        self < Self::EthSrc
    }

    /// Whether the field is in the registers from 16 on.
    pub fn is_high_register(self) -> bool {
        (slot::REG0.offset + 64..slot::ACTSET_OUTPUT.offset).contains(&self.info().slot.offset)
    }

    fn is_wide_port(self) -> bool {
        matches!(self, Self::InPortOxm | Self::ActsetOutput)
    }
}

/// A run of bits in a field. The methods that work on keys are not for `tun_metadata`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subfield {
    pub field: Field,
    pub offset: u16,
    /// Not zero. Only in `tun_metadata` can a run reach beyond bit 127.
    pub width: u16,
}

impl Subfield {
    /// The run of `width` bits from `offset`, if it lies within `field`.
    pub fn new(field: Field, offset: u32, width: u32) -> Option<Self> {
        let fits = width > 0 && offset.saturating_add(width) <= field.info().bits;
        fits.then(|| Self { field, offset: offset.narrow::<u16>(), width: width.narrow::<u16>() })
    }

    pub fn whole(field: Field) -> Self {
        Self { field, offset: 0, width: field.info().bits.narrow() }
    }

    /// The run as a mask over its field.
    #[inline]
    pub fn mask(self) -> u128 {
        low_bits(self.width.into()) << self.offset
    }

    #[inline]
    pub fn get(self, key: &Key) -> u128 {
        (self.field.get(key) & self.mask()) >> self.offset
    }

    /// What storing `value` in the run does to a key.
    #[inline]
    pub fn slot_bits(self, value: u128) -> SlotBits {
        self.field.slot_bits(value << self.offset, self.mask())
    }
}
