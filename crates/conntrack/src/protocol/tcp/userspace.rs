//! TCP as Open vSwitch's userspace datapath judges it. For as long as a connection lasts, a segment
//! must lie within what its receiver has offered to take, and must not acknowledge far more or less
//! than was sent.

use super::{ACK, FIN, PSH, RST, SYN, Scale, Segment, URG, latest, not_after};
use crate::protocol::{Arrival, Peer, Phase, Progress};
use crate::timeouts::{Lifetime, Timeout};

/// How far a number may be off when segments went by unseen: an unscaled window and a segment.
const SLACK: u32 = 65_535 + 1500;

/// None if the flags contradict each other.
#[inline(always)]
fn parse(bytes: &[u8]) -> Option<Segment<'_>> {
    let segment = Segment::parse(bytes)?;
    let has = |any: u8| segment.has(any);
    let is_odd =
        has(SYN) && has(RST | FIN) || !has(ACK) && (has(FIN | PSH | URG) || !has(SYN | RST));
    (!is_odd).then_some(segment)
}

impl Peer {
    /// The state of a peer, from its first segment.
    fn from_first_segment(segment: &Segment, allowance: u32) -> Self {
        Self {
            phase: Phase::Opening,
            scale: segment.scale(),
            window: segment.window.max(1),
            sent: segment.sequence,
            allowed: segment.sequence.wrapping_add(segment.len()).wrapping_add(allowance.max(1)),
        }
    }

    /// A peer from before a restart. Its numbers are not known until it sends.
    pub(crate) fn restored(phase: Phase, scale: u8) -> Self {
        Self { phase, scale: Scale(scale).restored(), ..Self::default() }
    }

    /// Any segment that is seen leaves a window of at least one.
    #[inline(always)]
    fn awaits_numbers(&self) -> bool {
        self.window == 0
    }

    #[inline(always)]
    fn largest_window(&self, other: &Self) -> u32 {
        u32::from(self.window) << self.scale.shift(other.scale)
    }
}

/// A connection can be picked up at any segment but a SYN-ACK.
pub fn open(bytes: &[u8]) -> Option<[Peer; 2]> {
    let segment = parse(bytes).filter(|segment| !(segment.has(SYN) && segment.has(ACK)))?;
    Some([Peer::from_first_segment(&segment, 0), Peer { window: 1, ..Peer::default() }])
}

#[inline]
pub fn advance(sender: &mut Peer, receiver: &mut Peer, arrival: &Arrival) -> Progress {
    let Some(mut segment) = parse(arrival.segment) else { return Progress::Invalid };
    segment.acknowledged = segment.acknowledged.wrapping_sub(arrival.ack_shift);
    if segment.has(SYN) && !segment.has(ACK) {
        if sender.phase.min(receiver.phase) >= Phase::Closed {
            return Progress::Reopens;
        }
        if receiver.phase > Phase::Opening {
            // The receiver will challenge it, and a sender that has restarted then resets.
            return Progress::New(Lifetime::Unchanged);
        }
        // A repeated SYN may start from a new number, until the other end has answered.
        if sender.phase.min(receiver.phase) == Phase::Silent {
            *sender = Peer::from_first_segment(&segment, 0);
        }
        return Progress::New(Lifetime::Of(Timeout::TcpSynSent));
    }
    // The state changes only if the segment is accepted.
    let mut updated = *sender;
    let is_relearning = sender.awaits_numbers() || receiver.awaits_numbers();
    if is_relearning {
        relearn(&mut updated, receiver, &segment);
    } else if sender.phase == Phase::Silent {
        updated = Peer::from_first_segment(&segment, u32::from(receiver.window));
        updated.allowed = updated.allowed.wrapping_add(receiver.largest_window(&updated));
    }
    let fit = match fit(&updated, receiver, &segment, sender.phase == Phase::Silent) {
        _ if arrival.liberal || is_relearning => Fit::Exact,
        fit => fit,
    };
    if fit == Fit::No {
        return Progress::Invalid;
    }
    *sender = updated;
    record(sender, receiver, &segment);
    if fit == Fit::Loose {
        return Progress::Established(Lifetime::Unchanged);
    }
    if segment.has(ACK) {
        receiver.phase = match receiver.phase {
            Phase::Opening => Phase::Established,
            Phase::Closing => Phase::Closed,
            phase => phase,
        };
    }
    Progress::Established(Lifetime::Of(timeout(sender.phase, receiver.phase)))
}

/// After a restart, segments pass and are believed until both ends have sent one.
#[cold]
fn relearn(sender: &mut Peer, receiver: &mut Peer, segment: &Segment) {
    if sender.phase == Phase::Silent {
        *sender = Peer::from_first_segment(segment, 0);
    } else if sender.awaits_numbers() {
        let (phase, scale) = (sender.phase, sender.scale);
        *sender = Peer { phase, scale, ..Peer::from_first_segment(segment, 0) };
    }
    // The receiver's latest offer was not seen, so it is taken to be the largest there can be.
    let largest = u32::from(u16::MAX) << receiver.scale.shift(sender.scale);
    sender.allowed = segment.end().wrapping_add(largest);
    if let Some(number) = segment.acknowledgement().filter(|_| !receiver.awaits_numbers()) {
        receiver.sent = latest(receiver.sent, number);
    }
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
    let acknowledgement_fits = segment.acknowledgement().is_none_or(|number| {
        let lag = SLACK << sender.scale.shift(receiver.scale);
        // After a pick-up, the first answer may acknowledge much that was never seen.
        (is_first && !segment.has(SYN))
            || (not_after(number, receiver.sent.wrapping_add(SLACK))
                // A window of data may have gone by before a restart, and be acknowledged late.
                || receiver.scale.is_restored() && not_after(number, receiver.allowed))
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

#[inline(always)]
fn record(sender: &mut Peer, receiver: &mut Peer, segment: &Segment) {
    sender.window = sender.window.max(segment.window);
    if segment.len() > 0 {
        sender.sent = latest(sender.sent, segment.sequence.wrapping_add(segment.len()));
    }
    let shift = if segment.has(SYN) { 0 } else { sender.scale.shift(receiver.scale) };
    let offered = (u32::from(segment.window) << shift).max(1);
    let edge = segment.acknowledgement().unwrap_or(receiver.sent).wrapping_add(offered);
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

/// The lifetimes that a segment can have given a connection whose ends are in these phases.
pub fn lifetimes(a: Phase, b: Phase) -> [Lifetime; 2] {
    let later = timeout(a, b);
    [if a.max(b) <= Phase::Opening { Timeout::TcpSynSent } else { later }, later].map(Lifetime::Of)
}
