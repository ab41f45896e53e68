//! Printing matches and exact flows.

use std::fmt::{self, Display};

use super::match_parse::PROTOCOLS;
use super::value::{ALL_TUNNEL_FLAGS, TlvText};
use super::{Hex, Names, ValueText};
use crate::field::{Field, Prerequisite};
use crate::key::Key;
use crate::matching::Match;
use crate::narrow::Narrow;
use crate::slot::{self, VLAN_PRESENT};
use crate::tlv::Wide;

/// Prints a match as comma-separated terms; nothing if it matches everything.
pub struct MatchText<'a>(pub &'a Match, pub &'a Names);

/// Prints every header of a packet, and the metadata that is not zero.
pub struct KeyText<'a>(pub &'a Key, pub &'a Names);

impl Display for KeyText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (matching, names) = (&Match::of_packet(self.0), self.1);
        Terms { f, matching, names, is_first: true }.all(false)
    }
}

impl Display for MatchText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // By convention a megaflow, which is told by its recirculation id, says that it is Ethernet.
        let is_megaflow = self.0.mask.get(slot::RECIRC_ID) != 0;
        Terms { f, matching: self.0, names: self.1, is_first: true }.all(is_megaflow)
    }
}

struct Terms<'a, 'f> {
    f: &'a mut fmt::Formatter<'f>,
    matching: &'a Match,
    names: &'a Names,
    is_first: bool,
}

impl Terms<'_, '_> {
    fn all(&mut self, says_ethernet: bool) -> fmt::Result {
        use Field::*;
        self.field("pkt_mark", PktMark)?;
        if let Some((id, _)) = self.get(RecircId) {
            self.term(format_args!("recirc_id={}", Hex(id)))?;
        }
        self.fields(&[DpHash, ConjId, SkbPriority, ActsetOutput])?;
        self.connection()?;
        match self.get(Field::PacketType).map(|(kind, _)| crate::PacketType(kind.low::<u32>())) {
            Some(kind) if kind.0 != 0 => self.term(format_args!("packet_type={kind}"))?,
            _ if says_ethernet => self.term("eth")?,
            _ => {}
        }
        let protocol = self.protocol();
        if let Some((word, ..)) = protocol {
            self.term(word)?;
        }
        let last = if self.matching.mask.has_high_registers() { Reg31 } else { Reg15 };
        self.fields(&Field::ALL[Reg0 as usize..=last as usize])?;
        self.tunnel()?;
        self.fields(&[Metadata, InPort])?;
        self.vlan(slot::VLAN[0], "")?;
        self.vlan(slot::VLAN[1], "1")?;
        self.field("dl_src", EthSrc)?;
        self.field("dl_dst", EthDst)?;
        if let (None, Some((eth_type, _))) = (protocol, self.get(EthType)) {
            self.term(format_args!("dl_type={eth_type:#06x}"))?;
        }
        self.network(protocol.is_some_and(|(.., proto)| proto.is_some()))?;
        self.transport()?;
        self.fields(&Field::ADDED)
    }

    fn connection(&mut self) -> fmt::Result {
        use Field::*;
        self.fields(&[CtState])?;
        self.number("ct_zone", CtZone)?;
        self.fields(&[CtMark, CtLabel, CtNwSrc, CtNwDst, CtIpv6Src, CtIpv6Dst, CtNwProto])?;
        self.number("ct_tp_src", CtTpSrc)?;
        self.number("ct_tp_dst", CtTpDst)
    }

    fn tunnel(&mut self) -> fmt::Result {
        use Field::*;
        self.fields(&[TunId, TunSrc, TunDst, TunIpv6Src, TunIpv6Dst])?;
        self.number("tun_gbp_id", TunGbpId)?;
        self.fields(&[TunGbpFlags])?;
        if let Some((tos, _)) = self.get(TunTos) {
            self.term(format_args!("tun_tos={tos:x}"))?;
        }
        self.fields(&[TunTtl, TunErspanVer])?;
        match self.get(TunErspanVer) {
            Some((0, _)) => {}
            Some((1, _)) => self.fields(&[TunErspanIdx])?,
            Some((2, _)) => self.fields(&[TunErspanDir, TunErspanHwid])?,
            _ => self.fields(&[TunErspanIdx, TunErspanDir, TunErspanHwid])?,
        }
        self.field("gtpu_flags", TunGtpuFlags)?;
        self.field("gtpu_msgtype", TunGtpuMsgtype)?;
        let Match { value, mask, tlvs } = self.matching;
        let [value, mask] = [value, mask].map(|key| key.get(slot::TUN_FLAGS));
        if mask != 0 {
            let flags = fmt::from_fn(|f| ALL_TUNNEL_FLAGS.write(f, value, mask));
            self.term(format_args!("tun_flags={flags}"))?;
        }
        tlvs.iter().try_for_each(|tlv| match Field::tlv(tlv.index).name() {
            name if tlv.mask == Wide::ZERO => self.term(name),
            name => self.term(format_args!("{name}={}", TlvText(tlv))),
        })
    }

