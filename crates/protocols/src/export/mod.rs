//! The exporters of sFlow, NetFlow and IPFIX. Each takes what was seen of packets and the time, and
//! gives datagrams.

pub mod ipfix;
pub mod netflow;
pub mod sflow;
#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;

use crate::Millis;

/// No datagram is longer, so that it crosses a tunnel without fragments.
pub const MAX_DATAGRAM: usize = 1400;

/// Takes each finished datagram.
pub type DatagramSink<'a> = &'a mut dyn FnMut(&[u8]);

/// One moment, on the switch's clock and on the calendar.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub now: Millis,
    /// Milliseconds since 1970.
    pub unix: u64,
}

impl Time {
    fn unix_of(self, moment: Millis) -> u64 {
        (self.unix + moment).saturating_sub(self.now)
    }
}

/// The packets of one flow over some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub packets: u64,
    /// From the network header on.
    pub bytes: u64,
    pub first: Millis,
    pub last: Millis,
    pub tcp_flags: u8,
}

impl Usage {
    #[inline]
    pub fn merge(&mut self, other: Self) {
        self.packets = self.packets.saturating_add(other.packets);
        self.bytes = self.bytes.saturating_add(other.bytes);
        (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
        self.tcp_flags |= other.tcp_flags;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TunnelKind {
    Vxlan,
    Gre,
    Geneve,
    /// One over UDP that has no number in IPFIX.
    Other,
}

/// The outer headers of a packet. The formats have room only for IPv4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub kind: TunnelKind,
    pub key: u32,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub destination_port: u16,
}

impl Tunnel {
    fn protocol(&self) -> u8 {
        if self.kind == TunnelKind::Gre { 47 } else { 17 }
    }
}
