//! TCP as Linux's tracker judges it for Open vSwitch.
//!
//! A connection has one [`Stage`], which the flags of both ends move on. Sequence numbers must fit
//! the windows only until the handshake is complete. From then on they decide what the tracker
//! believes, such as which reset is genuine, but no longer what passes.
//!
//! The tracker cannot know whether an end has restarted. So a segment that would make sense then,
//! such as a SYN in an open connection, passes without effect, and the other end's answer settles it.

use flow::Narrow;
use serde::{Deserialize, Serialize};

use super::{ACK, FIN, RST, SYN, Scale, Segment, URG, latest, not_after};
use crate::protocol::{Arrival, Peer, Phase, Progress};
use crate::shortcut::SegmentNumbers;
use crate::timeouts::{Lifetime, Timeout};

/// An acknowledgement may lag by its sender's window, or by this much if that is more.
const MIN_ACK_LAG: u32 = 66_000;
/// A segment that is repeated this often without an answer shortens the timeout.
const MAX_RETRANSMISSIONS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Stage {
    SynSent,
    /// Both ends have sent a SYN.
    SynCrossed,
    SynReceived,
    Established,
    /// One end has sent a FIN.
    FinWait,
    /// An acknowledgement has followed.
    CloseWait,
    /// So has another FIN.
    LastAck,
    TimeWait,
    /// After a reset.
    Closed,
    /// Reset before any answer. It lasts only for further lookups of that same reset.
    Refused,
}

/// The flag that counts most in a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Syn = 1,
    SynAck,
    Fin,
    Ack,
    Reset,
}

/// What is known of one end. A window of zero means that nothing is known yet.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[repr(C, packed)]
struct End {
    /// The sequence number after the last that it has sent.
    sent: u32,
    /// How far the other end has acknowledged that.
    acknowledged: u32,
    /// The largest window that it has offered, before scaling.
    window: u16,
    scale: Scale,
}

/// The responder has sent something.
const ANSWERED: u8 = 1;
/// Both ends have sent a segment in the stage `Established`.
const ASSURED: u8 = 1 << 1;
/// Segments pass whatever their numbers are.
const LIBERAL: u8 = 1 << 2;
const SIMULTANEOUS: u8 = 1 << 3;
const HAS_FIN: u8 = 1 << 4;
/// For each end, that it has acknowledged something.
const HAS_ACKED: [u8; 2] = [1 << 5, 1 << 6];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Tcp {
    /// The originator and the responder.
    ends: [End; 2],
    pub stage: Stage,
    flags: u8,
    latest: Latest,
}

/// The latest segment that passed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Latest {
    /// Its [`Kind`] in the low three bits, then its sender, then how often it was repeated.
    summary: u8,
    /// A hash of its numbers and its window.
    digest: u8,
}

/// A SYN that passed without effect. If it is answered, the connection starts again from it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PendingSyn {
    from: usize,
    sender: End,
}

/// What a segment's flags do in some stage.
enum Step {
    To(Stage),
    Ignore,
    Invalid,
}

/// How a segment's numbers compare with what is known.
enum Fit {
    Inside,
    /// Older than what is known, or after segments that went by unseen.
    Stale,
    Outside,
}

impl Kind {
    /// None if the flags make no sense together.
    #[inline(always)]
    fn of(segment: &Segment) -> Option<Self> {
        let flags = segment.flags & (FIN | SYN | RST | ACK | URG);
        Some(match (flags & !URG, flags & URG != 0) {
            (ACK, _) => Self::Ack,
            (SYN, _) => Self::Syn,
            (flags, _) if flags == FIN | ACK => Self::Fin,
            (flags, false) if flags == SYN | ACK => Self::SynAck,
            (flags, false) if flags & !ACK == RST => Self::Reset,
            _ => return None,
        })
    }
}

impl Latest {
    const REPEAT: u8 = 1 << 4;

    #[inline(always)]
    fn of(kind: Kind, from: usize, segment: &Segment) -> Self {
        let numbers = segment.end() ^ segment.acknowledged.rotate_left(11);
        let mixed = (numbers ^ u32::from(segment.window) << 3).wrapping_mul(0x9e37_79b1);
        Self { summary: kind as u8 | from.narrow::<u8>() << 3, digest: (mixed >> 24) as u8 }
    }

