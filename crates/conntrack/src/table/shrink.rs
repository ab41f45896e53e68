//! Gives memory back after many connections have gone. All of this has the table to itself.

use std::any::Any;

use flow::Narrow;

use super::slots::CHUNK;
use super::{Slot, Table};

/// How many slots one step looks at for connections to move.
const STEP: u32 = 512;

/// The slots that `count` connections may spread over. The slack keeps steady traffic from making
/// the table grow and shrink by turns.
fn room_for(count: u32) -> u32 {
    (2 * count as usize + 4 * CHUNK).next_multiple_of(CHUNK).narrow::<u32>()
}

impl Table {
    fn spare_chunk(&self, count: u32) -> Option<usize> {
        let is_spare =
            |first: &usize| *first >= room_for(count) as usize && self.slots.get(*first).is_some();
        self.homes.runs.unused_chunks().into_iter().find(is_spare)
    }

    pub fn is_oversized(&self, count: u32) -> bool {
        self.slots() > room_for(count)
            || self.spare_chunk(count).is_some()
            || self.shards.iter().any(|shard| shard.index.is_sparse(&shard.writer.lock()))
    }

    /// Takes one bounded step of shrinking, if any is due, and returns the memory that is no longer
    /// needed.
    pub fn shrink(&mut self, count: u32) -> Option<Box<dyn Any>> {
        if let Some(first) = self.spare_chunk(count) {
            return Some(Box::new((self.slots.release(first), self.homes.places.release(first))));
        }
        for shard in self.shards.iter_mut() {
            if shard.index.is_sparse(shard.writer.get_mut()) {
                return Some(Box::new(shard.index.rebuild(shard.writer.get_mut())));
            }
        }
        // Connections in high slots are moved down, or each would keep a whole chunk allocated.
        let (room, end) = (room_for(count), self.slots());
        let highest = end.saturating_sub(STEP).max(room)..end;
        let moved = highest.filter(|slot| self.move_below(*slot, room).is_some());
        (moved.count() > 0).then(|| Box::new(()) as _)
    }

    fn move_below(&self, slot: u32, end: u32) -> Option<()> {
        let original = self.slots.get(slot as usize)?.0.lock().as_ref()?.original;
        let new = self.homes.claim(original.zone, end)?;
        let connection = self.remove_if(slot, |_| true)?;
        let hashes = self.hashes(&connection);
        self.place(&mut self.lock_shards(hashes), hashes, new, connection);
        Some(())
    }

    pub fn memory(&self) -> usize {
        let chunks = (0..self.homes.runs.high_water() as usize).step_by(CHUNK);
        let slots = CHUNK * chunks.filter(|first| self.slots.get(*first).is_some()).count();
        let indexes: usize = self.shards.iter().map(|shard| shard.index.memory()).sum();
        slots * (size_of::<Slot>() + size_of::<u32>()) + indexes
    }
}
