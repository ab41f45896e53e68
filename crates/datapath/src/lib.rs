//! Poll-mode threads, their flow caches, and the actions that they run.
//!
//! The datapath knows nothing of OpenFlow. On a miss it asks a [`Translate`], and it retires a
//! megaflow when told of a [`Change`] to something that the translation depended on.

mod action;
#[cfg_attr(not(target_arch = "x86_64"), path = "avx2_absent.rs")]
mod avx2;
mod balance;
pub mod cache;
mod clock;
mod control;
mod counters;
mod depend;
mod extract;
mod flows;
mod geneve;
mod hash;
mod intern;
mod key;
mod lanes;
mod mailbox;
mod memory;
mod meter;
mod program;
pub mod qos;
mod queue;
mod sample;
mod settings;
mod sink;
mod stateful;
pub mod text;
mod translate;
mod witness;
mod worker;

pub use action::{Action, Port};
pub use balance::{Balancer, key_bucket};
pub use clock::{Clock, Millis, cycles_per_microsecond};
pub use control::{
    Datapath, DropReport, Error, LOAD_PERIOD, QueueView, ThreadReport, ThreadView, Topology, Upcall,
};
pub use counters::{Counts, PortStats, Stage, ThreadStats};
pub use depend::{Change, Search, Tag};
pub use extract::Extractor;
pub use flows::Megaflow;
pub use hash::flow_hash;
pub use lanes::{LANES, Lanes};
pub use meter::{Limit, Meter, Unit};
pub use packet::extract;
pub use sample::{Chance, Observe, Sample};
pub use settings::{
    Assignment, AutoBalance, Form, MAX_FLOWS_PER_THREAD, Pacing, PortSettings, Settings,
};
pub use sink::{Consume, Sink};
pub use stateful::{Hosted, Native, Track, Wait};
pub use translate::{Translate, Translation};
pub use witness::{Capture, CaptureReader, Decider, Fate, Selection, Sighting, Verdict};
pub use worker::MAX_RECIRCULATIONS;

const _: () = assert!(LANES == packet::BATCH);