    fn is(self, kind: Kind, from: usize) -> bool {
        self.summary % Self::REPEAT == kind as u8 | from.narrow::<u8>() << 3
    }

    fn has_kind(self, kind: Kind) -> bool {
        self.is(kind, 0) || self.is(kind, 1)
    }

    #[inline(always)]
    fn equals(self, other: Self) -> bool {
        (self.summary % Self::REPEAT, self.digest) == (other.summary % Self::REPEAT, other.digest)
    }

    #[inline(always)]
    fn repeats(self) -> u8 {
        self.summary / Self::REPEAT
    }
}

impl End {
    fn from_first_segment(segment: &Segment) -> Self {
        let sent = segment.end();
        Self { sent, acknowledged: sent, window: segment.window.max(1), scale: segment.scale() }
    }

    #[inline(always)]
    fn is_heard(&self) -> bool {
        self.window != 0
    }

    #[inline(always)]
    fn awaits_acknowledgement(&self) -> bool {
        !not_after(self.sent, self.acknowledged)
    }

    #[inline(always)]
    fn largest_window(&self, other: &Self) -> u32 {
        u32::from(self.window) << self.scale.shift(other.scale)
    }
}

impl Stage {
    #[inline(always)]
    fn step(self, kind: Kind, reply: bool) -> Step {
        use Stage::*;
        Step::To(match (kind, self) {
            (Kind::Ack, SynSent | SynCrossed) if reply => return Step::Ignore,
            (Kind::Ack | Kind::Fin, SynSent | SynCrossed) => return Step::Invalid,
            (Kind::Ack, SynReceived) if !reply => Established,
            (Kind::Ack, FinWait) => CloseWait,
            (Kind::Ack, LastAck) => TimeWait,
            (Kind::Fin, SynReceived | Established) => FinWait,
            (Kind::Fin, FinWait | CloseWait) => LastAck,
            (Kind::Ack | Kind::Fin, _) => self,
            (Kind::Reset, _) => Closed,

            (Kind::Syn, SynSent) if reply => SynCrossed,
            (Kind::Syn, SynSent | SynCrossed) => self,
            (Kind::Syn, TimeWait) => return Step::Ignore,
            (Kind::SynAck, SynCrossed) => SynReceived,
            (Kind::SynAck, SynSent) if reply => SynReceived,
            (Kind::SynAck, SynReceived) if !reply => SynReceived,
            // Only the originator may try again, and only the responder answer.
            (Kind::Syn | Kind::SynAck, _) if reply == (kind == Kind::SynAck) => {
                return Step::Ignore;
            }
            (Kind::Syn | Kind::SynAck, _) => return Step::Invalid,
        })
    }

    #[inline(always)]
    pub fn timeout(self) -> Timeout {
        match self {
            Self::SynSent => Timeout::TcpSynSent,
            Self::SynCrossed => Timeout::TcpSynCrossed,
            Self::SynReceived => Timeout::TcpSynReceived,
            Self::Established => Timeout::TcpEstablished,
            Self::FinWait => Timeout::TcpFinWait,
            Self::CloseWait => Timeout::TcpCloseWait,
            Self::LastAck => Timeout::TcpLastAck,
            Self::TimeWait => Timeout::TcpTimeWait,
            Self::Closed | Self::Refused => Timeout::TcpClose,
        }
    }

    /// As `dump-conntrack` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::SynSent | Self::SynCrossed => "SYN_SENT",
            Self::SynReceived => "SYN_RECV",
            Self::Established => "ESTABLISHED",
            Self::FinWait => "FIN_WAIT_1",
            Self::CloseWait => "CLOSE_WAIT",
            Self::LastAck => "LAST_ACK",
            Self::TimeWait => "TIME_WAIT",
            Self::Closed | Self::Refused => "CLOSING",
        }
    }
}

