//! The fixed-size matches of OpenFlow 1.0 and 1.1.

use flow::slot::{self, VLAN_PRESENT};
use flow::{Field, Match, Narrow};

use crate::Result;
use crate::check::ensure;
use crate::codec::bytes::Reader;
use crate::error::Error;
use Wildcard::{Bit, InvertedMask, Prefix};

const NO_VLAN: u16 = 0xffff;
/// OpenFlow 1.1 only.
const ANY_VLAN: u16 = 0xfffe;

/// How a match says that it ignores a field, or a part of it.
#[derive(Clone, Copy)]
enum Wildcard {
    /// This bit of the wildcards is set.
    Bit(u32),
    /// Six bits of the wildcards, from this one up, count the low bits to ignore.
    Prefix(u32),
    /// A mask of the bits to ignore follows the value.
    InvertedMask,
}

pub struct FixedMatch {
    pub len: usize,
    wildcards_at: usize,
    /// Each field with its offset.
    fields: &'static [(Field, usize, Wildcard)],
    /// The offset of the VLAN ID, which the priority follows.
    vlan_at: usize,
    /// The wildcard bits of the VLAN ID and the priority.
    vlan_bits: [u32; 2],
    has_any_vlan: bool,
}

impl FixedMatch {
    pub const OF10: Self = Self {
        len: 40,
        wildcards_at: 0,
        fields: &[
            (Field::InPort, 4, Bit(0)),
            (Field::EthSrc, 6, Bit(2)),
            (Field::EthDst, 12, Bit(3)),
            (Field::EthType, 22, Bit(4)),
            (Field::NwTos, 24, Bit(21)),
            (Field::NwProto, 25, Bit(5)),
            (Field::IpSrc, 28, Prefix(8)),
            (Field::IpDst, 32, Prefix(14)),
            (Field::TcpSrc, 36, Bit(6)),
            (Field::TcpDst, 38, Bit(7)),
        ],
        vlan_at: 18,
        vlan_bits: [1, 20],
        has_any_vlan: false,
    };

    /// Without its type and length.
    pub const OF11: Self = Self {
        len: 84,
        wildcards_at: 4,
        fields: &[
            (Field::InPortOxm, 0, Bit(0)),
            (Field::EthSrc, 8, InvertedMask),
            (Field::EthDst, 20, InvertedMask),
            (Field::EthType, 36, Bit(3)),
            (Field::NwTos, 38, Bit(4)),
            (Field::NwProto, 39, Bit(5)),
            (Field::IpSrc, 40, InvertedMask),
            (Field::IpDst, 48, InvertedMask),
            (Field::TcpSrc, 56, Bit(6)),
            (Field::TcpDst, 58, Bit(7)),
            (Field::MplsLabel, 60, Bit(8)),
            (Field::MplsTc, 64, Bit(9)),
            (Field::Metadata, 68, InvertedMask),
        ],
        vlan_at: 32,
        vlan_bits: [1, 2],
        has_any_vlan: true,
    };

    /// Whether a switch that is sent `sent` in this format takes it to mean exactly `meant`.
    pub fn conveys(&self, sent: &Match, meant: &Match) -> bool {
        let (mut bytes, mut copy) = (Vec::new(), Match::default());
        self.write(sent, &mut bytes);
        self.read(&mut Reader::new(&bytes, Error::OFPBMC_BAD_LEN), &mut copy).is_ok() && {
            copy.normalize();
            copy == *meant
        }
    }

