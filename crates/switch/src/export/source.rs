//! The bridge whose packets an exporter describes.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use flow::PortNo;
use pipeline::BridgeId;

use super::thread::ThreadWaker;
use crate::port::Port;

/// The indexes of ports without a kernel device are this plus their datapath number.
const OWN_INDEXES: u32 = 0x80_0000;

/// The index and the name by which collectors know each port.
pub(super) type Directory = ArcSwap<BTreeMap<PortNo, (u32, Arc<str>)>>;

pub(super) fn index(port: &Port) -> u32 {
    port.device.link().ifindex.unwrap_or(OWN_INDEXES + u32::from(port.datapath_port))
}

#[derive(Clone)]
pub(super) struct Source {
    pub bridge: BridgeId,
    pub name: Arc<str>,
    pub directory: Arc<Directory>,
    pub waker: ThreadWaker,
}
