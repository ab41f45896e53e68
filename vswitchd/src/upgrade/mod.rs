//! `--takeover`: a new daemon takes the place of the running one. See `docs/upgrade.md`.
//!
//! While they talk, neither daemon lets its control thread run other tasks, so that no controller
//! or command changes what is being saved. Each keeps up the link protocols and systemd's watchdog
//! from its waiting loops instead.

mod configuration;
mod predecessor;
mod protocol;
mod socket;
mod successor;

pub use predecessor::{Process, hand_over};
pub use socket::UpgradeSocket;
pub use successor::Successor;
