//! Checks and finishes checksums. Sums are in the machine's byte order (RFC 1071).

use ebpf::Condition::*;
use ebpf::Register::{self, *};
use ebpf::Size::*;
use ebpf::{Helper, Label, Place};
use flow::slot;
use packet::layers::IPV4_LEN;
use packet::layout::protocol;

use super::writer::stack::*;
use super::writer::{Hook, KEPT, Writer, field};
use crate::key;

/// The longest transport packet that the program sums. It has no loops, since the verifier takes
/// those only from a process with `CAP_PERFMON`.
pub const MAX_SUMMED: usize = 20 * WORK_LEN;

/// Adds the 32-bit words of `len` bytes to `sum`. Destroys `R0`.
pub fn add_words(w: &mut Writer, sum: Register, from: Place, len: usize) {
    for at in (0..len).step_by(4) {
        w.load(Word, R0, from.at(at));
        w.add(sum, R0);
    }
}

/// Folds a sum of up to 40 bits into 16. Destroys `R0`.
pub fn fold(w: &mut Writer, sum: Register) {
    for _ in 0..3 {
        w.mov(R0, sum);
        w.shift_right(R0, 16);
        w.and(sum, 0xffff);
        w.add(sum, R0);
    }
}

/// Leaves in `to` what it adds to a sum to replace the bytes at `old` by those at `new` (RFC 1624).
pub fn difference(w: &mut Writer, to: Register, old: Place, new: Place, len: usize) {
    w.mov(to, 0);
    add_words(w, to, old, len);
    fold(w, to);
    w.xor(to, 0xffff);
    add_words(w, to, new, len);
    fold(w, to);
}

/// Leaves in `difference` the checksum at `place` with that added. Destroys `R0`.
pub fn updated(w: &mut Writer, place: Place, difference: Register) {
    w.load(Half, R0, place);
    w.xor(R0, 0xffff);
    w.add(difference, R0);
    fold(w, difference);
    w.xor(difference, 0xffff);
}

/// A damaged IPv4 header is a miss, and so is one with options.
pub fn check_ipv4_header(w: &mut Writer) {
    w.load(Byte, R1, NETWORK);
    w.miss_if(R1, Unequal, 0x45);
    w.mov(R1, 0);
    add_words(w, R1, NETWORK, IPV4_LEN);
    fold(w, R1);
    w.miss_if(R1, Unequal, 0xffff);
}

/// Leaves in `R1` the sum of the pseudo-header. The key has zeros for the other family's addresses.
fn pseudo_header(w: &mut Writer) {
    w.load(Byte, R1, field(slot::NW_PROTO));
    w.load(Double, R0, TRANSPORT_LEN);
    w.add(R1, R0);
    w.big_endian(Word, R1);
    add_words(w, R1, field(slot::NW_SRC), 8);
    add_words(w, R1, KEY.at(key::IPV6_SRC), 32);
    fold(w, R1);
}

/// Jumps to `partial` if the TCP or UDP checksum holds just the pseudo-header's sum, as it does when the
/// sender has left it to the device. No hook shows that otherwise. A fragment's is always whole.
/// Leaves that sum in `R1`.
pub fn jump_if_partial(w: &mut Writer, partial: Label) {
    pseudo_header(w);
    w.load(Byte, R2, field(slot::NW_FRAG));
    w.unless(R2, Unequal, 0, |w| {
        for (kind, at) in [(protocol::TCP, 16), (protocol::UDP, 6)] {
            w.if_protocol(kind, |w| {
                w.load(Half, R2, TRANSPORT.at(at));
                w.jump_if(R1, Equal, R2, partial);
            });
        }
    });
}

/// Adds the transport header and its payload to the sum in `R1`, and folds it.
fn add_transport(w: &mut Writer) {
    add_bytes(w, |w| w.load(Double, R2, TRANSPORT_AT), TRANSPORT_LEN);
}

/// The same for `len` bytes from the offset that `start` leaves in `R2`.
pub fn add_bytes(w: &mut Writer, start: fn(&mut Writer), len: Place) {
    let (rest, done) = (w.label(), w.label());
    let add_piece = |w: &mut Writer| {
        start(w);
        w.add(R2, KEPT);
        w.read(WORK, R4);
        w.mov(R1, 0);
        w.mov(R2, 0);
        w.address(R3, WORK);
        w.mov(R4, WORK_LEN);
        w.mov(R5, 0);
        w.call(Helper::CsumDiff);
        w.mov32(R1, R0);
        w.increase(SUM, R1);
    };
    w.store(Double, SUM, R1);
    w.load(Double, R1, len);
    w.miss_if(R1, AtLeast, MAX_SUMMED);
    w.mov(KEPT, 0);
    for end in (WORK_LEN..MAX_SUMMED).step_by(WORK_LEN) {
        w.load(Double, R1, len);
        w.jump_if(R1, Below, end, rest);
        w.mov(R4, WORK_LEN);
        add_piece(w);
        w.add(KEPT, WORK_LEN);
    }
    w.place(rest);
    w.zero(WORK, WORK_LEN);
    w.load(Double, R4, len);
    w.sub(R4, KEPT);
    w.jump_if(R4, Above, WORK_LEN, done);
    w.jump_if(R4, Below, 1, done);
    add_piece(w);
    w.place(done);
    w.load(Double, R1, SUM);
    fold(w, R1);
}

