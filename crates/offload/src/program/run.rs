//! Finds a frame's flow, and runs it.

use std::mem::offset_of;

use ebpf::Condition::*;
use ebpf::Register::*;
use ebpf::Size::*;
use ebpf::{Helper, Label, Place};
use packet::layout::{VLAN_HEADER, eth_type, protocol};

use super::writer::stack::*;
use super::writer::{FLOW, Hook, KEPT, PORT, SLOT, Writer, record, skb};
use super::{checksum, edit, outer_checksum, parse, tunnel};
use crate::key;
use crate::records::{MASKS_PER_PORT, PortRecord, flags, stage, word};

/// So many of a flow's drops in each jiffy go to the threads, which show them in `drops/show`.
const DROPS_SHOWN: u8 = 8;

const fn slot_word(index: usize) -> Place {
    Place(SLOT, 0).at(8 * index)
}

/// Ends in a verdict, or jumps to `miss`. The key has its device, and `FRAME_LEN` is set.
pub fn find_and_run(w: &mut Writer) {
    let found = w.label();
    w.load(Word, R1, KEY.at(key::IFINDEX));
    w.look_up_number(&w.maps.ports);
    w.mov(PORT, R0);
    w.mov(KEPT, 0);
    parse::parse(w, true);
    look_up(w, false, found);
    if w.is_tc() {
        w.load(Half, R1, first_mask(true));
        w.miss_if(R1, Equal, 0);
        tunnel::look_inside(w);
        look_up(w, true, found);
    }
    w.code.jump(w.miss);

    w.place(found);
    w.mov(FLOW, R0);
    admit(w);
    w.if_flagged(flags::DROPS, drop_frame);
    if w.is_tc() {
        forward_skb(w)
    } else {
        forward_in_place(w)
    }

    w.code.place(w.lost);
    w.mov(R1, 1);
    w.atomic_add(slot_word(word::LOST), R1);
    count(w);
    w.code.exit_with(drop_verdict(w));
}

fn drop_verdict(w: &Writer) -> i32 {
    const XDP_DROP: i32 = 1;
    if w.is_tc() { super::TC_ACT_SHOT } else { XDP_DROP }
}

fn first_mask(is_tunnelled: bool) -> Place {
    Place(PORT, 0)
        .at(offset_of!(PortRecord, masks) + usize::from(is_tunnelled) * 2 * MASKS_PER_PORT)
}

/// Tries the port's masks in turn, and jumps to `found` with the flow in `R0`.
fn look_up(w: &mut Writer, is_tunnelled: bool, found: Label) {
    let (maps, end) = (w.maps, w.label());
    for index in 0..MASKS_PER_PORT {
        w.load(Half, R1, first_mask(is_tunnelled).at(2 * index));
        w.jump_if(R1, Equal, 0, end);
        w.look_up_number(&maps.masks);
        w.mov(R2, R0);
        w.blend(
            WORK,
            KEY,
            Place(R2, 0),
            None,
            if is_tunnelled { key::LEN } else { key::PLAIN_LEN },
        );
        if is_tunnelled {
            w.map(R1, &maps.tunnel_flows)
        } else {
            w.map(R1, &maps.plain_flows)
        }
        w.address(R2, WORK);
        w.call(Helper::MapLookupElem);
        w.jump_if(R0, Unequal, 0, found);
    }
    w.place(end);
}

/// A miss unless the flow is open, and the threads would do with this frame just what the flow says.
fn admit(w: &mut Writer) {
    w.load(Word, R1, record!(slot));
    w.look_up_number(&w.maps.slots);
    w.mov(SLOT, R0);
    w.load(Double, R1, slot_word(word::STATE));
    w.and(R1, stage::BITS as u8);
    w.miss_if(R1, Unequal, stage::OPEN as u8);
    w.load(Double, R1, PAYLOAD_LEN);
    w.load(Word, R2, record!(max_payload));
    w.miss_if(R1, Above, R2);
    if w.is_tc() {
        w.if_flagged(flags::ENCAPSULATES | flags::DECAPSULATES, tunnel::miss_if_policy_changed);
        w.if_flagged(flags::DECAPSULATES, checksum::miss_if_abandoned);
    }
    w.if_flagged(flags::TRACKED, |w| {
        let sound = w.label();
        w.if_eth_type(eth_type::IPV4, checksum::check_ipv4_header);
        w.if_protocol(protocol::UDP, |w| {
            w.load_big_endian(Half, R1, TRANSPORT.at(4));
            w.load(Double, R2, TRANSPORT_LEN);
            w.miss_if(R1, Unequal, R2);
        });
        checksum::jump_if_sound(w, sound);
        w.code.jump(w.miss);
        w.place(sound);
    });
}

