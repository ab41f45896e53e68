//! Fields, keys, matches and actions, with their text syntax.
#![forbid(unsafe_code)]

mod key;
mod matching;
pub mod slot;

pub use key::Key;
pub use matching::{Match, PackedMatch, Term};
pub use slot::Slot;
