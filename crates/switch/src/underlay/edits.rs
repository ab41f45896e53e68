//! What the underlay asks of the poll-mode threads.

use std::sync::Arc;

use datapath::PortSettings;
use megaflow::Change;
use netdev::TunnelSockets;
use packet::DropReason;
use pipeline::underlay::{Local, UnderlayView};

use crate::dataplane::Dataplane;

/// They are made in the order of the fields.
#[derive(Default)]
#[must_use]
pub struct Edits {
    /// Shared ports that are new or have new sockets, each with whether it is to receive.
    pub(super) attached: Vec<(megaflow::Port, Arc<TunnelSockets>, bool)>,
    /// For the next snapshot.
    pub(super) view: Option<Arc<UnderlayView>>,
    pub(super) changes: Vec<Change>,
    pub(super) detached: Vec<megaflow::Port>,
    /// Frames that are to enter a bridge as if its local port had sent them, each with its mark.
    pub(super) frames: Vec<(Local, Vec<u8>, u32)>,
    /// For each packet whose next hop has not answered, the port that it came in on.
    pub(super) unresolved: Vec<megaflow::Port>,
}

impl Edits {
    pub(crate) fn apply(mut self, dataplane: &mut Dataplane) {
        let has_view = self.view.is_some();
        let changes = self.stage(dataplane);
        if has_view {
            dataplane.publish(&changes)
        } else {
            dataplane.invalidate(&changes)
        }
        self.detached.into_iter().for_each(|port| dataplane.datapath.remove_port(port));
        for (local, frame, mark) in self.frames {
            dataplane.receive(local.bridge, local.number, &frame, mark);
        }
        for port in self.unresolved {
            dataplane.datapath.count_drops(port, DropReason::NoNeighbour, 1);
        }
    }

    /// For the edits of a port that comes or goes, which must be published together with its
    /// bridge's view. Returns the changes for the caller to publish.
    pub(crate) fn stage(&mut self, dataplane: &mut Dataplane) -> Vec<Change> {
        for (number, device, receives) in self.attached.drain(..) {
            dataplane.datapath.set_port(number, device, PortSettings::default());
            if receives {
                dataplane.datapath.start_receiving(number);
            }
        }
        self.view.take().into_iter().for_each(|view| dataplane.snapshot.underlay = view);
        std::mem::take(&mut self.changes)
    }
}
