//! One bridge, as the control plane reads it.

mod handle;
mod settings;
mod stats;

use std::sync::Arc;

use flow::PortNo;
use journal::Recorder;
use megaflow::{Clock, Millis};
use openflow::{FragHandling, TlvMapping};
use pipeline::BridgeId;
use pipeline::snapshot::BridgeView;

pub use handle::BridgeMut;
pub(crate) use handle::Shared;
pub use settings::BridgeSettings;

use crate::event::Listeners;
use crate::export::Exporters;
use crate::link_protocols::LinkProtocols;
use crate::port::{Port, Ports};
use crate::tables::Tables;

pub struct Bridge {
    settings: BridgeSettings,
    /// What translation knows, as last published.
    view: Arc<BridgeView>,
    pub(crate) tables: Tables,
    pub(crate) ports: Ports,
    pub(crate) protocols: LinkProtocols,
    exporters: Exporters,
    pub(crate) journal: Recorder,
    pub(crate) listeners: Listeners,
    clock: Clock,
}

impl Bridge {
    pub(crate) fn new(id: BridgeId, name: &str, protocols: LinkProtocols, clock: Clock) -> Self {
        let settings = BridgeSettings::default();
        Self {
            view: Arc::new(BridgeView::new(id, name, settings.mac_limit)),
            settings,
            tables: Tables::default(),
            ports: Ports::new(),
            protocols,
            exporters: Exporters::default(),
            journal: Recorder::new(name, clock.clone()),
            listeners: Listeners::default(),
            clock,
        }
    }

    pub fn id(&self) -> BridgeId {
        self.view.id
    }

    pub fn name(&self) -> &str {
        &self.view.name
    }

    pub fn settings(&self) -> &BridgeSettings {
        &self.settings
    }

    pub fn view(&self) -> &Arc<BridgeView> {
        &self.view
    }

    pub fn protocols(&self) -> &LinkProtocols {
        &self.protocols
    }

    pub fn has_failed_open(&self) -> bool {
        self.view.behaviour.fail_open
    }

    pub fn frags(&self) -> FragHandling {
        self.view.behaviour.frags
    }

    pub fn tlv_mappings(&self) -> &[TlvMapping] {
        &self.view.tlvs
    }

    pub fn ports(&self) -> impl Iterator<Item = &Port> {
        self.ports.values()
    }

    pub fn port(&self, number: PortNo) -> Option<&Port> {
        self.ports.get(&number)
    }

    /// The ports that the journal knows, each with the number that it last had if that is known.
    pub fn remembered_ports(&self) -> Vec<(String, Option<PortNo>)> {
        self.journal.ports.ports()
    }

    pub fn last_chosen_number(&self) -> u16 {
        self.journal.ports.last_chosen
    }

    /// All of a removed bridge that may take long to free.
    pub(crate) fn into_tables(self) -> impl Send {
        (self.view, self.tables.index, self.tables.meters)
    }

    /// A station that has been silent since then is forgotten.
    pub(crate) fn mac_deadline(&self) -> Millis {
        self.clock.now().saturating_sub(self.settings.mac_aging)
    }

    /// Whether something will expire unless counters that have yet to come in save it.
    pub(crate) fn has_expiry_due(&mut self) -> bool {
        let deadline = self.mac_deadline();
        self.tables.has_expiry_due(self.clock.now())
            || self.view.macs.edit(&mut Vec::new(), |macs| macs.has_silent(deadline))
    }
}