    fn service_header(&mut self) -> fmt::Result {
        use Field::*;
        self.fields(&[NshFlags, NshTtl, NshMdtype, NshNp])?;
        for field in [NshSpi, NshSi, NshC1, NshC2, NshC3, NshC4] {
            match (field.name(), self.get(field)) {
                (_, None) => {}
                (name, Some((index, _))) if field == NshSi => {
                    self.term(format_args!("{name}={index}"))?
                }
                (name, Some((value, u128::MAX))) => self.term(format_args!("{name}={value:#x}"))?,
                (name, Some((value, mask))) => {
                    self.term(format_args!("{name}={value:#x}/{mask:#x}"))?
                }
            }
        }
        Ok(())
    }

    fn protocol(&self) -> Option<(&'static str, u16, Option<u8>)> {
        let eth_type = self.get(Field::EthType)?.0.low::<u16>();
        let proto = self.get(Field::NwProto).map(|(proto, _)| proto.low::<u8>());
        PROTOCOLS
            .iter()
            .copied()
            .find(|row| row.1 == eth_type && (row.2.is_none() || row.2 == proto))
    }

    fn vlan(&mut self, tag: slot::Slot, suffix: &str) -> fmt::Result {
        let (tci, mask) =
            (self.matching.value.get(tag).low::<u16>(), self.matching.mask.get(tag).low::<u16>());
        if tci & VLAN_PRESENT != 0 && matches!(mask, 0x1fff | 0xf000 | 0xffff) {
            if mask & 0x0fff != 0 {
                self.term(format_args!("dl_vlan{suffix}={}", tci & 0x0fff))?;
            }
            if mask & 0xe000 != 0 {
                self.term(format_args!("dl_vlan_pcp{suffix}={}", tci >> 13))?;
            }
            return Ok(());
        }
        match mask {
            0 => Ok(()),
            0xffff => self.term(format_args!("vlan_tci{suffix}={tci:#06x}")),
            _ => self.term(format_args!("vlan_tci{suffix}={tci:#06x}/{mask:#06x}")),
        }
    }

    fn network(&mut self, has_protocol: bool) -> fmt::Result {
        use Field::*;
        if Prerequisite::Arp.holds(&self.matching.value) {
            return self.fields(&[ArpSpa, ArpTpa, ArpOp, ArpSha, ArpTha, NwTos]);
        }
        self.service_header()?;
        self.fields(&[PbbIsid, Ipv6Src, Ipv6Dst])?;
        match self.get(Ipv6Label) {
            Some((label, u128::MAX)) => self.term(format_args!("ipv6_label={label:#07x}"))?,
            Some((label, mask)) => {
                self.term(format_args!("ipv6_label={label:#07x}/{mask:#07x}"))?
            }
            None => {}
        }
        self.fields(&[Ipv6Exthdr])?;
        self.field("nw_src", IpSrc)?;
        self.field("nw_dst", IpDst)?;
        if !has_protocol {
            self.fields(&[NwProto])?;
        }
        self.fields(&[NwTos, NwEcn, NwTtl, MplsLabel, MplsTc, MplsTtl, MplsBos])?;
        for (depth, entry) in slot::MPLS.into_iter().enumerate().skip(1) {
            match (self.matching.value.get(entry), self.matching.mask.get(entry)) {
                (_, 0) => {}
                (lse, 0xffff_ffff) => self.term(format_args!("mpls_lse{depth}={lse}"))?,
                (lse, mask) => self.term(format_args!("mpls_lse{depth}={lse:#x}/{mask:#x}"))?,
            }
        }
        self.field("nw_frag", IpFrag)
    }

    fn transport(&mut self) -> fmt::Result {
        use Field::*;
        let key = &self.matching.value;
        let is_icmpv6 = Prerequisite::Icmpv6.holds(key);
        let is_icmp = is_icmpv6 || Prerequisite::Icmpv4.holds(key);
        let names = if is_icmp { ["icmp_type", "icmp_code"] } else { ["tp_src", "tp_dst"] };
        self.number(names[0], TcpSrc)?;
        self.number(names[1], TcpDst)?;
        match is_icmpv6 {
            true => self.fields(&[NdTarget, NdSll, NdTll, NdReserved, NdOptionsType]),
            false => self.fields(&[TcpFlags]),
        }
    }

    /// In decimal if it is exact, and otherwise in hexadecimal.
    fn number(&mut self, name: &str, field: Field) -> fmt::Result {
        match self.get(field) {
            Some((value, u128::MAX)) => self.term(format_args!("{name}={value}")),
            Some((value, mask)) => self.term(format_args!("{name}={value:#x}/{mask:#x}")),
            None => Ok(()),
        }
    }

    /// The value and mask of `field`, if it is matched. An exact mask reads as `u128::MAX`.
    fn get(&self, field: Field) -> Option<(u128, u128)> {
        let mask = match field.get_mask(&self.matching.mask) {
            0 => return None,
            exact if exact == field.exact_mask() => u128::MAX,
            partial => partial,
        };
        Some((field.get(&self.matching.value), mask))
    }

    fn fields(&mut self, fields: &[Field]) -> fmt::Result {
        fields.iter().try_for_each(|field| self.field(field.name(), *field))
    }

    fn field(&mut self, name: &str, field: Field) -> fmt::Result {
        let Some((value, mask)) = self.get(field) else { return Ok(()) };
        let text = ValueText { field, value, mask: mask & field.exact_mask(), names: self.names };
        self.term(format_args!("{name}={text}"))
    }

    fn term(&mut self, term: impl Display) -> fmt::Result {
        let separator = if std::mem::take(&mut self.is_first) { "" } else { "," };
        write!(self.f, "{separator}{term}")
    }
}
