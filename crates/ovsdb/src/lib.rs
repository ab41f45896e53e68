//! The configuration database: RFC 7047 with Open vSwitch's additions.
//!
//! A [`Server`] keeps the database in a file and serves it. A [`Client`] follows any server and
//! keeps a replica. Both hold rows as shared immutable values, and large sets share their unchanged
//! parts, so a change costs what it touches.
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
#![forbid(unsafe_code)]

mod atom;
pub mod audit;
mod change;
mod client;
mod condition;
mod database;
mod datum;
mod error;
mod json;
mod monitor;
mod row;
pub mod schema;
mod server;
mod storage;
mod transaction;

pub use atom::{Atom, parse_uuid};
pub use change::{Change, Changes};
pub use client::{Client, Remote};
pub use database::Database;
pub use datum::{Datum, Entry};
pub use error::{Error, ErrorKind, Result};
pub use row::Row;
pub use server::{Frozen, Handle, Order, SavedServer, Server, ServerOptions, tls_files};
pub use storage::{Loaded, load};
pub use uuid::Uuid;

/// The port of a `tcp:` or `ssl:` target that names none.
pub const DEFAULT_PORT: u16 = 6640;
