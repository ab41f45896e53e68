//! Writes the eBPF programs: one for the hook device, and one for each `afxdp` port that has flows.
//!
//! Both extract a key, try the port's masks, and run the [record](crate::records::FlowRecord) that
//! they find. They are straight code without loops or calls of their own, and are the same for all
//! flows, so a new flow costs one map entry and no work of the verifier. Every check comes before
//! the first change to a frame, so that the threads get a miss as it came.

mod checksum;
mod edit;
mod outer_checksum;
mod parse;
mod run;
mod tunnel;
mod writer;

use std::io;
use std::mem::offset_of;

use ebpf::Condition::*;
use ebpf::Register::*;
use ebpf::Size::*;
use ebpf::{Helper, Kind, Place, Program, Register, SocketMap};
use netdev::hook::{RETURN_DEVICE_BIT, RETURN_MARK, TUNNEL_MARK, segmenter, upcall};
use packet::layers::ETH_TYPE_AT;
use packet::layout::{ETH_HEADER, VLAN_HEADER, eth_type, protocol};

pub use parse::{FOREIGN_TYPES, NEIGHBOUR_DISCOVERY};

use crate::key;
use crate::maps::Maps;
use writer::stack::{self, FRAME_LEN, KEY, WORK};
use writer::{CONTEXT, Hook, Writer, skb};

const TC_ACT_OK: i32 = 0;
const TC_ACT_SHOT: i32 = 2;
const TO_INGRESS: i32 = 1;

/// The verifier wants every byte of the stack written before any path can read it.
fn begin(hook: Hook, maps: &Maps) -> Writer<'_> {
    let mut w = Writer::new(hook, maps);
    w.mov(CONTEXT, R1);
    // Zeros that an older verifier knew of would have it follow several times as many paths, among them
    // mispredicted ones on which it then refuses a length. It knows nothing of a stored register.
    w.mov(R0, 0);
    for at in (0..stack::SIZE).step_by(8) {
        w.store(Double, Place(R10, -(stack::SIZE as i16)).at(at), R0);
    }
    w.store(Word, KEY.at(key::MASK_NUMBER), -1);
    w
}

pub fn load_for_hook(maps: &Maps) -> io::Result<Program> {
    let mut writer = begin(Hook::Tc, maps);
    let w = &mut writer;
    load_port_index(w, R1);
    w.unless(R1, Unequal, 0, |w| {
        w.load(Word, R1, skb::PROTOCOL);
        w.unless(R1, Unequal, eth_type::IPV4.to_be(), outer_checksum::receive_from_stamp);
        pass_on_long_frame(w);
    });
    w.store(Word, KEY.at(key::IFINDEX), R1);
    w.load(Word, R1, skb::LEN);
    w.store(Double, FRAME_LEN, R1);
    w.load(Word, R1, skb::MARK);
    w.big_endian(Word, R1);
    w.store(Word, KEY.at(key::MARK), R1);
    cover_link_header(w);
    run::find_and_run(w);
    w.code.place(w.miss);
    return_to_host(w);
    // A failure from here on has no flow to be counted on.
    w.lost = w.label();
    w.if_segmented(hand_to_segmenter);
    hand_to_socket(w);
    Program::load(Kind::Tc, "turnout_hook", writer.code)
}

pub fn load_for_xdp(maps: &Maps, sockets: &SocketMap, is_virtual: bool) -> io::Result<Program> {
    const INGRESS_IFINDEX: Place = Place(CONTEXT, 12);
    /// Drivers do not pad a redirected frame, and some NICs cannot send one of under 18 bytes. This
    /// allows for two tags that a flow pops.
    const SHORTEST: usize = 26;
    let mut writer = begin(Hook::Xdp { is_virtual }, maps);
    let w = &mut writer;
    w.load(Word, R1, INGRESS_IFINDEX);
    w.store(Word, KEY.at(key::IFINDEX), R1);
    w.call_on_frame(Helper::XdpGetBuffLen);
    w.miss_if(R0, ebpf::Condition::Below, SHORTEST);
    w.store(Double, FRAME_LEN, R0);
    run::find_and_run(w);
    w.code.place(w.miss);
    netdev::redirect_to_socket(w, CONTEXT, sockets);
    Program::load(Kind::Xdp, "turnout_xdp", writer.code)
}

/// The index of the device that the frame came in on, also if an ifb device has shaped it since.
fn load_port_index(w: &mut Writer, to: Register) {
    w.load(Word, to, skb::INGRESS_IFINDEX);
    w.and(to, RETURN_DEVICE_BIT - 1);
}

/// A frame that was sent on the hook device itself. The threads do that with one whose tags make it too
/// long for a packet socket or a veth. They name its device in the mark, and put its own mark in two more
/// tags. Popping those also leaves its outer tag beside it, where that does not count towards the MTU.
fn pass_on_long_frame(w: &mut Writer) {
    let refuse_unless_done = |w: &mut Writer, helper| {
        w.call_on_frame(helper);
        w.unless(R0, Equal, 0, |w| w.exit_with(TC_ACT_SHOT));
    };
    w.load(Word, R1, skb::PROTOCOL);
    w.unless(R1, Equal, eth_type::VLAN.to_be(), |w| w.exit_with(TC_ACT_SHOT));
    w.mov(R2, ETH_TYPE_AT);
    w.address(R3, WORK);
    w.mov(R4, 2 * VLAN_HEADER);
    refuse_unless_done(w, Helper::SkbLoadBytes);
    (0..2).for_each(|_| refuse_unless_done(w, Helper::SkbVlanPop));
    w.load_big_endian(Half, R2, WORK.at(2));
    w.shift_left(R2, 16);
    w.load_big_endian(Half, R3, WORK.at(VLAN_HEADER + 2));
    w.or(R2, R3);
    w.load(Word, R1, skb::MARK);
    w.store(Word, skb::MARK, R2);
    w.mov(R2, 0);
    w.call(Helper::Redirect);
    w.exit();
}

