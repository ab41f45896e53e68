//! The queue from the poll-mode threads to the reader of a capture. They never wait for it, or wake it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use crossbeam_queue::ArrayQueue;
use flow::{Key, PackedMatch, PortNo, slot};
use megaflow::Port;

use super::record::{PacketRecord, TracePoint};

const MAX_PACKETS: usize = 16_384;
const MAX_BYTES: usize = 16 << 20;

/// Which of a port's packets a capture takes, and how much of each.
pub struct Selection {
    /// It takes dropped packets. Otherwise it takes those that are received or sent.
    pub drops: bool,
    /// On a packet's headers, and on the OpenFlow number of the port for one that comes in.
    pub filter: Filter,
    pub snap_len: usize,
}

/// Matches, and logic on them. Whoever builds one bounds its depth.
pub enum Filter {
    Match(PackedMatch),
    Not(Box<Filter>),
    All(Vec<Filter>),
    Any(Vec<Filter>),
}

impl Filter {
    fn is_catch_all(&self) -> bool {
        matches!(self, Self::Match(only) if only.is_catch_all())
    }

    pub fn matches(&self, key: &Key) -> bool {
        match self {
            Self::Match(matching) => matching.matches(key),
            Self::Not(inner) => !inner.matches(key),
            Self::All(each) => each.iter().all(|it| it.matches(key)),
            Self::Any(each) => each.iter().any(|it| it.matches(key)),
        }
    }
}

pub struct Capture {
    selection: Selection,
    queue: ArrayQueue<PacketRecord<Vec<u8>>>,
    queued_bytes: AtomicUsize,
    lost: AtomicU64,
}

pub struct CaptureReader {
    capture: Arc<Capture>,
}

impl CaptureReader {
    pub fn new(selection: Selection) -> Self {
        let queue = ArrayQueue::new(MAX_PACKETS);
        let capture = Capture { selection, queue, queued_bytes: 0.into(), lost: 0.into() };
        Self { capture: Arc::new(capture) }
    }

    pub fn capture(&self) -> &Arc<Capture> {
        &self.capture
    }

    pub fn take(&mut self) -> Option<PacketRecord<Vec<u8>>> {
        let record = self.capture.queue.pop()?;
        self.capture.queued_bytes.fetch_sub(record.content.len(), Relaxed);
        Some(record)
    }

    /// How many selected packets have found the queue full.
    pub fn lost(&self) -> u64 {
        self.capture.lost.load(Relaxed)
    }
}

/// A capture, and the ports that it listens on with their OpenFlow numbers.
#[derive(Clone)]
pub(crate) struct Tap {
    pub capture: Arc<Capture>,
    pub ports: BTreeMap<Port, PortNo>,
}

impl Tap {
    pub fn wants_drops(&self) -> bool {
        self.capture.selection.drops
    }

    pub fn offer<'a>(&self, port: Port, point: TracePoint, frames: impl Iterator<Item = &'a [u8]>) {
        let Capture { selection, queue, queued_bytes, lost } = &*self.capture;
        let is_drop = matches!(point, TracePoint::Dropped { .. });
        let Some(number) = self.ports.get(&port).filter(|_| is_drop == selection.drops) else {
            return;
        };
        let in_port = if point.is_inbound() { *number } else { PortNo::ANY };
        let (mut key, mut time, mut refused) = (Key::ZERO, None, 0);
        let is_selected = |frame: &&[u8]| {
            selection.filter.is_catch_all()
                || packet::extract(frame, in_port.0, slot::VLAN.len(), &mut key)
                    && selection.filter.matches(&key)
        };
        for frame in frames.filter(is_selected) {
            let kept = &frame[..frame.len().min(selection.snap_len)];
            if queue.is_full() || queued_bytes.load(Relaxed) + kept.len() > MAX_BYTES {
                refused += 1;
                continue;
            }
            queued_bytes.fetch_add(kept.len(), Relaxed);
            let time = *time.get_or_insert_with(SystemTime::now);
            let record =
                PacketRecord { time, port, point, len: frame.len(), content: kept.to_vec() };
            // Another thread may have taken the last place.
            if queue.push(record).is_err() {
                queued_bytes.fetch_sub(kept.len(), Relaxed);
                refused += 1;
            }
        }
        if refused > 0 {
            lost.fetch_add(refused, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_bounded_in_packets_and_in_bytes() {
        for (len, room) in [(60, MAX_PACKETS), (1 << 16, MAX_BYTES >> 16)] {
            let selection = Selection {
                drops: false,
                filter: Filter::Match(PackedMatch::default()),
                snap_len: len,
            };
            let mut reader = CaptureReader::new(selection);
            let tap = Tap { capture: reader.capture().clone(), ports: [(1, PortNo(1))].into() };
            let frame = vec![0; len + 1];
            for round in 1..=2 {
                tap.offer(1, TracePoint::Sent, std::iter::repeat_n(&frame[..], room + 5));
                tap.offer(2, TracePoint::Sent, std::iter::once(&frame[..]));
                assert_eq!(std::iter::from_fn(|| reader.take()).count(), room);
                assert_eq!(reader.lost(), 5 * round);
            }
        }
    }
}
