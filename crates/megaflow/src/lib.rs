//! Megaflows as plain data, and the flow table that keeps them.
//!
//! This crate stands between translation and the back ends that forward packets, and knows neither.
//! On a miss, a [`SlowPath`] asks a [`Translate`] for a [`Translation`] and installs that in a
//! [`FlowTable`]. The table puts the flow in its [`Backend`], and deletes it when told of a
//! [`Change`] to something that the translation read. [`Sweeps`] push statistics and expire flows.
#![forbid(unsafe_code)]

mod action;
mod backend;
mod balance;
mod change;
mod clock;
mod counts;
mod dependencies;
mod hash;
mod id;
mod intern;
mod lanes;
mod matches;
mod memory_backend;
mod meter;
mod objects;
mod punt;
pub mod qos;
pub mod sample;
mod searches;
mod shared_stats;
mod signature;
mod slow_path;
mod sweep;
mod table;
mod translate;

pub use action::{
    Action, AwaitNeighbour, KernelTunnel, NativeTunnel, Track, Upcall, drop_only_reason,
};
pub use backend::{Backend, NewFlow, StoredFlow};
pub use balance::{Balancer, BondCounters, frame_bucket, key_bucket};
pub use change::{Change, Tag};
pub use clock::{Clock, Millis};
pub use counts::{Counter, Counts};
pub use hash::{flow_hash, fold};
pub use id::{FlowId, MAX_FLOWS, ObjectId, Port};
pub use intern::Interner;
pub use lanes::{LANES, Lanes};
pub use matches::significant_words;
pub use memory_backend::MemoryBackend;
pub use meter::{Limit, Meter, Unit};
pub use objects::{ById, Objects};
pub use punt::{PuntCause, PuntHandler, PuntTarget};
pub use searches::{Searches, SharedSearch, SharedSearches};
pub use shared_stats::{DeferredStats, SharedStats};
pub use signature::SignatureBucket;
pub use slow_path::{Miss, SlowPath};
pub use sweep::{ExpirySweep, Round, SLICE, StatsSweep, Sweeps};
pub use table::{FlowBudget, FlowTable, Megaflow, RuleDrop, RuleDrops};
pub use translate::{DroppingRule, HostPath, PushStats, Translate, Translation};