impl Tcp {
    /// A SYN opens a connection, and a plain segment picks up one that is open.
    pub fn open(bytes: &[u8]) -> Option<(Self, Lifetime)> {
        let segment = Segment::parse(bytes)?;
        let kind = Kind::of(&segment)?;
        let (stage, flags, seen) = match kind {
            Kind::Syn => (Stage::SynSent, 0, 0),
            Kind::Ack => (Stage::Established, LIBERAL, segment.acknowledged),
            _ => return None,
        };
        let responder = End { sent: seen, acknowledged: seen, ..End::default() };
        let ends = [End::from_first_segment(&segment), responder];
        let tcp = Self { ends, stage, flags, latest: Latest::of(kind, 0, &segment) };
        Some((tcp, tcp.lifetime(kind, &segment)))
    }

    /// Takes on an open connection that the userspace dialect has tracked so far.
    pub fn adopt(peers: &[Peer; 2]) -> Option<Self> {
        let end = |peer: Peer| End {
            sent: peer.sent,
            acknowledged: peer.sent,
            window: peer.window,
            scale: peer.scale,
        };
        peers.iter().all(|peer| peer.phase == Phase::Established).then(|| Self {
            ends: peers.map(end),
            stage: Stage::Established,
            flags: ANSWERED | ASSURED | LIBERAL,
            latest: Latest::default(),
        })
    }

    /// The stage, and the flags that a restart keeps.
    #[inline(always)]
    pub fn milestone(&self) -> [u8; 2] {
        [self.stage as u8, self.flags & (ANSWERED | ASSURED | SIMULTANEOUS | HAS_FIN)]
    }

    /// Goes on from a milestone after a restart. Each end's next segment gives its numbers.
    pub fn restored([stage, flags]: [u8; 2]) -> Option<Self> {
        use Stage::*;
        let opening = [SynSent, SynCrossed, SynReceived, Established];
        let mut stages =
            opening.into_iter().chain([FinWait, CloseWait, LastAck, TimeWait, Closed, Refused]);
        Some(Self {
            ends: Default::default(),
            stage: stages.find(|it| *it as u8 == stage)?,
            flags: flags | LIBERAL,
            latest: Latest::default(),
        })
    }

    /// The nearest equivalent state in the userspace dialect.
    pub fn peers(&self) -> [Peer; 2] {
        [0, 1].map(|index| {
            let (end, other) = (self.ends[index], self.ends[1 - index]);
            let phase = match self.stage {
                _ if !end.is_heard() => Phase::Silent,
                Stage::SynSent | Stage::SynCrossed | Stage::SynReceived => Phase::Opening,
                Stage::Established => Phase::Established,
                Stage::FinWait | Stage::CloseWait | Stage::LastAck => Phase::Closing,
                Stage::TimeWait => Phase::Closed,
                Stage::Closed | Stage::Refused => Phase::Reset,
            };
            let allowed = end.acknowledged.wrapping_add(other.largest_window(&end).max(1));
            Peer { phase, scale: end.scale, window: end.window, sent: end.sent, allowed }
        })
    }

    pub fn is_assured(&self) -> bool {
        self.has(ASSURED)
    }

    /// Whether it is open, checks no window, and waits for no answer to a SYN or a reset.
    #[inline]
    pub fn is_steady(&self) -> bool {
        let is_open = self.stage == Stage::Established && self.has(ASSURED) && self.has(LIBERAL);
        is_open && !self.latest.has_kind(Kind::Syn) && !self.latest.has_kind(Kind::Reset)
    }

    /// Any amount of data may have gone by before this segment, so its numbers are taken as they are.
    pub fn skip_to(&mut self, from: usize, numbers: SegmentNumbers) {
        (self.ends[from].sent, self.ends[1 - from].acknowledged) =
            (numbers.end, numbers.acknowledged);
        self.flags |= HAS_ACKED[from];
        if self.is_steady() {
            self.latest = Latest { summary: Kind::Ack as u8 | from.narrow::<u8>() << 3, digest: 0 };
        }
    }

    pub fn steady_lifetime(&self) -> Lifetime {
        match self.ends.iter().any(End::awaits_acknowledgement) {
            true => Lifetime::Shorter(Timeout::TcpEstablished, Timeout::TcpUnacknowledged),
            false => Lifetime::Of(Timeout::TcpEstablished),
        }
    }