    pub fn read(&self, reader: &mut Reader, matching: &mut Match) -> Result<()> {
        let bytes = reader.take(self.len)?;
        let number = |at: usize, len| Reader::new(&bytes[at..], reader.short).wide(len);
        let wildcards = number(self.wildcards_at, 4)?;
        for &(field, at, wildcard) in self.fields {
            let (len, exact) = (field.info().bytes, field.exact_mask());
            let mask = match wildcard {
                Bit(bit) if wildcards >> bit & 1 != 0 => 0,
                Bit(_) => exact,
                Prefix(bit) => exact << (wildcards >> bit & 63) & exact,
                InvertedMask => !number(at + len, len)? & exact,
            };
            if mask != 0 {
                let value = number(at, len)?;
                // OpenFlow 1.0 has no error for a bad value.
                let is_checked =
                    self.has_any_vlan && matches!(field, Field::InPortOxm | Field::NwTos);
                ensure(!is_checked || field.is_valid(value), Error::OFPBMC_BAD_VALUE)?;
                field.require(matching, value, mask);
            }
        }
        let [vid, pcp] = self.vlan_bits.map(|bit| wildcards >> bit & 1 == 0);
        let vid = vid.then_some(number(self.vlan_at, 2)?.narrow::<u16>());
        self.read_vlan(matching, vid, pcp.then_some(bytes[self.vlan_at + 2]))
    }

    fn read_vlan(&self, matching: &mut Match, vid: Option<u16>, pcp: Option<u8>) -> Result<()> {
        let present = VLAN_PRESENT.into();
        match vid {
            Some(NO_VLAN) => {
                matching.require(slot::VLAN_TCI, 0u16);
                return Ok(());
            }
            None if self.has_any_vlan => return Ok(()),
            Some(ANY_VLAN) if self.has_any_vlan => {
                matching.require_masked(slot::VLAN_TCI, present, present);
            }
            Some(0x1000..) if self.has_any_vlan => return Err(Error::OFPBMC_BAD_VALUE),
            Some(vid) => Field::DlVlan.require(matching, vid.into(), u128::MAX),
            None => {}
        }
        if let Some(pcp) = pcp {
            ensure(pcp < 8 || !self.has_any_vlan, Error::OFPBMC_BAD_VALUE)?;
            Field::DlVlanPcp.require(matching, pcp.into(), u128::MAX);
        }
        Ok(())
    }

    /// Appends as much of `matching` as the format can say.
    pub fn write(&self, matching: &Match, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.len, 0);
        let mut store = |at: usize, len: usize, value: u128| {
            out[start + at..][..len].copy_from_slice(&value.to_be_bytes()[16 - len..]);
        };
        let mut wildcards = 0;
        for &(field, at, wildcard) in self.fields {
            let (len, mask) = (field.info().bytes, field.get_mask(&matching.mask));
            store(at, len, field.get(&matching.value));
            match wildcard {
                Bit(bit) => wildcards |= u32::from(mask == 0) << bit,
                Prefix(bit) => wildcards |= mask.narrow::<u32>().trailing_zeros() << bit,
                InvertedMask => store(at + len, len, !mask),
            }
        }
        let (vid, pcp) = self.vlan_terms(matching);
        store(self.vlan_at, 2, vid.unwrap_or(0).into());
        store(self.vlan_at + 2, 1, pcp.unwrap_or(0).into());
        wildcards |= u32::from(vid.is_none()) << self.vlan_bits[0];
        wildcards |= u32::from(pcp.is_none()) << self.vlan_bits[1];
        store(self.wildcards_at, 4, wildcards.into());
    }

    fn vlan_terms(&self, matching: &Match) -> (Option<u16>, Option<u16>) {
        let tci = matching.value.get(slot::VLAN_TCI).narrow::<u16>();
        let mask = matching.mask.get(slot::VLAN_TCI).narrow::<u16>();
        if mask & !tci & VLAN_PRESENT != 0 {
            return (Some(NO_VLAN), (!self.has_any_vlan).then_some(0));
        }
        let any = (self.has_any_vlan && mask != 0).then_some(ANY_VLAN);
        let vid = (mask & 0x0fff != 0).then_some(tci & 0x0fff).or(any);
        (vid, (mask >> 13 != 0).then_some(tci >> 13))
    }
}
