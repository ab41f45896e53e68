//! Flow export: sFlow, NetFlow and IPFIX.
//!
//! A poll-mode thread leaves what it has seen in a bounded buffer. One thread for the whole switch
//! empties the buffers, and makes and sends the datagrams.

mod buffers;
mod collectors;
mod exporters;
mod ipfix;
mod netflow;
mod sflow;
mod source;
mod tally;
#[cfg(test)]
mod tests;
mod thread;
mod usage;

pub use exporters::ExportSettings;
pub(crate) use exporters::Exporters;
pub use ipfix::{BridgeSampling, IpfixSettings};
pub use netflow::NetFlowSettings;
pub use sflow::{AgentAddress, SFlowSettings};
pub(crate) use thread::ExportThread;
