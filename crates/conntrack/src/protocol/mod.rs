//! What each protocol's packets do to the state of their connection.

mod datagrams;
mod sctp;
mod summary;
pub(crate) mod tcp;

use packet::layout::protocol;
use serde::{Deserialize, Serialize};

use crate::Millis;
use crate::dialect::Dialect;
use crate::shortcut::SegmentNumbers;
use crate::timeouts::{Lifetime, Timeout};
use crate::tuple::Tuple;
use datagrams::Exchange;
use tcp::kernel::{Stage, Tcp};

pub(crate) use tcp::kernel::PendingSyn;

/// What a connection remembers of its packets. Its types are packed, to fit it into its slot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum State {
    Tcp(Tcp),
    /// These two have the originator and the responder.
    UserspaceTcp([Peer; 2]),
    Sctp([Peer; 2]),
    Datagrams(Exchange),
}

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
#[repr(C, packed)]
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
    New(Lifetime),
    Established(Lifetime),
    /// The connection is over, and the packet may open another with its tuple.
    Reopens,
    Invalid,
}

/// A packet's transport header and payload, with what else decides its effect.
pub(crate) struct Arrival<'a> {
    pub segment: &'a [u8],
    pub now: Millis,
    pub dialect: Dialect,
    pub reply: bool,
    pub liberal: bool,
    /// The packet has been looked up in this zone before.
    pub is_repeat: bool,
    /// What to subtract from a TCP acknowledgement to get the number that the other end sent.
    pub ack_shift: u32,
}

impl State {
    /// The state after a connection's first packet, if the packet can be one.
    #[inline]
    pub fn open(tuple: &Tuple, arrival: &Arrival) -> Option<(Self, Lifetime)> {
        let segment = arrival.segment;
        match (tuple.protocol, arrival.dialect) {
            (protocol::TCP, Dialect::Kernel) => {
                Tcp::open(segment).map(|(tcp, lifetime)| (Self::Tcp(tcp), lifetime))
            }
            (protocol::TCP, Dialect::Userspace) => tcp::userspace::open(segment)
                .map(|peers| (Self::UserspaceTcp(peers), Lifetime::Of(Timeout::TcpSynSent))),
            (protocol::SCTP, _) => sctp::open(segment)
                .map(|(peers, timeout)| (Self::Sctp(peers), Lifetime::Of(timeout))),
            _ => {
                Exchange::open(tuple, arrival).map(|(it, lifetime)| (Self::Datagrams(it), lifetime))
            }
        }
    }

    #[inline(always)]
    pub fn advance(
        &mut self,
        tuple: &Tuple,
        arrival: &Arrival,
        pending: &mut Option<PendingSyn>,
    ) -> Progress {
        if let (Self::UserspaceTcp(peers), Dialect::Kernel) = (&*self, arrival.dialect)
            && let Some(tcp) = Tcp::adopt(peers)
        {
            *self = Self::Tcp(tcp);
        }
        match self {
            Self::Tcp(tcp) => tcp.advance(arrival, pending),
            Self::UserspaceTcp(peers) => {
                let (sender, receiver) = sender_first(peers, arrival);
                tcp::userspace::advance(sender, receiver, arrival)
            }
            Self::Sctp(peers) => {
                let (sender, receiver) = sender_first(peers, arrival);
                sctp::advance(sender, receiver, arrival)
            }
            Self::Datagrams(exchange) => exchange.advance(tuple, arrival),
        }
    }

    /// Whether a plain packet is either established or invalid, and leaves the stage as it is.
    #[inline(always)]
    pub fn is_established(&self, tuple: &Tuple) -> bool {
        match self {
            Self::UserspaceTcp(peers) => peers.iter().all(|peer| peer.phase == Phase::Established),
            _ => self.is_steady(tuple),
        }
    }

    /// The last moment at which a plain packet gives the lifetime that it gives `now`, if time alone
    /// is going to change that.
    #[inline(always)]
    pub fn lifetime_changes_after(&self, now: Millis) -> Option<Millis> {
        let Self::Datagrams(exchange) = self else { return None };
        Some(exchange.becomes_stream_after()).filter(|time| now <= *time)
    }

