//! Changes headers and keeps their checksums right.
//!
//! An edit of a header that the frame lacks, or that is cut short, changes nothing.

use std::ops::Range;

use crate::buffer::Packet;
use crate::drops::DropReason;
use crate::layers::{
    self, ARP_LEN, ETH_TYPE_AT, Fragment, IPV4_LEN, IPV6_LEN, Ip, Link, Nsh, PBB_TAG_LEN,
};
use crate::layout::{VLAN_HEADER, eth_type, protocol, read16, write16};
use crate::{checksum, shims};

const MPLS_ENTRY: usize = 4;

/// Which bytes of a header hold the low bytes of which slot of a key.
pub mod places {
    use std::ops::Range;

    use flow::slot::*;

    pub type Places = [(Slot, Range<usize>)];

    pub const ETHERNET: &Places = &[(ETH_DST, 0..6), (ETH_SRC, 6..12)];
    pub const IPV4: &Places = &[(NW_TOS, 1..2), (NW_TTL, 8..9), (NW_SRC, 12..16), (NW_DST, 16..20)];
    /// Without the traffic class and the flow label, which are not whole bytes.
    pub const IPV6: &Places = &[(NW_TTL, 7..8), (IPV6_SRC, 8..24), (IPV6_DST, 24..40)];
    pub const ARP: &Places = &[
        (NW_PROTO, 7..8),
        (ARP_SHA, 8..14),
        (NW_SRC, 14..18),
        (ARP_THA, 18..24),
        (NW_DST, 24..28),
    ];
    pub const PBB: &Places = &[(PBB_TAG, 0..4)];
    /// Without the flags and the time to live, which are not whole bytes.
    pub const NSH: &Places = &[(NSH_PATH, 4..8)];
    pub const NSH_METADATA: &Places = &[(NSH_CONTEXT, 0..16)];
    pub const ND_EXTRAS: [&Places; 2] = [&[(ND_RESERVED, 0..4)], &[(ND_OPTION, 0..1)]];
    pub const LABEL: &Places = &[(MPLS[0], 0..4)];
    pub const ND: [&Places; 3] = [&[(ND_TARGET, 0..16)], &[(ARP_SHA, 0..6)], &[(ARP_THA, 0..6)]];

    pub fn transport(proto: u8) -> &'static Places {
        use crate::layout::protocol::{ICMP, ICMPV6};
        if let ICMP | ICMPV6 = proto {
            &[(TP_SRC, 0..1), (TP_DST, 1..2)]
        } else {
            &[(TP_SRC, 0..2), (TP_DST, 2..4)]
        }
    }
}

/// New values for some bits of a header. `value` is zero outside `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Masked<const N: usize> {
    pub value: [u8; N],
    pub mask: [u8; N],
}

impl<const N: usize> Masked<N> {
    pub const NOTHING: Self = Self { value: [0; N], mask: [0; N] };

    /// Edits the bytes at `at`, if they are there, and returns them as they were and as they are.
    #[inline]
    fn apply(&self, bytes: &mut [u8], at: usize) -> Option<([u8; N], [u8; N])> {
        let place: &mut [u8; N] = bytes.get_mut(at..)?.first_chunk_mut()?;
        let old = *place;
        *place = std::array::from_fn(|i| old[i] & !self.mask[i] | self.value[i]);
        Some((old, *place))
    }

    /// Edits some 32-bit words of `header`. Staying in registers is several times faster than
    /// summing the bytes before and after.
    #[inline(always)]
    fn apply_words(&self, header: &mut [u8; N], words: Range<usize>) -> Difference {
        let word = |bytes: &[u8; N], index: usize| u32::from_ne_bytes(bytes.as_chunks().0[index]);
        words.fold(Difference::default(), |change, index| {
            let old = word(header, index);
            let new = old & !word(&self.mask, index) | word(&self.value, index);
            header.as_chunks_mut().0[index] = new.to_ne_bytes();
            change.and(Difference { sum: u64::from(!old) + u64::from(new), exists: old != new })
        })
    }
}

/// What an edit adds to a ones' complement sum, in the machine's byte order.
#[derive(Clone, Copy, Default)]
struct Difference {
    sum: u64,
    exists: bool,
}

