//! `encap` and `decap`, which change what a packet starts with.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::field::eth_type::{MPLS, MPLS_MULTICAST, NSH};
use crate::packet_type::PacketType;
use crate::parse_error;
use crate::text::{
    Hex, HexBytes, Options, Result, pairs, parse_hex_bytes, parse_integer, parse_number,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Encap {
    /// One of [`Self::HEADERS`].
    pub header: PacketType,
    pub properties: Box<[NshProperty]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NshProperty {
    MdType(u8),
    Tlv { class: u16, kind: u8, value: Box<[u8]> },
}

impl Encap {
    pub const HEADERS: [(&str, PacketType); 4] = [
        ("ethernet", PacketType::ETHERNET),
        ("nsh", PacketType::bare(NSH)),
        ("mpls", PacketType::bare(MPLS)),
        ("mpls_mc", PacketType::bare(MPLS_MULTICAST)),
    ];

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (name, inner) =
            pairs(text).next().ok_or_else(|| parse_error!("Missing encap hdr: {text}"))?;
        let header = (Self::HEADERS.iter().find(|header| header.0 == name))
            .ok_or_else(|| parse_error!("Encap hdr not supported: {inner}"))?
            .1;
        let property = |(key, value): (&str, &str)| match key {
            // Only NSH uses them, but OpenFlow lets any header carry them.
            "md_type" | "tlv" => NshProperty::parse(key, value),
            _ => Err(parse_error!("Invalid property: {key}")),
        };
        Ok(Self { header, properties: pairs(inner).map(property).collect::<Result<_>>()? })
    }
}

impl NshProperty {
    /// The length of a value has seven bits.
    pub const MAX_VALUE: usize = 127;

    fn parse(key: &str, text: &str) -> Result<Self> {
        if text.is_empty() {
            return Err(parse_error!("Value missing for encap property"));
        }
        if key == "md_type" {
            let md_type = parse_integer(text).filter(|md_type| matches!(md_type, 1 | 2));
            return md_type.map(Self::MdType).ok_or_else(|| parse_error!("invalid md_type"));
        }
        let tlv = || {
            let [class, kind, value] = text.split(',').collect::<Vec<_>>()[..] else { return None };
            let value = parse_hex_bytes(value.strip_prefix("0x")?)?;
            let value = (value.len() <= Self::MAX_VALUE).then(|| value.into())?;
            Some(Self::Tlv { class: parse_integer(class)?, kind: parse_integer(kind)?, value })
        };
        tlv().ok_or_else(|| parse_error!("Invalid NSH TLV header: {text}"))
    }
}

impl fmt::Display for Encap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = Self::HEADERS.iter().find(|header| header.1 == self.header);
        write!(f, "encap({}", name.map_or("UNKNOWN", |header| header.0))?;
        let mut options = Options::default();
        for property in &self.properties {
            match property {
                NshProperty::MdType(md_type) => options.some("md_type", Some(md_type)),
                NshProperty::Tlv { class, kind, value } => {
                    let digits = HexBytes(value);
                    options.when(true, format_args!("tlv({class:#06x},{kind},0x{digits})"))
                }
            };
        }
        if self.properties.is_empty() { f.write_str(")") } else { write!(f, "({options}))") }
    }
}

/// Reads what `decap` says is inside.
pub(crate) fn parse_decap(text: &str) -> Result<PacketType> {
    pairs(text).try_fold(PacketType::NEXT_PROTOCOL, |_, (key, value)| {
        if key != "packet_type" {
            return Err(parse_error!("Invalid decap argument: {key}"));
        }
        let attribute = |name: &str| match pairs(value).find(|pair| pair.0 == name) {
            Some((_, number)) => parse_number::<u16>(number, name),
            None => Err(parse_error!("Missing packet_type attribute {name}")),
        };
        match attribute("ns")? {
            namespace @ ..=PacketType::LAST_NAMESPACE => {
                Ok(PacketType::new(namespace, attribute("type")?))
            }
            namespace => Err(parse_error!("Unsupported ns value: {namespace}")),
        }
    })
}

pub(crate) fn write_decap(f: &mut fmt::Formatter, inner: PacketType) -> fmt::Result {
    match inner {
        PacketType::NEXT_PROTOCOL => f.write_str("decap()"),
        _ => write!(f, "decap(packet_type(ns={},type={}))", inner.namespace(), Hex(inner.kind())),
    }
}