/// Counts the frame as it came, and tells its connection how far it has got.
pub fn count(w: &mut Writer) {
    w.load(Double, R1, FRAME_LEN);
    if w.is_tc() {
        w.load(Word, R2, KEY.at(key::VLAN[0]));
        w.load(Word, R3, KEY.at(key::OUTER.start + key::VLAN[0]));
        w.or(R2, R3);
        w.unless(R2, Equal, 0, |w| w.add(R1, VLAN_HEADER));
    }
    w.atomic_add(slot_word(word::BYTES), R1);
    w.mov(R1, 1);
    w.atomic_add(slot_word(word::PACKETS), R1);
    w.if_flagged(flags::TRACKED, |w| {
        w.if_protocol(protocol::TCP, |w| {
            w.load_big_endian(Word, R1, TRANSPORT.at(4));
            w.load(Double, R2, TRANSPORT_LEN);
            w.add(R1, R2);
            parse::tcp_header_len(w, R2);
            w.sub(R1, R2);
            w.shift_left(R1, 32);
            w.load_big_endian(Word, R2, TRANSPORT.at(8));
            w.or(R1, R2);
            w.store(Double, slot_word(word::SEGMENT), R1);
        });
    });
}

fn drop_frame(w: &mut Writer) {
    w.call(Helper::Jiffies64);
    w.shift_left(R0, 4);
    w.load(Double, R1, slot_word(word::DROP_QUOTA));
    w.unless(R1, AtLeast, R0, |w| w.mov(R1, R0));
    w.add(R0, DROPS_SHOWN);
    w.unless(R1, AtLeast, R0, |w| {
        w.add(R1, 1);
        w.store(Double, slot_word(word::DROP_QUOTA), R1);
        w.code.jump(w.miss);
    });
    count(w);
    w.code.exit_with(drop_verdict(w));
}

fn forward_skb(w: &mut Writer) {
    w.if_flagged(flags::OUTER_CHECKSUM, |w| {
        w.if_segmented(outer_checksum::send_to_stamp);
        outer_checksum::plan(w);
    });
    tunnel::adjust_room(w);
    edit::headers(w);
    w.if_flagged(flags::ENCAPSULATES, |w| tunnel::write_outer_headers(w, tunnel::flow_hash));
    edit::link_header(w);
    w.if_flagged(flags::OUTER_CHECKSUM, outer_checksum::finish);
    edit::pop_tags(w);
    edit::push_tags(w);
    edit::mark(w);
    count(w);
    send(w);
}

/// Sends a finished frame on, from tc.
pub fn send(w: &mut Writer) {
    w.mov(R1, 0);
    w.store(Word, skb::PRIORITY, R1);
    w.if_flagged(flags::TO_NEIGHBOUR, |w| {
        w.load(Word, R1, record!(ifindex));
        w.address(R2, record!(next_hop));
        w.mov(R3, size_of::<[u32; 5]>());
        w.mov(R4, 0);
        w.call(Helper::RedirectNeigh);
        w.exit();
    });
    redirect(w, record!(ifindex));
}

fn forward_in_place(w: &mut Writer) {
    if w.hook == (Hook::Xdp { is_virtual: true }) {
        checksum::finish_partial(w);
    }
    edit::headers(w);
    edit::link_header_in_place(w);
    count(w);
    redirect(w, record!(ifindex));
}

pub fn redirect(w: &mut Writer, ifindex: Place) {
    w.load(Word, R1, ifindex);
    w.mov(R2, 0);
    w.call(Helper::Redirect);
    w.exit();
}
