//! Policing of what a port sends. A packet is marked by its queue, and then by the port.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use megaflow::Counts;
use packet::layout::ETH_HEADER;
use packet::{Batch, DropReason, Drops};
use token_bucket::{Demand, Limiter, Shared, TokenBucket};

use super::{Discipline, Qos, QosReport, QueueReport, wire_size};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Colour {
    Green,
    Yellow,
    Red,
}

/// The colour-aware marker of RFC 4115.
#[derive(Clone, Copy, Default)]
struct Marker {
    discipline: Discipline,
    /// For the committed and the excess rate. None if it is unlimited.
    buckets: Option<[TokenBucket; 2]>,
    /// Only a queue's marker counts.
    tx: Counts,
    dropped: u64,
}

impl Marker {
    /// Keeps the buckets if the discipline is as before.
    fn configure(&mut self, discipline: Discipline) {
        if std::mem::replace(&mut self.discipline, discipline) != discipline {
            self.buckets = match discipline {
                Discipline::Police { committed, excess } => {
                    Some([committed, excess].map(|it| TokenBucket::full(it.per_second, it.burst)))
                }
                _ => None,
            };
        }
    }

    fn mark(&mut self, colour: Colour, cost: u64) -> Colour {
        let Some([committed, excess]) = &mut self.buckets else { return colour };
        if colour == Colour::Green && committed.try_spend(cost) {
            Colour::Green
        } else if colour != Colour::Red && excess.try_spend(cost) {
            Colour::Yellow
        } else {
            Colour::Red
        }
    }
}

impl Limiter for Marker {
    fn buckets(&mut self, batch: Demand) -> impl Iterator<Item = (&mut TokenBucket, u64)> {
        self.buckets.iter_mut().flatten().map(move |bucket| (bucket, batch.bytes))
    }

    fn copy_without_counts(&self) -> Self {
        Self { tx: Counts::default(), dropped: 0, ..*self }
    }

    fn add_counts(&mut self, other: &Self) {
        self.tx += other.tx;
        self.dropped += other.dropped;
    }
}

type SharedMarker = Arc<Shared<Marker>>;

struct Queue {
    id: u32,
    created: u64,
    marker: SharedMarker,
}

pub struct Policer {
    kind: &'static str,
    port: SharedMarker,
    /// In order of their numbers, from 0.
    queues: Vec<Queue>,
}

/// `old` with a new discipline, or a new marker.
fn configured(old: Option<&SharedMarker>, discipline: Discipline) -> SharedMarker {
    let marker = old.cloned().unwrap_or_else(|| Arc::new(Shared::new(Marker::default())));
    marker.edit(|marker| marker.configure(discipline));
    marker
}

impl Policer {
    /// It shares the markers that stay with `old`, which some threads may still be using.
    pub fn new(old: Option<&Self>, qos: &Qos, now: u64) -> Self {
        let old = old.filter(|old| old.kind == qos.kind);
        let listed = qos.queues.iter().map(|(id, settings)| (*id, settings.discipline));
        let all = BTreeMap::from_iter([(0, Discipline::Unlimited)].into_iter().chain(listed));
        let queue = |(id, discipline)| {
            let old = old.and_then(|old| old.queue(id));
            let marker = configured(old.map(|old| &old.marker), discipline);
            Queue { id, created: old.map_or(now, |old| old.created), marker }
        };
        let port = configured(old.map(|old| &old.port), qos.port);
        Self { kind: qos.kind, port, queues: all.into_iter().map(queue).collect() }
    }

    fn queue(&self, id: u32) -> Option<&Queue> {
        self.queues.binary_search_by_key(&id, |queue| queue.id).ok().map(|at| &self.queues[at])
    }

    pub fn report(&self, now: u64) -> QosReport {
        let report = |queue: &Queue| {
            let Marker { discipline, tx, dropped, .. } = queue.marker.edit(|marker| *marker);
            let age = Duration::from_nanos(now.saturating_sub(queue.created));
            QueueReport { id: queue.id, discipline, tx, dropped, age }
        };
        let port = self.port.peek(|marker| marker.discipline);
        QosReport { kind: self.kind, port, queues: self.queues.iter().map(report).collect() }
    }

    /// Removes the packets that are marked red.
    pub fn police(&self, id: u32, batch: &mut Batch, now: u64, drops: &mut Drops) {
        let size = |batch: &Batch| {
            let Demand { packets, bytes } = wire_size(batch);
            let headers = batch.iter().map(|it| it.len().min(ETH_HEADER) as u64).sum::<u64>();
            Demand { packets, bytes: bytes - headers }
        };
        let queue = self.queue(id).unwrap_or(&self.queues[0]);
        queue.marker.charge(now, batch, size, |queue, batch| {
            self.port.charge(now, batch, size, |port, batch| drop_red(queue, port, batch, drops));
        });
    }
}

fn drop_red(queue: &mut Marker, port: &mut Marker, batch: &mut Batch, drops: &mut Drops) {
    let offered = batch.len();
    batch.retain(|packet| {
        let (frames, bytes) = packet.wire_totals();
        let cost = bytes.saturating_sub(frames * ETH_HEADER) as u64;
        let passes = port.mark(queue.mark(Colour::Green, cost), cost) != Colour::Red;
        if passes {
            queue.tx += Counts { packets: frames as u64, bytes: bytes as u64 };
        } else {
            drops.keep(DropReason::Policer, packet.data());
        }
        passes
    });
    queue.dropped += (offered - batch.len()) as u64;
    drops.add(DropReason::Policer, (offered - batch.len()) as u32);
}