    #[inline(always)]
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn advance(&mut self, arrival: &Arrival, pending: &mut Option<PendingSyn>) -> Progress {
        let Some(mut segment) = Segment::parse(arrival.segment) else { return Progress::Invalid };
        let Some(kind) = Kind::of(&segment) else { return Progress::Invalid };
        segment.acknowledged = segment.acknowledged.wrapping_sub(arrival.ack_shift);
        let from = usize::from(arrival.reply);
        let this = Latest::of(kind, from, &segment);
        let was_judged = || self.latest.equals(this) || self.closed_past(kind, from, &segment);
        let lifetime = if arrival.is_repeat && was_judged() {
            Lifetime::Unchanged
        } else if self.gives_way_to(kind, from) {
            return Progress::Reopens;
        } else {
            match self.judge(kind, from, &segment, arrival.liberal, pending) {
                Some(lifetime) => lifetime,
                None => return Progress::Invalid,
            }
        };
        if arrival.reply {
            self.flags |= ANSWERED;
        }
        if self.has(ANSWERED) { Progress::Established(lifetime) } else { Progress::New(lifetime) }
    }

    /// Whether it is closing, and knows all that the segment says. A whole batch has its first lookup
    /// before any has its second, so a repeated segment need not be the latest. Judged again, it would
    /// pass for the other end's answer.
    #[inline(always)]
    fn closed_past(&self, kind: Kind, from: usize, segment: &Segment) -> bool {
        (Stage::FinWait..=Stage::TimeWait).contains(&self.stage)
            && matches!(kind, Kind::Ack | Kind::Fin)
            && self.ends[from].is_heard()
            && not_after(segment.end(), self.ends[from].sent)
            && not_after(segment.acknowledged, self.ends[1 - from].acknowledged)
    }

    /// Whether the segment starts a new connection with this one's tuple. After a reset only the
    /// end that sent it is believed, as the other may not have got it.
    #[inline(always)]
    fn gives_way_to(&self, kind: Kind, from: usize) -> bool {
        let may_reopen = match self.stage {
            Stage::Refused => return true,
            Stage::TimeWait => true,
            Stage::Closed => from == 0,
            _ => false,
        };
        may_reopen && kind == Kind::Syn && (self.has(HAS_FIN) || self.latest.is(Kind::Reset, from))
    }

    /// None if the segment is invalid, which leaves the connection as it was.
    #[inline(always)]
    fn judge(
        &mut self,
        kind: Kind,
        from: usize,
        segment: &Segment,
        liberal: bool,
        pending: &mut Option<PendingSyn>,
    ) -> Option<Lifetime> {
        let this = Latest::of(kind, from, segment);
        let mut next = match self.stage.step(kind, from == 1) {
            Step::To(next) => next,
            Step::Invalid => return None,
            Step::Ignore if self.restart(kind, from, segment, pending) => Stage::SynReceived,
            Step::Ignore => {
                self.latest = this;
                return Some(Lifetime::Unchanged);
            }
        };
        let mut checks_numbers = true;
        match (kind, next) {
            (Kind::Reset, _) => {
                (next, checks_numbers) = self.weigh_reset(from, segment, pending)?
            }
            // This challenges the SYN before it (RFC 5961), and acknowledges no FIN.
            (Kind::Ack, Stage::TimeWait)
                if self.stage == Stage::LastAck && self.latest.is(Kind::Syn, 1 - from) =>
            {
                return Some(Lifetime::Unchanged);
            }
            (Kind::Ack, Stage::SynReceived) if self.has(SIMULTANEOUS) => next = Stage::Established,
            _ => {}
        }
        let before = self.ends;
        let fit = if checks_numbers { self.fit(kind, from, segment) } else { Fit::Stale };
        let is_repeat = kind == Kind::Ack
            && self.latest.equals(this)
            && (before[from].sent, before[1 - from].acknowledged)
                == (self.ends[from].sent, self.ends[1 - from].acknowledged);
        let is_strict = checks_numbers && !liberal && !self.has(LIBERAL);
        match fit {
            Fit::Outside if is_strict => {
                self.ends = before;
                return None;
            }
            Fit::Stale if is_strict => return Some(Lifetime::Unchanged),
            Fit::Inside if segment.has(ACK) && self.ends[1 - from].is_heard() => {
                self.flags |= HAS_ACKED[from]
            }
            _ => {}
        }
        let repeats =
            if is_repeat { MAX_RETRANSMISSIONS.min(self.latest.repeats() + 1) } else { 0 };
        self.latest = Latest { summary: this.summary + repeats * Latest::REPEAT, ..this };
        Some(self.enter(next, kind, segment))
    }

