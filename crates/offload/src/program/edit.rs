//! Rewrites headers and changes tags. Its twin is [`packet::rewrite`].

use ebpf::Condition::*;
use ebpf::Register::*;
use ebpf::Size::*;
use ebpf::{Helper, Place};
use flow::slot;
use packet::layers::{ETH_TYPE_AT, IPV4_LEN, IPV6_LEN};
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol};

use super::checksum::{self, CHECKSUM_PLACES};
use super::writer::stack::*;
use super::writer::{KEPT, Writer, field, record, skb};
use crate::records::flags;

/// Edits the network and transport headers, in the frame and in their copies.
pub fn headers(w: &mut Writer) {
    if w.is_tc() {
        w.if_flagged(flags::SETS_TRANSPORT | flags::SETS_IP, note_whole_checksum);
    }
    w.if_flagged(flags::SETS_TRANSPORT, |w| {
        w.blend(WORK, TRANSPORT, record!(transport.keep), Some(record!(transport.set)), 4);
        checksum::difference(w, KEPT, TRANSPORT, WORK, 4);
        replace(w, TRANSPORT, TRANSPORT_AT, 4, false);
        update_transport_checksum(w, false);
    });
    w.if_flagged(flags::SETS_IP, |w| {
        w.if_eth_type(eth_type::IPV4, |w| {
            w.blend(WORK, NETWORK, record!(ip.keep), Some(record!(ip.set)), IPV4_LEN);
            checksum::difference(w, R1, NETWORK, WORK, IPV4_LEN);
            checksum::updated(w, NETWORK.at(10), R1);
            w.store(Half, WORK.at(10), R1);
            checksum::difference(w, KEPT, NETWORK.at(12), WORK.at(12), 8);
            replace(w, NETWORK, NETWORK_AT, IPV4_LEN, false);
        });
        w.if_eth_type(eth_type::IPV6, |w| {
            w.blend(WORK, NETWORK, record!(ip.keep), Some(record!(ip.set)), IPV6_LEN);
            checksum::difference(w, KEPT, NETWORK.at(8), WORK.at(8), 32);
            replace(w, NETWORK, NETWORK_AT, IPV6_LEN, true);
        });
        w.load(Byte, R1, field(slot::NW_PROTO));
        w.unless(R1, Equal, protocol::ICMP, |w| update_transport_checksum(w, true));
    });
}

/// The kernel's helper takes any checksum of a frame for partial if one is. In the packet of someone
/// else's UDP tunnel that may be the inner one, while the outer one is whole.
fn note_whole_checksum(w: &mut Writer) {
    let done = w.label();
    w.if_protocol(protocol::UDP, |w| {
        w.if_segmented(|w| w.jump(done));
        checksum::jump_if_partial(w, done);
        w.store(Double, IS_WHOLE, 1);
    });
    w.place(done);
}

/// Puts the new header in `WORK` in place of `copy`, and of the frame's bytes at the offset `at`.
fn replace(w: &mut Writer, copy: Place, at: Place, len: usize, changes_sum: bool) {
    w.copy(copy, WORK, len);
    w.load(Double, R2, at);
    w.write(WORK, len, changes_sum);
}

/// Adds the difference in `KEPT`. A partial checksum covers the pseudo-header alone, and to UDP a zero
/// means that there is none.
fn update_transport_checksum(w: &mut Writer, is_of_pseudo_header: bool) {
    const PSEUDO_HEADER: u8 = 1 << 4;
    const KEEPS_ZERO: u8 = 1 << 5;
    let done = w.label();
    w.jump_if(KEPT, Equal, 0xffff, done);
    w.load(Double, R2, CHECKSUM_AT);
    w.jump_if(R2, Equal, 0, done);
    w.if_protocol(protocol::UDP, |w| {
        w.load(Half, R1, TRANSPORT.at(6));
        w.jump_if(R1, Equal, 0, done);
    });
    if w.is_tc() {
        w.load(Double, R1, IS_WHOLE);
        w.unless(R1, Unequal, 0, |w| {
            w.mov(R5, if is_of_pseudo_header { PSEUDO_HEADER } else { 0 });
            w.if_protocol(protocol::UDP, |w| w.or(R5, KEEPS_ZERO));
            w.load(Double, R1, TRANSPORT_AT);
            w.add(R2, R1);
            w.mov(R3, 0);
            w.mov(R4, KEPT);
            w.change_frame(Helper::L4CsumReplace);
            w.jump(done);
        });
    }
    w.mov(R1, KEPT);
    for at in CHECKSUM_PLACES {
        w.unless(R2, Unequal, at, |w| checksum::updated(w, TRANSPORT.at(at), R1));
    }
    w.if_protocol(protocol::UDP, |w| w.unless(R1, Unequal, 0, |w| w.mov(R1, 0xffff)));
    checksum::store_transport_checksum(w, is_of_pseudo_header);
    w.place(done);
}