/// Some NICs give the sum of all that follows the Ethernet header. nftables has put that header back
/// without adding it to the sum, and the next device to receive the frame will take it away.
fn cover_link_header(w: &mut Writer) {
    w.mov(R2, 0);
    w.read(WORK, ETH_HEADER);
    w.mov(R2, 0);
    checksum::add_words(w, R2, WORK, ETH_HEADER.next_multiple_of(4));
    checksum::fold(w, R2);
    w.call_on_frame(Helper::CsumUpdate);
}

/// A tunnel packet that was on its way to the host's stack enters its device again, and goes on there.
fn return_to_host(w: &mut Writer) {
    w.load(Word, R1, skb::MARK);
    w.unless(R1, Unequal, TUNNEL_MARK, |w| {
        w.mov(R1, RETURN_MARK);
        w.store(Word, skb::MARK, R1);
        w.load(Word, R1, skb::INGRESS_IFINDEX);
        w.mov(R2, TO_INGRESS);
        w.call(Helper::Redirect);
        w.exit();
    });
}

/// Lets a frame that is yet to be segmented go on if a packet socket can take it; see [`segmenter`].
fn hand_to_segmenter(w: &mut Writer) {
    let (unfit, fit) = (w.label(), w.label());
    w.load(Word, R1, skb::LEN);
    w.jump_if(R1, Above, ETH_HEADER + usize::from(u16::MAX), unfit);
    for (kind, protocol_at) in [(eth_type::IPV4, 9), (eth_type::IPV6, 6)]
        .into_iter()
        .filter(|_| segmenter::is_needed_for_udp())
    {
        w.load(Word, R1, skb::PROTOCOL);
        w.unless(R1, Unequal, kind.to_be(), |w| {
            w.mov(R2, ETH_HEADER + protocol_at);
            w.address(R3, WORK);
            w.mov(R4, 1);
            w.change_frame(Helper::SkbLoadBytes);
            w.load(Byte, R1, WORK);
            w.jump_if(R1, Equal, protocol::UDP, unfit);
        });
    }
    w.jump(fit);
    w.place(unfit);
    for (is_index, key) in [(false, 0), (true, *segmenter::INDEX_KEY)] {
        for shift in [0, 16] {
            if is_index {
                load_port_index(w, R3)
            } else {
                w.load(Word, R3, skb::MARK)
            }
            w.constant(R2, key.into());
            w.xor(R3, R2);
            w.shift_right(R3, shift);
            w.and(R3, 0xffff);
            w.mov(R2, eth_type::VLAN.to_be());
            w.change_frame(Helper::SkbVlanPush);
        }
    }
    w.exit_with(TC_ACT_OK);
    w.place(fit);
}

/// See [`upcall`].
fn hand_to_socket(w: &mut Writer) {
    const LEN: usize = size_of::<upcall::Header>();
    let tag = WORK.at(offset_of!(upcall::Header, vlan_tag));
    w.zero(WORK, LEN);
    load_port_index(w, R1);
    w.store(Word, WORK.at(offset_of!(upcall::Header, ifindex)), R1);
    w.and(R1, upcall::TYPE_BITS);
    w.or(R1, upcall::FIRST_TYPE);
    w.big_endian(Half, R1);
    w.store(Half, WORK.at(offset_of!(upcall::Header, eth_type)), R1);
    w.load(Word, R1, skb::MARK);
    w.store(Word, WORK.at(offset_of!(upcall::Header, mark)), R1);
    w.load(Word, R1, skb::VLAN_PRESENT);
    w.unless(R1, Equal, 0, |w| {
        w.load(Word, R1, skb::VLAN_PROTO);
        w.store(Half, tag, R1);
        w.load(Word, R1, skb::VLAN_TCI);
        w.big_endian(Half, R1);
        w.store(Half, tag.at(2), R1);
    });
    w.mov(R2, 0);
    w.address(R3, WORK.at(LEN));
    w.mov(R4, ETH_TYPE_AT);
    w.change_frame(Helper::SkbLoadBytes);
    // Pushing tags is the one way to make room that takes frames of over 16 KiB. Each goes beside the
    // frame, and moves the one that was there in behind the addresses.
    let push_tag = |w: &mut Writer| {
        w.mov(R2, eth_type::VLAN.to_be());
        w.mov(R3, 0);
        w.change_frame(Helper::SkbVlanPush);
    };
    w.load(Word, R1, skb::VLAN_PRESENT);
    w.unless(R1, Unequal, 0, push_tag);
    (0..LEN / VLAN_HEADER).for_each(|_| push_tag(w));
    w.mov(R2, 0);
    w.write(WORK, LEN + ETH_TYPE_AT, true);
    w.load(Word, R1, skb::IFINDEX);
    w.mov(R2, TO_INGRESS);
    w.call(Helper::Redirect);
    w.exit();
    w.code.place(w.lost);
    w.exit_with(TC_ACT_SHOT);
}
