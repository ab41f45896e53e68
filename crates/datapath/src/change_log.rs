//! The snapshots and invalidations that all poll-mode threads follow.
//!
//! Appending costs the same with any number of threads, and wakes none. A busy thread sees before its
//! next batch that the log has grown. One that sleeps reads it when a packet comes, or when it is
//! [reminded](ChangeLog::remind).
#![allow(unexpected_cfgs, reason = "models/ compiles this file for loom")]

use std::collections::VecDeque;
#[cfg(not(loom))]
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
#[cfg(not(loom))]
use parking_lot::RwLock;

#[cfg(loom)]
use crate::sync::{AtomicU64, RwLock};

/// The most changes that the log holds. A follower that lags further is [overrun](Unread::is_overrun).
const MAX_CHANGES: usize = if cfg!(loom) { 2 } else { 1 << 16 };
/// Followers are reminded after this many changes. That bounds what the first packet after a sleep waits
/// for, and keeps a sleeper from being overrun.
const REMIND_AFTER: usize = if cfg!(loom) { 2 } else { 1 << 12 };

/// Holds the latest snapshot `S`, and the changes `C` that some follower may not have read.
pub(crate) struct ChangeLog<S, C> {
    /// How many entries there have been. It changes only under the write lock.
    end: CachePadded<AtomicU64>,
    state: RwLock<State<S, C>>,
}

struct State<S, C> {
    snapshot: S,
    /// Where the log ended when the snapshot had been added.
    snapshot_end: u64,
    entries: VecDeque<Entry<C>>,
    /// The weight of `entries`, and of those since the last reminder.
    held: usize,
    since_reminder: usize,
    followers: Vec<Weak<Cursor>>,
    next_id: u64,
}

struct Entry<C> {
    changes: Arc<[C]>,
    /// The follower that made the changes, and so has applied them.
    author: Option<u64>,
}

impl<C> Entry<C> {
    fn weight(&self) -> usize {
        self.changes.len().max(1)
    }
}

/// What the log knows of a follower.
struct Cursor {
    /// The end of what it has read.
    read: AtomicU64,
    wake: Box<dyn Fn() + Send + Sync>,
}

/// One thread's place in the log.
pub(crate) struct Follower<S, C> {
    log: Arc<ChangeLog<S, C>>,
    id: u64,
    cursor: Arc<Cursor>,
    /// A copy of the cursor's, which spares each batch a load.
    read: u64,
}

/// What has been appended since a follower last read.
pub(crate) struct Unread<S, C> {
    pub snapshot: Option<S>,
    pub changes: Vec<Arc<[C]>>,
    /// Some changes are lost, so anything may have changed.
    pub is_overrun: bool,
}

impl<S: Clone, C: Clone> ChangeLog<S, C> {
    pub fn new(snapshot: S) -> Arc<Self> {
        let state = State {
            snapshot,
            snapshot_end: 0,
            entries: VecDeque::new(),
            held: 0,
            since_reminder: 0,
            followers: Vec::new(),
            next_id: 0,
        };
        Arc::new(Self { end: CachePadded::new(AtomicU64::new(0)), state: RwLock::new(state) })
    }

    /// A follower that starts from the present snapshot, which is also returned. `wake` must make its
    /// thread read the log.
    pub fn follow(
        self: &Arc<Self>,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> (Follower<S, C>, S) {
        let mut state = self.state.write();
        let read = self.end.load(Relaxed);
        let cursor = Arc::new(Cursor { read: AtomicU64::new(read), wake: Box::new(wake) });
        state.followers.retain(|cursor| cursor.strong_count() > 0);
        state.followers.push(Arc::downgrade(&cursor));
        state.next_id += 1;
        (
            Follower { log: Arc::clone(self), id: state.next_id, cursor, read },
            state.snapshot.clone(),
        )
    }

    /// Once this returns, every follower [is behind](Follower::is_behind) until it has read the changes.
    pub fn append(&self, snapshot: Option<S>, changes: &[C]) {
        self.push(snapshot, Entry { changes: changes.into(), author: None });
    }

    fn push(&self, snapshot: Option<S>, entry: Entry<C>) {
        let mut state = self.state.write();
        let end = self.end.fetch_add(1, SeqCst) + 1;
        if let Some(snapshot) = snapshot {
            (state.snapshot, state.snapshot_end) = (snapshot, end);
        }
        state.held += entry.weight();
        state.since_reminder += entry.weight();
        state.entries.push_back(entry);
        while state.held > MAX_CHANGES
            && let Some(oldest) = state.entries.pop_front()
        {
            state.held -= oldest.weight();
        }
        let is_reminder_due = state.since_reminder >= REMIND_AFTER;
        drop(state);
        if is_reminder_due {
            self.remind();
        }
    }

    /// Wakes the followers that are behind, so that they let go of old snapshots, and forgets what all
    /// have read.
    pub fn remind(&self) {
        let mut state = self.state.write();
        let end = self.end.load(Relaxed);
        let cursors = state.followers.iter().filter_map(Weak::upgrade);
        let behind = Vec::from_iter(cursors.filter(|cursor| cursor.read.load(Relaxed) < end));
        let needed = behind.iter().map(|cursor| end - cursor.read.load(Relaxed)).max().unwrap_or(0);
        let spare = state.entries.len().saturating_sub(needed as usize);
        // They are freed after the lock is released.
        let forgotten = Vec::from_iter(state.entries.drain(..spare));
        state.held -= forgotten.iter().map(Entry::weight).sum::<usize>();
        state.since_reminder = 0;
        drop(state);
        behind.iter().for_each(|cursor| (cursor.wake)());
    }
}

impl<S: Clone, C: Clone> Follower<S, C> {
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.log.end.load(SeqCst) != self.read
    }

