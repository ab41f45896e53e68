//! The messages of the vhost-user protocol, without I/O.

use std::fs::File;

use flow::Narrow;
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::device::MAX_PAIRS;
use super::features::{Features, ProtocolFeatures};
use crate::Mac;

const VERSION: u32 = 1;
const VERSION_MASK: u32 = 3;
const REPLY: u32 = 4;
const NEED_REPLY: u32 = 8;
const MAX_PAYLOAD: u32 = 4096;
/// More regions than this must be added one by one.
const MAX_TABLE: usize = 8;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    request: u32,
    flags: u32,
    size: u32,
}

impl Header {
    pub fn payload_len(self) -> Result<usize, String> {
        if self.flags & VERSION_MASK != VERSION || self.size > MAX_PAYLOAD {
            return Err("the peer does not speak version 1 of vhost-user".into());
        }
        Ok(self.size as usize)
    }

    pub fn wants_acknowledgement(self) -> bool {
        self.flags & NEED_REPLY != 0
    }

    /// Every reply that the switch gives has eight bytes.
    pub fn reply(self, value: u64) -> Vec<u8> {
        [Self { flags: VERSION | REPLY, size: 8, ..self }.as_bytes(), value.as_bytes()].concat()
    }
}

#[derive(Clone, Copy, FromBytes, Serialize, Deserialize)]
#[repr(C)]
pub struct RegionDescription {
    pub guest: u64,
    pub len: u64,
    pub user: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct RingAddresses {
    ring: u32,
    flags: u32,
    pub descriptors: u64,
    pub device: u64,
    pub driver: u64,
    log: u64,
}

impl RingAddresses {
    pub fn log(&self) -> Option<u64> {
        (self.flags & 1 != 0).then_some(self.log)
    }
}

pub enum Request {
    GetFeatures,
    SetFeatures(Features),
    GetProtocolFeatures,
    SetProtocolFeatures(ProtocolFeatures),
    GetQueueCount,
    GetRegionLimit,
    SetMemory(Vec<(RegionDescription, File)>),
    AddRegion(RegionDescription, File),
    RemoveRegion(RegionDescription),
    SetLog {
        file: Option<File>,
        len: u64,
        offset: u64,
    },
    Announce(Mac),
    SetMtu(u64),
    Reset,
    /// Needs nothing done: it names the owner, or gives a descriptor that the switch may ignore.
    NoOp,
    /// The number is that of a ring of one of the [`MAX_PAIRS`].
    Ring(usize, RingRequest),
}

pub enum RingRequest {
    SetSize(u32),
    SetAddresses(RingAddresses),
    SetBase(u16),
    /// Starts the ring.
    SetKick(Option<File>),
    SetCall(Option<File>),
    Enable(bool),
    /// Asks for its base.
    Stop,
}

impl Request {
    pub fn decode(header: Header, payload: &[u8], files: Vec<File>) -> Result<Self, String> {
        Self::parse(header.request, payload, files).ok_or_else(|| {
            format!("request {} is unknown, malformed or beyond a limit", header.request)
        })
    }

    fn parse(request: u32, payload: &[u8], mut files: Vec<File>) -> Option<Self> {
        fn read<T: FromBytes>(payload: &[u8]) -> Option<T> {
            T::read_from_prefix(payload).ok().map(|(value, _)| value)
        }
        const NO_FILE: u64 = 1 << 8;
        let ring = |number: u32, request| {
            (number < 2 * MAX_PAIRS.narrow::<u32>()).then_some(Self::Ring(number as usize, request))
        };
        let state = |request: fn(u32) -> RingRequest| {
            read(payload).and_then(|[number, value]: [u32; 2]| ring(number, request(value)))
        };
        let mut with_file = |request: fn(Option<File>) -> RingRequest| {
            let word: u64 = read(payload)?;
            ring(
                (word & 0xff) as u32,
                request(if word & NO_FILE == 0 { Some(files.pop()?) } else { None }),
            )
        };
        Some(match request {
            1 => Self::GetFeatures,
            2 => Self::SetFeatures(Features::from_bits_truncate(read(payload)?)),
            3 | 7 | 14 => Self::NoOp,
            4 => Self::Reset,
            5 => {
                let count = read::<u32>(payload)? as usize;
                let regions =
                    payload.get(8..)?.chunks(size_of::<RegionDescription>()).map_while(read);
                let regions: Vec<_> = regions.take(count.min(MAX_TABLE)).zip(files).collect();
                (regions.len() == count).then_some(Self::SetMemory(regions))?
            }
            6 => read(payload).map(|[len, offset]: [u64; 2]| Self::SetLog {
                file: files.pop(),
                len,
                offset,
            })?,
            8 => state(RingRequest::SetSize)?,
            9 => read(payload)
                .and_then(|at: RingAddresses| ring(at.ring, RingRequest::SetAddresses(at)))?,
            10 => state(|base| RingRequest::SetBase(base.low::<u16>()))?,
            11 => state(|_| RingRequest::Stop)?,
            12 => with_file(RingRequest::SetKick)?,
            13 => with_file(RingRequest::SetCall)?,
            15 => Self::GetProtocolFeatures,
            16 => Self::SetProtocolFeatures(ProtocolFeatures::from_bits_truncate(read(payload)?)),
            17 => Self::GetQueueCount,
            18 => state(|flag| RingRequest::Enable(flag != 0))?,
            19 => Self::Announce(read(payload)?),
            20 => Self::SetMtu(read(payload)?),
            36 => Self::GetRegionLimit,
            37 => Self::AddRegion(read(payload.get(8..)?)?, files.pop()?),
            38 => Self::RemoveRegion(read(payload.get(8..)?)?),
            _ => return None,
        })
    }
}
