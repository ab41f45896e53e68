//! Flow export: sFlow, NetFlow and IPFIX.
//!
//! A poll-mode thread leaves what it has seen in a bounded tray. One thread for the whole switch
//! empties the trays, and makes and sends the datagrams.

mod collectors;
mod ipfix;
mod netflow;
mod probe;
mod service;
mod sflow;
#[cfg(test)]
mod tests;
mod tray;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use datapath::{Chance, Sample};
use flow::PortNo;
use openflow::{Error, IpfixStats};

pub use ipfix::{BridgeSampling, IpfixSettings};
pub use netflow::NetFlowSettings;
pub(crate) use probe::{Exit, Point, Role, Spread};
pub(crate) use service::Service;
pub use sflow::{AgentAddress, SFlowSettings};

use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::{Bridge, BridgeId, BridgeMut, Port, Switch};
use ipfix::Ipfix;
use netflow::NetFlow;
use probe::{Exporter, Probe};
use service::Bell;
use sflow::SFlow;

/// The indexes of ports without a kernel device are this plus their datapath number.
const OWN_INDEXES: u32 = 0x80_0000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExportSettings {
    pub sflow: Option<SFlowSettings>,
    pub netflow: Option<NetFlowSettings>,
    pub ipfix: Option<(IpfixSettings, BridgeSampling)>,
    /// What the `sample` action sends to, by ID.
    pub collector_sets: BTreeMap<u32, IpfixSettings>,
}

/// The index and the name by which collectors know each port.
type Directory = ArcSwap<BTreeMap<PortNo, (u32, Arc<str>)>>;

fn index(port: &Port) -> u32 {
    port.device.link().ifindex.unwrap_or(OWN_INDEXES + u32::from(port.datapath_port))
}

/// What an exporter needs of its bridge.
#[derive(Clone)]
struct Home {
    bridge: BridgeId,
    name: Arc<str>,
    directory: Arc<Directory>,
    bell: Bell,
}

/// A bridge's running exporters.
pub(crate) struct Exports {
    settings: ExportSettings,
    directory: Arc<Directory>,
    sflow: Option<Arc<SFlow>>,
    netflow: Option<Arc<NetFlow>>,
    ipfix: Option<Arc<Ipfix>>,
    sets: BTreeMap<u32, Arc<Ipfix>>,
}

impl Exports {
    /// Exporters whose settings stay carry on, with their caches and sequence numbers.
    fn new(settings: &ExportSettings, old: Option<&Self>, home: &Home, service: &Service) -> Self {
        let sflow = settings.sflow.as_ref().map(|wanted| {
            let kept = old.and_then(|old| old.sflow.clone()).filter(|it| it.settings == *wanted);
            kept.unwrap_or_else(|| service.adopt(SFlow::new(wanted.clone(), home.clone())))
        });
        let netflow = settings.netflow.as_ref().map(|wanted| {
            let kept = old.and_then(|old| old.netflow.clone()).filter(|it| it.settings == *wanted);
            kept.unwrap_or_else(|| service.adopt(NetFlow::new(wanted.clone(), home)))
        });
        let start_ipfix = |old: Option<&Arc<Ipfix>>, wanted: &IpfixSettings, sampling| {
            let kept = old.filter(|it| (&it.settings, it.sampling) == (wanted, sampling)).cloned();
            kept.unwrap_or_else(|| {
                service.adopt(Ipfix::new(wanted.clone(), sampling, home.clone()))
            })
        };
        let ipfix = settings.ipfix.as_ref().map(|(wanted, sampling)| {
            start_ipfix(old.and_then(|old| old.ipfix.as_ref()), wanted, Some(*sampling))
        });
        let sets = settings.collector_sets.iter().map(|(&id, wanted)| {
            (id, start_ipfix(old.and_then(|old| old.sets.get(&id)), wanted, None))
        });
        let (settings, directory) = (settings.clone(), home.directory.clone());
        Self { settings, directory, sflow, netflow, ipfix, sets: sets.collect() }
    }

    /// Whether [`Point::tci`] matters.
    pub fn wants_tags(&self) -> bool {
        self.sflow.is_some()
    }

    /// The datapath actions of the bridge's own exporters, for a packet that comes in or leaves.
    pub fn samples(
        &self,
        point: Point,
        spread: Option<Spread>,
    ) -> impl Iterator<Item = Sample> + use<> {
        let sample = |exporter: Option<Arc<dyn Exporter>>| {
            let chance = exporter.as_ref()?.chance(point.role)?;
            Some(Probe::sample(exporter?, chance, point, spread.clone()))
        };
        [
            sample(self.sflow.clone().map(|it| it as _)),
            sample(self.netflow.clone().map(|it| it as _)),
            sample(self.ipfix.clone().map(|it| it as _)),
        ]
        .into_iter()
        .flatten()
    }

    pub fn sample_for_set(&self, id: u32, chance: Chance, point: Point) -> Option<Sample> {
        Some(Probe::sample(self.sets.get(&id)?.clone(), chance, point, None))
    }
}

impl Bridge {
    pub fn ipfix_stats(&self) -> Result<IpfixStats, Error> {
        let exporter = self.view.exports.as_ref().and_then(|exports| exports.ipfix.as_ref());
        Ok(exporter.ok_or(Error::NXST_NOT_CONFIGURED)?.stats(0, self.clock.now()))
    }

    pub fn collector_set_stats(&self) -> Result<Vec<IpfixStats>, Error> {
        let sets = self.view.exports.iter().flat_map(|exports| &exports.sets);
        let stats: Vec<_> = sets.map(|(&id, set)| set.stats(id, self.clock.now())).collect();
        if stats.is_empty() { Err(Error::NXST_NOT_CONFIGURED) } else { Ok(stats) }
    }
}

impl BridgeMut<'_> {
    /// Starts, changes and stops exporters. Call it again when ports have come or gone.
    pub fn set_exports(&mut self, settings: &ExportSettings) -> io::Result<()> {
        let old = self.view.exports.clone();
        let is_wanted = *settings != ExportSettings::default();
        let directory = old.as_ref().map(|old| old.directory.clone()).unwrap_or_default();
        if is_wanted {
            let entry = |port: &Port| (port.desc.number, (index(port), port.device.name().into()));
            directory.store(Arc::new(self.ports().map(entry).collect()));
        }
        if old.as_ref().map_or(!is_wanted, |old| old.settings == *settings) {
            return Ok(());
        }
        let service = match &mut self.common.export_service {
            Some(service) => service,
            none => none.insert(Service::start(self.common.clock.clone())?),
        };
        let BridgeView { id, name, .. } = &*self.bridge.view;
        let home = Home { bridge: *id, name: name.clone(), directory, bell: service.bell() };
        let exports = is_wanted.then(|| Exports::new(settings, old.as_deref(), &home, service));
        self.bridge.view_mut().exports = exports.map(Arc::new);
        self.publish(&[Subject::Bridge.change(self.id())]);
        self.bridge.poll_for_sflow(&self.common.datapath);
        Ok(())
    }
}

impl Switch {
    /// Tells the exporters that time has passed.
    pub(crate) fn tend_exports(&self) {
        if let Some(service) = &self.common.export_service {
            self.bridges().for_each(|bridge| bridge.poll_for_sflow(self.datapath()));
            service.tick();
        }
    }

    /// Sends all that the exporters hold, and ends their thread. It is for a daemon that exits.
    pub fn finish_exports(&mut self) {
        self.common.export_service = None;
    }
}