impl Difference {
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        Self { sum: self.sum + other.sum, exists: self.exists | other.exists }
    }

    /// The new value of a checksum, if anything changed (RFC 1624).
    #[inline(always)]
    fn update(self, checksum: u16) -> Option<u16> {
        self.exists.then(|| !checksum::add(!checksum, u16::from_be(checksum::fold(self.sum))))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Edit {
    /// The destination and the source address.
    Ethernet(Masked<12>),
    Ipv4(Masked<IPV4_LEN>),
    Ipv6(Masked<IPV6_LEN>),
    Arp(Masked<ARP_LEN>),
    /// The start of a transport header: two ports, or an ICMP type and code.
    Transport {
        proto: u8,
        start: Masked<4>,
    },
    NeighbourDiscovery {
        target: Masked<16>,
        source_mac: Masked<6>,
        target_mac: Masked<6>,
    },
    /// The flags of a neighbour discovery message, and the type of its first link-layer option.
    NeighbourExtras {
        reserved: Masked<4>,
        option: Masked<1>,
    },
    Nsh {
        base: Masked<8>,
        context: Masked<16>,
    },
    Pbb(Masked<4>),
    /// The outermost label stack entry.
    Mpls(Masked<MPLS_ENTRY>),
    PushVlan {
        tpid: u16,
        tci: u16,
    },
    PopVlan,
    PushMpls {
        eth_type: u16,
        entry: u32,
    },
    PopMpls {
        eth_type: u16,
    },
    PushPbb {
        tag: u32,
    },
    PopPbb,
    /// Without an `inner` type, the Ethernet header goes too.
    PopNsh {
        inner: Option<u16>,
    },
    /// Puts `front` in place of the first bytes.
    Replace {
        removed: u8,
        front: Box<[u8]>,
    },
    EthType(u16),
    IpProto(u8),
    CopyTtl {
        inwards: bool,
    },
}

impl Edit {
    #[inline]
    pub fn apply(&self, packet: &mut Packet) -> Result<(), DropReason> {
        let link = Link::parse(packet.data(), usize::MAX).ok_or(DropReason::Runt)?;
        let labelled = matches!(link.eth_type, Some(eth_type::MPLS | eth_type::MPLS_MULTICAST));
        match *self {
            Self::PushVlan { tpid, tci } => {
                packet.insert(ETH_TYPE_AT, VLAN_HEADER)?;
                write16(packet.data_mut(), ETH_TYPE_AT, tpid);
                write16(packet.data_mut(), ETH_TYPE_AT + 2, tci);
            }
            Self::PopVlan if link.tags > 0 => packet.remove(ETH_TYPE_AT, VLAN_HEADER)?,
            Self::PushMpls { eth_type, entry } => {
                packet.insert(link.end, MPLS_ENTRY)?;
                write16(packet.data_mut(), link.end - 2, eth_type);
                packet.data_mut()[link.end..][..MPLS_ENTRY].copy_from_slice(&entry.to_be_bytes());
            }
            Self::PopMpls { eth_type } if labelled => {
                packet.remove(link.end, MPLS_ENTRY)?;
                write16(packet.data_mut(), link.end - 2, eth_type);
            }
            Self::Mpls(entry) if labelled => _ = entry.apply(packet.data_mut(), link.end),
            Self::Ethernet(addresses) => _ = addresses.apply(packet.data_mut(), 0),
            Self::Ipv4(_) | Self::Ipv6(_) | Self::Transport { .. } => {
                self.apply_to_network(packet, link);
            }
            _ => self.apply_rare(packet, link)?,
        }
        Ok(())
    }

    #[inline(never)]
    fn apply_rare(&self, packet: &mut Packet, link: Link) -> Result<(), DropReason> {
        match (self, link.eth_type) {
            (Self::Replace { removed, front }, _) => {
                shims::replace(packet, (*removed).into(), front)?
            }
            (&Self::PushPbb { tag }, _) => shims::push_pbb(packet, tag)?,
            (Self::PopPbb, Some(eth_type::PBB)) => packet.remove(0, link.end + PBB_TAG_LEN)?,
            (Self::Pbb(tag), Some(eth_type::PBB)) => _ = tag.apply(packet.data_mut(), link.end),
            (&Self::PopNsh { inner }, Some(eth_type::NSH)) => shims::pop_nsh(packet, link, inner)?,
            (Self::Nsh { base, context }, Some(eth_type::NSH)) => {
                if let Some(header) = Nsh::parse(&packet.data()[link.end..]) {
                    base.apply(packet.data_mut(), link.end);
                    (header.md_type == 1).then(|| context.apply(packet.data_mut(), link.end + 8));
                }
            }
            (&Self::EthType(eth_type), _) => write16(packet.data_mut(), link.end - 2, eth_type),
            (&Self::IpProto(proto), _) => _ = shims::set_ip_proto(packet.data_mut(), link, proto),
            (&Self::CopyTtl { inwards }, _) => {
                _ = shims::copy_ttl(packet.data_mut(), link, inwards)
            }
            _ => _ = self.apply_to_network(packet, link),
        }
        Ok(())
    }

    #[inline]
    fn apply_to_network(&self, packet: &mut Packet, link: Link) -> Option<()> {
        let partial_from = packet.offload().map(|offload| usize::from(offload.start));
        let bytes = &mut packet.data_mut()[link.end..];
        let ip = match (link.eth_type?, self) {
            (eth_type::ARP | eth_type::RARP, Self::Arp(header)) => {
                layers::arp(bytes)?;
                return header.apply(bytes, 0).map(drop);
            }
            (eth_type::IPV4, _) => Ip::parse_v4(bytes)?,
            (eth_type::IPV6, _) => Ip::parse_v6(bytes)?,
            _ => return None,
        };
        let partial = partial_from == Some(link.end + ip.payload.start);
        let mut datagram = Datagram { bytes, ip, partial };
        match (link.eth_type?, self) {
            (eth_type::IPV4, Self::Ipv4(header)) => datagram.edit_ipv4(header),
            (eth_type::IPV6, Self::Ipv6(header)) => datagram.edit_ipv6(header),
            (_, Self::Transport { proto, start }) if *proto == datagram.ip.proto => {
                datagram.edit_transport(start)
            }
            (eth_type::IPV6, Self::NeighbourDiscovery { target, source_mac, target_mac }) => {
                datagram.edit_neighbour_discovery(target, [source_mac, target_mac])
            }
            (eth_type::IPV6, Self::NeighbourExtras { reserved, option }) => {
                let first = datagram.neighbour_options()?.into_iter().flatten().min();
                first.and_then(|address| datagram.edit_payload(option, address - 2));
                datagram.edit_payload(reserved, 4)
            }
            _ => None,
        }
    }
}

/// An IP packet under edit.
struct Datagram<'a> {
    bytes: &'a mut [u8],
    ip: Ip,
    /// The transport checksum holds only the pseudo-header's sum so far.
    partial: bool,
}