    #[inline(always)]
    fn enter(&mut self, next: Stage, kind: Kind, segment: &Segment) -> Lifetime {
        self.stage = next;
        self.flags |= match next {
            Stage::SynCrossed => SIMULTANEOUS,
            Stage::Established if self.has(ANSWERED) => ASSURED | LIBERAL,
            Stage::FinWait => HAS_FIN,
            _ => 0,
        };
        match (kind, self.has(ANSWERED)) {
            (Kind::Reset, false) => {
                self.stage = Stage::Refused;
                Lifetime::Ending
            }
            // A client that keeps trying must not hold on to a translation that leads nowhere.
            (Kind::Syn, false) if next == Stage::SynSent => Lifetime::Unchanged,
            _ => self.lifetime(kind, segment),
        }
    }

    #[inline(always)]
    fn lifetime(&self, kind: Kind, segment: &Segment) -> Lifetime {
        let is_one_sided = self.stage == Stage::Established && !self.has(ANSWERED);
        let timeout = self.stage.timeout();
        let is_doubted = kind == Kind::Reset && self.stage == Stage::Established;
        if kind == Kind::Reset && !is_doubted {
            Lifetime::Of(Timeout::TcpClose)
        } else if self.latest.repeats() >= MAX_RETRANSMISSIONS {
            Lifetime::Shorter(timeout, Timeout::TcpRetransmit)
        } else if is_one_sided || is_doubted || self.ends.iter().any(End::awaits_acknowledgement) {
            Lifetime::Shorter(timeout, Timeout::TcpUnacknowledged)
        } else if kind == Kind::Ack && segment.window == 0 {
            Lifetime::Shorter(timeout, Timeout::TcpRetransmit)
        } else {
            Lifetime::Of(timeout)
        }
    }

    /// For a segment that fits no step. If it answers a pending SYN, both ends have started afresh
    /// and the tracker follows them. Otherwise this notes what a later segment may refer to.
    #[cold]
    fn restart(
        &mut self,
        kind: Kind,
        from: usize,
        segment: &Segment,
        pending: &mut Option<PendingSyn>,
    ) -> bool {
        match kind {
            Kind::Syn => {
                *pending = Some(PendingSyn { from, sender: End::from_first_segment(segment) })
            }
            // A server that remembers an earlier connection answers a SYN like this.
            Kind::Ack if !self.ends[from].is_heard() => {
                self.ends[from].acknowledged = segment.acknowledged;
                self.ends[from].sent = segment.end();
            }
            Kind::SynAck if self.latest.is(Kind::Syn, 1 - from) => {
                let answered = pending.take_if(|syn| syn.is_answered_by(from, segment));
                if let Some(syn) = answered {
                    (self.ends[syn.from], self.ends[from]) = (syn.sender, End::default());
                    (self.stage, self.flags) = (Stage::SynSent, self.flags & (ANSWERED | ASSURED));
                    return true;
                }
            }
            _ => {}
        }
        false
    }

