//! What a translation depends on, and the changes that invalidate it.

use std::sync::Arc;

use flow::{PackedMatch, Term};

/// Names something that translations read. Two things with one tag only cost extra misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

/// A lookup that a translation made.
#[derive(Clone, Debug)]
pub struct Search {
    pub table: Tag,
    /// The rank of the rule that was found, or zero for none. Of two rules that match, the one of
    /// higher rank wins.
    pub rank: u64,
    pub rewritten: Rewritten,
}

/// The bits of the key that actions had set by the time of a lookup, as pairs of a word's index and
/// its new bits. Most lookups of a long pipeline see the same ones as the one before, and share them.
pub type Rewritten = Arc<[(u8, Term)]>;

/// Something that has changed, and so invalidates the megaflows that depend on it.
#[derive(Clone, Debug)]
pub enum Change {
    Tag(Tag),
    NewRule { table: Tag, rank: u64, matching: PackedMatch },
    Everything,
}
