//! How one daemon passes its state and descriptors to the next. See `docs/internals/formats.md`.
//!
//! Everything travels over a [`Channel`], as the named sections of a [`SavedState`]. Each crate
//! saves and restores its own sections, in a module called `upgrade`. Code that opens a socket or
//! a device is given the daemon's [`Descriptors`], which hold the inherited ones.
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod channel;
mod descriptors;
mod saved_state;
#[allow(unsafe_code)]
mod sys;

pub use channel::{Channel, Idle, Step, VERSION};
pub use descriptors::{Descriptors, Registration};
pub use saved_state::SavedState;
pub use sys::receive_with_files;

/// When a part of the switch is asked for its sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// For what the successor needs in order to set itself up. Packets flow.
    Opening,
    /// For what moves with every packet. Packets wait, so it must be little. It may be repeated.
    Pause,
    /// For counters, which are added to the successor's. That forwards already.
    Closing,
}
