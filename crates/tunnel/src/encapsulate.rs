//! Headers that are built once for a megaflow, and completed for each packet.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use flow::Narrow;
use packet::layers::{IPV4_LEN, IPV6_LEN};
use packet::layout::{ETH_HEADER, eth_type, protocol, write16};
use packet::{DropReason, Layout, Offload, Packet, checksum};

use crate::config::{Config, FlowLabel};
use crate::format::{ETHERNET, erspan, geneve, gre, gtpu, ip, srv6, vxlan};
use crate::kind::{BarePayload, Kind, Protocol};
use crate::metadata::{Metadata, flags};
use crate::path_limit::PathLimit;
use crate::{Mac, Millis};

pub(crate) const UDP_HEADER: usize = 8;

/// A tunnel port's count of the packets that it has numbered. It equals only itself.
#[derive(Debug, Default)]
pub struct Sequence(AtomicU32);

impl Sequence {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, next: u32) {
        self.0.store(next, Relaxed);
    }
}

impl PartialEq for Sequence {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Where the numbers in outer packets come from.
#[derive(Default)]
pub struct Numbering<'a> {
    /// The IPv4 identification of the last packet.
    pub ip_id: u16,
    /// For headers that [are numbered](Encapsulation::is_numbered).
    pub sequence: Option<&'a Sequence>,
}

/// The UDP source ports that flows are spread over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SourcePorts {
    pub min: u16,
    pub max: u16,
}

impl Default for SourcePorts {
    fn default() -> Self {
        Self { min: 32768, max: 61000 }
    }
}

impl SourcePorts {
    #[inline]
    fn choose(self, flow_hash: u32) -> u16 {
        self.min
            + ((u64::from(flow_hash) * (u64::from(self.max - self.min) + 1)) >> 32).narrow::<u16>()
    }
}

/// The kernel's program computes [`flow_hash`] too, so that a flow keeps its path when it is offloaded.
pub const HASH_ROTATION: u32 = 29;
pub const HASH_FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

/// The same for all packets of a flow.
#[inline]
fn flow_hash(frame: &[u8]) -> u32 {
    let mix = |hash: u64, word: &[u8; 4]| {
        (hash.rotate_left(HASH_ROTATION) ^ u64::from(u32::from_ne_bytes(*word)))
            .wrapping_mul(HASH_FACTOR)
    };
    let absorb = |hash: u64, bytes: Option<&[u8]>| {
        bytes.unwrap_or_default().as_chunks().0.iter().fold(hash, mix)
    };
    let hash = match Layout::of(frame) {
        Some(layout) => {
            let ports = layout
                .checksum_offset()
                .and_then(|_| frame.get(layout.transport..layout.transport + 4));
            absorb(absorb(layout.protocol.into(), frame.get(layout.addresses())), ports)
        }
        None => absorb(0, frame.get(..12)),
    };
    (hash >> 32) as u32
}

/// What a header needs besides its port's options and the packet's metadata.
pub struct Framing<'a> {
    /// The destination and the source.
    pub macs: [Mac; 2],
    /// The Ethernet type of a packet that goes without its Ethernet header.
    pub bare: Option<u16>,
    /// Geneve options, as on the wire.
    pub options: &'a [u8],
    pub source_ports: SourcePorts,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Encapsulation {
    pub metadata: Metadata,
    pub kind: Kind,
    pub(crate) header: Box<[u8]>,
    /// Where the outer IP header ends.
    pub(crate) transport: usize,
    /// The inner packet is cut to this length.
    pub longest: Option<u32>,
    /// None if the path's MTU is unknown.
    pub(crate) limit: Option<PathLimit>,
    /// The host's stack sends the packet, and so computes its checksums and fragments it.
    pub(crate) is_for_host: bool,
    pub(crate) bare: bool,
    omits_checksum: bool,
    pub flow_label: FlowLabel,
    /// Each packet takes a sequence number.
    pub is_numbered: bool,
    pub source_ports: SourcePorts,
}