    /// Also calls `take_mail`, while nothing can be appended. The two results are then of one moment:
    /// no port is taken away, or given to another device, before the snapshot that stops using it.
    pub fn read<M>(&mut self, take_mail: impl FnOnce() -> M) -> (Unread<S, C>, M) {
        let state = self.log.state.read();
        let end = self.log.end.load(Relaxed);
        let first = state.entries.len().checked_sub((end - self.read) as usize);
        let entries = state.entries.range(first.unwrap_or(state.entries.len())..);
        let foreign = entries.filter(|it| it.author != Some(self.id) && !it.changes.is_empty());
        let unread = Unread {
            snapshot: (state.snapshot_end > self.read).then(|| state.snapshot.clone()),
            changes: foreign.map(|entry| Arc::clone(&entry.changes)).collect(),
            is_overrun: first.is_none(),
        };
        self.read = end;
        self.cursor.read.store(end, Relaxed);
        (unread, take_mail())
    }

    /// Appends changes for the other followers.
    pub fn append(&self, changes: &[C]) {
        self.log.push(None, Entry { changes: changes.into(), author: Some(self.id) });
    }

    /// Wakes every follower.
    pub fn wake_all(&self) {
        let cursors = self.log.state.read().followers.clone();
        cursors.iter().filter_map(Weak::upgrade).for_each(|cursor| (cursor.wake)());
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// A follower, and how often it has been woken.
    fn follow(log: &Arc<ChangeLog<u8, usize>>) -> (Follower<u8, usize>, impl Fn() -> u64 + use<>) {
        let wakes = Arc::new(AtomicU64::new(0));
        let count = Arc::clone(&wakes);
        (log.follow(move || _ = count.fetch_add(1, Relaxed)).0, move || wakes.load(Relaxed))
    }

    fn read(follower: &mut Follower<u8, usize>) -> (Option<u8>, Vec<usize>, bool) {
        let Unread { snapshot, changes, is_overrun } = follower.read(|| ()).0;
        assert!(!follower.is_behind());
        (snapshot, changes.concat(), is_overrun)
    }

    #[test]
    fn each_follower_reads_what_others_have_appended_since_it_began() {
        let log = ChangeLog::new(0);
        let (mut early, _) = follow(&log);
        log.append(Some(1), &[10]);
        let (mut late, _) = follow(&log);
        early.append(&[11]);
        late.append(&[12]);
        assert_eq!(read(&mut early), (Some(1), vec![10, 12], false));
        assert_eq!(read(&mut late), (None, vec![11], false));
        log.remind();
        assert!(log.state.read().entries.is_empty());
    }

    #[test]
    fn only_those_that_lag_are_woken_and_only_beyond_the_limit_overrun() {
        let log = ChangeLog::new(0);
        let [(mut asleep, wakes), (mut stuck, _)] = [follow(&log), follow(&log)];
        (1..REMIND_AFTER).for_each(|change| log.append(None, &[change]));
        assert_eq!(wakes(), 0);
        log.append(None, &vec![0; MAX_CHANGES - REMIND_AFTER + 1]);
        assert_eq!((wakes(), read(&mut asleep).1.len()), (1, MAX_CHANGES));
        log.remind();
        log.append(Some(1), &[7]);
        assert_eq!((wakes(), read(&mut asleep)), (1, (Some(1), vec![7], false)));
        assert_eq!(read(&mut stuck), (Some(1), vec![], true));
    }
}
