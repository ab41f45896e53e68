//! The kernel as one more cache level: hot flows run in an eBPF program, and never reach the daemon.
//!
//! A poll-mode thread `offers` a packet now and then. The offload `thread` translates it again, pass
//! after pass, and `fold`s what they do into one `rewrite` and one output. Each pass becomes a flow
//! in a [`megaflow::FlowTable`] of this crate's own, whose `backend` keeps the kernel's `maps`. The
//! `program` that reads those is the same for all flows.
//!
//! A kernel flow runs only while its `gate` is open. That is a word of shared memory, so whoever
//! changes a rule or a connection closes it at once, without a system call or a wait.
#![forbid(unsafe_code)]

mod backend;
mod entry;
mod fold;
mod gate;
mod handle;
mod hooks;
mod key;
mod maps;
mod masks;
mod matching;
mod offers;
mod opening;
mod ports;
mod program;
mod records;
mod refusal;
mod rewrite;
mod stamp_device;
mod table;
mod thread;

pub use handle::{Kernel, Offload};
pub use offers::{Offer, OfferFilter};
pub use ports::{PortCounts, PortProfile};
pub use refusal::Refusal;
pub use table::{MAX_FLOWS, Settings, Summary};
