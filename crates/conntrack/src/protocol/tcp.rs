//! TCP connections. A segment must lie within what its receiver has offered to take, and must not
//! acknowledge far more or less than was sent.

use serde::{Deserialize, Serialize};

use super::{Arrival, Peer, Phase, Progress};
use crate::Timeout;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const PSH: u8 = 0x08;
pub(crate) const ACK: u8 = 0x10;
const URG: u8 = 0x20;
const HEADER: usize = 20;
/// How far a number may be off when segments went by unseen: an unscaled window and a segment.
const SLACK: u32 = 65_535 + 1500;
const MAX_SHIFT: u8 = 14;

/// What is known of a peer's window scale option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Scale(u8);

impl Scale {
    const ABSENT: Self = Self(0xfe);
    /// The handshake was not seen.
    const UNKNOWN: Self = Self(0xff);

    /// Windows are scaled only if both ends offered it.
    fn shift(self, other: Self) -> u8 {
        if self == Self::ABSENT || other == Self::ABSENT { 0 } else { self.0.min(MAX_SHIFT) }
    }
}

impl Default for Scale {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

/// A segment whose header is known to be whole.
pub(crate) struct Segment<'a> {
    pub sequence: u32,
    pub acknowledged: u32,
    pub flags: u8,
    window: u16,
    options: &'a [u8],
    pub payload: &'a [u8],
}

/// Whether `a` is `b` or comes before it.
#[inline(always)]
pub(crate) fn not_after(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() >= 0
}

#[inline(always)]
fn latest(a: u32, b: u32) -> u32 {
    if not_after(a, b) { b } else { a }
}

impl<'a> Segment<'a> {
    /// None if the flags contradict each other.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; HEADER] = bytes.first_chunk()?;
        let word = |index: usize| u32::from_be_bytes(header.as_chunks().0[index]);
        let (options, payload) = bytes.split_at_checked(usize::from(header[12] >> 4) * 4)?;
        let flags = header[13];
        let has = |any: u8| flags & any != 0;
        let is_odd =
            has(SYN) && has(RST | FIN) || !has(ACK) && (has(FIN | PSH | URG) || !has(SYN | RST));
        (!is_odd).then_some(Self {
            sequence: word(1),
            acknowledged: word(2),
            flags,
            window: word(3) as u16,
            options: options.get(HEADER..)?,
            payload,
        })
    }

    #[inline(always)]
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// How many sequence numbers it takes up.
    #[inline(always)]
    fn len(&self) -> u32 {
        self.payload.len() as u32 + u32::from(self.has(SYN | FIN))
    }

    fn scale(&self) -> Scale {
        let mut rest = self.options;
        loop {
            rest = match *rest {
                _ if !self.has(SYN) => return Scale::UNKNOWN,
                [3, 3, shift, ..] => return Scale(shift.min(MAX_SHIFT)),
                [1, ..] => &rest[1..],
                [2..=255, len @ 2..=255, ..] if usize::from(len) <= rest.len() => {
                    &rest[len.into()..]
                }
                _ => return Scale::ABSENT,
            }
        }
    }
}

impl Peer {
    /// What its first segment tells.
    fn first_heard(segment: &Segment, allowance: u32) -> Self {
        Self {
            phase: Phase::Opening,
            scale: segment.scale(),
            window: segment.window.max(1),
            sent: segment.sequence,
            allowed: segment.sequence.wrapping_add(segment.len()).wrapping_add(allowance.max(1)),
        }
    }

    #[inline(always)]
    fn largest_window(&self, other: &Self) -> u32 {
        u32::from(self.window) << self.scale.shift(other.scale)
    }
}

/// A connection can be picked up at any segment but a SYN-ACK.
pub(super) fn open(bytes: &[u8]) -> Option<[Peer; 2]> {
    let segment =
        Segment::parse(bytes).filter(|segment| !(segment.has(SYN) && segment.has(ACK)))?;
    Some([Peer::first_heard(&segment, 0), Peer { window: 1, ..Peer::default() }])
}

