//! The layout of each message's contents.

pub mod connection;
pub mod extensions;
pub mod flows;
pub mod groups;
pub mod meters;
pub mod monitors;
mod oxs;
pub mod packets;
pub mod ports;
pub mod switch;
pub mod tables;
