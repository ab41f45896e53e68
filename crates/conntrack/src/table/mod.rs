//! Where connections live: a slot each, with a lock of its own, and a sharded index to the slots.
//!
//! Finding a connection locks only that connection. Slots are freed only while no one else has the
//! table, so a reader with a stale index entry merely finds a connection that does not match. Adding
//! and removing lock the one or two shards of the connection's tuples. A shard may be held while a
//! slot or a home is locked, but never the other way round.

mod chunks;
mod homes;
mod index;
mod serials;
mod shrink;
mod slots;
mod watch;
mod zones;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use flow::Narrow;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

pub(crate) use chunks::Chunks;
pub(crate) use homes::HOMES;

use crate::Millis;
use crate::backup::Backup;
use crate::connection::{Connection, Role};
use crate::tuple::{Hasher, Tuple};
use homes::Homes;
use index::{Index, Writer};
use serials::Serials;
use slots::CHUNK;
use watch::DirtySlots;

const SHARDS: usize = 64;
pub(crate) const MAX_SLOTS: u32 = MAX_CONNECTIONS.next_power_of_two();

#[derive(Default)]
#[repr(align(128))]
struct Slot(Mutex<Option<Connection>>);

const _: () = assert!(size_of::<Slot>() == 128);

#[derive(Default)]
struct Shard {
    index: Index,
    writer: CachePadded<Mutex<Writer>>,
}

/// The hash of a connection's original direction, and that of its reply if it is another.
type Hashes = (u64, Option<u64>);
/// The shard of the first hash, and that of the second if it is another.
type Locked<'a> = (MutexGuard<'a, Writer>, Option<MutexGuard<'a, Writer>>);

