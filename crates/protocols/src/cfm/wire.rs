//! The continuity check message, with Open vSwitch's extensions in the bytes left to Y.1731.

use flow::Narrow;
use flow::field::eth_type;
use serde::{Deserialize, Serialize};

use crate::ethernet::{self, Bytes};
use crate::{Mac, Millis};

pub const ETH_TYPE: u16 = 0x8902;
/// The intervals that the standard has codes for, from code 1 on.
pub const INTERVALS: [Millis; 7] = [3, 10, 100, 1000, 10_000, 60_000, 600_000];
pub const MAX_MPID: u64 = 8191;
const OPCODE: u8 = 1;
const FIRST_TLV: u8 = 70;
const RDI: u8 = 0x80;
/// The domain and the association are both called "ovs".
const MAID: &[u8] = b"\x04\x03ovs\x02\x03ovs";
const MAID_LEN: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ccm {
    /// Remote defect indication: the sender receives no valid messages.
    pub rdi: bool,
    pub sequence: u32,
    pub mpid: u64,
    /// Whether it names our maintenance association.
    pub is_ours: bool,
    /// Zero if it is invalid.
    pub interval: Millis,
    pub is_down: bool,
}

/// Extended messages have an address of their own, so that standard ones never meet them.
pub fn destination(is_extended: bool) -> Mac {
    if is_extended { [0x01, 0x23, 0x20, 0, 0, 0x30] } else { [0x01, 0x80, 0xc2, 0, 0, 0x30] }
}

impl Ccm {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ETH_TYPE, mut bytes) = Bytes::payload(frame)? else { return None };
        let [_level, OPCODE, flags, FIRST_TLV..=u8::MAX] = bytes.array()? else { return None };
        let (sequence, short_mpid, maid) = (bytes.u32()?, bytes.u16()?, bytes.take(MAID_LEN)?);
        let (exact_interval, long_mpid, [opdown, ..]) =
            (bytes.u16()?, bytes.u64()?, bytes.array::<6>()?);
        let is_extended = frame.starts_with(&destination(true));
        Some(Self {
            rdi: flags & RDI != 0,
            sequence,
            mpid: if is_extended { long_mpid } else { u64::from(short_mpid) & MAX_MPID },
            is_ours: maid.strip_prefix(MAID).is_some_and(|rest| rest.iter().all(|it| *it == 0)),
            interval: match usize::from(flags & 7) {
                0 if is_extended => exact_interval.into(),
                0 => 0,
                code => INTERVALS[code - 1],
            },
            is_down: is_extended && opdown != 0,
        })
    }

    pub fn to_frame(self, source: Mac, is_extended: bool, tci: Option<u16>) -> Vec<u8> {
        let code = INTERVALS
            .iter()
            .position(|it| *it == self.interval)
            .map_or(0, |at| at.narrow::<u8>() + 1);
        let mut maid = MAID.to_vec();
        maid.resize(MAID_LEN, 0);
        // The last byte is the End TLV.
        let mut extension = [0; 17];
        if is_extended {
            let exact_interval = if code == 0 { self.interval.saturate::<u16>() } else { 0 };
            extension[..2].copy_from_slice(&exact_interval.to_be_bytes());
            extension[2..10].copy_from_slice(&self.mpid.to_be_bytes());
            extension[10] = self.is_down.into();
        }
        let tag = tci.map(|tci| [eth_type::VLAN, tci].map(u16::to_be_bytes).concat());
        let parts: [&[u8]; _] = [
            &tag.unwrap_or_default(),
            &ETH_TYPE.to_be_bytes(),
            &[0, OPCODE, (u8::from(self.rdi) * RDI) | code, FIRST_TLV],
            &self.sequence.to_be_bytes(),
            &((self.mpid & MAX_MPID) as u16).to_be_bytes(),
            &maid,
            &extension,
        ];
        ethernet::frame(destination(is_extended), source, &parts)
    }
}
