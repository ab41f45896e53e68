//! A megaflow as plain data, and the interface between the datapath and translation.
#![forbid(unsafe_code)]

mod action;
mod balance;
mod change;
mod clock;
mod counts;
mod hash;
mod lanes;
mod meter;
pub mod qos;
mod sample;
mod sink;
mod stateful;
mod translate;

pub use action::{Action, Port, Upcall, doom};
pub use balance::{Balancer, Tallies, frame_bucket, key_bucket};
pub use change::{Change, Rewritten, Search, Tag};
pub use clock::{Clock, Millis};
pub use counts::{Counter, Counts};
pub use hash::{flow_hash, fold};
pub use lanes::{LANES, Lanes};
pub use meter::{Limit, Meter, Unit};
pub use sample::{Chance, Observe, Sample};
pub use sink::{Consume, Sink};
pub use stateful::{Hosted, Native, Track, Wait};
pub use translate::{Decider, Translate, Translation};
