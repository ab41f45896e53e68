//! The OpenFlow connections of a bridge: requests, roles, bundles and asynchronous messages.
//!
//! Everything runs on one thread, inside a `LocalSet`. Each module imports only those above it:
//!
//! | Module | Job |
//! | --- | --- |
//! | `settings`, `bundles`, `monitors`, `limiter`, `message_log` | Parts without I/O |
//! | `peer` | One connection as the bridge sees it: what it subscribes to, and its output queue |
//! | `manager` | The connection manager: all peers of a bridge, their roles, and failing open |
//! | `session` | Answers one peer's requests |
//! | `connection` | Moves bytes between a socket and its session |
//! | `controller` | Connects or listens, again and again |
//! | `agent` | The daemon's handle on all of it |
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod agent;
mod bundles;
mod connection;
mod controller;
mod limiter;
mod manager;
mod message_log;
mod monitors;
mod peer;
mod session;
mod settings;
mod task;
mod time_slice;

pub use agent::{Agent, ControllerState};
pub use controller::{ControllerStatus, DEFAULT_PORT};
pub use limiter::RateLimit;
pub use settings::{ControlMode, ControllerSettings, FailMode, Settings};
