//! Starting and ending captures. A change has taken effect once the threads have settled.

use std::collections::BTreeMap;
use std::sync::Arc;

use flow::PortNo;

use super::Datapath;
use crate::mailbox::Request;
use crate::witness::Tap;
use crate::worker::Worker;
use crate::{Capture, Port, Translate};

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

    /// The next port to have this number is none of a capture's business.
    pub(super) fn untap(&mut self, port: Port) {
        if self.taps.iter_mut().filter_map(|tap| tap.ports.remove(&port)).count() > 0 {
            self.distribute_taps();
        }
    }

    pub(super) fn distribute_taps(&self) {
        for thread in &self.threads {
            let taps = self.taps.clone();
            let work = |worker: &mut Worker<T>| worker.forwarder.ports.witness.set_taps(taps);
            thread.mailbox.request(Request::Call(Box::new(work)));
        }
    }
}