impl Datagram<'_> {
    #[inline]
    fn edit_ipv4(&mut self, header: &Masked<IPV4_LEN>) -> Option<()> {
        const CHECKSUM_AT: usize = 10;
        let bytes: &mut [u8; IPV4_LEN] = self.bytes.first_chunk_mut()?;
        let before = read16(bytes, CHECKSUM_AT)?;
        let addresses = header.apply_words(bytes, 3..5);
        let all = header.apply_words(bytes, 0..3).and(addresses);
        write16(bytes, CHECKSUM_AT, all.update(before)?);
        self.pseudo_header_changed(addresses)
    }

    fn edit_ipv6(&mut self, header: &Masked<IPV6_LEN>) -> Option<()> {
        let bytes = self.bytes.first_chunk_mut()?;
        let [_, source, destination] =
            [0..2, 2..6, 6..10].map(|words| header.apply_words(bytes, words));
        self.pseudo_header_changed(if self.ip.source_routed {
            source
        } else {
            source.and(destination)
        })
    }

    #[inline]
    fn pseudo_header_changed(&mut self, change: Difference) -> Option<()> {
        if self.ip.proto == protocol::ICMP || !change.exists {
            return None;
        }
        if !self.partial {
            return self.update_checksum(change);
        }
        let at = self.checksum_at()?;
        write16(self.bytes, at, !change.update(!read16(self.bytes, at)?)?);
        Some(())
    }

    #[inline]
    fn edit_transport(&mut self, start: &Masked<4>) -> Option<()> {
        if !self.ip.has_transport(self.bytes) {
            return None;
        }
        if self.ip.proto != protocol::SCTP {
            return self.edit_payload(start, 0);
        }
        // Adding the difference, unlike computing afresh, keeps a damaged packet recognisable.
        let sctp = &mut self.bytes[self.ip.payload.clone()];
        let before = checksum::sctp(sctp);
        start.apply(sctp, 0)?;
        let after = checksum::sctp(sctp);
        (0..4).for_each(|i| sctp[8 + i] ^= before[i] ^ after[i]);
        Some(())
    }

    fn neighbour_options(&self) -> Option<[Option<usize>; 2]> {
        let message = &self.bytes[self.ip.payload.clone()];
        layers::neighbour_options(message).filter(|_| self.ip.proto == protocol::ICMPV6)
    }

    fn edit_neighbour_discovery(
        &mut self,
        target: &Masked<16>,
        macs: [&Masked<6>; 2],
    ) -> Option<()> {
        let options = self.neighbour_options()?;
        for (mac, at) in macs.into_iter().zip(options) {
            at.and_then(|at| self.edit_payload(mac, at));
        }
        self.edit_payload(target, 8)
    }

    #[inline]
    fn edit_payload<const N: usize>(&mut self, edit: &Masked<N>, at: usize) -> Option<()> {
        let (old, new) = edit.apply(&mut self.bytes[self.ip.payload.clone()], at)?;
        let [old_sum, new_sum] = [&old, &new].map(|bytes| checksum::sum(bytes).to_be());
        let change =
            Difference { sum: u64::from(!old_sum) + u64::from(new_sum), exists: old != new };
        if self.partial { None } else { self.update_checksum(change) }
    }

    #[inline]
    fn update_checksum(&mut self, change: Difference) -> Option<()> {
        let at = self.checksum_at()?;
        let before = read16(self.bytes, at)?;
        let after = match (self.ip.proto, change.update(before)?) {
            // To UDP a zero means that there is no checksum.
            (protocol::UDP, _) if before == 0 => 0,
            (protocol::UDP, 0) => 0xffff,
            (_, after) => after,
        };
        write16(self.bytes, at, after);
        Some(())
    }

    #[inline]
    fn checksum_at(&self) -> Option<usize> {
        let (offset, header_len) = match self.ip.proto {
            protocol::TCP => (16, 20),
            protocol::UDP => (6, 8),
            protocol::ICMP | protocol::ICMPV6 => (2, 4),
            _ => return None,
        };
        let at = self.ip.payload.start + offset;
        (self.ip.fragment != Fragment::Later && self.ip.payload.len() >= header_len).then_some(at)
    }
}

