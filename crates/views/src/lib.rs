//! What a switch is doing, shown to people. Only [`top::watch`] does I/O.
#![forbid(unsafe_code)]

pub mod dot;
pub mod metrics;
pub mod places;
pub mod text;
pub mod top;
