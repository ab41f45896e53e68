//! Fields, keys, matches and actions, with their text syntax.
#![forbid(unsafe_code)]

pub mod action;
pub mod field;
mod key;
mod matching;
mod named;
mod normalize;
mod port;
pub mod slot;
pub mod text;
mod version;

pub use action::{Action, Controller, PacketInReason, SetField};
pub use field::{Field, Prerequisite, SlotBits, Subfield};
pub use key::Key;
pub use matching::{Match, PackedMatch, Term};
pub use port::PortNo;
pub use slot::Slot;
pub use version::{Version, Versions};
