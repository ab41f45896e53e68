//! Keeps a record of each connection in memory that outlives the process, and restores from it.
//!
//! Each slot of the table has its own record, which the thread that has locked the slot writes: when
//! a connection is made, changes its stage, mark or label, or goes. So a connection is safe before
//! its first packet leaves. What ordinary packets change is left out: a restored connection gets a
//! whole timeout, and learns its sequence numbers again.

mod record;
mod store;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub use record::Seed;
pub use store::{BLOCK_SLOTS, BLOCK_WORDS, Backup, MAX_BLOCKS};

use crate::connection::Connection;
use crate::dialect::Dialect;
use crate::table::Table;
use crate::timeouts::PolicySnapshot;
use crate::{Conntrack, Millis};

/// What has become of the records of an earlier process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub connections: u32,
    pub damaged: u32,
}

impl Conntrack {
    /// Starts or stops keeping records. The connections that are here already need
    /// [`Self::back_up`].
    pub fn set_backup(&self, backup: Option<Arc<Backup>>) {
        self.table.write(|table| table.backup = backup);
    }

    /// Writes the records of `slots`, after the backup has been given room for them.
    pub fn back_up(&self, slots: Range<u32>) {
        const PIECE: usize = 1024;
        let end = slots.end.min(self.slots());
        for first in (slots.start..end).step_by(PIECE) {
            let table = self.table();
            (first..end).take(PIECE).for_each(|slot| table.back_up(slot));
        }
    }

    /// Has `backup` use no more than `blocks`. Once this returns true, no thread touches the others.
    /// It fails if they are needed, and during a scan, which packets would have to wait for.
    pub fn confine_backup(&self, backup: &Backup, blocks: u32) -> bool {
        if self.pins.load(SeqCst) > 0 {
            return false;
        }
        self.table.write(|table| {
            let fits = table.slots().div_ceil(BLOCK_SLOTS) <= blocks;
            if fits {
                backup.confine(blocks);
            }
            fits
        })
    }

    /// Adds the connections in one block of an earlier backup, whose process ended `downtime`
    /// seconds ago. Those whose tuples are taken are left out.
    pub fn restore(
        &self,
        block: &[u64; BLOCK_WORDS],
        seed: Seed,
        (now, downtime): (Millis, u32),
        count: &mut Restored,
    ) {
        let (table, policies) = (self.table(), self.policies.load());
        for (record, extension) in store::records(block) {
            match record::decode(record, extension, seed) {
                Some(connection) => {
                    let seconds = seconds_left(&connection, &policies, downtime);
                    count.connections += u32::from(self.revive(&table, connection, seconds, now));
                }
                None => count.damaged += 1,
            }
        }
    }

    fn revive(&self, table: &Table, mut connection: Connection, seconds: u32, now: Millis) -> bool {
        connection.live_for(seconds, now);
        let is_added = seconds > 0 && table.insert(&connection, now).is_ok();
        if is_added {
            self.limits.count_in(connection.original.zone);
        }
        is_added
    }
}

/// The longest that a connection could have left. Its last packet may have come just before the
/// process ended, or just now if it is one that the kernel can forward by itself.
fn seconds_left(connection: &Connection, policies: &PolicySnapshot, downtime: u32) -> u32 {
    let (state, tuple) = (&connection.state, &connection.original);
    let in_dialect = |dialect: Dialect| {
        let lifetimes = state.lifetimes(tuple, dialect).into_iter();
        lifetimes.filter_map(move |lifetime| policies.seconds(tuple.zone, dialect, lifetime))
    };
    let longest = state.dialects().iter().copied().flat_map(in_dialect).max().unwrap_or(0);
    if state.is_open(tuple) { longest } else { longest.saturating_sub(downtime) }
}
