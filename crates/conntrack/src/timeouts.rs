//! How long a silent connection lasts in each of its states.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

macro_rules! timeouts {
    ($($variant:ident $name:literal $seconds:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Timeout {
            $($variant,)*
        }

        impl Timeout {
            const DEFAULTS: &[u32] = &[$($seconds),*];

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

timeouts! {
    TcpSynSent "tcp_syn_sent" 30,
    TcpSynReceived "tcp_syn_recv" 30,
    TcpEstablished "tcp_established" 86_400,
    TcpFinWait "tcp_fin_wait" 900,
    TcpCloseWait "tcp_close_wait" 900,
    TcpLastAck "tcp_last_ack" 45,
    TcpTimeWait "tcp_time_wait" 30,
    TcpClose "tcp_close" 30,
    UdpFirst "udp_first" 60,
    UdpSingle "udp_single" 60,
    UdpMultiple "udp_multiple" 30,
    IcmpFirst "icmp_first" 60,
    IcmpReply "icmp_reply" 30,
    SctpOpening "sctp_opening" 30,
    SctpEstablished "sctp_established" 210,
    SctpClosed "sctp_closed" 10,
}

/// A timeout policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timeouts([u32; Timeout::DEFAULTS.len()]);

impl Timeouts {
    /// Zero stands for the default.
    pub fn set(&mut self, timeout: Timeout, seconds: u32) {
        self.0[timeout as usize] = seconds;
    }
}

/// The zones that have a policy of their own.
#[derive(Default)]
pub struct Policies(ArcSwap<BTreeMap<u16, Timeouts>>);

impl Policies {
    /// A connection follows its zone's new policy from its next packet on.
    pub fn set(&self, policies: BTreeMap<u16, Timeouts>) {
        self.0.store(Arc::new(policies));
    }

    #[inline]
    pub(crate) fn load(&self) -> InForce {
        InForce(self.0.load())
    }
}

pub(crate) struct InForce(Guard<Arc<BTreeMap<u16, Timeouts>>>);

impl InForce {
    #[inline(always)]
    pub fn seconds(&self, zone: u16, timeout: Timeout) -> u32 {
        match self.0.get(&zone).map(|policy| policy.0[timeout as usize]) {
            None | Some(0) => Timeout::DEFAULTS[timeout as usize],
            Some(seconds) => seconds,
        }
    }
}
