//! The UDP checksum of a tunnel's outer packets.
//!
//! The program computes that of a single packet itself. A frame that is yet to be segmented needs one for
//! each segment, and `bpf_skb_adjust_room` cannot ask the kernel for that. So such a frame goes through the
//! [stamp device](netdev::hook::stamp), and meets the program a second time with that device's headers on.

use ebpf::Condition::*;
use ebpf::Helper;
use ebpf::Register::*;
use ebpf::Size::*;
use flow::slot;
use netdev::hook::{segmenter, stamp};
use packet::layers::IPV4_LEN;
use packet::layout::{ETH_HEADER, protocol};

use super::writer::stack::*;
use super::writer::{FLOW, KEPT, Writer, field, record, skb};
use super::{checksum, edit, run, tunnel};
use crate::rewrite::room;

const UDP_AT: usize = ETH_HEADER + IPV4_LEN;
const UDP_CHECKSUM_AT: usize = UDP_AT + 6;

/// For a single packet, before it is changed: decides how much of the outer datagram must be summed.
///
/// An inner checksum that is left to the device will make its packet add up to the complement of what the
/// field holds now, so only the headers before it need summing. This is Linux's local checksum offload.
pub fn plan(w: &mut Writer) {
    let (is_marked, is_partial, planned) = (w.label(), w.label(), w.label());
    w.mov(KEPT, 0);
    checksum::jump_if_left_to_device(w, is_marked);
    w.load(Double, R1, FRAME_LEN);
    w.jump(planned);

    // The checksum that is left may be another: SCTP's, or one inside someone else's tunnel.
    w.place(is_marked);
    checksum::jump_if_partial(w, is_partial);
    w.code.jump(w.miss);
    w.place(is_partial);
    w.store(Double, IS_PARTIAL, 1);
    w.load(Double, R1, TRANSPORT_AT);

    w.place(planned);
    w.load(Word, R2, record!(header_len));
    w.add(R1, R2);
    w.sub(R1, UDP_AT);
    w.miss_if(R1, AtLeast, checksum::MAX_SUMMED);
    w.store(Double, OUTER_SUMMED_LEN, R1);
}

/// Once all headers are written. The checksum field has the sum of the pseudo-header.
pub fn finish(w: &mut Writer) {
    // The frame has been changed, and can no longer go to the threads.
    let miss = std::mem::replace(&mut w.miss, w.lost);
    w.mov(R1, 0);
    w.load(Double, R2, IS_PARTIAL);
    w.unless(R2, Equal, 0, |w| {
        w.load(Double, R2, TRANSPORT_AT);
        w.load(Double, R1, CHECKSUM_AT);
        w.add(R2, R1);
        w.read(WORK, 2);
        w.load(Half, R1, WORK);
        w.xor(R1, 0xffff);
    });
    checksum::add_bytes(w, |w| w.mov(R2, UDP_AT), OUTER_SUMMED_LEN);
    w.xor(R1, 0xffff);
    w.unless(R1, Unequal, 0, |w| w.mov(R1, 0xffff));
    w.store(Half, WORK, R1);
    w.mov(R2, UDP_CHECKSUM_AT);
    w.write(WORK, 2, true);
    w.miss = miss;
}

/// Does all that the flow does before it encapsulates, and sends the frame to the stamp device. Its
/// priority names the flow, and its hash gives the source port.
pub fn send_to_stamp(w: &mut Writer) {
    miss_unless_stamp_keeps_it_whole(w);
    edit::headers(w);
    edit::addresses(w);
    edit::pop_tags(w);
    edit::mark(w);
    run::count(w);
    tunnel::flow_hash(w);
    w.mov(R2, R1);
    w.call_on_frame(Helper::SetHash);
    w.load(Word, R1, record!(ticket));
    w.store(Word, skb::PRIORITY, R1);
    run::redirect(w, record!(stamp_device));
}

fn miss_unless_stamp_keeps_it_whole(w: &mut Writer) {
    const EINVAL: i32 = 22;
    tunnel::miss_if_too_long(w);
    if segmenter::is_needed_for_udp() {
        w.load(Byte, R1, field(slot::NW_PROTO));
        w.miss_if(R1, Unequal, protocol::TCP);
    }
    // A request for no room at all always fails. The error is another for a frame that is neither
    // TCP nor UDP, or that the kernel takes for a tunnel's already.
    w.mov(R2, 0);
    w.mov(R3, tunnel::ADJUST_AFTER_LINK_HEADER);
    w.load(Double, R4, record!(room_flags));
    w.call_on_frame(Helper::SkbAdjustRoom);
    w.add(R0, EINVAL);
    w.miss_if(R0, Unequal, 0);
}

/// Gives a frame that has come back from the stamp device the flow's own headers, and sends it on. Any other
/// IPv4 packet that was sent on the hook device is dropped.
pub fn receive_from_stamp(w: &mut Writer) {
    let dropped = w.label();
    let usual = [&mut w.miss, &mut w.lost].map(|label| std::mem::replace(label, dropped));
    w.load(Word, R1, skb::GSO_SIZE);
    w.miss_if(R1, Equal, 0);
    w.load(Word, R1, skb::PRIORITY);
    w.look_up_number(&w.maps.stamped_flows);
    w.mov(FLOW, R0);
    w.load(Word, R1, skb::LEN);
    w.sub(R1, stamp::HEADER_LEN);
    w.store(Double, FRAME_LEN, R1);

    // Geneve's options need more room. That leaves the kernel's note of where UDP starts behind, but also
    // makes it parse the headers again before a driver gets the frame.
    w.load(Word, R2, record!(header_len));
    w.sub(R2, stamp::HEADER_LEN);
    w.unless(R2, Equal, 0, |w| {
        w.mov(R3, tunnel::ADJUST_AFTER_LINK_HEADER);
        w.constant(R4, room::FIXED_GSO);
        w.change_frame(Helper::SkbAdjustRoom);
    });
    tunnel::write_outer_headers(w, |w| w.load(Word, R1, skb::HASH));
    edit::push_tags(w);
    run::send(w);

    w.place(dropped);
    w.exit_with(super::TC_ACT_SHOT);
    [w.miss, w.lost] = usual;
}