#[inline]
pub(super) fn advance(sender: &mut Peer, receiver: &mut Peer, arrival: &Arrival) -> Progress {
    let Some(mut segment) = Segment::parse(arrival.segment) else { return Progress::Invalid };
    segment.acknowledged = segment.acknowledged.wrapping_sub(arrival.ack_shift);
    if segment.has(SYN) && !segment.has(ACK) {
        if sender.phase.min(receiver.phase) >= Phase::Closed {
            return Progress::Reopens;
        }
        if receiver.phase > Phase::Opening {
            // The receiver will challenge it, and a sender that has restarted then resets.
            return Progress::Knock;
        }
        // A repeated SYN may start from a new number, until the other end has answered.
        if sender.phase.min(receiver.phase) == Phase::Silent {
            *sender = Peer::first_heard(&segment, 0);
        }
        return Progress::New(Timeout::TcpSynSent);
    }
    // The state changes only if the segment is accepted.
    let mut heard = *sender;
    if sender.phase == Phase::Silent {
        heard = Peer::first_heard(&segment, receiver.window.into());
        heard.allowed = heard.allowed.wrapping_add(receiver.largest_window(&heard));
    }
    let fit = match fit(&heard, receiver, &segment, sender.phase == Phase::Silent) {
        _ if arrival.liberal => Fit::Exact,
        fit => fit,
    };
    if fit == Fit::No {
        return Progress::Invalid;
    }
    *sender = heard;
    record(sender, receiver, &segment);
    if fit == Fit::Loose {
        return Progress::Tolerated;
    }
    if segment.has(ACK) {
        receiver.phase = match receiver.phase {
            Phase::Opening => Phase::Established,
            Phase::Closing => Phase::Closed,
            phase => phase,
        };
    }
    Progress::Established(timeout(sender.phase, receiver.phase))
}

#[derive(PartialEq)]
enum Fit {
    Exact,
    /// Near enough for a connection that is not fully open, where ends retry and resynchronise.
    Loose,
    No,
}

#[inline(always)]
fn fit(sender: &Peer, receiver: &Peer, segment: &Segment, is_first: bool) -> Fit {
    // A bare acknowledgement may carry any old sequence number.
    let start = if segment.len() == 0 { sender.sent } else { segment.sequence };
    let end = start.wrapping_add(segment.len());
    let within = |behind: u32, ahead: u32| {
        not_after(sender.sent.wrapping_sub(behind), start)
            && not_after(end, sender.allowed.wrapping_add(ahead))
    };
    let acknowledgement_fits = acknowledgement(segment).is_none_or(|number| {
        let lag = SLACK << sender.scale.shift(receiver.scale);
        // After a pick-up, the first answer may acknowledge much that was never seen.
        (is_first && !segment.has(SYN))
            || not_after(number, receiver.sent.wrapping_add(SLACK))
                && not_after(receiver.sent.wrapping_sub(lag), number)
    });
    let reset_fits =
        !segment.has(RST) || segment.sequence.wrapping_sub(sender.sent).wrapping_add(1) <= 2;
    let is_unsettled =
        receiver.phase == Phase::Silent || sender.phase.max(receiver.phase) >= Phase::Closed;
    if within(receiver.largest_window(sender), 0) && acknowledgement_fits && reset_fits {
        Fit::Exact
    } else if is_unsettled && within(SLACK, SLACK) {
        Fit::Loose
    } else {
        Fit::No
    }
}

/// Some stacks set the flag on a reset and leave the number zero.
#[inline(always)]
fn acknowledgement(segment: &Segment) -> Option<u32> {
    Some(segment.acknowledged)
        .filter(|number| segment.has(ACK) && !(segment.has(RST) && *number == 0))
}

#[inline(always)]
fn record(sender: &mut Peer, receiver: &mut Peer, segment: &Segment) {
    sender.window = sender.window.max(segment.window);
    if segment.len() > 0 {
        sender.sent = latest(sender.sent, segment.sequence.wrapping_add(segment.len()));
    }
    let shift = if segment.has(SYN) { 0 } else { sender.scale.shift(receiver.scale) };
    let offered = (u32::from(segment.window) << shift).max(1);
    let edge = acknowledgement(segment).unwrap_or(receiver.sent).wrapping_add(offered);
    receiver.allowed = latest(receiver.allowed, edge);
    if segment.has(FIN) {
        sender.phase = sender.phase.max(Phase::Closing);
    }
    if segment.has(RST) {
        (sender.phase, receiver.phase) = (Phase::Reset, Phase::Reset);
    }
}

#[inline(always)]
fn timeout(a: Phase, b: Phase) -> Timeout {
    match (a.min(b), a.max(b)) {
        (_, Phase::Reset) => Timeout::TcpClose,
        (Phase::Silent | Phase::Opening, _) => Timeout::TcpSynReceived,
        (Phase::Established, Phase::Closing) => Timeout::TcpFinWait,
        (Phase::Established, Phase::Closed) => Timeout::TcpCloseWait,
        (Phase::Established, _) => Timeout::TcpEstablished,
        (Phase::Closing, _) => Timeout::TcpLastAck,
        (Phase::Closed | Phase::Reset, _) => Timeout::TcpTimeWait,
    }
}
