//! The contents of messages, the same for every version.

mod connection;
mod extensions;
mod flows;
mod groups;
mod meters;
mod monitors;
mod packets;
mod ports;
mod switch;
mod tables;

pub use connection::*;
pub use extensions::*;
pub use flows::*;
pub use groups::*;
pub use meters::*;
pub use monitors::*;
pub use packets::*;
pub use ports::*;
pub use switch::*;
pub use tables::*;

/// The value of a counter that the switch does not keep.
pub const UNKNOWN_COUNT: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
}