/// Jumps to `sound` unless the TCP or UDP checksum is known to be wrong. It is summed only if neither
/// the sender nor the NIC vouches for it.
pub fn jump_if_sound(w: &mut Writer, sound: Label) {
    const QUERY: i32 = 0;
    w.if_protocol(protocol::UDP, |w| {
        w.load(Half, R1, TRANSPORT.at(6));
        w.jump_if(R1, Equal, 0, sound);
    });
    if w.is_tc() {
        w.if_segmented(|w| w.jump(sound));
        w.mov(R2, QUERY);
        w.call_on_frame(Helper::CsumLevel);
        w.unless(R0, SignedBelow, 0, |w| w.jump(sound));
    }
    if w.hook == (Hook::Xdp { is_virtual: false }) {
        pseudo_header(w);
    } else {
        jump_if_partial(w, sound);
    }
    add_transport(w);
    w.jump_if(R1, Equal, 0xffff, sound);
}

/// Finishes a checksum that was left to the device, since XDP would pass it on as if it were whole.
pub fn finish_partial(w: &mut Writer) {
    let (partial, done) = (w.label(), w.label());
    // That is left as zero, and only the threads can compute it.
    w.if_protocol(protocol::SCTP, |w| w.code.jump(w.miss));
    w.load(Double, R1, CHECKSUM_AT);
    w.jump_if(R1, Equal, 0, done);
    jump_if_partial(w, partial);
    w.jump(done);
    w.place(partial);
    // The threads look at any padding to tell.
    miss_if_padded(w);
    w.mov(R1, 0);
    add_transport(w);
    w.xor(R1, 0xffff);
    w.unless(R1, Unequal, 0, |w| w.mov(R1, 0xffff));
    store_transport_checksum(w, false);
    w.place(done);
}

/// A miss if the checksum was left to a device, and the frame has since lost its mark of that. The
/// threads finish such a one when they take it out of a tunnel.
pub fn miss_if_abandoned(w: &mut Writer) {
    let (partial, done) = (w.label(), w.label());
    w.if_segmented(|w| w.jump(done));
    w.if_protocol(protocol::SCTP, |w| {
        w.load(Word, R1, TRANSPORT.at(8));
        w.miss_if(R1, Equal, 0);
    });
    jump_if_partial(w, partial);
    w.jump(done);
    w.place(partial);
    w.load(Double, KEPT, TRANSPORT_AT);
    w.load(Double, R1, CHECKSUM_AT);
    w.add(KEPT, R1);
    jump_if_left_to_device(w, done);
    w.code.jump(w.miss);
    w.place(done);
}

/// Jumps to `marked` if the kernel has marked some checksum of the frame as partial.
///
/// It shows that only by sparing any checksum a change. So this tries one on the two bytes at the offset
/// in `KEPT`, and then undoes it.
pub fn jump_if_left_to_device(w: &mut Writer, marked: Label) {
    w.mov(R2, KEPT);
    w.read(SUM, 2);
    w.mov(R2, KEPT);
    w.mov(R3, 0);
    w.mov(R4, 1);
    w.mov(R5, 0);
    w.change_frame(Helper::L4CsumReplace);
    w.mov(R2, KEPT);
    w.read(WORK, 2);
    w.load(Half, R1, WORK);
    w.load(Half, R2, SUM);
    w.jump_if(R1, Equal, R2, marked);
    w.mov(R2, KEPT);
    w.write(SUM, 2, false);
}

/// A miss unless the IP packet ends where the frame does.
pub fn miss_if_padded(w: &mut Writer) {
    w.load(Double, R1, TRANSPORT_AT);
    w.load(Double, R2, TRANSPORT_LEN);
    w.add(R1, R2);
    w.load(Double, R2, FRAME_LEN);
    w.miss_if(R1, Unequal, R2);
}

/// Writes `R1` to the frame, and to the copy of its transport header.
pub fn store_transport_checksum(w: &mut Writer, changes_sum: bool) {
    w.store(Half, WORK, R1);
    w.load(Double, R3, CHECKSUM_AT);
    for at in CHECKSUM_PLACES {
        w.unless(R3, Unequal, at, |w| w.store(Half, TRANSPORT.at(at), R1));
    }
    w.load(Double, R2, TRANSPORT_AT);
    w.add(R2, R3);
    w.write(WORK, 2, changes_sum);
}

/// Those of ICMP, UDP and TCP.
pub const CHECKSUM_PLACES: [usize; 3] = [2, 6, 16];
