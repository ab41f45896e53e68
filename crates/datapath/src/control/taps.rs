//! Starting and ending captures. A change has taken effect once the threads have settled.

use std::collections::BTreeMap;
use std::sync::Arc;

use flow::PortNo;
use megaflow::{Port, Translate};

use super::handle::Datapath;
use crate::drop_monitor::{Capture, Tap};

impl<T: Translate> Datapath<T> {
    pub fn captures(&self) -> usize {
        self.taps.len()
    }

    /// Has `capture` listen on just these ports.
    pub fn listen(&mut self, capture: &Arc<Capture>, ports: BTreeMap<Port, PortNo>) {
        match self.taps.iter_mut().find(|tap| Arc::ptr_eq(&tap.capture, capture)) {
            Some(tap) if tap.ports == ports => return,
            Some(tap) => tap.ports = ports,
            None => self.taps.push(Tap { capture: Arc::clone(capture), ports }),
        }
        self.distribute_taps();
    }

    pub fn end_capture(&mut self, capture: &Arc<Capture>) {
        self.taps.retain(|tap| !Arc::ptr_eq(&tap.capture, capture));
        self.distribute_taps();
    }

    /// Takes a port out of every capture, since its number may be given to another port.
    pub(super) fn untap(&mut self, port: Port) {
        if self.taps.iter_mut().filter_map(|tap| tap.ports.remove(&port)).count() > 0 {
            self.distribute_taps();
        }
    }

    pub(super) fn distribute_taps(&self) {
        let taps = self.taps.clone();
        self.offload.set_captured(taps.iter().flat_map(|tap| tap.ports.keys().copied()).collect());
        self.threads.call(None, |worker| worker.forwarder.ports.monitor.set_taps(taps));
    }
}
