//! Protocols without a handshake: UDP, ICMP queries and all that the tracker does not know.

use packet::layout::protocol;
use serde::{Deserialize, Serialize};

use super::{Arrival, Progress};
use crate::Millis;
use crate::dialect::Dialect;
use crate::timeouts::{Lifetime, Timeout};
use crate::tuple::{Tuple, UDP_LITE};

const GRE: u8 = 47;
/// UDP is a stream, and not just a question with its answer, once it has gone on for this long.
const STREAM_AFTER: Millis = 2000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[repr(C, packed)]
pub(crate) struct Exchange {
    pub is_answered: bool,
    pub opened: Millis,
}

/// A timeout policy has keys that only the userspace datapath tells apart from `common`. The kernel
/// dialect falls back on such a key if the policy lacks the common one.
fn either(dialect: Dialect, common: Timeout, userspace: Timeout) -> Lifetime {
    match dialect {
        Dialect::Kernel => Lifetime::FirstSet(common, userspace),
        Dialect::Userspace => Lifetime::Of(userspace),
    }
}

impl Exchange {
    pub fn open(tuple: &Tuple, arrival: &Arrival) -> Option<(Self, Lifetime)> {
        let lifetime = match tuple.protocol {
            _ if tuple.is_icmp() => tuple
                .is_icmp_request(arrival.dialect)
                .then_some(Lifetime::Of(Timeout::IcmpFirst))?,
            protocol::UDP | UDP_LITE => {
                either(arrival.dialect, Timeout::UdpSingle, Timeout::UdpFirst)
            }
            GRE => Lifetime::Of(Timeout::GreSingle),
            _ => Lifetime::Of(Timeout::Generic),
        };
        Some((Self { is_answered: false, opened: arrival.now }, lifetime))
    }

    #[inline(always)]
    pub fn becomes_stream_after(&self) -> Millis {
        self.opened.wrapping_add(STREAM_AFTER)
    }

    /// `was_answered` says whether there had been a reply before this packet.
    #[inline(always)]
    pub fn udp_lifetime(&self, was_answered: bool, dialect: Dialect, now: Millis) -> Lifetime {
        let is_stream = match dialect {
            Dialect::Kernel => was_answered && now > self.becomes_stream_after(),
            Dialect::Userspace => self.is_answered,
        };
        Lifetime::Of(if is_stream { Timeout::UdpMultiple } else { Timeout::UdpSingle })
    }

    /// One from before a restart. It is old enough to be a stream, however young the clock is.
    pub fn restored(is_answered: bool) -> Self {
        Self { is_answered, opened: STREAM_AFTER.wrapping_neg() }
    }

    /// The lifetimes that a packet can have given it so far.
    pub fn lifetimes(&self, tuple: &Tuple, dialect: Dialect) -> [Lifetime; 2] {
        let of = Lifetime::Of;
        match (tuple.protocol, self.is_answered) {
            (protocol::UDP | UDP_LITE, true) if dialect == Dialect::Userspace => {
                [of(Timeout::UdpMultiple); 2]
            }
            (protocol::UDP | UDP_LITE, true) => [Timeout::UdpSingle, Timeout::UdpMultiple].map(of),
            (protocol::UDP | UDP_LITE, false) => {
                [of(Timeout::UdpSingle), either(dialect, Timeout::UdpSingle, Timeout::UdpFirst)]
            }
            (_, true) if tuple.is_icmp() => {
                [either(dialect, Timeout::IcmpFirst, Timeout::IcmpReply); 2]
            }
            (_, false) if tuple.is_icmp() => [of(Timeout::IcmpFirst); 2],
            (GRE, true) => [Timeout::GreSingle, Timeout::GreMultiple].map(of),
            (GRE, false) => [of(Timeout::GreSingle); 2],
            _ => [of(Timeout::Generic); 2],
        }
    }

    #[inline(always)]
    pub fn advance(&mut self, tuple: &Tuple, arrival: &Arrival) -> Progress {
        let was_answered = self.is_answered;
        self.is_answered |= arrival.reply;
        let lifetime = match tuple.protocol {
            protocol::UDP | UDP_LITE => {
                self.udp_lifetime(was_answered, arrival.dialect, arrival.now)
            }
            _ if tuple.is_icmp() && self.is_answered => {
                either(arrival.dialect, Timeout::IcmpFirst, Timeout::IcmpReply)
            }
            _ if tuple.is_icmp() => Lifetime::Of(Timeout::IcmpFirst),
            GRE if was_answered => Lifetime::Of(Timeout::GreMultiple),
            GRE => Lifetime::Of(Timeout::GreSingle),
            _ => Lifetime::Of(Timeout::Generic),
        };
        if self.is_answered { Progress::Established(lifetime) } else { Progress::New(lifetime) }
    }
}
