//! Bridge protocol data units (clause 9 of IEEE 802.1D-2004).

use flow::Narrow;
use serde::{Deserialize, Serialize};

use super::{BridgeId, Times, Vector};
use crate::ethernet::{self, Bytes};
use crate::{Mac, Millis};

/// The bridge group address.
pub const DESTINATION: Mac = [0x01, 0x80, 0xc2, 0, 0, 0];
/// The LLC header and the protocol identifier.
const PREFIX: [u8; 5] = [0x42, 0x42, 0x03, 0, 0];
const MAX_LENGTH: u16 = 1500;
const CONFIGURATION: u8 = 0;
const RAPID: u8 = 2;
const NOTIFICATION: u8 = 0x80;

pub mod flag {
    pub const CHANGE: u8 = 0x01;
    pub const PROPOSAL: u8 = 0x02;
    pub const ROLE: u8 = 0x0c;
    pub const ALTERNATE: u8 = 0x04;
    pub const ROOT: u8 = 0x08;
    pub const DESIGNATED: u8 = 0x0c;
    pub const LEARNING: u8 = 0x10;
    pub const FORWARDING: u8 = 0x20;
    pub const AGREEMENT: u8 = 0x40;
    pub const CHANGE_ACK: u8 = 0x80;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bpdu {
    /// Of a topology change.
    Notification,
    Configuration(Message),
    Rapid(Message),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub(super) flags: u8,
    pub(super) vector: Vector,
    pub(super) times: Times,
}

impl Message {
    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn parse(bytes: &mut Bytes) -> Option<Self> {
        let [flags] = bytes.array()?;
        let vector = Vector {
            root: BridgeId(bytes.u64()?),
            cost: bytes.u32()?,
            bridge: BridgeId(bytes.u64()?),
            port: bytes.u16()?,
        };
        let mut time = || Some((Millis::from(bytes.u16()?) * 1000).div_ceil(256));
        // The times are clamped, so that no root can make this bridge send without pause or forward
        // without delay.
        let times = Times {
            age: time()?,
            max_age: time()?,
            hello: time()?.max(1000),
            forward_delay: time()?.max(1000),
        };
        Some(Self { flags, vector, times })
    }

    fn to_bytes(self) -> Vec<u8> {
        let (Vector { root, cost, bridge, port }, times) = (self.vector, self.times);
        let times = [times.age, times.max_age, times.hello, times.forward_delay]
            .map(|time| u16::try_from(time * 256 / 1000).unwrap_or(u16::MAX).to_be_bytes());
        let parts: [&[u8]; _] = [
            &[self.flags],
            &root.0.to_be_bytes(),
            &cost.to_be_bytes(),
            &bridge.0.to_be_bytes(),
            &port.to_be_bytes(),
            times.as_flattened(),
        ];
        parts.concat()
    }
}

impl Bpdu {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (len @ ..=MAX_LENGTH, mut rest) = Bytes::payload(frame)? else { return None };
        let mut bytes = Bytes(rest.take(len.into())?.strip_prefix(&PREFIX)?);
        match bytes.array()? {
            [_, NOTIFICATION] => Some(Self::Notification),
            [_, CONFIGURATION] => {
                let message = Message::parse(&mut bytes)?;
                let flags = message.flags & (flag::CHANGE | flag::CHANGE_ACK);
                (message.times.age < message.times.max_age)
                    .then_some(Self::Configuration(Message { flags, ..message }))
            }
            // Later versions, such as MSTP, begin in the same way.
            [2..=u8::MAX, RAPID] => {
                Message::parse(&mut bytes).filter(|_| !bytes.0.is_empty()).map(Self::Rapid)
            }
            _ => None,
        }
    }

    pub fn to_frame(self, source: Mac) -> Vec<u8> {
        let unit = match self {
            Self::Notification => vec![0, NOTIFICATION],
            Self::Configuration(message) => [vec![0, CONFIGURATION], message.to_bytes()].concat(),
            Self::Rapid(message) => [vec![2, RAPID], message.to_bytes(), vec![0]].concat(),
        };
        let len = (PREFIX.len() + unit.len()).narrow::<u16>();
        ethernet::frame(DESTINATION, source, &[&len.to_be_bytes(), &PREFIX, &unit])
    }
}