    /// Whether a plain packet is established, whatever its numbers. The userspace dialect checks
    /// every TCP segment's.
    #[inline(always)]
    pub fn is_steady(&self, tuple: &Tuple) -> bool {
        match self {
            Self::Tcp(tcp) => tcp.is_steady(),
            Self::Datagrams(exchange) => tuple.protocol == protocol::UDP && exchange.is_answered,
            Self::UserspaceTcp(_) | Self::Sctp(_) => false,
        }
    }

    /// Takes the numbers of a TCP segment that has gone by unchecked.
    pub fn skip_to(&mut self, reply: bool, numbers: SegmentNumbers) {
        if let Self::Tcp(tcp) = self {
            tcp.skip_to(usize::from(reply), numbers);
        }
    }

    /// How long the connection lasts after a plain packet.
    pub fn steady_lifetime(&self, tuple: &Tuple, dialect: Dialect, now: Millis) -> Lifetime {
        match self {
            _ if !self.is_steady(tuple) => Lifetime::Unchanged,
            Self::Tcp(tcp) => tcp.steady_lifetime(),
            Self::Datagrams(exchange) => exchange.udp_lifetime(true, dialect, now),
            Self::UserspaceTcp(_) | Self::Sctp(_) => Lifetime::Unchanged,
        }
    }

    /// The state in the form that a takeover saves, which every release can read.
    pub fn to_peers(self) -> [Peer; 2] {
        match self {
            Self::Tcp(tcp) => tcp.peers(),
            Self::UserspaceTcp(peers) | Self::Sctp(peers) => peers,
            Self::Datagrams(exchange) => {
                let responder =
                    if exchange.is_answered { Phase::Established } else { Phase::Silent };
                [Phase::Established, responder].map(|phase| Peer { phase, ..Peer::default() })
            }
        }
    }

    pub fn from_peers(tuple: &Tuple, peers: [Peer; 2]) -> Self {
        match tuple.protocol {
            protocol::TCP => Self::UserspaceTcp(peers),
            protocol::SCTP => Self::Sctp(peers),
            _ => Self::Datagrams(Exchange {
                is_answered: peers[1].phase != Phase::Silent,
                opened: 0,
            }),
        }
    }

    /// Whether both ends have shown that they want the connection.
    pub fn is_assured(&self) -> bool {
        match self {
            Self::Tcp(tcp) => tcp.is_assured(),
            Self::UserspaceTcp(peers) | Self::Sctp(peers) => {
                peers.iter().all(|peer| peer.phase >= Phase::Established)
            }
            Self::Datagrams(exchange) => exchange.is_answered,
        }
    }

    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Tcp(tcp) if tcp.stage == Stage::Refused)
    }

    /// The names of the originator's state, the responder's, and that of the whole.
    pub fn tcp_names(&self) -> Option<[&'static str; 3]> {
        let name = |phase| match phase {
            Phase::Silent => "CLOSED",
            Phase::Opening => "SYN_SENT",
            Phase::Established => "ESTABLISHED",
            Phase::Closing => "CLOSING",
            Phase::Closed => "FIN_WAIT_2",
            Phase::Reset => "TIME_WAIT",
        };
        match *self {
            Self::Tcp(Tcp { stage, .. }) => {
                let whole = if stage == Stage::SynReceived { Stage::Established } else { stage };
                Some([stage, stage, whole].map(Stage::name))
            }
            Self::UserspaceTcp([a, b]) => {
                let furthest = a.phase.max(b.phase);
                let whole = if furthest == Phase::Closed { Phase::Reset } else { furthest };
                Some([a.phase, b.phase, whole].map(name))
            }
            _ => None,
        }
    }
}

#[inline(always)]
fn sender_first<'a>(peers: &'a mut [Peer; 2], arrival: &Arrival) -> (&'a mut Peer, &'a mut Peer) {
    let [originator, responder] = peers;
    if arrival.reply { (responder, originator) } else { (originator, responder) }
}
