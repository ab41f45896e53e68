//! Connection tracking: connections, address translation, helpers and fragment reassembly.
//!
//! All threads share one [`Conntrack`]. It works on packets, and takes the time as an argument.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod backup;
mod connection;
mod copy;
mod dialect;
mod expectations;
mod fragments;
mod headers;
mod helper;
mod helper_state;
mod lease;
mod limits;
mod nat;
mod plain;
mod predict;
mod protocol;
mod request;
mod shortcut;
mod steady;
mod table;
mod timeouts;
mod track;
mod tuple;
mod upkeep;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use per_thread::{ReadGuard, ReadMostly};

pub use backup::{BLOCK_SLOTS, BLOCK_WORDS, Backup, MAX_BLOCKS, Restored, Seed};
pub use connection::Connection;
pub use copy::{ExactState, Replica, SlotRecord};
pub use dialect::Dialect;
pub use fragments::{
    Datagram, FragmentCounts, FragmentSettings, Fragments, Loss, MAX_FRAGMENTS, MIN_FRAGMENT_FLOOR,
    Reassembly,
};
pub use helper_state::Helper;
pub use lease::{Lease, Leases};
pub use limits::Limits;
pub use plain::PlainPacket;
pub use request::{Masked, Request, Tracked, Verdict};
pub use shortcut::{SegmentNumbers, Shortcut};
pub use steady::ConnectionRef;
pub use table::MAX_CONNECTIONS;
pub use timeouts::{Policies, Timeout, Timeouts};
pub use tuple::{Address, Tuple};
pub use upkeep::Scope;

use expectations::Expectations;
pub use expectations::Expected;
use table::Table;

/// Milliseconds on any clock that does not go back.
pub type Millis = u64;

#[derive(Default)]
pub struct Conntrack {
    pub limits: Limits,
    pub policies: Policies,
    pub fragments: Fragments,
    /// Read-locked once for a batch. Only shrinking and changes of the backup have it to themselves.
    table: ReadMostly<Table>,
    /// How many scans are under way.
    pins: AtomicUsize,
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

    /// A thread must not hold two of these at once.
    #[inline]
    fn table(&self) -> ReadGuard<'_, Table> {
        self.table.read()
    }
}
