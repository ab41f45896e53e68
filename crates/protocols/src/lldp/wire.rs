//! The LLDP data unit, with the two TLVs of Auto Attach (draft-unbehagen-lldp-spb).

use flow::Narrow;

use crate::Mac;
use crate::ethernet::{self, Bytes};

pub const ETH_TYPE: u16 = 0x88cc;
/// The nearest bridge.
const DESTINATION: Mac = [0x01, 0x80, 0xc2, 0, 0, 0x0e];
/// What fits in one TLV.
pub const MAX_MAPPINGS: usize = 95;
/// The most bytes of a name or a description.
pub const MAX_TEXT: usize = 255;

const END: u8 = 0;
const CHASSIS_ID: u8 = 1;
const PORT_ID: u8 = 2;
const TIME_TO_LIVE: u8 = 3;
const PORT_DESCRIPTION: u8 = 4;
const SYSTEM_NAME: u8 = 5;
const SYSTEM_DESCRIPTION: u8 = 6;
const CAPABILITIES: u8 = 7;
const MANAGEMENT_ADDRESS: u8 = 8;
const ORGANIZATIONAL: u8 = 127;
const ELEMENT: [u8; 4] = [0x00, 0x04, 0x0d, 11];
const ASSIGNMENTS: [u8; 4] = [0x00, 0x04, 0x0d, 12];
/// Both have room for a signature, which is neither made nor checked.
const DIGEST: [u8; 32] = [0; 32];
/// Able to be a bridge, and being one.
const BRIDGE: [u8; 4] = [0, 4, 0, 4];

pub const CHASSIS_MAC: u8 = 4;
pub const PORT_MAC: u8 = 3;
pub const PORT_NAME: u8 = 5;

/// A subtype and its value.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u8, pub Vec<u8>);

/// A participant in Auto Attach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    pub kind: u8,
    pub system_id: [u8; 10],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// The server's answer. A client sends zero.
    pub status: u8,
    pub vlan: u16,
    pub isid: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advertisement {
    pub chassis: Id,
    pub port: Id,
    /// In seconds. Zero withdraws the advertisement.
    pub time_to_live: u16,
    pub name: Option<String>,
    pub description: Option<String>,
    pub element: Option<Element>,
    pub assignments: Vec<Assignment>,
    /// How many TLVs were of unknown kinds.
    pub unrecognized: u64,
}

fn next_tlv<'a>(bytes: &mut Bytes<'a>) -> Option<(u8, &'a [u8])> {
    // The End TLV is optional.
    if bytes.0.is_empty() {
        return Some((END, &[]));
    }
    let header = bytes.u16()?;
    Some(((header >> 9) as u8, bytes.take(usize::from(header & 0x1ff))?))
}

fn parse_id(bytes: &mut Bytes, expected: u8) -> Option<Id> {
    let (_, value) = next_tlv(bytes).filter(|(kind, _)| *kind == expected)?;
    let (subtype, id) = value.split_first()?;
    (1..=MAX_TEXT).contains(&id.len()).then(|| Id(*subtype, id.to_vec()))
}

/// A neighbour's text, made safe for a terminal.
pub fn printable(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(char::is_control, " ")
}

impl Advertisement {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (ETH_TYPE, mut bytes) = Bytes::payload(frame)? else { return None };
        let (chassis, port) = (parse_id(&mut bytes, CHASSIS_ID)?, parse_id(&mut bytes, PORT_ID)?);
        let (TIME_TO_LIVE, seconds) = next_tlv(&mut bytes)? else { return None };
        let mut it = Self { chassis, port, time_to_live: Bytes(seconds).u16()?, ..Self::default() };
        loop {
            match next_tlv(&mut bytes)? {
                (END, _) => return Some(it),
                (CHASSIS_ID | PORT_ID | TIME_TO_LIVE, _) => return None,
                (SYSTEM_NAME, text) => it.name = Some(printable(text)),
                (SYSTEM_DESCRIPTION, text) => it.description = Some(printable(text)),
                (PORT_DESCRIPTION | CAPABILITIES | MANAGEMENT_ADDRESS, _) => {}
                (ORGANIZATIONAL, value) => it.parse_organizational(Bytes(value))?,
                _ => it.unrecognized += 1,
            }
        }
    }

    fn parse_organizational(&mut self, mut value: Bytes) -> Option<()> {
        match value.array()? {
            ELEMENT => {
                let (_, [first, ..]) = (value.take(DIGEST.len())?, value.array::<4>()?);
                self.element = Some(Element { kind: first >> 2, system_id: value.array()? });
            }
            ASSIGNMENTS => {
                value.take(DIGEST.len())?;
                let (entries, []) = value.0.as_chunks() else { return None };
                let assignment = |&[a, b, c, d, e]: &[u8; 5]| Assignment {
                    status: a >> 4,
                    vlan: u16::from_be_bytes([a & 0xf, b]),
                    isid: u32::from_be_bytes([0, c, d, e]),
                };
                self.assignments = entries.iter().map(assignment).collect();
            }
            _ => self.unrecognized += 1,
        }
        Some(())
    }

    pub fn to_frame(&self, source: Mac) -> Vec<u8> {
        let mut unit = Vec::new();
        let mut put = |kind: u8, parts: &[&[u8]]| {
            let value = parts.concat();
            unit.extend((u16::from(kind) << 9 | value.len().narrow::<u16>()).to_be_bytes());
            unit.extend(value);
        };
        for (kind, Id(subtype, id)) in [(CHASSIS_ID, &self.chassis), (PORT_ID, &self.port)] {
            put(kind, &[&[*subtype], &id[..id.len().min(MAX_TEXT)]]);
        }
        put(TIME_TO_LIVE, &[&self.time_to_live.to_be_bytes()]);
        for (kind, text) in [(SYSTEM_NAME, &self.name), (SYSTEM_DESCRIPTION, &self.description)] {
            if let Some(text) = text {
                put(kind, &[&text.as_bytes()[..text.floor_char_boundary(MAX_TEXT)]]);
            }
        }
        if self.time_to_live != 0 {
            put(CAPABILITIES, &[&BRIDGE]);
        }
        if let Some(Element { kind, system_id }) = self.element {
            put(ORGANIZATIONAL, &[&ELEMENT, &DIGEST, &[kind << 2, 0, 0, 0], &system_id]);
        }
        let entries = self.assignments.iter().take(MAX_MAPPINGS).flat_map(|it| {
            let ([a, b], [_, c, d, e]) = (it.vlan.to_be_bytes(), it.isid.to_be_bytes());
            [it.status << 4 | a, b, c, d, e]
        });
        if !self.assignments.is_empty() {
            put(ORGANIZATIONAL, &[&ASSIGNMENTS, &DIGEST, &Vec::from_iter(entries)]);
        }
        put(END, &[]);
        ethernet::frame(DESTINATION, source, &[&ETH_TYPE.to_be_bytes(), &unit])
    }
}
