//! Takes the outer headers off a packet.

use packet::layers::{ETH_TYPE_AT, IPV6_LEN};
use packet::layout::{ETH_HEADER, eth_type, protocol, read16, write16};
use packet::{DropReason, GsoKind, Layout, Packet, checksum};

use crate::encapsulate::UDP_HEADER;
use crate::format::ip::IpHeader;
use crate::format::{ETHERNET, Payload, geneve, gre, gtpu, ip_version, srv6, vxlan};
use crate::kind::{BarePayload, GRE, Protocol};
use crate::metadata::{Metadata, flags};

/// A tunnelled frame that its sender left to be segmented does not say to what size. Every IPv6
/// link takes this much, and hardly any IPv4 link takes less.
const SAFE_MTU: usize = 1280;

/// A shortest Ethernet frame with two tags.
const LONGEST_PADDED: usize = 68;

/// Whether the packet stands for several outer UDP datagrams, as a virtual device can pass them on.
/// It must be [finished](Packet::finish) before they can be decapsulated.
#[inline]
pub fn is_train(packet: &Packet) -> bool {
    packet.offload().is_some_and(|offload| {
        offload.gso.is_some_and(|gso| gso.kind == GsoKind::Udp)
            && Layout::of(packet.data())
                .is_some_and(|it| it.transport == usize::from(offload.start))
    })
}

/// Leaves the inner frame, and passes `keep` the Geneve options before they go. A packet without an
/// Ethernet header gets one with zero addresses.
#[inline]
pub fn decapsulate(
    packet: &mut Packet,
    protocol: Protocol,
    keep: impl FnOnce(&[u8]),
) -> Result<Metadata, DropReason> {
    let frame = packet.data();
    let (ip, addresses, body) = IpHeader::read(frame).ok_or(DropReason::BadTunnel)?;
    let IpHeader { source, destination, tos, ttl, .. } = ip;
    let mut metadata = Metadata { source, destination, tos, ttl, ..Metadata::default() };
    metadata.set(flags::DONT_FRAGMENT, ip.dont_fragment);
    let bytes = &frame[body.clone()];
    let found = match protocol {
        Protocol::Srv6 if destination.is_ipv6() => {
            let headers = &frame[addresses.end - IPV6_LEN..body.start];
            srv6::read(headers, ip.protocol, bytes).map(|payload| (bytes, payload))
        }
        _ => read(bytes, &ip, protocol, &mut metadata),
    };
    let (covered, payload) =
        found.filter(|_| !destination.is_unspecified()).ok_or(DropReason::BadTunnel)?;
    let (inner, end) = (body.start + payload.at, body.start + covered.len());
    let is_damaged = metadata.has(flags::CHECKSUM) && packet.offload().is_none() && {
        let is_udp = ip.protocol == protocol::UDP;
        let pseudo =
            is_udp.then(|| checksum::pseudo_header(&frame[addresses], ip.protocol, covered.len()));
        checksum::add(pseudo.unwrap_or(0), checksum::sum(covered)) != 0xffff
    };
    keep(&covered[payload.options]);
    // A GTP-U message that carries no packet, such as an echo, goes to the flow tables as it is.
    if protocol != Protocol::Gtpu || metadata.gtpu_type == gtpu::USER_DATA {
        // As in OVS, what follows a GRE packet stays on an Ethernet frame, where it is padding too.
        if protocol != Protocol::Gre || payload.kind != ETHERNET || packet.len() <= LONGEST_PADDED {
            packet.truncate(end);
        }
        strip(packet, inner, payload.kind)?;
        metadata.set(flags::BARE, payload.kind != ETHERNET);
    }
    // An outer checksum is computed as if an unfinished inner one were finished.
    if is_damaged && packet.offload().is_none() {
        Err(DropReason::TunnelChecksum)
    } else {
        Ok(metadata)
    }
}

/// The part of the IP payload that counts, and what is in it.
#[inline]
fn read<'a>(
    body: &'a [u8],
    ip: &IpHeader,
    protocol: Protocol,
    metadata: &mut Metadata,
) -> Option<(&'a [u8], Payload)> {
    if protocol == Protocol::Gre {
        return gre::read(body, metadata)
            .filter(|_| ip.protocol == GRE)
            .map(|payload| (body, payload));
    }
    let datagram = body.get(..read16(body, 4)?.into()).filter(|_| ip.protocol == protocol::UDP)?;
    let bytes = datagram.get(UDP_HEADER..)?;
    metadata.set(flags::CHECKSUM, read16(datagram, 6)? != 0);
    let bare = |kind| Payload { at: 0, kind, options: 0..0 };
    let Payload { at, kind, options } = match protocol {
        Protocol::Vxlan => vxlan::read(bytes, metadata)?,
        Protocol::Geneve => geneve::read(bytes, metadata)?,
        Protocol::Gtpu => gtpu::read(bytes, metadata)?,
        Protocol::Bare(BarePayload::Ip) => bare(ip_version(bytes)?),
        Protocol::Bare(BarePayload::Mpls) => bare(eth_type::MPLS),
        Protocol::Bare(BarePayload::EthType(kind)) => bare(kind),
        Protocol::Gre | Protocol::Srv6 => return None,
    };
    let options = UDP_HEADER + options.start..UDP_HEADER + options.end;
    Some((datagram, Payload { at: UDP_HEADER + at, kind, options }))
}

#[inline]
fn strip(packet: &mut Packet, inner: usize, kind: u16) -> Result<(), DropReason> {
    let least = if kind == ETHERNET { ETH_HEADER } else { 1 };
    // A payload without an Ethernet header must have a real Ethernet type: not an 802.3 length, and
    // not a VLAN tag.
    if packet.len() < inner + least
        || kind < 0x600
        || matches!(kind, eth_type::VLAN | eth_type::QINQ)
    {
        return Err(DropReason::BadTunnel);
    }
    if packet.offload().is_some_and(|offload| usize::from(offload.start) < inner) {
        packet.set_offload(None);
    }
    if kind == ETHERNET {
        packet.remove(0, inner)?;
    } else {
        packet.remove(0, inner - ETH_HEADER)?;
        packet.data_mut()[..ETH_TYPE_AT].fill(0);
        write16(packet.data_mut(), ETH_TYPE_AT, kind);
    }
    if packet.offload().is_none() {
        packet.infer_offload(SAFE_MTU);
    }
    Ok(())
}