#[cfg(test)]
mod tests {
    use flow::{Key, slot};

    use super::*;
    use crate::compose;

    const L4: usize = 34;

    fn packet(proto: u8, source: u8, port: u16) -> Packet {
        let mut key = Key::ZERO;
        key.set(slot::ETH_TYPE, eth_type::IPV4);
        key.set(slot::NW_PROTO, proto);
        key.set(slot::NW_SRC, source);
        key.set(slot::TP_SRC, port);
        let mut frame = compose(&key, None);
        if proto == protocol::SCTP {
            let crc = checksum::sctp(&frame[L4..]);
            frame[L4 + 8..L4 + 12].copy_from_slice(&crc);
        }
        Packet::from_slice(&frame).unwrap()
    }

    fn edits(proto: u8) -> [Edit; 4] {
        let mut header = Masked::NOTHING;
        (header.value[15], header.mask[15]) = (9, 0xff);
        let start = Masked { value: [0, 80, 0, 0], mask: [0xff, 0xff, 0, 0] };
        [
            Edit::PushVlan { tpid: eth_type::VLAN, tci: 5 },
            Edit::Ipv4(header),
            Edit::Transport { proto, start },
            Edit::PopVlan,
        ]
    }

    #[test]
    fn whole_and_partial_checksums_stay_right() {
        for (proto, partial_at) in
            [(6, None), (17, None), (132, None), (6, Some(16)), (17, Some(6))]
        {
            let mut edited = packet(proto, 1, 1000);
            if let Some(offset) = partial_at {
                let pseudo =
                    checksum::pseudo_header(&edited.data()[26..L4], proto, edited.len() - L4);
                write16(edited.data_mut(), L4 + usize::from(offset), pseudo);
                edited.set_offload(Some(crate::Offload { start: L4 as u16, offset, gso: None }));
            }
            edits(proto).iter().for_each(|edit| edit.apply(&mut edited).unwrap());
            edited.finish_checksum().unwrap();
            assert_eq!(edited.data(), packet(proto, 9, 80).data(), "{proto} {partial_at:?}");
        }
    }

    #[test]
    fn the_payload_of_a_later_fragment_is_not_a_header() {
        for proto in [protocol::TCP, protocol::UDP, protocol::ICMP] {
            let mut fragment = packet(proto, 1, 8);
            fragment.data_mut()[21] = 100;
            let payload = fragment.data()[L4..].to_vec();
            edits(proto).iter().for_each(|edit| edit.apply(&mut fragment).unwrap());
            assert_eq!((fragment.data()[29], &fragment.data()[L4..]), (9, &payload[..]));
        }
    }

    #[test]
    fn a_frame_that_is_cut_short_stays_as_it_is() {
        let whole = packet(protocol::TCP, 1, 1000);
        for len in 14..whole.len() {
            let mut cut = Packet::from_slice(&whole.data()[..len]).unwrap();
            edits(protocol::TCP).iter().for_each(|edit| edit.apply(&mut cut).unwrap());
            assert_eq!(cut.data(), &whole.data()[..len]);
        }
    }
}
