//! The part of a connection's state that outlives the process: what ordinary packets leave alone.

use packet::layout::protocol;

use super::datagrams::Exchange;
use super::tcp::kernel::{Stage, Tcp};
use super::{Peer, Phase, State, sctp, tcp};
use crate::dialect::Dialect;
use crate::timeouts::Lifetime;
use crate::tuple::Tuple;

const TCP: u8 = 1;
const USERSPACE_TCP: u8 = 2;
const SCTP: u8 = 3;
const DATAGRAMS: u8 = 4;

/// Both ends' phases in a byte.
fn phases([originator, responder]: &[Peer; 2]) -> u8 {
    (originator.phase as u8) << 4 | responder.phase as u8
}

fn from_phases(byte: u8) -> Option<[Phase; 2]> {
    use Phase::*;
    let all = [Silent, Opening, Established, Closing, Closed, Reset];
    Some([*all.get(usize::from(byte >> 4))?, *all.get(usize::from(byte & 0xf))?])
}

impl State {
    /// Changes whenever the summary does, but is quicker to get: each packet compares it.
    #[inline(always)]
    pub fn milestone(&self) -> [u8; 2] {
        match self {
            Self::Tcp(tcp) => tcp.milestone(),
            Self::UserspaceTcp([a, b]) | Self::Sctp([a, b]) => [a.phase as u8, b.phase as u8],
            Self::Datagrams(exchange) => [exchange.is_answered.into(), 0],
        }
    }

    /// Never zero.
    #[inline]
    pub fn summary(&self) -> u32 {
        u32::from_le_bytes(match self {
            Self::Tcp(tcp) => {
                let [stage, flags] = tcp.milestone();
                [TCP, stage, flags, 0]
            }
            Self::UserspaceTcp(peers) => {
                [USERSPACE_TCP, phases(peers), peers[0].scale.into(), peers[1].scale.into()]
            }
            Self::Sctp(peers) => [SCTP, phases(peers), 0, 0],
            Self::Datagrams(exchange) => [DATAGRAMS, exchange.is_answered.into(), 0, 0],
        })
    }

    /// A state that takes sequence numbers, windows and tags from each end's next packet.
    pub fn from_summary(summary: u32) -> Option<Self> {
        Some(match summary.to_le_bytes() {
            [TCP, stage, flags, _] => Self::Tcp(Tcp::restored([stage, flags])?),
            [USERSPACE_TCP, phases, a, b] => {
                let [originator, responder] = from_phases(phases)?;
                Self::UserspaceTcp([Peer::restored(originator, a), Peer::restored(responder, b)])
            }
            [SCTP, phases, ..] => {
                Self::Sctp(from_phases(phases)?.map(|phase| Peer { phase, ..Peer::default() }))
            }
            [DATAGRAMS, is_answered, ..] => Self::Datagrams(Exchange::restored(is_answered != 0)),
            _ => return None,
        })
    }

    /// Those whose packets may have led to this state.
    pub fn dialects(&self) -> &'static [Dialect] {
        match self {
            Self::Tcp(_) => &[Dialect::Kernel],
            Self::UserspaceTcp(_) => &[Dialect::Userspace],
            Self::Sctp(_) | Self::Datagrams(_) => &[Dialect::Kernel, Dialect::Userspace],
        }
    }

    /// The latest packet gave the connection no more than the longer of these.
    pub fn lifetimes(&self, tuple: &Tuple, dialect: Dialect) -> [Lifetime; 2] {
        match self {
            Self::Tcp(tcp) if tcp.stage == Stage::Refused => [Lifetime::Unchanged; 2],
            Self::Tcp(tcp) => [Lifetime::Of(tcp.stage.timeout()); 2],
            Self::UserspaceTcp([a, b]) => tcp::userspace::lifetimes(a.phase, b.phase),
            Self::Sctp([a, b]) => sctp::lifetimes(a.phase, b.phase),
            Self::Datagrams(exchange) => exchange.lifetimes(tuple, dialect),
        }
    }

    /// Whether it is TCP or UDP that has been answered, and that neither end has begun to close.
    pub fn is_open(&self, tuple: &Tuple) -> bool {
        match self {
            Self::Tcp(tcp) => tcp.stage == Stage::Established && tcp.is_assured(),
            Self::UserspaceTcp(peers) => peers.iter().all(|peer| peer.phase == Phase::Established),
            Self::Sctp(_) => false,
            Self::Datagrams(exchange) => exchange.is_answered && tuple.protocol == protocol::UDP,
        }
    }
}
