//! Keeps the kernel's flows in step with the ports and the settings.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use megaflow::{Port, Translate};
use netdev::{PortType, Shield};
use offload::{Kernel, Offload, PortProfile};

use super::handle::Datapath;

impl<T: Translate> Datapath<T> {
    /// From now on hot flows go to `kernel`'s maps.
    pub fn start_offload(&mut self, kernel: &Kernel, shield: Arc<Shield>) -> io::Result<()> {
        let (snapshot, conntrack) = (self.snapshot.clone(), Arc::clone(&self.conntrack));
        self.offload.start(kernel, shield, snapshot, conntrack, self.clock.clone())?;
        self.ports.keys().for_each(|port| self.refresh_port(*port));
        self.distribute_taps();
        self.configure_offload();
        Ok(())
    }

    pub fn offload(&self) -> &Offload<T> {
        &self.offload
    }

    /// Follows a port's link, since the kernel must not send to a device that would drop the frame.
    pub fn refresh_port(&self, number: Port) {
        let Some(port) = self.ports.get(&number).filter(|_| self.offload.is_started()) else {
            return;
        };
        let (kernel, resources) = (port.device.kernel_port(), &port.resources);
        let is_tunnel = matches!(port.device.kind(), PortType::Tunnel(_));
        resources.may_offload.store(kernel.is_some() || is_tunnel, Relaxed);
        let (is_policed, is_shaped) = (resources.ingress.is_some(), resources.egress.is_some());
        self.offload.set_port(number, Some(PortProfile { kernel, is_policed, is_shaped }));
    }

    /// A datapath that is held has no flows in the kernel, so that its counters and connections are
    /// complete when another daemon takes them over.
    pub(super) fn configure_offload(&self) {
        let settings = &self.settings;
        let is_on = settings.kernel_offload && !self.is_held;
        self.offload.configure(offload::Settings {
            flow_limit: if is_on { settings.flow_limit } else { 0 },
            max_idle: settings.max_idle,
            vlan_limit: settings.vlan_limit,
        });
    }
}
