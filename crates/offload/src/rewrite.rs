//! Folds any number of edits into one [`FlowRecord`].

use flow::slot;
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, eth_type, protocol};
use packet::rewrite::{Edit, Masked};
use tunnel::{Encapsulation, Kind, Protocol, flags as tunnel_flags};
use zerocopy::FromZeros;

use crate::matching::Layer;
use crate::records::{Blend, FlowRecord, HEADER_PADDING, HEADER_ROOM, flags};
use crate::refusal::Refusal;

/// The flags of `bpf_skb_adjust_room`.
pub mod room {
    pub const FIXED_GSO: u64 = 1;
    pub const ENCAP_IPV4: u64 = 1 << 1;
    pub const ENCAP_GRE: u64 = 1 << 3;
    pub const ENCAP_UDP: u64 = 1 << 4;
    pub const ENCAP_ETHERNET: u64 = 1 << 6 | 14 << 56;
    pub const DECAP_TO_IPV6: u64 = 1 << 8;
    pub const DECAP_GRE: u64 = 1 << 9;
    pub const DECAP_UDP: u64 = 1 << 10;
}

const MAX_TAGS: u32 = 2;

pub struct Rewrite {
    pub record: FlowRecord,
    /// How many tags the frame came with.
    tags: u32,
}

impl Rewrite {
    /// Leaves a frame with so many tags as it is.
    pub fn new(tags: usize) -> Self {
        let record = FlowRecord {
            max_payload: u32::MAX,
            ip: Blend::NOTHING,
            ethernet: Blend::NOTHING,
            transport: Blend::NOTHING,
            mark: Blend::NOTHING,
            ..FlowRecord::new_zeroed()
        };
        Self { record, tags: tags as u32 }
    }

    pub fn has(&self, flags: u32) -> bool {
        self.record.flags & flags != 0
    }

    /// How many tags the frame has now.
    pub fn tags(&self) -> u32 {
        self.tags - self.record.pops + self.record.pushes
    }

    pub fn has_changed_tags(&self) -> bool {
        self.record.pops + self.record.pushes > 0
    }

    /// Leaves to the threads a frame with more than `len` bytes after its present link header.
    pub fn limit_payload(&mut self, len: usize) {
        let len = len.saturating_sub(self.record.header_len as usize);
        self.record.max_payload = self.record.max_payload.min(len.try_into().unwrap_or(u32::MAX));
    }

    /// `layer` is the packet under edit, and comes to match on what the edit depends on.
    pub fn edit(&mut self, edit: &Edit, layer: &mut Layer) -> Result<(), Refusal> {
        let is_wrapped = self.has(flags::ENCAPSULATES);
        let (tags, record) = (self.tags(), &mut self.record);
        match edit {
            Edit::PushVlan { .. } if tags == MAX_TAGS => {
                return Err(Refusal::Action("third VLAN tag"));
            }
            Edit::PushVlan { tpid, tci } => {
                record.tags[record.pushes as usize] =
                    (u32::from(*tpid) << 16 | u32::from(*tci)).to_be_bytes();
                record.pushes += 1;
            }
            Edit::PopVlan if record.pushes > 0 => record.pushes -= 1,
            Edit::PopVlan => record.pops += tags.min(1),
            Edit::Ethernet(new) if is_wrapped => set_in(&mut record.header[HEADER_PADDING..], new),
            Edit::Ipv4(new) if is_wrapped => {
                set_in(&mut record.header[HEADER_PADDING + ETH_HEADER..], new)
            }
            _ if is_wrapped => return Err(Refusal::Tunnel("whose outer packets are edited so")),
            Edit::Ethernet(Masked { value, mask }) => {
                record.ethernet.then(value, mask);
                record.flags |= flags::SETS_ETHERNET;
            }
            Edit::Ipv4(Masked { value, mask }) if layer.eth_type() == eth_type::IPV4 => {
                self.set_ip(value, mask)
            }
            Edit::Ipv6(Masked { value, mask }) if layer.eth_type() == eth_type::IPV6 => {
                self.set_ip(value, mask)
            }
            Edit::Transport { proto, start: Masked { value, mask } } => {
                let is_later = layer.read(slot::NW_FRAG) as u8 & slot::FRAG_LATER != 0;
                let is_known = matches!(
                    *proto,
                    protocol::TCP | protocol::UDP | protocol::ICMP | protocol::ICMPV6
                );
                if !is_known
                    || is_later
                    || !layer.is_ip()
                    || layer.read(slot::NW_PROTO) != (*proto).into()
                {
                    return Err(Refusal::Action("edit of such a transport header"));
                }
                record.transport.then(value, mask);
                record.flags |= flags::SETS_TRANSPORT;
            }
            _ => return Err(Refusal::Action("edit of such a header")),
        }
        Ok(())
    }

