//! The layout of each message's contents.

pub mod connection;
pub mod flows;
pub mod groups;
pub mod meters;
mod oxs;
pub mod packets;
pub mod ports;
pub mod switch;
pub mod tables;
