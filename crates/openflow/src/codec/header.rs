//! Framing, and the headers that say which message follows.

use std::fmt;

use flow::{Narrow, Version};

use super::bytes::{Put, Reader};
use crate::error::Error;
use crate::protocol::Protocol;
use crate::{Result, vendor};

pub const HEADER_LEN: usize = 8;
pub const MAX_MESSAGE: usize = 65535;

const VENDOR_TYPE: u8 = 4;
const VENDOR_MULTIPART: u16 = 0xffff;
const MORE: u8 = 1;

/// The first eight bytes of every message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u8,
    pub kind: u8,
    pub len: usize,
    pub xid: u32,
}

impl Header {
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let &[version, kind, high, low, ref xid @ ..] = bytes.first_chunk::<HEADER_LEN>()?;
        let len = u16::from_be_bytes([high, low]).into();
        Some(Self { version, kind, len, xid: u32::from_be_bytes(*xid) })
    }
}

/// The first message in a stream of `bytes`, if all of it is there. After an error the stream
/// cannot be followed any further.
#[inline]
pub fn first_message(bytes: &[u8]) -> Result<Option<&[u8]>> {
    match Header::parse(bytes) {
        Some(header) if header.len < HEADER_LEN => Err(Error::OFPBRC_BAD_LEN),
        header => Ok(header.and_then(|header| bytes.get(..header.len))),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Single,
    MultipartRequest,
    MultipartReply,
}

/// What the headers of a message say it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    pub class: Class,
    /// Zero for a standard message.
    pub vendor: u32,
    pub number: u32,
}

/// One of the ways in which a message can appear on the wire.
#[derive(Debug)]
pub struct Form {
    pub name: &'static str,
    pub id: Id,
    pub(super) first: Version,
    pub(super) last: Version,
    /// Whether a connection in this dialect writes the message in this form.
    pub(super) is_used: fn(&Protocol) -> bool,
    /// The length without entries and that of an entry, where the headers suffice to check them.
    pub(super) size: Option<(u16, u16)>,
}

impl Form {
    #[inline]
    pub(super) fn check_length(&self, len: usize) -> Result<()> {
        let Some((fixed, entry)) = self.size else { return Ok(()) };
        if len.checked_sub(fixed.into()).is_some_and(|rest| rest.is_multiple_of(entry.into())) {
            return Ok(());
        }
        tracing::warn!(
            target: "ofp_msgs",
            "received {self} with incorrect length {len} (must be exactly {fixed} bytes or longer by an integer multiple of {entry} bytes)"
        );
        Err(Error::OFPBRC_BAD_LEN)
    }

    #[inline]
    pub(super) fn exists_in(&self, version: Version) -> bool {
        self.first <= version && version <= self.last
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)?;
        f.write_str(match self.id.class {
            Class::Single => "",
            Class::MultipartRequest => " request",
            Class::MultipartReply => " reply",
        })
    }
}

fn multipart_request_type(version: Version) -> u8 {
    if version == Version::V10 { 16 } else { 18 }
}

impl Id {
    /// Reads the headers after the first, leaving `body` at the message's contents. Also returns
    /// whether more parts follow.
    #[inline]
    pub(super) fn read(kind: u8, version: Version, body: &mut Reader) -> Result<(Self, bool)> {
        let class = match kind.wrapping_sub(multipart_request_type(version)) {
            0 => Class::MultipartRequest,
            1 => Class::MultipartReply,
            _ if kind == VENDOR_TYPE => {
                return Ok((Self::read_vendor(Class::Single, body)?, false));
            }
            _ => return Ok((Self { class: Class::Single, vendor: 0, number: kind.into() }, false)),
        };
        let (number, flags): (u16, u16) = (body.get()?, body.get()?);
        let more = flags.low::<u8>() & MORE != 0;
        body.take(if version == Version::V10 { 0 } else { 4 })?;
        if number != VENDOR_MULTIPART {
            return Ok((Self { class, vendor: 0, number: number.into() }, more));
        }
        let id = Self::read_vendor(class, body)?;
        body.take(if version == Version::V10 { 4 } else { 0 })?;
        Ok((id, more))
    }

    fn read_vendor(class: Class, body: &mut Reader) -> Result<Self> {
        match body.get()? {
            vendor @ (vendor::NICIRA | vendor::ONF) => {
                Ok(Self { class, vendor, number: body.get()? })
            }
            _ => Err(Error::OFPBRC_BAD_VENDOR),
        }
    }

    /// Writes all headers, with a length of zero.
    pub(super) fn write(self, version: Version, xid: u32, out: &mut Vec<u8>) {
        let kind = match self.class {
            Class::Single if self.vendor == 0 => self.number.narrow::<u8>(),
            Class::Single => VENDOR_TYPE,
            Class::MultipartRequest => multipart_request_type(version),
            Class::MultipartReply => multipart_request_type(version) + 1,
        };
        out.put(version as u8).put(kind).zeros(2).put(xid);
        let (is_multipart, is_10) = (self.class != Class::Single, version == Version::V10);
        if is_multipart {
            let number =
                if self.vendor == 0 { self.number.narrow::<u16>() } else { VENDOR_MULTIPART };
            out.put(number).zeros(if is_10 { 2 } else { 6 });
        }
        if self.vendor != 0 {
            out.put(self.vendor).put(self.number).zeros(if is_multipart && is_10 { 4 } else { 0 });
        }
    }

    /// The error for a message with this id that is not known.
    pub(super) fn unknown(self) -> Error {
        match self.class {
            _ if self.vendor != 0 => Error::OFPBRC_BAD_SUBTYPE,
            Class::Single => Error::OFPBRC_BAD_TYPE,
            _ => Error::OFPBRC_BAD_STAT,
        }
    }
}

/// Marks the multipart `message` as not the last part.
pub(super) fn set_more(message: &mut [u8]) {
    message[HEADER_LEN + 3] |= MORE;
}