impl Encapsulation {
    pub fn new(config: &Config, metadata: Metadata, framing: Framing) -> Result<Self, DropReason> {
        let mut header = Vec::new();
        let kind = config.kind;
        metadata.ip_header(config.listener.ip_protocol()).write(&mut header, framing.macs, 0);
        let transport = header.len();
        if kind.is_udp() {
            ip::write_udp(&mut header, 0, config.listener.port, 0);
        }
        write_tunnel_header(&mut header, config, &metadata, &framing)
            .ok_or(DropReason::TunnelPayload)?;
        Ok(Self {
            metadata,
            kind,
            header: header.into(),
            transport,
            longest: None,
            limit: None,
            is_for_host: false,
            bare: framing.bare.is_some(),
            omits_checksum: config.omits_checksum,
            flow_label: config.flow_label,
            is_numbered: config.sequence || kind.is_erspan(),
            source_ports: framing.source_ports,
        })
    }

    pub fn truncating(self, longest: Option<u32>) -> Self {
        Self { longest, ..self }
    }

    pub fn limited(self, limit: Option<PathLimit>) -> Self {
        Self { limit, ..self }
    }

    pub fn for_host(self) -> Self {
        Self { is_for_host: true, ..self }
    }

    /// The outer headers of a packet with no payload.
    pub fn sample(&self) -> Vec<u8> {
        let mut frame = self.header.to_vec();
        ip::set_length(
            &mut frame[ETH_HEADER..],
            (self.header.len() - self.transport).narrow::<u16>(),
            0,
        );
        frame
    }

    /// All the outer headers, without the fields that differ from packet to packet.
    pub fn header(&self) -> &[u8] {
        &self.header
    }

    /// What follows the outer IP header.
    pub fn transport_header(&self) -> &[u8] {
        &self.header[self.transport..]
    }

    /// What follows the outer IP and UDP headers.
    pub fn tunnel_header(&self) -> &[u8] {
        &self.transport_header()[if self.kind.is_udp() { UDP_HEADER } else { 0 }..]
    }

    /// The Geneve options as on the wire.
    pub fn raw_options(&self) -> &[u8] {
        self.tunnel_header().get(8..).filter(|_| self.kind == Kind::Geneve).unwrap_or_default()
    }

    /// By how much a packet gets longer.
    pub fn growth(&self) -> usize {
        self.header.len() - if self.bare { ETH_HEADER } else { 0 }
    }

    /// IPv6 has no header checksum, so UDP has one unless the options say otherwise.
    #[inline]
    pub fn has_checksum(&self) -> bool {
        self.metadata.has(flags::CHECKSUM)
            || self.kind.is_udp() && self.metadata.destination.is_ipv6() && !self.omits_checksum
    }

