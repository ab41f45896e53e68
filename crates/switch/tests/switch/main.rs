//! The pipeline on the real datapath, between ports in memory.

mod bench;
mod bridging;
mod caching;
mod chains;
mod changes;
mod connection_cache;
mod execution;
mod forwarding;
mod headers;
mod learning;
mod limits;
mod patches;
mod selection;
mod threads;
