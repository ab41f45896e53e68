//! Connection tracking: connections, address translation, helpers and fragment reassembly.
//!
//! All threads share one [`Conntrack`]. It works on packets, and takes the time as an argument.
#![forbid(unsafe_code)]

mod connection;
mod copy;
mod fragments;
mod headers;
mod helper;
mod limits;
mod nat;
mod protocol;
mod request;
mod table;
mod timeouts;
mod track;
mod tuple;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use connection::Connection;
pub use copy::{Replica, SlotRecord};
pub use fragments::{
    Datagram, FragmentCounts, FragmentSettings, Fragments, Loss, MAX_FRAGMENTS, MIN_FRAGMENT_FLOOR,
};
pub use helper::Helper;
pub use limits::{Limits, MAX_CONNECTIONS};
pub use protocol::Phase;
pub use request::{Masked, Request, Tracked, Verdict};
pub use timeouts::{Policies, Timeout, Timeouts};
pub use tuple::{Address, Tuple};

use helper::Expectations;
use table::Table;

/// Milliseconds on any clock that does not go back.
pub type Millis = u64;

#[derive(Default)]
pub struct Conntrack {
    pub limits: Limits,
    pub policies: Policies,
    pub fragments: Fragments,
    table: Table,
    expectations: Expectations,
    liberal: AtomicBool,
}

impl Conntrack {
    /// Whether TCP segments pass whatever their sequence numbers are.
    pub fn is_liberal(&self) -> bool {
        self.liberal.load(Relaxed)
    }

    pub fn set_liberal(&self, liberal: bool) {
        self.liberal.store(liberal, Relaxed);
    }

    /// The table in pieces that each take well under a millisecond to [`sweep`](Self::sweep).
    pub fn slices(&self) -> impl ExactSizeIterator<Item = Range<u32>> + use<> {
        const SLICE: u32 = 2048;
        let end = self.table.slots();
        (0..end).step_by(SLICE as usize).map(move |start| start..end.min(start + SLICE))
    }

    /// Removes the connections of a slice that have expired, or that `keep` refuses. Only the
    /// connection being looked at is locked. Returns how many went.
    pub fn sweep(
        &self,
        slice: Range<u32>,
        now: Millis,
        mut keep: impl FnMut(&Connection) -> bool,
    ) -> u32 {
        let mut removed = 0;
        for slot in slice {
            let doomed = |connection: &Connection| !connection.is_live(now) || !keep(connection);
            if let Some(connection) = self.table.remove_if(slot, doomed) {
                self.forget(&connection);
                removed += 1;
            }
        }
        removed
    }

    /// How many index entries each shard holds.
    pub fn shard_sizes(&self) -> Vec<usize> {
        self.table.shard_sizes()
    }

    fn forget(&self, connection: &Connection) {
        self.limits.release(connection.original.zone);
        if let Some(expected) = connection.expected() {
            self.expectations.withdraw(&expected, &connection.original);
        }
    }
}
