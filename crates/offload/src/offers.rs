//! Which packets a poll-mode thread offers to the kernel.
//!
//! A thread cannot tell whether the kernel would take a flow, only that the flow's packets still come
//! to it. So it counts them, by megaflow and by connection, and offers one at ever longer intervals.
//! A megaflow's first packet is offered at once. A connection must show that it lasts, since most end
//! before offloading them would pay.

use arrayvec::ArrayVec;
use megaflow::{FlowId, Millis, Port, fold};
use packet::Packet;

/// Enough for a tunnel's headers and those of the packet inside.
const HEAD: usize = 256;
const COUNTERS: usize = 4096;
/// Counting starts afresh after so many milliseconds.
const MEGAFLOW_PERIOD: Millis = 1024;
const CONNECTION_PERIOD: Millis = 4096;
/// A connection's first offer is of this packet.
const LASTING: u32 = 16;
const LONGEST_INTERVAL: u32 = 1024;

/// A packet as it came in. Its payload does not matter.
pub struct Offer {
    pub(crate) port: Port,
    pub(crate) mark: u32,
    head: ArrayVec<u8, HEAD>,
    len: usize,
}

impl Offer {
    pub fn new(port: Port, mark: u32, frame: &[u8]) -> Self {
        Self { port, mark, head: frame.iter().copied().take(HEAD).collect(), len: frame.len() }
    }

    /// The packet, with a checksum that is yet to be finished, so that nothing reads its payload.
    pub(crate) fn packet(&self) -> Option<Packet> {
        let mut packet = Packet::with_len(self.len).ok()?;
        packet.data_mut()[..self.head.len()].copy_from_slice(&self.head);
        let start = self.head.len().checked_sub(2)? as u16;
        packet.set_offload(Some(packet::Offload { start, offset: 0, gso: None }));
        Some(packet)
    }
}

/// One thread's counts. Two things that hash to one counter only put each other's offers off.
pub struct OfferFilter(Box<[(u32, u32); COUNTERS]>);

impl Default for OfferFilter {
    fn default() -> Self {
        Self(Box::new([(0, 0); COUNTERS]))
    }
}

impl OfferFilter {
    /// Counts a packet, and says whether to offer it. `epoch` changes when flows leave the kernel.
    #[inline]
    pub fn wants(&mut self, flow: FlowId, connection: u32, epoch: u32, now: Millis) -> bool {
        let of_flow = self.count(flow.0.into(), now / MEGAFLOW_PERIOD + u64::from(epoch));
        let of_connection = self.count(1 << 32 | u64::from(connection), now / CONNECTION_PERIOD);
        is_due(of_flow) || of_connection >= LASTING && is_due(of_connection)
    }

    #[inline]
    fn count(&mut self, subject: u64, period: u64) -> u32 {
        let hash = fold(subject, 0x9e37_79b9_7f4a_7c15);
        let (tag, count) = &mut self.0[hash as usize % COUNTERS];
        let wanted = ((hash >> 32) ^ period) as u32;
        *count = if std::mem::replace(tag, wanted) == wanted { count.wrapping_add(1) } else { 1 };
        *count
    }
}

/// The powers of four, and from then on at even intervals.
#[inline]
fn is_due(count: u32) -> bool {
    count.is_multiple_of(LONGEST_INTERVAL)
        || count.is_power_of_two() && count.ilog2().is_multiple_of(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offers_thin_out_and_pass_short_connections_by() {
        let mut filter = OfferFilter::default();
        let mut offered = |packets: u32, connection: fn(u32) -> u32, epoch| {
            Vec::from_iter(
                (1..=packets).filter(|n| filter.wants(FlowId(1), connection(*n), epoch, 0)),
            )
        };
        assert_eq!(offered(2100, |n| n / 5, 0), [1, 4, 16, 64, 256, 1024, 2048]);
        assert_eq!(offered(70, |_| 9999, 0), [16, 64]);
        assert_eq!(offered(3, |_| 9999, 1), [1]);
    }
}
