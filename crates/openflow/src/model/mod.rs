//! The contents of messages, the same for every version.

mod connection;
mod flows;
mod groups;
mod meters;
mod packets;
mod ports;
mod switch;

pub use connection::*;
pub use flows::*;
pub use groups::*;
pub use meters::*;
pub use packets::*;
pub use ports::*;
pub use switch::*;

/// The value of a counter that the switch does not keep.
pub const UNKNOWN_COUNT: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
}