    fn set_ip(&mut self, value: &[u8], mask: &[u8]) {
        self.record.ip.then(value, mask);
        self.record.flags |= flags::SETS_IP;
    }

    /// Starts afresh with the frame inside, since edits of the outer headers go with those.
    pub fn decapsulate(&mut self, protocol: Protocol, inner: &Layer) -> Result<(), Refusal> {
        if self.has(flags::DECAPSULATES | flags::ENCAPSULATES | flags::TRACKED)
            || self.record.max_payload != u32::MAX
        {
            return Err(Refusal::Tunnel("inside another, or whose outer packets are tracked"));
        }
        if self.tags > 1 || inner.tags() > 0 || !inner.is_ip() {
            return Err(NOT_PLAIN_IP);
        }
        *self = Self::new(self.tags as usize);
        let family = if inner.eth_type() == eth_type::IPV6 { room::DECAP_TO_IPV6 } else { 0 };
        let kind = if protocol == Protocol::Gre { room::DECAP_GRE } else { room::DECAP_UDP };
        self.record.room_flags = [kind, 0].map(|kind| room::FIXED_GSO | family | kind);
        (self.record.flags, self.record.pops) = (flags::DECAPSULATES, self.tags);
        Ok(())
    }

    pub fn encapsulate(
        &mut self,
        headers: &Encapsulation,
        layer: &mut Layer,
    ) -> Result<(), Refusal> {
        let header = headers.header();
        let limits = [
            (
                self.has(flags::DECAPSULATES | flags::ENCAPSULATES),
                Refusal::Tunnel("for what has been in another"),
            ),
            (!matches!(headers.kind, Kind::Vxlan | Kind::Geneve | Kind::Gre), OTHER_KIND),
            (headers.metadata.destination.is_ipv6(), OVER_IPV6),
            (headers.has_checksum() && !headers.kind.is_udp() || headers.is_numbered, GRE_EXTRAS),
            (
                !headers.metadata.has(tunnel_flags::DONT_FRAGMENT),
                Refusal::Tunnel("with df_default=false"),
            ),
            (headers.longest.is_some(), Refusal::Action("truncation")),
            (HEADER_PADDING + header.len() > HEADER_ROOM, LONG_OPTIONS),
            (headers.growth() != header.len() || self.tags > 1 || self.tags() > 0, NOT_PLAIN_IP),
            (!layer.is_ip() || layer.read(slot::NW_FRAG) != 0, NOT_PLAIN_IP),
        ];
        if let Some((_, refusal)) = limits.into_iter().find(|(applies, _)| *applies) {
            return Err(refusal);
        }
        self.limit_payload(headers.room().saturating_sub(ETH_HEADER));
        let record = &mut self.record;
        record.header[HEADER_PADDING..][..header.len()].copy_from_slice(header);
        // The program adds the length, and then computes the checksum.
        record.header[HEADER_PADDING + ETH_HEADER..][..IPV4_LEN][10..12].fill(0);
        record.header_len = header.len() as u32;
        record.flags |= flags::ENCAPSULATES;
        record.flags |= if headers.has_checksum() { flags::OUTER_CHECKSUM } else { 0 };
        let kind = if headers.kind.is_udp() { room::ENCAP_UDP } else { room::ENCAP_GRE };
        record.room_flags = [room::FIXED_GSO | room::ENCAP_IPV4 | room::ENCAP_ETHERNET | kind; 2];
        if headers.kind.is_udp() {
            let tunnel::SourcePorts { min, max } = headers.source_ports;
            record.source_ports = [min.into(), u32::from(max - min) + 1];
        }
        Ok(())
    }
}

pub const OTHER_KIND: Refusal = Refusal::Tunnel("but VXLAN, Geneve and GRE");
pub const OVER_IPV6: Refusal = Refusal::Tunnel("over IPv6");
pub const GRE_EXTRAS: Refusal = Refusal::Tunnel("with GRE's checksums or sequence numbers");
pub const LONG_OPTIONS: Refusal = Refusal::Tunnel("with over 16 bytes of options");
pub const NOT_PLAIN_IP: Refusal =
    Refusal::Tunnel("for anything but whole IP packets in untagged frames");

fn set_in<const N: usize>(header: &mut [u8], Masked { value, mask }: &Masked<N>) {
    for (byte, (value, mask)) in header.iter_mut().zip(value.iter().zip(mask)) {
        *byte = *byte & !mask | value;
    }
}
