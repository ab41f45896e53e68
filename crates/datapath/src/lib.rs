//! Poll-mode threads, their flow caches, and the actions that they run.
//!
//! The datapath knows nothing of OpenFlow. On a miss it asks a [`Translate`], and it retires a
//! megaflow when told of a [`Change`] to something that the translation depended on.

#[cfg_attr(not(target_arch = "x86_64"), path = "avx2_absent.rs")]
mod avx2;
pub mod cache;
mod control;
mod counters;
mod cycles;
mod depend;
mod extract;
mod flows;
mod geneve;
mod intern;
mod key;
mod mailbox;
mod memory;
mod program;
pub mod qos;
mod queue;
mod sample;
mod settings;
pub mod text;
mod witness;
mod worker;

pub use control::{
    Datapath, DropReport, Error, LOAD_PERIOD, QueueView, ThreadReport, ThreadView, Topology,
};
pub use counters::{PortStats, Stage, ThreadStats};
pub use cycles::cycles_per_microsecond;
pub use extract::Extractor;
pub use flows::Megaflow;
pub use megaflow::{
    Action, Balancer, Chance, Change, Clock, Consume, Counts, Decider, Hosted, LANES, Lanes, Limit,
    Meter, Millis, Native, Observe, Port, Sample, Search, Sink, Tag, Track, Translate, Translation,
    Unit, Upcall, Wait, flow_hash, key_bucket,
};
pub use packet::extract;
pub use settings::{
    Assignment, AutoBalance, Form, MAX_FLOWS_PER_THREAD, Pacing, PortSettings, Settings,
};
pub use witness::{Capture, CaptureReader, Fate, Selection, Sighting, Verdict};
pub use worker::MAX_RECIRCULATIONS;

const _: () = assert!(LANES == packet::BATCH);
