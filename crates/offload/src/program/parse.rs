//! Extracts the key. Its twin is [`packet::extract`], and the two agree on every frame that this takes.
//!
//! Anything rare or malformed is a miss: three tags, 802.3, MPLS, NSH, PBB, neighbour discovery, and
//! IPv6 extension headers but for a fragment's or a jumbogram's.

use ebpf::Condition::*;
use ebpf::Label;
use ebpf::Register::*;
use ebpf::Size::*;
use flow::slot;
use packet::layers::{ARP_LEN, IPV4_LEN, IPV6_LEN};
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol};

use super::writer::stack::*;
use super::writer::{KEPT, Writer, field, skb};
use crate::key;

/// The types whose headers have fields that the kernel's key lacks.
pub const FOREIGN_TYPES: [u16; 6] = [
    eth_type::VLAN,
    eth_type::QINQ,
    eth_type::MPLS,
    eth_type::MPLS_MULTICAST,
    eth_type::NSH,
    eth_type::PBB,
];
const EXTENSION_HEADERS: [u8; 5] = [
    protocol::HOP_BY_HOP,
    protocol::ROUTING,
    protocol::DESTINATION_OPTIONS,
    protocol::AUTHENTICATION,
    protocol::FRAGMENT,
];
const EXTENSION_LEN: usize = 8;
pub const NEIGHBOUR_DISCOVERY: [u8; 2] = [135, 136];

/// Fills the key, which is zero, from the frame at the offset in `KEPT`. A frame inside a tunnel may
/// have no tags.
pub fn parse(w: &mut Writer, may_have_tags: bool) {
    let (done, transport_header) = (w.label(), w.label());
    w.mov(R2, KEPT);
    w.read(KEY, ETH_HEADER);
    w.add(KEPT, ETH_HEADER);
    if may_have_tags {
        tags(w);
    }
    w.store(Double, NETWORK_AT, KEPT);
    w.store(Double, CHECKSUM_AT, 0);
    w.load(Double, R1, FRAME_LEN);
    w.sub(R1, KEPT);
    w.store(Double, PAYLOAD_LEN, R1);

    w.if_eth_type(eth_type::IPV4, |w| {
        ipv4(w, done);
        w.jump(transport_header);
    });
    w.if_eth_type(eth_type::IPV6, |w| {
        ipv6(w, done);
        w.jump(transport_header);
    });
    w.load_big_endian(Half, R1, field(slot::ETH_TYPE));
    w.miss_if(R1, Below, 0x600);
    FOREIGN_TYPES.into_iter().for_each(|kind| w.miss_if(R1, Equal, kind));
    w.unless(R1, Equal, eth_type::ARP, |w| w.jump_if(R1, Unequal, eth_type::RARP, done));
    arp(w);
    w.jump(done);

    w.place(transport_header);
    transport(w, done);
    w.place(done);
}

fn tags(w: &mut Writer) {
    let done = w.label();
    for (index, at) in key::VLAN.into_iter().enumerate() {
        if index == 0 && w.is_tc() {
            // The kernel has taken the outer tag out of the frame.
            w.load(Word, R1, skb::VLAN_PRESENT);
            w.jump_if(R1, Equal, 0, done);
            w.load(Word, R1, skb::VLAN_PROTO);
            w.store(Half, KEY.at(at), R1);
            w.load(Word, R1, skb::VLAN_TCI);
            w.big_endian(Half, R1);
        } else {
            w.load(Half, R1, field(slot::ETH_TYPE));
            w.unless(R1, Equal, eth_type::VLAN.to_be(), |w| {
                w.jump_if(R1, Unequal, eth_type::QINQ.to_be(), done)
            });
            w.store(Half, KEY.at(at), R1);
            w.mov(R2, KEPT);
            w.read(WORK, VLAN_HEADER);
            w.add(KEPT, VLAN_HEADER);
            w.copy(field(slot::ETH_TYPE), WORK.at(2), 2);
            w.load(Half, R1, WORK);
        }
        w.or(R1, slot::VLAN_PRESENT.to_be());
        w.store(Half, KEY.at(at + 2), R1);
    }
    w.place(done);
}

