//! VXLAN, Geneve and GRE over IPv4, at tc. Its twin is the `tunnel` crate.

use std::mem::offset_of;

use ebpf::Condition::*;
use ebpf::Register::*;
use ebpf::Size::*;
use ebpf::{Helper, Place};
use flow::slot;
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, eth_type, protocol};
use tunnel::GRE;

use super::writer::stack::*;
use super::writer::{KEPT, PORT, Writer, field, record};
use super::{checksum, parse};
use crate::key;
use crate::records::{HEADER_PADDING, HEADER_ROOM, PortRecord, flags};

const UDP_HEADER: usize = 8;
const GRE_HAS_KEY: u8 = 0x20;
pub const ADJUST_AFTER_LINK_HEADER: i32 = 1;

/// Turns the key of a sound tunnel packet into that of the frame inside, with the outer key and the
/// tunnel's header behind it. Any other packet is a miss.
pub fn look_inside(w: &mut Writer) {
    w.load(Half, R1, field(slot::ETH_TYPE));
    w.miss_if(R1, Unequal, eth_type::IPV4.to_be());
    w.load(Byte, R1, field(slot::NW_FRAG));
    w.miss_if(R1, Unequal, 0);
    w.load(Double, R1, TRANSPORT_LEN);
    w.add(R1, ETH_HEADER + IPV4_LEN);
    w.load(Double, R2, FRAME_LEN);
    w.miss_if(R1, Unequal, R2);
    checksum::check_ipv4_header(w);
    read_header(w);
    w.store(Double, NETWORK_AT, KEPT);
    w.if_protocol(protocol::UDP, |w| {
        let sound = w.label();
        w.load_big_endian(Half, R1, TRANSPORT.at(4));
        w.load(Double, R2, TRANSPORT_LEN);
        w.miss_if(R1, Unequal, R2);
        checksum::jump_if_sound(w, sound);
        w.store(Double, IS_SUSPECT, 1);
        w.place(sound);
    });

    w.copy(KEY.at(key::OUTER.start), KEY, key::OUTER.len());
    w.zero(KEY, key::IFINDEX);
    w.zero(KEY.at(key::VLAN[0]), key::PLAIN_LEN - key::VLAN[0]);
    w.load(Double, KEPT, NETWORK_AT);
    parse::parse(w, false);
    // Several datagrams can come as one frame, of which the first inner packet then fills only a part.
    w.if_segmented(checksum::miss_if_padded);
    // An outer checksum is computed as if an unfinished inner one were finished.
    w.load(Double, R1, IS_SUSPECT);
    w.unless(R1, Equal, 0, |w| {
        let explained = w.label();
        checksum::jump_if_partial(w, explained);
        w.code.jump(w.miss);
        w.place(explained);
    });
}

/// Copies the tunnel's header to the key, and leaves in `KEPT` where it ends.
fn read_header(w: &mut Writer) {
    let (measured, header) = (w.label(), KEY.at(key::TUNNEL_HEADER.start));
    let read_first_byte = |w: &mut Writer| {
        w.mov(R2, KEPT);
        w.read(header, 1);
        w.load(Byte, R4, header);
    };
    w.mov(KEPT, ETH_HEADER + IPV4_LEN);
    w.if_protocol(GRE, |w| {
        read_first_byte(w);
        w.and(R4, GRE_HAS_KEY);
        w.shift_right(R4, 3);
        w.add(R4, 4);
        w.jump(measured);
    });
    w.load(Byte, R1, field(slot::NW_PROTO));
    w.miss_if(R1, Unequal, protocol::UDP);
    w.add(KEPT, UDP_HEADER);
    w.load_big_endian(Half, R1, field(slot::TP_DST));
    w.load(Half, R2, Place(PORT, 0).at(offset_of!(PortRecord, vxlan_port)));
    w.mov(R4, 8);
    w.jump_if(R1, Equal, R2, measured);
    w.load(Half, R2, Place(PORT, 0).at(offset_of!(PortRecord, geneve_port)));
    w.miss_if(R1, Unequal, R2);
    read_first_byte(w);
    w.shift_left(R4, 2);
    w.add(R4, 8);
    w.place(measured);
    w.miss_if(R4, Above, key::TUNNEL_HEADER.len());
    w.mov(R2, KEPT);
    w.add(KEPT, R4);
    w.read(header, R4);
}

/// A miss once the host's policies are no longer those that let the flow bypass its stack.
pub fn miss_if_policy_changed(w: &mut Writer) {
    w.mov(R1, 0);
    w.look_up_number(w.maps.policy_counter);
    w.load(Double, R1, Place(R0, 0));
    w.load(Double, R2, record!(policy_mask));
    w.and(R1, R2);
    w.load(Double, R2, record!(policy_count));
    w.miss_if(R1, Unequal, R2);
}

