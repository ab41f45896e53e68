//! Key extraction for every kind of frame, one field at a time.

use flow::{Block, Key, Slot, slot};

use crate::layers::{self, ETH_TYPE_AT, Fragment, Ip, Link, Nsh};
use crate::layout::{VLAN_HEADER, eth_type, protocol};

/// Fills `key` from `frame`; false if it is too short to be Ethernet. The fields of a header that
/// is cut short or malformed stay zero, as do those of the headers after it.
pub fn extract(frame: &[u8], in_port: u16, vlan_limit: usize, key: &mut Key) -> bool {
    key.clear_extension();
    key.words[..Key::CORE_WORDS].fill(0);
    let Some(link) = Link::parse(frame, vlan_limit.min(slot::VLAN.len())) else { return false };
    key.set(slot::IN_PORT, in_port);
    copy(key, slot::ETH_DST, frame, 0);
    copy(key, slot::ETH_SRC, frame, 6);
    for (index, tag) in slot::VLAN.into_iter().enumerate().take(link.tags) {
        copy(key, tag, frame, ETH_TYPE_AT + VLAN_HEADER * index);
        key.set_masked(tag, u128::MAX, slot::VLAN_PRESENT.into());
    }
    key.set(slot::ETH_TYPE, link.eth_type.unwrap_or(slot::ETH_TYPE_NONE));
    let packet = &frame[link.end..];
    match link.eth_type {
        Some(eth_type::IPV4) => ipv4(packet, key),
        Some(eth_type::IPV6) => ipv6(packet, key),
        Some(eth_type::ARP | eth_type::RARP) => arp(packet, key),
        Some(eth_type::MPLS | eth_type::MPLS_MULTICAST) => mpls(packet, key),
        Some(eth_type::NSH) => service_header(packet, key),
        Some(eth_type::PBB) if packet.len() >= slot::PBB_TAG.len => {
            copy(key, slot::PBB_TAG, packet, 0)
        }
        _ => {}
    }
    key.note_block(Block::Headers);
    true
}

#[inline(always)]
fn copy(key: &mut Key, slot: Slot, header: &[u8], at: usize) {
    key.bytes_mut(slot).copy_from_slice(&header[at..at + slot.len]);
}

fn ipv4(packet: &[u8], key: &mut Key) {
    let Some(ip) = Ip::parse_v4(packet) else { return };
    copy(key, slot::NW_TOS, packet, 1);
    copy(key, slot::NW_TTL, packet, 8);
    copy(key, slot::NW_SRC, packet, 12);
    copy(key, slot::NW_DST, packet, 16);
    transport(&ip, packet, key);
}

fn ipv6(packet: &[u8], key: &mut Key) {
    let Some(packet) = Ip::trim_v6(packet) else { return };
    copy(key, slot::IPV6_SRC, packet, 8);
    copy(key, slot::IPV6_DST, packet, 24);
    let Some(ip) = Ip::parse_v6(packet) else { return };
    let first_word = u32::from_be_bytes([packet[0], packet[1], packet[2], packet[3]]);
    key.set(slot::NW_TOS, first_word >> 20);
    key.set(slot::IPV6_LABEL, first_word & 0xf_ffff);
    copy(key, slot::NW_TTL, packet, 7);
    if !matches!(packet[6], protocol::TCP | protocol::UDP) {
        key.set(slot::IPV6_EXTHDR, layers::ipv6_extensions(packet, &ip));
    }
    transport(&ip, packet, key);
}

fn transport(ip: &Ip, packet: &[u8], key: &mut Key) {
    key.set(slot::NW_PROTO, ip.proto);
    let fragment = match ip.fragment {
        Fragment::No => 0,
        Fragment::First => slot::FRAG_ANY,
        Fragment::Later => slot::FRAG_ANY | slot::FRAG_LATER,
    };
    key.set(slot::NW_FRAG, fragment);
    if !ip.has_transport(packet) {
        return;
    }
    let header = &packet[ip.payload.clone()];
    if let protocol::TCP | protocol::UDP | protocol::SCTP = ip.proto {
        copy(key, slot::TP_SRC, header, 0);
        copy(key, slot::TP_DST, header, 2);
    } else {
        key.set(slot::TP_SRC, header[0]);
        key.set(slot::TP_DST, header[1]);
    }
    match ip.proto {
        protocol::TCP => {
            key.set(slot::TCP_FLAGS, u16::from_be_bytes([header[12] & 0xf, header[13]]))
        }
        protocol::ICMPV6 => neighbour_discovery(header, key),
        _ => {}
    }
}

fn neighbour_discovery(message: &[u8], key: &mut Key) {
    let Some(options) = layers::neighbour_options(message) else { return };
    copy(key, slot::ND_RESERVED, message, 4);
    copy(key, slot::ND_TARGET, message, 8);
    if let Some(first) = options.into_iter().flatten().min() {
        copy(key, slot::ND_OPTION, message, first - 2);
    }
    for (address, at) in [slot::ARP_SHA, slot::ARP_THA].into_iter().zip(options) {
        if let Some(at) = at {
            copy(key, address, message, at);
        }
    }
}

fn arp(packet: &[u8], key: &mut Key) {
    let Some(header) = layers::arp(packet) else { return };
    if header[6] == 0 {
        copy(key, slot::NW_PROTO, header, 7);
    }
    copy(key, slot::ARP_SHA, header, 8);
    copy(key, slot::NW_SRC, header, 14);
    copy(key, slot::ARP_THA, header, 18);
    copy(key, slot::NW_DST, header, 24);
}

fn mpls(packet: &[u8], key: &mut Key) {
    for (label, entry) in slot::MPLS.into_iter().zip(packet.chunks_exact(4)) {
        copy(key, label, entry, 0);
        let bottom_of_stack = entry[2] & 1 == 1;
        if bottom_of_stack {
            break;
        }
    }
}

fn service_header(packet: &[u8], key: &mut Key) {
    let Some(header) = Nsh::parse(packet) else { return };
    key.set(slot::NSH_FLAGS, packet[0] >> 4 & 3);
    key.set(slot::NSH_TTL, (packet[0] & 0xf) << 2 | packet[1] >> 6);
    key.set(slot::NSH_MD_TYPE, header.md_type);
    key.set(slot::NSH_NEXT, header.next);
    copy(key, slot::NSH_PATH, packet, 4);
    if header.md_type == 1 {
        copy(key, slot::NSH_CONTEXT, packet, 8);
    }
}
