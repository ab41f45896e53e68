//! `vswitchd --takeover`.

mod database;
mod failures;
mod format;
mod options;
mod state;
mod surroundings;
mod traffic;

pub use surroundings::Detached;