/// A miss if the outer IP header could not state its length. Leaves in `KEPT` that of the outer headers.
pub fn miss_if_too_long(w: &mut Writer) {
    w.load(Word, KEPT, record!(header_len));
    w.load(Double, R1, FRAME_LEN);
    w.add(R1, KEPT);
    w.miss_if(R1, Above, usize::from(u16::MAX) + ETH_HEADER);
}

/// Takes the outer headers away, or makes room for them. This is the first change to the frame, and
/// the only one that the kernel may refuse, so a failure is still a miss.
pub fn adjust_room(w: &mut Writer) {
    let adjusted = w.label();
    let attempt = |w: &mut Writer, index: usize| {
        w.mov(R2, KEPT);
        w.mov(R3, ADJUST_AFTER_LINK_HEADER);
        w.load(Double, R4, record!(room_flags).at(8 * index));
        w.call_on_frame(Helper::SkbAdjustRoom);
        w.jump_if(R0, Equal, 0, adjusted);
    };
    w.if_flagged(flags::ENCAPSULATES | flags::DECAPSULATES, |w| {
        miss_if_too_long(w);
        w.add(KEPT, ETH_HEADER);
        w.load(Double, R1, NETWORK_AT);
        w.sub(KEPT, R1);
        attempt(w, 0);
        // An older kernel leaves the frame described as a tunnel's, which would mislead a NIC that
        // segments it.
        w.if_flagged(flags::TO_NIC, |w| w.if_segmented(|w| w.code.jump(w.miss)));
        attempt(w, 1);
        w.code.jump(w.miss);
        w.place(adjusted);
        w.increase(NETWORK_AT, KEPT);
        w.increase(TRANSPORT_AT, KEPT);
    });
}

/// Writes the outer headers into the room that was made. The inner headers have had their edits, and `hash`
/// does what [`flow_hash`] does with them. A UDP checksum is left with the sum of its pseudo-header.
pub fn write_outer_headers(w: &mut Writer, hash: fn(&mut Writer)) {
    const IP: Place = WORK.at(HEADER_PADDING + ETH_HEADER);
    const UDP: Place = IP.at(IPV4_LEN);
    w.copy(WORK, record!(header), HEADER_ROOM);
    w.load(Double, R3, FRAME_LEN);
    w.load(Word, R4, record!(header_len));
    w.add(R3, R4);
    w.sub(R3, ETH_HEADER);
    w.mov(R1, R3);
    w.big_endian(Half, R1);
    w.store(Half, IP.at(2), R1);
    w.mov(R1, 0);
    checksum::add_words(w, R1, IP, IPV4_LEN);
    checksum::fold(w, R1);
    w.xor(R1, 0xffff);
    w.store(Half, IP.at(10), R1);

    w.load(Word, R5, record!(source_ports).at(4));
    w.unless(R5, Equal, 0, |w| {
        w.sub(R3, IPV4_LEN);
        w.big_endian(Half, R3);
        w.store(Half, UDP.at(4), R3);
        w.if_flagged(flags::OUTER_CHECKSUM, |w| {
            w.add(R3, u16::from(protocol::UDP).to_be());
            checksum::add_words(w, R3, IP.at(12), 8);
            checksum::fold(w, R3);
            w.store(Half, UDP.at(6), R3);
        });
        hash(w);
        w.mul(R1, R5);
        w.shift_right(R1, 32);
        w.load(Word, R2, record!(source_ports));
        w.add(R1, R2);
        w.big_endian(Half, R1);
        w.store(Half, UDP, R1);
    });
    w.code.jump_if(R4, Above, HEADER_ROOM - HEADER_PADDING, w.lost);
    w.code.jump_if(R4, Below, 1, w.lost);
    w.mov(R2, 0);
    w.write(WORK.at(HEADER_PADDING), R4, true);
}

/// Leaves in `R1` the hash by which the threads choose the source port. Destroys `R0` and `R2`.
pub fn flow_hash(w: &mut Writer) {
    let absorb = |w: &mut Writer, from: Place, len: usize| {
        for at in (0..len).step_by(4) {
            w.mov(R0, R1);
            w.shift_left(R1, tunnel::HASH_ROTATION);
            w.shift_right(R0, u64::BITS - tunnel::HASH_ROTATION);
            w.or(R1, R0);
            w.load(Word, R0, from.at(at));
            w.xor(R1, R0);
            w.mul(R1, R2);
        }
    };
    w.constant(R2, tunnel::HASH_FACTOR);
    w.load(Byte, R1, field(slot::NW_PROTO));
    w.if_eth_type(eth_type::IPV4, |w| absorb(w, NETWORK.at(12), 8));
    w.if_eth_type(eth_type::IPV6, |w| absorb(w, NETWORK.at(8), 32));
    for kind in [protocol::TCP, protocol::UDP, protocol::SCTP] {
        w.if_protocol(kind, |w| absorb(w, TRANSPORT, 4));
    }
    w.shift_right(R1, 32);
}