pub(crate) struct Table {
    shards: Box<[Shard; SHARDS]>,
    slots: Chunks<Slot, CHUNK>,
    homes: Box<Homes>,
    hasher: Hasher,
    pub serials: Serials,
    pub watch: DirtySlots,
    pub backup: Option<Arc<Backup>>,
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
            homes: Box::default(),
            serials: Serials::default(),
            watch: DirtySlots::default(),
            backup: None,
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
        self.index(hash).prefetch(hash.low::<u32>());
    }

    /// Starts loading the connection that most likely has this hash, and returns its slot.
    #[inline(always)]
    pub fn prefetch_connection(&self, hash: u64) -> Option<u32> {
        let slot = self.index(hash).find(hash.low::<u32>(), Some)?;
        self.prefetch_slot(slot);
        Some(slot)
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, slot: u32) {
        let Some(slot) = self.slots.get(slot as usize) else { return };
        let start = std::ptr::from_ref(slot).cast::<u8>();
        [0, 64].into_iter().for_each(|line| packet::prefetch_address(start.wrapping_add(line)));
    }

    /// The connection in `slot`, if it is live, for the caller to change.
    #[inline(always)]
    pub fn lock_live(&self, slot: u32, now: Millis) -> Option<MappedMutexGuard<'_, Connection>> {
        let guard = self.slots.get(slot as usize)?.0.lock();
        let mut connection = MutexGuard::try_map(guard, Option::as_mut).ok()?;
        if !connection.is_live(now) {
            self.end(slot, &mut connection);
            // A new connection may take its tuple before it is swept away.
            self.erase_record(slot);
            return None;
        }
        self.watch.note(slot);
        Some(connection)
    }

    /// Ends the connection in `slot` for every thread, even one whose clock lags.
    #[cold]
    pub fn end(&self, slot: u32, connection: &mut Connection) {
        connection.expires = 0;
        self.withdraw_answers(slot, connection);
    }

    /// Has all packets of the connection in `slot` ask the tracker again. The slot must be locked.
    #[inline]
    pub fn withdraw_answers(&self, slot: u32, connection: &Connection) {
        self.serials.revoke(slot);
        connection.close_shortcuts();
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
        let connection = self.lock_live(slot, now)?;
        let role = connection.role(tuple, translated)?;
        Some(Found { connection, role, slot })
    }

    pub fn find(
        &self,
        hash: u64,
        tuple: &Tuple,
        translated: bool,
        now: Millis,
    ) -> Option<Found<'_>> {
        self.index(hash).find(hash.low::<u32>(), |slot| self.check(slot, tuple, translated, now))
    }

    /// The live connection that has `tuple` as its original or its reply.
    pub fn lookup(&self, tuple: &Tuple, now: Millis) -> Option<Found<'_>> {
        self.find(self.hash(tuple), tuple, false, now)
    }

    fn hashes(&self, connection: &Connection) -> Hashes {
        let original = self.hash(&connection.original);
        let reply = connection.nat.map(|_| self.hash(&connection.translated()));
        (original, reply.filter(|reply| *reply != original))
    }

    fn lock_shards(&self, (hash, reply_hash): Hashes) -> Locked<'_> {
        let lock = |shard: usize| self.shards[shard].writer.lock();
        let (home, away) = (shard_of(hash), shard_of(reply_hash.unwrap_or(hash)));
        // The lower shard first, so that two threads cannot wait for each other.
        let lower = (away < home).then(|| lock(away));
        (lock(home), lower.or_else(|| (away > home).then(|| lock(away))))
    }

    pub fn insert(&self, connection: &Connection, now: Millis) -> Result<(), Refusal> {
        let hashes @ (hash, reply_hash) = self.hashes(connection);
        reply_hash.into_iter().for_each(|hash| self.prefetch_bucket(hash));
        let mut shards = self.lock_shards(hashes);
        if self.find(hash, &connection.original, false, now).is_some() {
            return Err(Refusal::Exists);
        }
        if let Some(mut rival) =
            self.find(reply_hash.unwrap_or(hash), &connection.reply(), false, now)
        {
            if !rival.connection.is_over() {
                return Err(Refusal::ReplyTaken);
            }
            self.end(rival.slot, &mut rival.connection);
        }
        let slot = self.homes.claim(connection.original.zone, MAX_SLOTS).ok_or(Refusal::Full)?;
        self.place(&mut shards, hashes, slot, connection.clone());
        drop(shards);
        self.prepare_slots_after(slot);
        Ok(())
    }

    /// Slots are mostly taken in order. The next chunk is made early and with no lock held, or all
    /// threads would wait for the one that faults its pages in.
    fn prepare_slots_after(&self, slot: u32) {
        self.prefetch_slot(slot + 1);
        let in_next_chunk = slot as usize + CHUNK;
        if in_next_chunk % CHUNK == CHUNK / 2 && in_next_chunk < MAX_SLOTS as usize {
            self.slots.get_or_make(in_next_chunk);
        }
    }

    fn place(&self, shards: &mut Locked, hashes: Hashes, slot: u32, connection: Connection) {
        let ((writer, other), (hash, reply_hash)) = (shards, hashes);
        // Whoever removes the connection waits for the shards, and so finds both entries.
        self.write_record(slot, self.slots.get_or_make(slot as usize).0.lock().insert(connection));
        self.watch.note(slot);
        self.index(hash).insert(writer, hash.low::<u32>(), slot);
        if let Some(hash) = reply_hash {
            self.index(hash).insert(other.as_mut().unwrap_or(writer), hash.low::<u32>(), slot);
        }
    }

    pub fn remove_if(
        &self,
        slot: u32,
        is_unwanted: impl FnOnce(&Connection) -> bool,
    ) -> Option<Connection> {
        let mut locked = self.slots.get(slot as usize)?.0.lock();
        let connection = locked.take_if(|found| is_unwanted(found))?;
        self.erase_record(slot);
        self.withdraw_answers(slot, &connection);
        drop(locked);
        self.watch.note(slot);
        let (hash, reply_hash) = self.hashes(&connection);
        for hash in reply_hash.into_iter().chain([hash]) {
            let mut writer = self.shards[shard_of(hash)].writer.lock();
            self.index(hash).remove(&mut writer, hash.low::<u32>(), slot);
        }
        self.homes.release(connection.original.zone, slot);
        Some(connection)
    }

    /// Brings the backup up to date with `connection`, whose slot must be locked.
    #[inline(always)]
    pub fn write_record(&self, slot: u32, connection: &Connection) {
        if let Some(backup) = &self.backup {
            backup.write(slot, connection);
        }
    }

    #[inline(always)]
    fn erase_record(&self, slot: u32) {
        if let Some(backup) = &self.backup {
            backup.erase(slot);
        }
    }

    /// Writes the record of the connection in `slot`, if there is one that has not been ended.
    pub fn back_up(&self, slot: u32) {
        let Some(slot_lock) = self.slots.get(slot as usize) else { return };
        if let Some(connection) = slot_lock.0.lock().as_ref().filter(|it| it.is_live(0)) {
            self.write_record(slot, connection);
        }
    }

    pub fn get(&self, slot: u32) -> Option<Connection> {
        self.slots.get(slot as usize)?.0.lock().clone()
    }

    /// No connection has a slot of this number or higher.
    pub fn slots(&self) -> u32 {
        self.homes.runs.end()
    }

    /// The slots that were noted as changed since the last call.
    pub fn take_changes(&self) -> Vec<u32> {
        self.watch.take(self.homes.runs.high_water())
    }

    pub fn zone_slots(&self, home: usize, zone: u16) -> Vec<u32> {
        self.homes.zone_slots(home, zone)
    }

    pub fn shard_sizes(&self) -> Vec<usize> {
        self.shards.iter().map(|shard| shard.writer.lock().len).collect()
    }
}

/// The most that the limit on all connections can be raised to.
pub const MAX_CONNECTIONS: u32 = 16_000_000;
