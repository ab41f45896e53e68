//! What the daemon tells of itself as plain data, and what is wrong with that.
//!
//! The daemon's `inspect/*` commands answer with these types. The web console, `vswitchd doctor` and
//! the Prometheus page are made from them. Their comments become the API's OpenAPI description.
#![forbid(unsafe_code)]

pub mod capture;
mod client;
pub mod connections;
pub mod drops;
pub mod hosts;
pub mod network;
pub mod problems;
pub mod prometheus;
pub mod tables;
pub mod trace;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use client::{Client, Error};

/// A question to the daemon. It is its command's only argument, and both it and the answer are JSON.
pub trait Query: Serialize + DeserializeOwned + Send + Sync + 'static {
    const COMMAND: &str;
    type Answer: Serialize + DeserializeOwned + Send + 'static;
}

/// Makes a type the [`Query`] of a command.
macro_rules! query {
    ($query:ty, $command:literal, $answer:ty) => {
        impl $crate::Query for $query {
            const COMMAND: &str = $command;
            type Answer = $answer;
        }
    };
}
pub(crate) use query;

/// The entries that one answer lists unless it is asked for another number, and the most that it can.
const DEFAULT_ROWS: usize = 100;
pub const MAX_ROWS: usize = 5000;

/// The positions in a long list that a query asks for.
pub fn page(offset: Option<usize>, limit: Option<usize>) -> Result<std::ops::Range<usize>, String> {
    let (start, limit) = (offset.unwrap_or(0), limit.unwrap_or(DEFAULT_ROWS));
    match limit {
        ..=MAX_ROWS => Ok(start..start.saturating_add(limit)),
        _ => Err(format!("limit is at most {MAX_ROWS}")),
    }
}
