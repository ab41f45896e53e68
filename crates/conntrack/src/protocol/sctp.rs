//! SCTP associations (RFC 9260): their verification tags, their start and their end.

use packet::layout::read16;

use super::{Arrival, Peer, Phase, Progress};
use crate::dialect::Dialect;
use crate::timeouts::{Lifetime, Timeout};

const COMMON_HEADER: usize = 12;
const INIT: u8 = 1;
const INIT_ACK: u8 = 2;
const ABORT: u8 = 6;
const SHUTDOWN: u8 = 7;
const SHUTDOWN_ACK: u8 = 8;
const COOKIE_ECHO: u8 = 10;
const SHUTDOWN_COMPLETE: u8 = 14;
/// The flag of a last chunk whose packet has the sender's own tag, not the receiver's.
const REFLECTED: u8 = 1;

struct Summary {
    tag: u32,
    /// The type of the first chunk.
    first: Option<u8>,
    /// The tag that an INIT or an INIT ACK asks the other end to send.
    asks_for: u32,
    shuts_down: bool,
    /// The flags of a chunk that ends the association.
    ends: Option<u8>,
}

fn summarize(packet: &[u8]) -> Summary {
    let word = |at: usize| {
        packet.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_be_bytes(*word))
    };
    let next = |at: &usize| {
        let len = usize::from(read16(packet, at + 2).filter(|len| *len >= 4)?);
        Some(at + len.next_multiple_of(4))
    };
    let mut chunks = std::iter::successors(Some(COMMON_HEADER), next)
        .map_while(|at| Some(read16(packet, at)?.to_be_bytes()));
    let shuts_down = chunks.clone().any(|[kind, _]| matches!(kind, SHUTDOWN | SHUTDOWN_ACK));
    let last = chunks.find(|[kind, _]| matches!(*kind, ABORT | SHUTDOWN_COMPLETE));
    Summary {
        tag: word(4),
        first: packet.get(COMMON_HEADER).copied(),
        asks_for: word(COMMON_HEADER + 4),
        shuts_down,
        ends: last.map(|[_, flags]| flags),
    }
}

pub(super) fn open(packet: &[u8]) -> Option<([Peer; 2], Timeout)> {
    let summary = summarize(packet);
    let (asked, timeout) = match summary.first {
        Some(INIT) => (summary.asks_for, Timeout::SctpHandshake),
        _ => (0, Timeout::SctpPickedUp),
    };
    (summary.first != Some(INIT_ACK) && summary.ends.is_none()).then(|| {
        let originator = Peer { phase: Phase::Opening, sent: summary.tag, ..Peer::default() };
        ([originator, Peer { sent: asked, ..Peer::default() }], timeout)
    })
}

/// A peer's `sent` is the tag that its packets have, and `allowed` one that it has been asked to
/// change to. Both hold until it does, so that a forged INIT cannot cut an association off.
pub(super) fn advance(sender: &mut Peer, receiver: &mut Peer, arrival: &Arrival) -> Progress {
    let summary = summarize(arrival.segment);
    if summary.first == Some(INIT) {
        if sender.phase == Phase::Reset {
            return Progress::Reopens;
        }
        receiver.allowed = summary.asks_for;
        return match receiver.phase {
            Phase::Silent => Progress::New(Lifetime::Unchanged),
            _ if arrival.dialect == Dialect::Userspace => Progress::New(Lifetime::Unchanged),
            _ => Progress::Established(Lifetime::Unchanged),
        };
    }
    if summary.ends.is_some_and(|flags| flags & REFLECTED != 0) {
        if receiver.sent != summary.tag {
            return Progress::Invalid;
        }
    } else if sender.sent == 0 || (summary.tag != 0 && summary.tag == sender.allowed) {
        sender.sent = summary.tag;
    } else if summary.tag != sender.sent {
        return Progress::Invalid;
    }
    if summary.first == Some(INIT_ACK) {
        receiver.allowed = summary.asks_for;
    }
    if summary.ends.is_some() || sender.phase == Phase::Reset {
        (sender.phase, receiver.phase) = (Phase::Reset, Phase::Reset);
        return Progress::Established(Lifetime::Of(Timeout::SctpClosed));
    }
    let is_handshake = matches!(summary.first, Some(INIT_ACK | COOKIE_ECHO));
    sender.phase = match sender.phase {
        _ if summary.shuts_down => Phase::Closing,
        Phase::Silent | Phase::Opening if is_handshake => Phase::Opening,
        // A new handshake follows a restart.
        Phase::Closing if is_handshake => Phase::Opening,
        phase => phase.max(Phase::Established),
    };
    if summary.first == Some(INIT_ACK) && receiver.phase == Phase::Closing {
        receiver.phase = Phase::Opening;
    }
    let timeout = match (sender.phase, receiver.phase) {
        (_, Phase::Silent) => return Progress::New(Lifetime::Of(Timeout::SctpPickedUp)),
        (Phase::Closing, _) | (_, Phase::Closing) => Timeout::SctpShutdown,
        (Phase::Opening, _) => Timeout::SctpHandshake,
        _ => Timeout::SctpEstablished,
    };
    Progress::Established(Lifetime::Of(timeout))
}

/// The lifetimes that a packet can have given an association whose ends are in these phases.
pub(super) fn lifetimes(a: Phase, b: Phase) -> [Lifetime; 2] {
    let timeouts = match (a.min(b), a.max(b)) {
        (_, Phase::Reset) => [Timeout::SctpClosed; 2],
        (Phase::Silent, _) => [Timeout::SctpHandshake, Timeout::SctpPickedUp],
        (_, Phase::Closing) => [Timeout::SctpShutdown; 2],
        (_, Phase::Opening) => [Timeout::SctpHandshake; 2],
        _ => [Timeout::SctpHandshake, Timeout::SctpEstablished],
    };
    timeouts.map(Lifetime::Of)
}
