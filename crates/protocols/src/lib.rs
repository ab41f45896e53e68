//! Link protocols as state machines. Each takes frames and the time, and gives frames and its next
//! deadline. None does I/O or reads a clock.
//!
//! Those that derive `Serialize` pass to the next release in a takeover, by the names of their
//! fields. A new field needs `#[serde(default)]`, and a renamed one an alias.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

pub mod bfd;
pub mod bond;
pub mod cfm;
mod ethernet;
pub mod export;
pub mod lacp;
pub mod lldp;
pub mod snooping;
pub mod tree;

/// Milliseconds from any fixed moment.
pub type Millis = u64;
pub type Mac = [u8; 6];
