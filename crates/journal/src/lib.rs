//! Keeps what controllers have set on disk, so that it outlives the process.
//!
//! The control thread only queues references to what changed, through each bridge's [`Recorder`]. A
//! thread of the journal's own turns them into records and writes them. `docs/internals/formats.md` has
//! the files.
#![forbid(unsafe_code)]
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod actions;
mod compaction;
mod encode;
mod file;
mod folder;
mod journals;
mod log;
mod port_memory;
mod queue;
mod recorder;
mod records;
mod replay;
mod saved;
#[cfg(test)]
mod tests;
mod writer;

pub use encode::{Entry, encode};
pub use journals::Journals;
pub use port_memory::PortMemory;
pub use recorder::Recorder;
pub use records::{MeterRecord, Record, Restorable, RuleRecord, SettingsRecord, TableRecord};
pub use saved::Saved;