/// Leaves the new Ethernet addresses in `WORK`, and after them the type that follows all tags.
fn blend_ethernet(w: &mut Writer) {
    w.blend(WORK, KEY, record!(ethernet.keep), Some(record!(ethernet.set)), 16);
}

/// At tc, for a frame that has just lost or got outer headers, or for any other.
pub fn link_header(w: &mut Writer) {
    let done = w.label();
    w.if_flagged(flags::DECAPSULATES | flags::ENCAPSULATES, |w| {
        blend_ethernet(w);
        w.load(Word, R2, record!(header_len));
        w.write(WORK, ETH_HEADER, true);
        w.jump(done);
    });
    addresses(w);
    w.place(done);
}

pub fn addresses(w: &mut Writer) {
    w.if_flagged(flags::SETS_ETHERNET, |w| {
        blend_ethernet(w);
        w.mov(R2, 0);
        w.write(WORK, ETH_TYPE_AT, true);
    });
}

/// At tc, where the kernel moves the tags.
pub fn pop_tags(w: &mut Writer) {
    for earlier in 0..2_usize {
        w.load(Word, R1, record!(pops));
        w.unless(R1, AtMost, earlier, |w| w.change_frame(Helper::SkbVlanPop));
    }
}

pub fn push_tags(w: &mut Writer) {
    for earlier in 0..2 {
        w.load(Word, R1, record!(pushes));
        w.unless(R1, AtMost, earlier, |w| {
            let tag = record!(tags).at(earlier * VLAN_HEADER);
            w.load(Half, R2, tag);
            w.load_big_endian(Half, R3, tag.at(2));
            w.change_frame(Helper::SkbVlanPush);
        });
    }
}

pub fn mark(w: &mut Writer) {
    w.load(Word, R1, skb::MARK);
    w.store(Word, WORK, R1);
    w.blend(WORK, WORK, record!(mark.keep), Some(record!(mark.set)), 4);
    w.store(Word, skb::MARK, R0);
}

/// In XDP: moves the start of the frame, and writes the addresses and the new tags there.
pub fn link_header_in_place(w: &mut Writer) {
    let (changed, done) = (w.label(), w.label());
    w.if_flagged(flags::SETS_ETHERNET, |w| w.jump(changed));
    w.load(Double, R1, record!(pops));
    w.jump_if(R1, Equal, 0, done);
    w.place(changed);
    w.load(Word, R2, record!(pops));
    w.load(Word, R1, record!(pushes));
    w.sub(R2, R1);
    w.mul(R2, VLAN_HEADER);
    w.change_frame(Helper::XdpAdjustHead);
    blend_ethernet(w);
    for pushes in 0..=2 {
        w.load(Word, R1, record!(pushes));
        w.unless(R1, Unequal, pushes, |w| {
            for (place, tag) in (0..pushes).rev().enumerate() {
                w.copy(
                    WORK.at(ETH_TYPE_AT + place * VLAN_HEADER),
                    record!(tags).at(tag * VLAN_HEADER),
                    VLAN_HEADER,
                );
            }
            w.mov(R2, 0);
            w.write(WORK, ETH_TYPE_AT + pushes * VLAN_HEADER, true);
        });
    }
    w.place(done);
}
