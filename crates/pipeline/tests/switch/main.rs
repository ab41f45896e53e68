//! The pipeline on the real datapath, between ports in memory.

mod bench;
mod caching;
mod changes;
mod forwarding;
mod limits;
mod threads;
