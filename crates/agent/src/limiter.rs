//! Holds packet-ins to a rate, and shares that fairly among ingress ports.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use flow::PortNo;
use token_bucket::{TokenBucket, nanoseconds};

/// The most bytes that wait in one limiter, whatever its burst.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    /// Packets a second; not zero.
    pub rate: u32,
    /// How many may pass at once, and how many may wait; not zero.
    pub burst: u32,
}

#[derive(Default)]
pub struct Limiter {
    bucket: TokenBucket,
    /// When the first packet came, from which the bucket counts time.
    epoch: Option<Instant>,
    queues: BTreeMap<PortNo, VecDeque<Vec<u8>>>,
    last_served: PortNo,
    backlog: u64,
    bytes: usize,
    bypassed: u64,
    queued: u64,
    dropped: u64,
}

impl Limiter {
    /// Returns `message` if it may go now. If too many wait, the port with the most loses one.
    pub fn offer(
        &mut self,
        limit: RateLimit,
        now: Instant,
        port: PortNo,
        message: Vec<u8>,
    ) -> Option<Vec<u8>> {
        if self.backlog == 0 && self.pay(limit, now) {
            self.bypassed += 1;
            return Some(message);
        }
        (self.queued, self.backlog, self.bytes) =
            (self.queued + 1, self.backlog + 1, self.bytes + message.len());
        self.queues.entry(port).or_default().push_back(message);
        while self.backlog > limit.burst.into() || self.bytes > MAX_BYTES {
            let (&longest, _) = self.queues.iter().max_by_key(|(_, queue)| queue.len())?;
            self.pop(longest);
            self.dropped += 1;
        }
        None
    }

    /// The next message that has waited long enough. Without a limit, all have.
    pub fn release(&mut self, limit: Option<RateLimit>, now: Instant) -> Option<Vec<u8>> {
        let after =
            self.queues.range(self.last_served..).find(|(port, _)| **port != self.last_served);
        let (&port, _) = after.or(self.queues.first_key_value())?;
        if !limit.is_none_or(|limit| self.pay(limit, now)) {
            return None;
        }
        self.last_served = port;
        self.pop(port)
    }

    /// When [`Self::release`] will next have something.
    pub fn deadline(&self, limit: RateLimit) -> Option<Instant> {
        let (epoch, mut bucket) = (self.epoch.filter(|_| self.backlog > 0)?, self.bucket);
        bucket.set_rate(limit.rate.into(), limit.burst.into());
        epoch.checked_add(Duration::from_nanos(bucket.ready_at(1)))
    }

    /// How many wait, passed at once, had to wait, and were dropped.
    pub fn counts(&self) -> [u64; 4] {
        [self.backlog, self.bypassed, self.queued, self.dropped]
    }

    fn pay(&mut self, limit: RateLimit, now: Instant) -> bool {
        self.bucket.set_rate(limit.rate.into(), limit.burst.into());
        self.bucket.refill(nanoseconds(now - *self.epoch.get_or_insert(now)));
        self.bucket.try_take(1)
    }

    fn pop(&mut self, port: PortNo) -> Option<Vec<u8>> {
        let queue = self.queues.get_mut(&port)?;
        let message = queue.pop_front()?;
        if queue.is_empty() {
            self.queues.remove(&port);
        }
        (self.backlog, self.bytes) = (self.backlog - 1, self.bytes - message.len());
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flooding_port_does_not_crowd_out_another() {
        let (limit, start) = (RateLimit { rate: 100, burst: 4 }, Instant::now());
        let mut limiter = Limiter::default();
        let ports = [1; 10].into_iter().chain([2]).chain([1; 10]);
        let passed =
            ports.filter_map(|port| limiter.offer(limit, start, PortNo(port.into()), vec![port]));
        assert_eq!(passed.count(), 4);
        assert_eq!(limiter.counts(), [4, 4, 17, 13]);
        assert_eq!(limiter.release(Some(limit), start), None);

        let mut released = Vec::new();
        while let Some(deadline) = limiter.deadline(limit) {
            let port = limiter.release(Some(limit), deadline).unwrap()[0];
            released.push(((deadline - start).as_millis(), port));
        }
        assert_eq!(released, [(10, 1), (20, 2), (30, 1), (40, 1)]);
    }

    #[test]
    fn so_many_bytes_wait_whatever_the_burst() {
        let (limit, now) = (RateLimit { rate: 1, burst: 1000 }, Instant::now());
        let mut limiter = Limiter::default();
        let mut offer = |count, len| {
            (0..count).for_each(|_| _ = limiter.offer(limit, now, PortNo(1), vec![0; len]));
            let [waiting, .., dropped] = limiter.counts();
            (waiting, dropped)
        };
        assert_eq!(offer(1000, 1), (0, 0));
        assert_eq!(offer(512, 32 << 10), (512, 0));
        assert_eq!(offer(1, 1), (512, 1));
    }
}
