//! How long a silent connection lasts in each of its states.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use arc_swap::{ArcSwap, Guard};

use crate::dialect::Dialect;

macro_rules! timeouts {
    ($($variant:ident $name:literal $kernel:literal $userspace:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Timeout {
            $($variant,)*
        }

        impl Timeout {
            const DEFAULTS: &[[u32; 2]] = &[$([$kernel, $userspace]),*];

            /// By its key in a timeout policy.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

// With the default of each dialect, in seconds.
timeouts! {
    TcpSynSent "tcp_syn_sent" 120 30,
    TcpSynCrossed "tcp_syn_sent2" 120 30,
    TcpSynReceived "tcp_syn_recv" 60 30,
    TcpEstablished "tcp_established" 432_000 86_400,
    TcpFinWait "tcp_fin_wait" 120 900,
    TcpCloseWait "tcp_close_wait" 60 900,
    TcpLastAck "tcp_last_ack" 30 45,
    TcpTimeWait "tcp_time_wait" 120 30,
    TcpClose "tcp_close" 10 30,
    TcpRetransmit "tcp_retransmit" 300 300,
    TcpUnacknowledged "tcp_unack" 300 300,
    UdpFirst "udp_first" 30 60,
    UdpSingle "udp_single" 30 60,
    UdpMultiple "udp_multiple" 120 30,
    IcmpFirst "icmp_first" 30 60,
    IcmpReply "icmp_reply" 30 30,
    SctpHandshake "sctp_handshake" 3 30,
    SctpPickedUp "sctp_picked_up" 30 30,
    SctpEstablished "sctp_established" 210 210,
    SctpShutdown "sctp_shutdown" 3 30,
    SctpClosed "sctp_closed" 10 10,
    GreSingle "gre_single" 30 30,
    GreMultiple "gre_multiple" 180 180,
    Generic "generic" 600 600,
}

/// A timeout policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timeouts([u32; Timeout::DEFAULTS.len()]);

impl Timeouts {
    /// Zero stands for the default.
    pub fn set(&mut self, timeout: Timeout, seconds: u32) {
        self.0[timeout as usize] = seconds;
    }

    /// With `defaults` for what this does not set.
    pub fn or(&self, defaults: &Self) -> Self {
        let set = |index: usize| Some(self.0[index]).filter(|seconds| *seconds != 0);
        Self(std::array::from_fn(|index| set(index).unwrap_or(defaults.0[index])))
    }
}

#[derive(Default, PartialEq)]
struct ByZone {
    all: Timeouts,
    own: BTreeMap<u16, Timeouts>,
}

/// The timeouts of every zone.
#[derive(Default)]
pub struct Policies {
    current: ArcSwap<ByZone>,
    version: AtomicU32,
}

impl Policies {
    /// What a zone's own policy leaves out comes from zone 0's. A connection follows the new
    /// timeouts from its next packet on.
    pub fn set(&self, mut policies: BTreeMap<u16, Timeouts>) {
        let all = policies.remove(&0).unwrap_or_default();
        policies.values_mut().for_each(|policy| *policy = policy.or(&all));
        let new = Arc::new(ByZone { all, own: policies });
        if self.current.swap(Arc::clone(&new)) != new {
            self.version.fetch_add(1, Release);
        }
    }

    /// Changes with the timeouts. Whoever keeps packets from the tracker must then show it the next.
    #[inline]
    pub fn version(&self) -> u32 {
        self.version.load(Acquire)
    }

    #[inline]
    pub(crate) fn load(&self) -> PolicySnapshot {
        PolicySnapshot(self.current.load())
    }
}

pub(crate) struct PolicySnapshot(Guard<Arc<ByZone>>);

impl PolicySnapshot {
    /// None if the connection keeps the time that it has.
    #[inline(always)]
    pub fn seconds(&self, zone: u16, dialect: Dialect, lifetime: Lifetime) -> Option<u32> {
        let policy = self.0.own.get(&zone).unwrap_or(&self.0.all);
        let set = |timeout: Timeout| Some(policy.0[timeout as usize]).filter(|it| *it != 0);
        let of = |timeout: Timeout| {
            set(timeout).unwrap_or(Timeout::DEFAULTS[timeout as usize][dialect as usize])
        };
        Some(match lifetime {
            Lifetime::Of(timeout) => of(timeout),
            Lifetime::Shorter(a, b) => of(a).min(of(b)),
            Lifetime::FirstSet(a, b) => set(a).or(set(b)).unwrap_or(of(a)),
            Lifetime::Ending => 1,
            Lifetime::Unchanged => return None,
        })
    }
}

/// How long a connection lasts after a packet, if no other follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lifetime {
    Of(Timeout),
    Shorter(Timeout, Timeout),
    /// The first of these that the zone's policy sets, or else the default of the first.
    FirstSet(Timeout, Timeout),
    /// The packet is plausible, but not enough so to keep the connection alive.
    Unchanged,
    /// Only for as long as this packet is under way.
    Ending,
}