    /// The stage after a reset, and whether its numbers must fit the window. None if it is invalid.
    #[cold]
    fn weigh_reset(
        &self,
        from: usize,
        segment: &Segment,
        pending: &Option<PendingSyn>,
    ) -> Option<(Stage, bool)> {
        let (sender, receiver) = (self.ends[from], self.ends[1 - from]);
        let (sequence, mut next) = (segment.sequence, Stage::Closed);
        if self.stage >= Stage::FinWait {
            return Some((next, false));
        }
        if self.has(HAS_ACKED[1 - from]) && !self.latest.has_kind(Kind::Syn) {
            let is_open = self.stage == Stage::Established && self.has(ASSURED);
            if !not_after(sender.acknowledged, sequence) && (is_open || sequence != 0) {
                return None;
            }
            // The receiver obeys only the number that it expects, and challenges any other
            // (RFC 5961). It expects what it has acknowledged, or what has just been sent to it.
            let is_exact = sequence == sender.acknowledged
                || sequence == sender.sent && self.latest.is(Kind::Ack, from);
            if !is_open || is_exact {
                return Some((next, true));
            }
            next = self.stage;
        } else if self.has(ASSURED) && !receiver.is_heard() && !self.latest.has_kind(Kind::Syn) {
            // Since a restart, nothing has shown which number the receiver expects.
            return Some((self.stage, false));
        }
        // Its sender may know nothing of the connection, and then takes its numbers from the
        // segment that it rejects.
        let rejects_syn = self.latest.has_kind(Kind::Syn)
            && pending.is_some_and(|syn| syn.is_answered_by(from, segment));
        let rejects_ack = self.latest.is(Kind::Ack, 1 - from)
            && (!self.has(ASSURED) && segment.acknowledged == receiver.sent
                || self.stage == Stage::SynSent && sequence == receiver.acknowledged);
        Some((next, !rejects_syn && !rejects_ack))
    }

    /// Compares a segment with the ends, and updates their sequence numbers and windows from it
    /// unless it is outside the window.
    #[inline(always)]
    fn fit(&mut self, kind: Kind, from: usize, segment: &Segment) -> Fit {
        let is_assured = self.has(ASSURED);
        let [originator, responder] = &mut self.ends;
        let (sender, receiver) =
            if from == 0 { (originator, responder) } else { (responder, originator) };
        let is_new_syn = segment.has(SYN)
            && (self.stage == Stage::SynSent
                || self.stage == Stage::SynReceived && !not_after(segment.end(), sender.sent));
        if !sender.is_heard() || is_new_syn {
            *sender = End::from_first_segment(segment);
            if is_assured && !segment.has(SYN) {
                // Before a restart it may have offered any window.
                sender.window = u16::MAX;
            }
        }
        let acknowledged = segment.acknowledgement().unwrap_or(receiver.sent);
        // If only one direction passes through here, its segments are all there is to go by.
        let is_one_sided = !receiver.is_heard() && self.stage >= Stage::Established;
        if is_one_sided && segment.has(ACK) {
            (receiver.sent, receiver.acknowledged) = (acknowledged, acknowledged);
        }
        // A reset that answers a SYN has no sequence number.
        let (start, end) = match (kind, segment.sequence, self.stage) {
            (Kind::Reset, 0, Stage::SynSent) => (sender.sent, sender.sent),
            _ => (segment.sequence, segment.end()),
        };
        let window = receiver.largest_window(sender);
        let edge = if is_one_sided { start } else { sender.acknowledged.wrapping_add(window) };
        let is_old = receiver.is_heard() && !not_after(sender.sent.wrapping_sub(window), end);
        let lag = sender.largest_window(receiver).max(MIN_ACK_LAG);
        let lags = !not_after(receiver.sent.wrapping_sub(lag), acknowledged);
        if !not_after(start, edge) {
            // The acknowledgement that opened the window this far may have gone by unseen.
            if lags || is_old || !not_after(end, edge.wrapping_add(window)) {
                return Fit::Outside;
            }
            sender.sent = latest(sender.sent, end);
            return Fit::Stale;
        }
        if !not_after(acknowledged, receiver.sent) {
            return Fit::Outside;
        }
        if is_old || lags {
            return Fit::Stale;
        }
        sender.window = segment.window.max(sender.window);
        sender.sent = latest(sender.sent, end);
        if segment.acknowledgement().is_some() {
            receiver.acknowledged = latest(receiver.acknowledged, acknowledged);
        }
        Fit::Inside
    }
}

impl PendingSyn {
    fn is_answered_by(&self, from: usize, segment: &Segment) -> bool {
        self.from != from && segment.acknowledged == self.sender.sent
    }
}
