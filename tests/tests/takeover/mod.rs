//! `vswitchd --takeover`.

mod failures;
mod format;
mod state;
mod surroundings;
mod traffic;

pub use surroundings::Detached;