    /// The packet must be [finished](Packet::finish).
    #[inline]
    pub fn apply(
        &self,
        packet: &mut Packet,
        numbering: &Numbering,
        now: Millis,
    ) -> Result<(), DropReason> {
        let (is_udp, ipv6) = (self.kind.is_udp(), self.metadata.destination.is_ipv6());
        let hash = if is_udp || ipv6 { flow_hash(packet.data()) } else { 0 };
        if let Some(longest) = self.longest {
            packet.truncate(ETH_HEADER.max(longest as usize));
        }
        packet.insert(0, self.growth())?;
        let frame = packet.data_mut();
        frame[..self.header.len()].copy_from_slice(&self.header);
        let (outer, body) = frame.split_at_mut(self.transport);
        let outer = &mut outer[ETH_HEADER..];
        u16::try_from(body.len() + IPV4_LEN).map_err(|_| DropReason::TooLong)?;
        let len = body.len().narrow::<u16>();
        ip::set_length(
            outer,
            len,
            if self.metadata.has(flags::DONT_FRAGMENT) { 0 } else { numbering.ip_id },
        );
        if ipv6 {
            match self.flow_label {
                FlowLabel::Compute => ip::set_flow_label(outer, hash),
                FlowLabel::Copy => {
                    ip::copy_flow_label(outer, &body[self.transport_header().len()..])
                }
                FlowLabel::Zero => {}
            }
        }
        let sequence = numbering.sequence.filter(|_| self.is_numbered);
        let number = sequence.map(|sequence| sequence.0.fetch_add(1, Relaxed));
        if !is_udp {
            self.complete_gre(body, number, now);
            return Ok(());
        }
        write16(body, 0, self.source_ports.choose(hash));
        write16(body, 4, len);
        if self.kind == Kind::Gtpu {
            let message = &mut body[UDP_HEADER..];
            write16(message, gtpu::LENGTH_AT, len - (UDP_HEADER + gtpu::LEN).narrow::<u16>());
            number.into_iter().for_each(|number| write16(message, gtpu::LEN, number.low::<u16>()));
        }
        if self.has_checksum() {
            let addresses = &outer[if outer.len() == IPV6_LEN { 8 } else { 12 }..];
            write16(body, 6, checksum::pseudo_header(addresses, protocol::UDP, body.len()));
            if self.is_for_host {
                packet.set_offload(Some(Offload {
                    start: self.transport.narrow::<u16>(),
                    offset: 6,
                    gso: None,
                }));
            } else {
                checksum::complete(body, 6);
            }
        }
        Ok(())
    }

    #[inline]
    fn complete_gre(&self, body: &mut [u8], number: Option<u32>, now: Millis) {
        let mut write32 =
            |at: usize, word: u32| body[at..at + 4].copy_from_slice(&word.to_be_bytes());
        if let Some(number) = number {
            let last_word = self.header.len() - self.transport - 4;
            write32(if self.kind.is_erspan() { erspan::SEQUENCE_AT } else { last_word }, number);
        }
        if self.metadata.erspan.version == 2 {
            // In units of 100 microseconds.
            write32(erspan::TIMESTAMP_AT, (now * 10).low::<u32>());
        }
        if self.has_checksum() {
            write16(body, gre::CHECKSUM_AT, checksum::of(body));
        }
    }
}

/// None if the tunnel cannot carry such a packet.
fn write_tunnel_header(
    out: &mut Vec<u8>,
    config: &Config,
    metadata: &Metadata,
    framing: &Framing,
) -> Option<()> {
    let payload = framing.bare.unwrap_or(ETHERNET);
    let is_ip = matches!(payload, eth_type::IPV4 | eth_type::IPV6);
    match config.listener.protocol {
        Protocol::Vxlan => vxlan::write(out, metadata, config.gpe, payload),
        Protocol::Geneve => geneve::write(out, metadata, payload, framing.options),
        Protocol::Gre if config.kind.is_erspan() => {
            gre::write(out, false, None, true, erspan::gre_protocol(metadata.erspan.version)?);
            (payload == ETHERNET).then(|| erspan::write(out, metadata))
        }
        Protocol::Gre => {
            let key = metadata.has(flags::KEY).then_some(metadata.id.low::<u32>());
            gre::write(out, metadata.has(flags::CHECKSUM), key, config.sequence, payload);
            Some(())
        }
        Protocol::Gtpu => is_ip.then(|| gtpu::write(out, metadata, config.sequence)),
        Protocol::Srv6 => srv6::write(out, &config.segments, metadata.destination, payload),
        Protocol::Bare(BarePayload::Ip) => is_ip.then_some(()),
        Protocol::Bare(BarePayload::Mpls) => {
            matches!(payload, eth_type::MPLS | eth_type::MPLS_MULTICAST).then_some(())
        }
        Protocol::Bare(BarePayload::EthType(kind)) => (kind == payload).then_some(()),
    }
}
