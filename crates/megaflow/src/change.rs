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
    /// The rank of the rule that was found; zero for none.
    pub rank: u64,
    pub rewritten: Rewritten,
}

/// By word, the bits of a key that came from neither the packet nor [`Key::BLANK`]. Most lookups of
/// a long pipeline see the same ones as the lookup before, and so share them.
pub type Rewritten = Arc<[(u8, Term)]>;

/// Something that has changed, and so invalidates the megaflows that depend on it.
#[derive(Clone, Debug)]
pub enum Change {
    Tag(Tag),
    NewRule { table: Tag, rank: u64, matching: PackedMatch },
    Everything,
}
