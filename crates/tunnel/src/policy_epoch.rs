//! Tells, without a system call, whether the host's policies are still those that were read.
//!
//! The kernel counts their changes in a word of shared memory, before the call that makes a change
//! returns. So a packet that is sent after that call finds the word changed, however late the daemon is.

use std::sync::atomic::{AtomicU64, Ordering::Acquire};

/// What the word counts, each in bits of its own. A carry into the next is only a false alarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyChange {
    /// A new IPsec policy that selects GRE by its key. It counts as `IpsecOrRule` too.
    GreKey,
    IpsecOrRule,
    Firewall,
}

impl PolicyChange {
    const WIDTH: u32 = 21;

    /// What one such change adds to the word.
    pub const fn unit(self) -> u64 {
        1 << (Self::WIDTH * self as u32)
    }

    pub const fn bits(self) -> u64 {
        ((1 << Self::WIDTH) - 1) * self.unit()
    }
}

/// The time for which one reading of the policies holds: while the word has `count` in the bits of `mask`.
/// The default has no word, and never ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct PolicyEpoch {
    word: Option<&'static AtomicU64>,
    pub count: u64,
    pub mask: u64,
}

impl PolicyEpoch {
    /// For policies that were read after the word had `count`. Once the host has a firewall, more of it
    /// makes no difference, so a busy one disturbs nothing.
    pub fn new(word: &'static AtomicU64, count: u64, has_firewall: bool) -> Self {
        let mask = if has_firewall { !PolicyChange::Firewall.bits() } else { u64::MAX };
        Self { word: Some(word), count: count & mask, mask }
    }

    /// The bits of the word that matter, as they are now.
    #[inline]
    pub fn latest_count(&self) -> u64 {
        self.word.map_or(0, |word| word.load(Acquire) & self.mask)
    }

    /// Whether the host has no firewall for as long as the epoch lasts.
    pub fn rules_out_firewall(&self) -> bool {
        self.mask & PolicyChange::Firewall.bits() != 0
    }

    pub fn has_ended(&self) -> bool {
        self.latest_count() != self.count
    }

    pub fn has_missed(&self, change: PolicyChange) -> bool {
        (self.latest_count() ^ self.count) & change.bits() != 0
    }
}

impl PartialEq for PolicyEpoch {
    fn eq(&self, other: &Self) -> bool {
        (self.count, self.mask) == (other.count, other.mask)
    }
}
