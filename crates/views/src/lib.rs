//! What a switch is doing, shown to people and to Prometheus. Only [`top::watch`] does I/O.
#![forbid(unsafe_code)]

pub mod dot;
pub mod metrics;
pub mod prometheus;
pub mod text;
pub mod top;
