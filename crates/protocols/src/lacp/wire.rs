//! The LACP and Marker frames of IEEE 802.1AX.

use bitflags::bitflags;
use serde::{Deserialize, Serialize};

use crate::Mac;
use crate::ethernet::Bytes;

const SLOW_PROTOCOLS_ADDRESS: Mac = [0x01, 0x80, 0xc2, 0, 0, 0x02];
const SLOW_PROTOCOLS_TYPE: [u8; 2] = [0x88, 0x09];
const HEADER_LEN: usize = 14;
const BODY_LEN: usize = 110;
const LACP: u8 = 1;
const MARKER: u8 = 2;
const VERSION: u8 = 1;
/// The type and length that each part starts with.
const ACTOR: [u8; 2] = [1, 20];
const PARTNER: [u8; 2] = [2, 20];
const COLLECTOR: [u8; 2] = [3, 16];
const MARKER_REQUEST: [u8; 2] = [1, 16];
const MARKER_RESPONSE: [u8; 2] = [2, 16];

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct State: u8 {
        const ACTIVITY = 1;
        /// Asks for a frame every second.
        const TIMEOUT = 1 << 1;
        const AGGREGATION = 1 << 2;
        const SYNCHRONIZED = 1 << 3;
        const COLLECTING = 1 << 4;
        const DISTRIBUTING = 1 << 5;
        const DEFAULTED = 1 << 6;
        const EXPIRED = 1 << 7;
    }
}

/// One end of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    pub system_priority: u16,
    pub system: Mac,
    pub key: u16,
    pub port_priority: u16,
    pub port: u16,
    #[serde(with = "bits")]
    pub state: State,
}

impl End {
    fn parse(bytes: &[u8], start: [u8; 2]) -> Option<Self> {
        let mut bytes = Bytes(bytes.strip_prefix(&start)?);
        Some(Self {
            system_priority: bytes.u16()?,
            system: bytes.array()?,
            key: bytes.u16()?,
            port_priority: bytes.u16()?,
            port: bytes.u16()?,
            state: State::from_bits_retain(*bytes.0.first()?),
        })
    }

    fn write(&self, start: [u8; 2], frame: &mut Vec<u8>) {
        frame.extend(start.into_iter().chain(self.system_priority.to_be_bytes()));
        frame.extend(self.system);
        frame.extend([self.key, self.port_priority, self.port].map(u16::to_be_bytes).concat());
        frame.extend([self.state.bits(), 0, 0, 0]);
    }

    /// The same end with only some bits of its state.
    pub(super) fn keeping(self, bits: State) -> Self {
        Self { state: self.state & bits, ..self }
    }
}

/// The requester's port, system and transaction, which a response repeats.
pub type Marker = [u8; 12];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu {
    Lacp { actor: End, partner: End },
    MarkerRequest(Marker),
    MarkerResponse(Marker),
}

impl Pdu {
    /// Later versions only add to the first, so the version is not checked.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let body = frame.get(HEADER_LEN - 2..)?.strip_prefix(&SLOW_PROTOCOLS_TYPE)?;
        let [subtype, _version, parts @ ..]: &[u8; BODY_LEN] = body.first_chunk()?;
        let marker = || parts[2..].first_chunk().copied();
        match (*subtype, *parts.first_chunk()?) {
            (LACP, _) => Some(Self::Lacp {
                actor: End::parse(parts, ACTOR)?,
                partner: End::parse(&parts[ACTOR[1].into()..], PARTNER)?,
            }),
            (MARKER, MARKER_REQUEST) => marker().map(Self::MarkerRequest),
            (MARKER, MARKER_RESPONSE) => marker().map(Self::MarkerResponse),
            _ => None,
        }
    }

    pub fn to_frame(self, source: Mac) -> Vec<u8> {
        let mut frame = [&SLOW_PROTOCOLS_ADDRESS[..], &source, &SLOW_PROTOCOLS_TYPE].concat();
        let marker = |start: [u8; 2], it: Marker| [&[MARKER, VERSION][..], &start, &it].concat();
        match self {
            Self::Lacp { actor, partner } => {
                frame.extend([LACP, VERSION]);
                actor.write(ACTOR, &mut frame);
                partner.write(PARTNER, &mut frame);
                frame.extend(COLLECTOR);
            }
            Self::MarkerRequest(it) => frame.extend(marker(MARKER_REQUEST, it)),
            Self::MarkerResponse(it) => frame.extend(marker(MARKER_RESPONSE, it)),
        }
        frame.resize(HEADER_LEN + BODY_LEN, 0);
        frame
    }
}

mod bits {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::State;

    pub fn serialize<S: Serializer>(state: &State, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u8(state.bits())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<State, D::Error> {
        u8::deserialize(from).map(State::from_bits_retain)
    }
}
