//! Printing what a message holds in the very terms of its encoding.

use std::fmt;
use std::net::Ipv4Addr;

use flow::field::{eth_type, ip_proto};
use flow::text::{ActionsText, Hex, Mac};
use flow::{Narrow, PortNo, Version};

use super::Page;
use crate::codec::{Envelope, Reader, parts};
use crate::error::Error;
use crate::text::entries_text;

impl Page<'_> {
    /// The match of a flow-mod as it was sent, for the formats of OpenFlow 1.0.
    pub(super) fn sent_match(&self) -> Option<String> {
        let Envelope { form, body, .. } = Envelope::open(self.bytes).ok()?;
        if form.id.vendor != 0 {
            let len = usize::from(u16::from_be_bytes(*body.get(24..)?.first_chunk()?));
            return Some(entries_text(body.get(32..32 + len)?));
        }
        (self.version == Version::V10).then(|| self.fixed_match(body.first_chunk()?)).flatten()
    }

    fn fixed_match(&self, bytes: &[u8; 40]) -> Option<String> {
        let number = |at: usize, len| {
            Reader::new(&bytes[at..], Error::OFPBMC_BAD_LEN).wide(len).unwrap_or(0).narrow::<u32>()
        };
        let has = |bit: u32| number(0, 4) >> bit & 1 == 0;
        let term = |name: &str, bit, value: &dyn fmt::Display| match has(bit) {
            true => format!("{name}={value}"),
            false => format!("{name}=*"),
        };
        let address = |name: &str, at, bit: u32| match (
            Ipv4Addr::from_bits(number(at, 4)),
            number(0, 4) >> bit & 63,
        ) {
            (_, 32..) => format!("{name}=*"),
            (address, 0) => format!("{name}={address}"),
            (address, ignored) => format!("{name}={address}/{}", 32 - ignored),
        };
        let (kind, proto) =
            (has(4).then_some(number(22, 2).narrow::<u16>()), has(5).then_some(bytes[25]));
        let (word, says_proto) = match (kind, proto) {
            (Some(eth_type::IPV4), Some(ip_proto::ICMP)) => (Some("icmp"), true),
            (Some(eth_type::IPV4), Some(ip_proto::TCP)) => (Some("tcp"), true),
            (Some(eth_type::IPV4), Some(ip_proto::UDP)) => (Some("udp"), true),
            (Some(eth_type::IPV4), Some(ip_proto::SCTP)) => (Some("sctp"), true),
            (Some(eth_type::IPV4), _) => (Some("ip"), false),
            (Some(eth_type::ARP), _) => (Some("arp"), false),
            (Some(eth_type::RARP), _) => (Some("rarp"), false),
            _ => (None, false),
        };
        let is_arp = matches!(kind, Some(eth_type::ARP | eth_type::RARP));
        let ports =
            if word == Some("icmp") { ["icmp_type", "icmp_code"] } else { ["tp_src", "tp_dst"] };
        let terms = [
            word.map(String::from),
            Some(term("in_port", 0, &self.names().port(PortNo(number(4, 2).narrow::<u16>())))),
            Some(term("dl_vlan", 1, &number(18, 2))),
            Some(term("dl_vlan_pcp", 20, &bytes[20])),
            Some(term("dl_src", 2, &Mac(*bytes[6..].first_chunk()?))),
            Some(term("dl_dst", 3, &Mac(*bytes[12..].first_chunk()?))),
            word.is_none().then(|| term("dl_type", 4, &format_args!("{:#06x}", number(22, 2)))),
            Some(address("nw_src", 28, 8)),
            Some(address("nw_dst", 32, 14)),
            (!says_proto).then(|| term(if is_arp { "arp_op" } else { "nw_proto" }, 5, &bytes[25])),
            Some(term("nw_tos", 21, &bytes[24])),
            Some(term(ports[0], 6, &number(36, 2))),
            Some(term(ports[1], 7, &number(38, 2))),
        ];
        Some(terms.into_iter().flatten().collect::<Vec<_>>().join(","))
    }

    /// The properties of a continuation that have Open vSwitch's numbers. Others are private.
    pub(super) fn continuation(&mut self, bytes: &[u8]) -> fmt::Result {
        let (mut reader, names) = (Reader::new(bytes, Error::OFPBPC_BAD_LEN), self.names());
        while let Ok((kind, Reader { rest: body, .. })) = reader.element(true) {
            let number = |skipped| {
                Reader::new(body.get(skipped..).unwrap_or_default(), Error::OFPBPC_BAD_LEN)
            };
            let whole = |skipped: usize| {
                number(skipped).wide(body.len().saturating_sub(skipped).min(16)).unwrap_or(0)
            };
            let actions = || match parts::decode_actions(number(4).rest, self.version) {
                Ok(actions) => ActionsText(&actions, names).to_string(),
                Err(error) => format!("***decode error: {error}***"),
            };
            let (name, value) = match kind {
                0x8000 => {
                    let hex = format!("{:032x}", whole(0));
                    (
                        "bridge",
                        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"),
                    )
                }
                0x8001 => ("stack", Hex(whole(0)).to_string()),
                0x8002 => ("mirrors", Hex(whole(0)).to_string()),
                0x8003 => ("conntracked", "true".into()),
                0x8004 => ("table_id", whole(0).to_string()),
                0x8005 => ("cookie", Hex(whole(4)).to_string()),
                0x8006 => ("actions", actions()),
                0x8007 => ("action_set", actions()),
                0x8008 => ("odp_port", whole(0).to_string()),
                _ => continue,
            };
            write!(self, "\n continuation.{name}={value}")?;
        }
        Ok(())
    }
}
