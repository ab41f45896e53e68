//! Runs a packet through a bridge's tables, and gives the datapath a megaflow for it.
//!
//! A [`Translator`] finds where the packet starts. The `interpreter` then runs rules, groups and copies.
//! It calls the `stages`, which work on the `packet_state` and read the switch through the `context`.
//! Series of lookups that earlier translations have made, it takes in one step from the `chains`.

mod chains;
mod context;
mod continuation;
mod drop_cause;
mod event;
mod interpreter;
mod job;
mod origin;
mod packet_state;
mod pause;
mod stack;
mod stages;
mod stop;
mod trace;
mod translator;
mod xlate_cache;

pub use continuation::Continuation;
pub use event::Event;
pub use job::Job;
pub use packet_state::fields::Metadata;
pub use trace::{Limit, Pass, PassCause, Step, Trace};
pub use translator::{EntryPoint, TraceIds, Translator};
