//! Fields, keys, matches and actions, with their text syntax.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

pub mod action;
pub mod field;
mod key;
mod matching;
mod named;
mod narrow;
mod normalize;
mod packet_type;
mod port;
pub mod slot;
mod stored;
pub mod text;
mod tlv;
mod version;

pub use action::{Action, Controller, PacketInReason, SetField};
pub use field::{Field, Prerequisite, SlotBits, Subfield};
pub use key::{Block, Key};
pub use matching::{Match, PackedMatch, Term};
pub use narrow::Narrow;
pub use normalize::NETWORK;
pub use packet_type::PacketType;
pub use port::PortNo;
pub use slot::Slot;
pub use tlv::{TLV_FIELDS, Tlv, Tlvs, Wide};
pub use version::{Version, Versions};
