//! The limits on how far one packet's lookups, groups and copies may go.

use crate::translate::trace::Limit;

/// How deep groups, patch ports and lookups that do not move to a later table may nest.
const MAX_DEPTH: usize = 64;
/// How deep all lookups and copies may nest. Each takes a few KiB of the stack.
const MAX_NESTING: usize = 1024;
/// The most lookups, groups and copies for one packet.
const MAX_STEPS: usize = 4096;

#[derive(Default)]
pub(super) struct Nesting {
    /// Those of `levels` that count towards [`MAX_DEPTH`].
    depth: usize,
    pub levels: usize,
    /// How many levels have been entered in all.
    pub steps: usize,
}

impl Nesting {
    /// Whether no rule, group or copy has led here.
    pub fn is_outermost(&self) -> bool {
        self.levels == 0
    }

    /// Whether there has been a lookup, so that another in the same table goes back.
    pub fn has_begun(&self) -> bool {
        self.steps > 0
    }

    /// The limit that one more level would pass, and what a trace says of it.
    #[inline]
    pub fn exceeded(&self) -> Option<(Limit, &'static str)> {
        if self.depth >= MAX_DEPTH {
            Some((Limit::Depth, "over max translation depth 64"))
        } else if self.levels >= MAX_NESTING {
            Some((Limit::Depth, "over 1024 nested lookups"))
        } else {
            (self.steps >= MAX_STEPS).then_some((Limit::Steps, "over 4096 resubmit actions"))
        }
    }

    /// Whether so many lookups in later tables are sure to pass no limit.
    #[inline]
    pub fn has_room_for(&self, lookups: usize) -> bool {
        self.depth < MAX_DEPTH
            && self.levels + lookups <= MAX_NESTING
            && self.steps + lookups <= MAX_STEPS
    }

    #[inline]
    pub fn enter(&mut self, deepens: bool) {
        self.steps += 1;
        self.depth += usize::from(deepens);
        self.levels += 1;
    }

    #[inline]
    pub fn leave(&mut self, deepens: bool) {
        self.levels -= 1;
        self.depth -= usize::from(deepens);
    }
}
