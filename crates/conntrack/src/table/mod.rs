//! Where connections live: a slot each, with a lock of its own, and a sharded index to the slots.
//!
//! Finding a connection locks only that connection. Slots are never freed, only reused, so a reader
//! with a stale index entry merely finds a connection that does not match. Adding and removing lock
//! the one or two shards of the connection's tuples. A shard may be held while a slot is locked,
//! but never the other way round.

mod chunks;
mod index;
mod watch;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

pub(crate) use chunks::Chunks;

use crate::connection::Role;
use crate::tuple::Hasher;
use crate::{Connection, MAX_CONNECTIONS, Millis, Tuple};
use index::{Index, Writer};
use watch::Watch;

const SHARDS: usize = 64;
/// How many unused slots a shard takes at a time.
const RUN: u32 = 32;
/// The slack is for slots that are free in one shard while another needs them.
pub(crate) const MAX_SLOTS: u32 = MAX_CONNECTIONS.next_power_of_two();

#[derive(Default)]
#[repr(align(128))]
struct Slot(Mutex<Option<Connection>>);

const _: () = assert!(size_of::<Slot>() == 128);

#[derive(Default)]
struct Shard {
    index: Index,
    owner: CachePadded<Mutex<Owner>>,
}

#[derive(Default)]
struct Owner {
    writer: Writer,
    free: Vec<u32>,
}

pub(crate) struct Table {
    shards: Box<[Shard; SHARDS]>,
    slots: Chunks<Slot, 4096>,
    hasher: Hasher,
    issued: CachePadded<AtomicU32>,
    pub watch: Watch,
}

/// A connection that stays locked while this is held.
pub(crate) struct Found<'a> {
    pub connection: MappedMutexGuard<'a, Connection>,
    pub role: Role,
    pub slot: u32,
}

/// Why a connection was not added.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Another thread has just added it.
    Exists,
    /// Another connection has the reply's tuple.
    ReplyTaken,
    Full,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            shards: Box::new(std::array::from_fn(|_| Shard::default())),
            slots: Chunks::new(MAX_SLOTS as usize),
            hasher: Hasher::default(),
            issued: CachePadded::default(),
            watch: Watch::default(),
        }
    }
}

#[inline(always)]
fn shard_of(hash: u64) -> usize {
    (hash >> 32) as usize % SHARDS
}

impl Table {
    #[inline(always)]
    pub fn hash(&self, tuple: &Tuple) -> u64 {
        self.hasher.hash(tuple)
    }

    #[inline(always)]
    fn index(&self, hash: u64) -> &Index {
        &self.shards[shard_of(hash)].index
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index(hash).prefetch(hash as u32);
    }

    /// Starts loading the connection that most likely has this hash, and returns its slot.
    #[inline(always)]
    pub fn prefetch_connection(&self, hash: u64) -> Option<u32> {
        let slot = self.index(hash).find(hash as u32, Some)?;
        let start = std::ptr::from_ref(self.slots.get(slot as usize)?).cast::<u8>();
        [0, 64].into_iter().for_each(|line| packet::prefetch_address(start.wrapping_add(line)));
        Some(slot)
    }

    /// The connection in `slot`, if it is live and a packet with `tuple` belongs to it.
    #[inline(always)]
    pub fn check(
        &self,
        slot: u32,
        tuple: &Tuple,
        translated: bool,
        now: Millis,
    ) -> Option<Found<'_>> {
        let guard = self.slots.get(slot as usize)?.0.lock();
        let mut connection = MutexGuard::try_map(guard, Option::as_mut).ok()?;
        if !connection.is_live(now) {
            connection.end();
            return None;
        }
        let role = connection.role(tuple, translated)?;
        self.watch.note(slot);
        Some(Found { connection, role, slot })
    }

    pub fn find(
        &self,
        hash: u64,
        tuple: &Tuple,
        translated: bool,
        now: Millis,
    ) -> Option<Found<'_>> {
        self.index(hash).find(hash as u32, |slot| self.check(slot, tuple, translated, now))
    }

    /// The live connection that has `tuple` as its original or its reply.
    pub fn lookup(&self, tuple: &Tuple, now: Millis) -> Option<Found<'_>> {
        self.find(self.hash(tuple), tuple, false, now)
    }

    /// The hash of the original direction, and that of the reply if it is another.
    fn hashes(&self, connection: &Connection) -> (u64, Option<u64>) {
        let original = self.hash(&connection.original);
        let reply = connection.nat.map(|_| self.hash(&connection.translated()));
        (original, reply.filter(|reply| *reply != original))
    }

    pub fn insert(&self, connection: &Connection, now: Millis) -> Result<(), Refusal> {
        let (hash, reply_hash) = self.hashes(connection);
        let lock = |shard: usize| self.shards[shard].owner.lock();
        let (home, away) = (shard_of(hash), shard_of(reply_hash.unwrap_or(hash)));
        // The lower shard first, so that two threads cannot wait for each other.
        let mut other = (away < home).then(|| lock(away));
        let mut owner = lock(home);
        if away > home {
            other = Some(lock(away));
        }
        if self.find(hash, &connection.original, false, now).is_some() {
            return Err(Refusal::Exists);
        }
        if self.lookup(&connection.reply(), now).is_some() {
            return Err(Refusal::ReplyTaken);
        }
        let slot = self.take_slot(&mut owner).ok_or(Refusal::Full)?;
        // Whoever removes the connection waits for the shards, and so finds both entries.
        *self.slots.get_or_make(slot as usize).0.lock() = Some(connection.clone());
        self.watch.note(slot);
        self.index(hash).insert(&mut owner.writer, hash as u32, slot);
        if let Some(hash) = reply_hash {
            let owner = other.as_mut().unwrap_or(&mut owner);
            self.index(hash).insert(&mut owner.writer, hash as u32, slot);
        }
        Ok(())
    }

    fn take_slot(&self, owner: &mut Owner) -> Option<u32> {
        if owner.free.is_empty() {
            let more = |issued| (issued < MAX_SLOTS).then_some(issued + RUN);
            let first = self.issued.try_update(Relaxed, Relaxed, more).ok()?;
            owner.free.extend((first..first + RUN).rev());
        }
        owner.free.pop()
    }

    pub fn remove_if(
        &self,
        slot: u32,
        doomed: impl FnOnce(&Connection) -> bool,
    ) -> Option<Connection> {
        let connection = self.slots.get(slot as usize)?.0.lock().take_if(|found| doomed(found))?;
        self.watch.note(slot);
        let (hash, reply_hash) = self.hashes(&connection);
        let unlist = |hash: u64| {
            let mut owner = self.shards[shard_of(hash)].owner.lock();
            self.index(hash).remove(&mut owner.writer, hash as u32, slot);
            owner
        };
        drop(reply_hash.map(unlist));
        unlist(hash).free.push(slot);
        Some(connection)
    }

    pub fn get(&self, slot: u32) -> Option<Connection> {
        self.slots.get(slot as usize)?.0.lock().clone()
    }

    /// No connection has a slot of this number or higher.
    pub fn slots(&self) -> u32 {
        self.issued.load(Relaxed)
    }

    pub fn shard_sizes(&self) -> Vec<usize> {
        self.shards.iter().map(|shard| shard.owner.lock().writer.len).collect()
    }
}