/// Notes where the transport header is, from the IP headers' length in `R1` and the packet's in `R2`.
fn locate_transport(w: &mut Writer) {
    w.load(Double, R3, PAYLOAD_LEN);
    w.miss_if(R2, Above, R3);
    w.miss_if(R1, Above, R2);
    w.sub(R2, R1);
    w.store(Double, TRANSPORT_LEN, R2);
    w.add(R1, KEPT);
    w.store(Double, TRANSPORT_AT, R1);
}

/// A BIG TCP frame states a length of zero, since its own does not fit.
fn if_oversized(w: &mut Writer, stated_len: ebpf::Register, then: impl FnOnce(&mut Writer)) {
    w.unless(stated_len, Unequal, 0, |w| w.if_segmented(then));
}

/// Rules do not look at the version, but the threads' checksums and hashes do.
fn expect_version(w: &mut Writer, version: u8) {
    w.load(Byte, R1, NETWORK);
    w.shift_right(R1, 4);
    w.miss_if(R1, Unequal, version);
}

fn ipv4(w: &mut Writer, later_fragment: Label) {
    w.mov(R2, KEPT);
    w.read(NETWORK, IPV4_LEN);
    for (slot, at) in [
        (slot::NW_TOS, 1),
        (slot::NW_TTL, 8),
        (slot::NW_PROTO, 9),
        (slot::NW_SRC, 12),
        (slot::NW_DST, 16),
    ] {
        w.copy(field(slot), NETWORK.at(at), slot.len);
    }
    expect_version(w, 4);
    w.load(Byte, R1, NETWORK);
    w.and(R1, 0xf);
    w.shift_left(R1, 2);
    w.miss_if(R1, Below, IPV4_LEN);
    w.load_big_endian(Half, R2, NETWORK.at(2));
    if_oversized(w, R2, |w| w.load(Double, R2, PAYLOAD_LEN));
    locate_transport(w);
    w.load_big_endian(Half, R1, NETWORK.at(6));
    w.and(R1, 0x3fff);
    w.unless(R1, Equal, 0, |w| fragment(w, 0x1fff, later_fragment));
}

/// For a fragment whose `offset` bits are in `R1`.
fn fragment(w: &mut Writer, offset: u16, later: Label) {
    w.store(Byte, field(slot::NW_FRAG), slot::FRAG_ANY | slot::FRAG_LATER);
    w.jump_if(R1, Overlaps, offset, later);
    w.store(Byte, field(slot::NW_FRAG), slot::FRAG_ANY);
}

fn ipv6(w: &mut Writer, later_fragment: Label) {
    let (located, next) = (w.label(), field(slot::NW_PROTO));
    w.mov(R2, KEPT);
    w.read(NETWORK, IPV6_LEN);
    expect_version(w, 6);
    w.copy(KEY.at(key::IPV6_SRC), NETWORK.at(8), 32);
    w.copy(field(slot::NW_TTL), NETWORK.at(7), 1);
    w.copy(next, NETWORK.at(6), 1);
    w.load_big_endian(Word, R1, NETWORK);
    w.mov(R2, R1);
    w.shift_right(R1, 20);
    w.store(Byte, field(slot::NW_TOS), R1);
    w.and(R2, 0xf_ffff);
    w.big_endian(Word, R2);
    w.store(Word, KEY.at(key::IPV6_LABEL), R2);

    let read_extension = |w: &mut Writer| {
        w.mov(R2, KEPT);
        w.add(R2, IPV6_LEN);
        w.read(WORK, EXTENSION_LEN);
    };
    w.load_big_endian(Half, R2, NETWORK.at(4));
    if_oversized(w, R2, |w| {
        // Some kernels state the length in an option, which the segments do not have.
        w.mov(R1, IPV6_LEN);
        w.if_protocol(protocol::HOP_BY_HOP, |w| {
            read_extension(w);
            w.copy(next, WORK, 1);
            w.mov(R1, IPV6_LEN + EXTENSION_LEN);
        });
        w.load(Double, R2, PAYLOAD_LEN);
        locate_transport(w);
        w.jump(located);
    });
    w.if_protocol(protocol::FRAGMENT, |w| {
        read_extension(w);
        w.mov(R1, IPV6_LEN + EXTENSION_LEN);
        w.load_big_endian(Half, R2, NETWORK.at(4));
        w.add(R2, IPV6_LEN);
        locate_transport(w);
        w.load_big_endian(Half, R1, WORK.at(2));
        w.miss_if(R1, Equal, 0);
        fragment(w, 0xfff8, later_fragment);
        w.copy(next, WORK, 1);
        w.jump(located);
    });
    w.mov(R1, IPV6_LEN);
    w.add(R2, IPV6_LEN);
    locate_transport(w);
    w.place(located);
    w.load(Byte, R1, next);
    EXTENSION_HEADERS.into_iter().for_each(|kind| w.miss_if(R1, Equal, kind));
}

