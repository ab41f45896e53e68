//! How one daemon passes descriptors and state to the next. `docs/upgrade.md` describes the format.
//!
//! Everything travels in named [`Parcels`]. Each part of the switch packs and unpacks its own.

mod channel;
mod descriptors;
pub mod estate;
mod parcels;
#[allow(unsafe_code)]
mod sys;

pub use channel::{Channel, Idle, Step, VERSION};
pub use descriptors::{Descriptors, Registration};
pub use parcels::Parcels;
pub use sys::receive_with_files;

/// When a part of the switch is asked for its parcels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// For what the successor needs in order to set itself up. Packets flow.
    Opening,
    /// For what moves with every packet. Packets wait, so it must be little. It may be repeated.
    Pause,
    /// For counters, which are added to the successor's. That forwards already.
    Closing,
}
