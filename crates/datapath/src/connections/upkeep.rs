//! Removes the entries that have fallen out of use, a slice at a time.

use std::ops::Range;

use megaflow::Millis;

use super::admission::Admission;
use super::table::Table;

/// An entry with this many hits has saved what it cost to make.
pub(super) const PAYING_HITS: u8 = 4;
/// A connection with fewer packets than one in this time gains nothing from an entry.
const MAX_IDLE: i32 = 3000;
/// The time between the starts of two rounds.
const INTERVAL: Millis = 1000;
const SLICE: usize = 256;

#[derive(Default)]
pub(super) struct Upkeep {
    started_at: Millis,
    /// The slots that this round has yet to look at.
    left: Range<u32>,
    /// The entries that were made since it started, and those that it has removed unpaid.
    pub made: u64,
    wasted: u64,
}

impl Upkeep {
    pub fn due(&self) -> Millis {
        if self.left.is_empty() { self.started_at + INTERVAL } else { 0 }
    }

    pub fn slice(&mut self, table: &mut Table, admission: &mut Admission, now: Millis) {
        if now < self.due() {
            return;
        }
        if self.left.is_empty() {
            admission.note_waste(self.made, self.wasted);
            *self = Self { started_at: now, left: table.slots(), made: 0, wasted: 0 };
        }
        for slot in self.left.by_ref().take(SLICE) {
            let entry = table.get(slot).entry;
            let idle = (now as u32).wrapping_sub(entry.renewed_until).cast_signed();
            if !entry.is_vacant() && !(-1000..=MAX_IDLE).contains(&idle) {
                self.wasted += u64::from(entry.hits < PAYING_HITS);
                table.remove(slot);
            }
        }
    }
}
