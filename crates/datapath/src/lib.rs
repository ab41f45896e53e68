//! Poll-mode threads, their flow caches, and the actions that they run.
//!
//! The datapath knows nothing of OpenFlow. Each thread has a [`megaflow::FlowTable`], whose back end
//! is the three caches, and asks a [`megaflow::Translate`] when a packet misses.
//!
//! A packet's way starts in `worker`, which polls the queues. `forward` finds its megaflow in the
//! `cache`, or all its passes in `connections`, and runs its `action_list`. `ports` sends it. `control` is the other side: the
//! [`Datapath`] handle, which reaches the threads only through their `mailbox` and the `change_log`.

mod action_list;
mod backend;
pub mod cache;
mod change_log;
mod compare;
mod connections;
mod control;
mod counters;
mod cycles;
mod drop_monitor;
mod extract;
mod forward;
mod implementation;
mod key;
mod mailbox;
mod memory;
mod ports;
pub mod qos;
mod queue;
mod resources;
mod settings;
mod stream;
mod upcalls;
mod vector;
mod worker;

pub use backend::BackendKind;
pub use control::{Datapath, Error, LOAD_PERIOD, QueueView, ThreadReport, ThreadView, Topology};
pub use counters::{Lookups, PortStats, Stage, ThreadStats};
pub use cycles::cycles_per_microsecond;
pub use drop_monitor::{
    Capture, CaptureReader, DropReport, Dropped, Filter, PacketRecord, Selection, TracePoint,
};
pub use extract::Extractor;
pub use forward::MAX_RECIRCULATIONS;
pub use implementation::Implementation;
pub use settings::{
    Assignment, AutoBalance, BatchMode, MAX_FLOWS_PER_THREAD, MaxSleep, PortSettings, Settings,
};
pub use upcalls::UpcallReceiver;

const _: () = assert!(megaflow::LANES == packet::BATCH);
