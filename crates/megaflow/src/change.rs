//! What a translation depends on, and the changes that invalidate it.

use flow::PackedMatch;

/// Names something that translations read. Two things with one tag only cost extra misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

/// Something that has changed, and so invalidates the megaflows that depend on it.
#[derive(Clone, Debug)]
pub enum Change {
    Tag(Tag),
    NewRule { table: Tag, rank: u64, matching: PackedMatch },
    Everything,
}
