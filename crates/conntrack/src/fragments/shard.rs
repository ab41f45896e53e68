//! Some of the datagrams that are being put together, under one lock.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::AHashMap;
use packet::DropReason;
use parking_lot::{Mutex, MutexGuard};

use super::piece::{Piece, Pieces};
use super::{Datagram, FragmentCounts, Identity, Room};
use crate::Millis;

/// How long fragments wait, for IPv4 and IPv6, as in Linux.
const LIFETIMES: [Millis; 2] = [30_000, 60_000];

/// Orders datagrams by age without a shared counter. It follows the clock, and within a millisecond it
/// rises in each thread and in each shard. It is never zero.
type Stamp = u64;
const STAMPS_PER_MILLISECOND: u64 = 1 << 16;

/// When a datagram is given up, and its stamp.
type Deadline = (Millis, Stamp);

struct Assembly {
    pieces: Pieces,
    /// How many bytes of the payload they have.
    received: usize,
    deadline: Deadline,
}

#[derive(Default)]
struct State {
    counts: [FragmentCounts; 2],
    assemblies: AHashMap<Identity, Assembly>,
    /// For IPv4 and IPv6.
    by_deadline: [BTreeMap<Deadline, Identity>; 2],
    last_stamp: Stamp,
    losses: BTreeMap<(u16, DropReason), u64>,
}

impl State {
    fn oldest(&self) -> Option<(Stamp, &Identity)> {
        let firsts = self.by_deadline.iter().filter_map(BTreeMap::first_key_value);
        firsts.map(|((_, stamp), identity)| (*stamp, identity)).min_by_key(|it| it.0)
    }

    fn next_stamp(&mut self, now: Millis) -> Stamp {
        thread_local!(static LAST: Cell<Stamp> = const { Cell::new(0) });
        let by_clock = now.saturating_mul(STAMPS_PER_MILLISECOND);
        self.last_stamp = by_clock.max(LAST.get()).max(self.last_stamp).saturating_add(1);
        LAST.set(self.last_stamp);
        self.last_stamp
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Shard {
    state: Mutex<State>,
    /// The stamp of the oldest datagram, or zero. It is read without the lock.
    oldest: AtomicU64,
}

impl Shard {
    /// The pieces that leave the shard are given back to `room`.
    pub fn lock<'a>(&'a self, room: &'a Room) -> Locked<'a> {
        Locked { state: self.state.lock(), oldest: &self.oldest, room }
    }

    pub fn oldest(&self) -> Option<Stamp> {
        Some(self.oldest.load(Relaxed)).filter(|stamp| *stamp != 0)
    }
}

pub(super) struct Locked<'a> {
    state: MutexGuard<'a, State>,
    oldest: &'a AtomicU64,
    room: &'a Room,
}

impl Locked<'_> {
    pub fn counts(&self) -> [FragmentCounts; 2] {
        self.state.counts
    }

    pub fn count_too_small(&mut self, family: usize) {
        self.state.counts[family].too_small += 1;
    }

    pub fn datagrams(&self) -> Vec<(Stamp, Datagram)> {
        let describe =
            |(&(tuple, id), Assembly { pieces, deadline, .. }): (&Identity, &Assembly)| {
                let has_first = pieces.contains_key(&0);
                let has_last = pieces.values().next_back().is_some_and(|piece| piece.is_last);
                (deadline.1, Datagram { tuple, id, fragments: pieces.len(), has_first, has_last })
            };
        self.state.assemblies.iter().map(describe).collect()
    }

    pub fn take_losses(&mut self) -> impl Iterator<Item = ((u16, DropReason), u64)> {
        std::mem::take(&mut self.state.losses).into_iter()
    }

    fn publish_oldest(&self) {
        self.oldest.store(self.state.oldest().map_or(0, |(stamp, _)| stamp), Relaxed);
    }

    fn take(&mut self, identity: &Identity) -> Pieces {
        let Some(assembly) = self.state.assemblies.remove(identity) else { return Pieces::new() };
        self.state.by_deadline[usize::from(identity.0.ipv6)].remove(&assembly.deadline);
        self.publish_oldest();
        assembly.pieces.values().for_each(|piece| self.room.give_back(piece));
        assembly.pieces
    }

    pub fn lose(&mut self, pieces: &Pieces, reason: DropReason) {
        let losses = &mut self.state.losses;
        pieces.values().for_each(|piece| *losses.entry((piece.port, reason)).or_default() += 1);
    }

    fn discard(&mut self, identity: &Identity, reason: DropReason) {
        let pieces = self.take(identity);
        let counts = &mut self.state.counts[usize::from(identity.0.ipv6)];
        *match reason {
            DropReason::FragmentTimeout => &mut counts.expired,
            DropReason::FragmentLimit => &mut counts.purged,
            _ => &mut counts.overlapped,
        } += pieces.len() as u64;
        self.lose(&pieces, reason);
    }

    pub fn expire(&mut self, now: Millis) {
        for family in 0..LIFETIMES.len() {
            while let Some((&(deadline, _), &oldest)) =
                self.state.by_deadline[family].first_key_value()
                && deadline <= now
            {
                self.discard(&oldest, DropReason::FragmentTimeout);
            }
        }
    }

    /// Drops the datagrams that have expired, or else the oldest.
    pub fn make_room(&mut self, now: Millis) {
        let before = self.state.assemblies.len();
        self.expire(now);
        if self.state.assemblies.len() == before
            && let Some((_, &oldest)) = self.state.oldest()
        {
            self.discard(&oldest, DropReason::FragmentLimit);
        }
    }

    /// Refuses a piece that conflicts with others of its datagram.
    pub fn check_overlap(&mut self, piece: &Piece) -> Result<(), DropReason> {
        let others = self.state.assemblies.get(&piece.identity).map(|assembly| &assembly.pieces);
        let Some(others) = others.filter(|others| piece.conflicts_with(others)) else {
            return Ok(());
        };
        // A mere copy is harmless. Otherwise hosts could disagree on the contents (RFC 5722).
        if !piece.repeats(others) {
            self.discard(&piece.identity, DropReason::FragmentOverlap);
        }
        self.state.counts[usize::from(piece.identity.0.ipv6)].overlapped += 1;
        Err(DropReason::FragmentOverlap)
    }

    /// Adds a piece for which room has been taken. Returns all pieces if it completes its datagram.
    pub fn add(&mut self, piece: Piece, now: Millis) -> Option<Pieces> {
        let (identity, family) = (piece.identity, usize::from(piece.identity.0.ipv6));
        let state = &mut *self.state;
        let deadline = (now + LIFETIMES[family], state.next_stamp(now));
        state.counts[family].accepted += 1;
        let assembly = state.assemblies.entry(identity).or_insert_with(|| {
            state.by_deadline[family].insert(deadline, identity);
            Assembly { pieces: Pieces::new(), received: 0, deadline }
        });
        assembly.received += piece.range.len();
        assembly.pieces.insert(piece.range.start, piece);
        let last = assembly.pieces.values().next_back().filter(|piece| piece.is_last);
        if last.is_none_or(|last| last.range.end != assembly.received) {
            self.publish_oldest();
            return None;
        }
        state.counts[family].completed += assembly.pieces.len() as u64;
        Some(self.take(&identity))
    }
}
