//! What a link protocol asks of its bridge.

use std::sync::Arc;

use flow::PortNo;
use megaflow::PuntTarget;
use pipeline::bond::{BondId, BondView};
use pipeline::snapshot::StpState;
use pipeline::snooping::SnoopingView;
use pipeline::tag::Subject;

/// The protocols change nothing but their own state. The bridge makes their edits, in order.
pub(crate) enum Edit {
    /// Sends a frame, even if a spanning tree has closed the port. `is_oam` marks it so in a tunnel.
    Send {
        port: PortNo,
        frame: Vec<u8>,
        is_oam: bool,
    },
    /// Whether the port may carry traffic may have changed.
    RefreshPort(PortNo),
    /// The daemon is to write the status of the port, or of the bridge, to the database.
    ReportPort(PortNo),
    ReportBridge,
    /// Where the port's LACP frames go from now on.
    PuntLacp(PortNo, Option<PuntTarget>),
    SetStpState(PortNo, StpState),
    /// Forgets the MAC addresses that were learned on one port, or on all.
    FlushMacs(Option<PortNo>),
    FlushMulticast,
    SetBond(BondId, Option<Arc<BondView>>),
    /// With what the megaflows that it outdates depend on.
    SetSnooping(Option<SnoopingView>, Vec<Subject>),
}

impl Edit {
    pub fn send(port: PortNo, frame: Vec<u8>) -> Self {
        Self::Send { port, frame, is_oam: false }
    }
}
