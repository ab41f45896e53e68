//! The part of a port-mod that cannot be rolled back: bringing a device up or down.

use std::sync::Arc;

use flow::PortNo;
use netdev::{Netdev, Setting};
use openflow::{PortConfig, PortMod};

use crate::port::Port;

pub(crate) struct AdminChange {
    port: PortNo,
    device: Arc<dyn Netdev>,
    is_up: bool,
}

impl AdminChange {
    /// None if the request leaves that alone.
    pub fn of(request: &PortMod, port: &Port) -> Option<Self> {
        let is_up = !request.config.contains(PortConfig::PORT_DOWN);
        let change = Self { port: request.port, device: Arc::clone(&port.device), is_up };
        request.mask.contains(PortConfig::PORT_DOWN).then_some(change)
    }

    /// A kernel device may take long to come up.
    pub fn may_block(&self) -> bool {
        self.device.link().ifindex.is_some() && !self.device.kind().is_dummy()
    }

    pub fn apply(self) -> PortNo {
        if let Err(error) = self.device.set(Setting::AdminUp(self.is_up)) {
            tracing::warn!(target: "ofproto", "{}: port-mod: {error}", self.device.name());
        }
        self.port
    }
}