fn arp(w: &mut Writer) {
    w.mov(R2, KEPT);
    w.read(NETWORK, ARP_LEN);
    // IPv4 over Ethernet, and an operation that fits a byte.
    for (at, expected) in [0, 1, 8, 0, 6, 4, 0].into_iter().enumerate() {
        w.load(Byte, R1, NETWORK.at(at));
        w.miss_if(R1, Unequal, expected);
    }
    w.copy(field(slot::NW_PROTO), NETWORK.at(7), 1);
    w.copy(KEY.at(key::ARP_SHA), NETWORK.at(8), 6);
    w.copy(field(slot::NW_SRC), NETWORK.at(14), 4);
    w.copy(KEY.at(key::ARP_THA), NETWORK.at(18), 6);
    w.copy(field(slot::NW_DST), NETWORK.at(24), 4);
}

fn transport(w: &mut Writer, done: Label) {
    let read = |w: &mut Writer, len: usize, checksum_at: u8| {
        w.load(Double, R1, TRANSPORT_LEN);
        w.miss_if(R1, Below, len);
        w.load(Double, R2, TRANSPORT_AT);
        w.read(TRANSPORT, len);
        w.store(Double, CHECKSUM_AT, checksum_at);
    };
    for (kind, len, checksum_at) in
        [(protocol::TCP, 20, 16), (protocol::UDP, 8, 6), (protocol::SCTP, 12, 0)]
    {
        w.if_protocol(kind, |w| {
            read(w, len, checksum_at);
            w.copy(field(slot::TP_SRC), TRANSPORT, 4);
            w.mov(R1, len);
            if kind == protocol::TCP {
                tcp(w);
            }
            measure_segment(w);
            w.jump(done);
        });
    }
    for (kind, checksum_at) in [(protocol::ICMP, 2), (protocol::ICMPV6, 2), (protocol::IGMP, 0)] {
        w.if_protocol(kind, |w| {
            read(w, 8, checksum_at);
            if kind == protocol::ICMPV6 {
                w.load(Byte, R1, TRANSPORT);
                NEIGHBOUR_DISCOVERY.into_iter().for_each(|kind| w.miss_if(R1, Equal, kind));
            }
            w.copy(field(slot::TP_SRC).at(1), TRANSPORT, 1);
            w.copy(field(slot::TP_DST).at(1), TRANSPORT.at(1), 1);
            w.jump(done);
        });
    }
}

/// Leaves in `to` the length of the TCP header.
pub fn tcp_header_len(w: &mut Writer, to: ebpf::Register) {
    w.load(Byte, to, TRANSPORT.at(12));
    w.shift_right(to, 4);
    w.shift_left(to, 2);
}

/// Leaves the header's length in `R1`.
fn tcp(w: &mut Writer) {
    tcp_header_len(w, R1);
    w.miss_if(R1, Below, 20);
    w.load(Double, R2, TRANSPORT_LEN);
    w.miss_if(R1, Above, R2);
    w.load(Half, R2, TRANSPORT.at(12));
    w.and(R2, 0x0fff_u16.to_be());
    w.store(Half, field(slot::TCP_FLAGS), R2);
}

/// With the length of the transport header in `R1`.
fn measure_segment(w: &mut Writer) {
    w.if_segmented(|w| {
        w.add(R1, R0);
        w.load(Double, R2, TRANSPORT_AT);
        w.add(R1, R2);
        w.sub(R1, KEPT);
        // Only a jumbogram gets here with hop-by-hop options, which its segments will not have.
        w.if_eth_type(eth_type::IPV6, |w| {
            w.load(Byte, R2, NETWORK.at(6));
            w.unless(R2, Unequal, protocol::HOP_BY_HOP, |w| w.sub(R1, EXTENSION_LEN));
        });
        w.load(Double, R2, PAYLOAD_LEN);
        w.unless(R1, AtLeast, R2, |w| w.store(Double, PAYLOAD_LEN, R1));
    });
}
