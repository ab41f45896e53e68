//! The control plane's handle on the datapath. No call here waits for a poll-mode thread.

mod assign;
mod autoscale;
mod balance;
mod cleared_drops;
mod configure;
mod handle;
mod hold;
mod inject;
mod inspect;
mod load;
mod offload;
mod open_port;
mod ports;
mod retired;
mod taps;
mod threads;
mod topology;

pub use balance::{QueueView, ThreadView};
pub use handle::{Datapath, Error};
pub use inspect::ThreadReport;
pub use load::LOAD_PERIOD;
pub use topology::Topology;
