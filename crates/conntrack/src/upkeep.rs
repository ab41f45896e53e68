//! The control plane's work on the table: finding connections, removing them, and giving memory back.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::connection::Connection;
use crate::table::{HOMES, Table};
use crate::tuple::Tuple;
use crate::{Conntrack, Millis};

/// Which connections a [scan](Conntrack::scan) must come to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    All,
    Zone(u16),
    /// Those that have one of these as their original or their reply.
    Tuples(Vec<Tuple>),
}

/// While a pin lives, shrinking moves no connection to another slot.
struct Pin<'a>(&'a AtomicUsize);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Conntrack {
    /// No connection has a slot of this number or higher.
    pub fn slots(&self) -> u32 {
        self.table().slots()
    }

    /// About how many slots a scan will give.
    pub fn extent(&self, scope: &Scope) -> usize {
        match scope {
            Scope::All => self.slots() as usize,
            Scope::Zone(zone) => self.limits.zone_count(*zone) as usize,
            Scope::Tuples(tuples) => tuples.len(),
        }
    }

    /// The slots to [`sweep`](Self::sweep), in pieces that each take well under a millisecond. They
    /// cover every connection of the scope that lasts from this call until its piece is swept.
    pub fn scan(&self, scope: Scope, now: Millis) -> impl Iterator<Item = Vec<u32>> {
        const PIECE: usize = 1024;
        self.pins.fetch_add(1, SeqCst);
        let pin = Pin(&self.pins);
        let mut slots: Box<dyn Iterator<Item = u32>> = match scope {
            Scope::All => Box::new(0..self.slots()),
            Scope::Zone(zone) => {
                Box::new((0..HOMES).flat_map(move |home| self.table().zone_slots(home, zone)))
            }
            Scope::Tuples(tuples) => {
                let find = move |tuple| self.table().lookup(&tuple, now).map(|found| found.slot);
                Box::new(tuples.into_iter().filter_map(find))
            }
        };
        std::iter::from_fn(move || {
            let _pinned = &pin;
            Some(Vec::from_iter(slots.by_ref().take(PIECE))).filter(|piece| !piece.is_empty())
        })
    }

    /// Removes the connections in `slots` that have expired, or that `keep` refuses. Only the
    /// connection being looked at is locked. Returns how many went.
    pub fn sweep(
        &self,
        slots: impl IntoIterator<Item = u32>,
        now: Millis,
        mut keep: impl FnMut(&Connection) -> bool,
    ) -> u32 {
        let table = self.table();
        let mut goes = |connection: &Connection| !connection.is_live(now) || !keep(connection);
        slots.into_iter().map(|slot| u32::from(self.remove_if(&table, slot, &mut goes))).sum()
    }

    pub(crate) fn remove_if(
        &self,
        table: &Table,
        slot: u32,
        goes: impl FnOnce(&Connection) -> bool,
    ) -> bool {
        let Some(connection) = table.remove_if(slot, goes) else { return false };
        self.limits.release(connection.original.zone);
        if let Some(expected) = connection.expected() {
            self.expectations.withdraw(&expected, &connection.original);
        }
        true
    }

    /// Takes one step towards a table that is no larger than its connections need. Packets wait for
    /// it, for a fraction of a millisecond. Returns false if there was nothing to do.
    ///
    /// Nothing is done during a scan or a copy. Those would miss a connection that moves, and packets
    /// would have to wait for their thread too.
    pub fn shrink(&self) -> bool {
        let count = self.limits.count();
        let is_wanted = |table: &Table| {
            self.pins.load(SeqCst) == 0 && !table.watch.is_on() && table.is_oversized(count)
        };
        if !is_wanted(&self.table()) {
            return false;
        }
        let shrink = |table: &mut Table| (self.pins.load(SeqCst) == 0).then(|| table.shrink(count));
        // Freeing is the slow part, and happens after the lock is released.
        let spare = self.table.write(shrink).flatten();
        spare.is_some()
    }

    /// How many bytes the table has from the allocator, apart from its fixed part.
    pub fn memory(&self) -> usize {
        self.table().memory()
    }

    /// How many index entries each shard holds.
    pub fn shard_sizes(&self) -> Vec<usize> {
        self.table().shard_sizes()
    }
}
