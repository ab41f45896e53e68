//! What each protocol's packets do to the state of their connection.

mod sctp;
pub(crate) mod tcp;

use packet::layout::protocol;
use serde::{Deserialize, Serialize};

use crate::{Timeout, Tuple};

/// How far one end of a connection has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    /// It has sent nothing.
    #[default]
    Silent,
    /// What it has sent is not yet acknowledged.
    Opening,
    Established,
    /// It has said that it will send no more.
    Closing,
    /// That was acknowledged.
    Closed,
    Reset,
}

/// What is known of one end.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub phase: Phase,
    scale: tcp::Scale,
    /// The largest window that it has offered, before scaling.
    window: u16,
    /// The sequence number after the last that it has sent. For SCTP, the tag that it sends.
    sent: u32,
    /// The sequence number up to which it may send.
    allowed: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    /// The packet repeats or continues an opening that has had no answer.
    New(Timeout),
    Established(Timeout),
    /// The packet is plausible, but not enough so to keep the connection alive.
    Tolerated,
    /// The packet asks to open a connection that is open. It is new, and changes nothing.
    Knock,
    /// The packet opens a new connection with the tuple of one that has ended.
    Reopens,
    Invalid,
}

/// A packet's transport header and payload, with what else decides its effect.
pub(crate) struct Arrival<'a> {
    pub segment: &'a [u8],
    pub reply: bool,
    pub liberal: bool,
    /// What to subtract from a TCP acknowledgement to get the number that the other end sent.
    pub ack_shift: u32,
}

/// The state after a connection's first packet, if the packet can be one.
#[inline]
pub(crate) fn open(tuple: &Tuple, segment: &[u8]) -> Option<([Peer; 2], Timeout)> {
    let peers = [Peer { phase: Phase::Opening, ..Peer::default() }, Peer::default()];
    match tuple.protocol {
        protocol::TCP => Some((tcp::open(segment)?, Timeout::TcpSynSent)),
        protocol::SCTP => Some((sctp::open(segment)?, Timeout::SctpOpening)),
        _ if tuple.is_icmp() => tuple.is_icmp_request().then_some((peers, Timeout::IcmpFirst)),
        _ => Some((peers, Timeout::UdpFirst)),
    }
}

#[inline(always)]
pub(crate) fn advance(tuple: &Tuple, peers: &mut [Peer; 2], arrival: &Arrival) -> Progress {
    let [originator, responder] = peers;
    let (sender, receiver) =
        if arrival.reply { (responder, originator) } else { (originator, responder) };
    match tuple.protocol {
        protocol::TCP => tcp::advance(sender, receiver, arrival),
        protocol::SCTP => sctp::advance(sender, receiver, arrival),
        _ => {
            sender.phase = Phase::Established;
            match (receiver.phase, tuple.is_icmp()) {
                (Phase::Silent, false) => Progress::New(Timeout::UdpSingle),
                (Phase::Silent, true) => Progress::New(Timeout::IcmpFirst),
                (_, false) => Progress::Established(Timeout::UdpMultiple),
                (_, true) => Progress::Established(Timeout::IcmpReply),
            }
        }
    }
}
