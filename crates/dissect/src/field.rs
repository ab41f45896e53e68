//! The named values that a layer consists of, and what can be wrong with one.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;

use flow::text::{HexBytes, Mac};

pub struct Field {
    pub name: &'static str,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Number(u64),
    /// One that may be negative or have a fraction.
    Real(f64),
    /// With its number of digits.
    Hex(u64, usize),
    /// A number and what it means.
    Named(u64, String),
    Mac([u8; 6]),
    Ip(IpAddr),
    Bytes(Vec<u8>),
    /// Bytes that are meant to be text, and may be anything.
    Text(Vec<u8>),
}

impl Display for Value {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Real(number) => number.fmt(f),
            Self::Hex(number, digits) => write!(f, "0x{number:0digits$x}"),
            Self::Named(_, name) => f.write_str(name),
            Self::Mac(address) => Mac(*address).fmt(f),
            Self::Ip(address) => address.fmt(f),
            Self::Bytes(bytes) => HexBytes(bytes).fmt(f),
            Self::Text(bytes) => bytes.escape_ascii().fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The bytes end before the layer does.
    Truncated,
    Malformed(&'static str),
    /// The layer before says that this is of such a kind and number.
    Unknown(&'static str, u64),
}

impl Display for Fault {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Truncated => f.write_str("truncated"),
            Self::Malformed(why) => write!(f, "malformed: {why}"),
            Self::Unknown(kind, number @ 256..) => write!(f, "unknown {kind} {number:#06x}"),
            Self::Unknown(kind, number) => write!(f, "unknown {kind} {number}"),
        }
    }
}
