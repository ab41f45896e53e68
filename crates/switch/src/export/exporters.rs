//! One bridge's exporters.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use datapath::PortStats;
use megaflow::{Clock, Millis};
use openflow::{Error, IpfixStats};
use pipeline::export::Exports;
use pipeline::snapshot::BridgeView;

use super::ipfix::{BridgeSampling, Ipfix, IpfixSettings};
use super::netflow::{NetFlow, NetFlowSettings};
use super::sflow::{SFlow, SFlowSettings};
use super::source::{Directory, Source, index};
use super::thread::ExportThread;
use crate::port::{Port, Ports};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExportSettings {
    pub sflow: Option<SFlowSettings>,
    pub netflow: Option<NetFlowSettings>,
    pub ipfix: Option<(IpfixSettings, BridgeSampling)>,
    /// What the `sample` action sends to, by ID.
    pub collector_sets: BTreeMap<u32, IpfixSettings>,
}

#[derive(Default)]
pub(crate) struct Exporters {
    settings: ExportSettings,
    directory: Arc<Directory>,
    sflow: Option<Arc<SFlow>>,
    netflow: Option<Arc<NetFlow>>,
    ipfix: Option<Arc<Ipfix>>,
    sets: BTreeMap<u32, Arc<Ipfix>>,
}

impl Exporters {
    /// Starts, changes and stops exporters, and the thread if it is needed for the first time. Those
    /// whose settings stay carry on, with their caches and sequence numbers. Returns whether
    /// [`Self::view`] has changed.
    pub fn configure(
        &mut self,
        settings: &ExportSettings,
        (bridge, ports): (&BridgeView, &Ports),
        thread: &mut Option<ExportThread>,
        clock: &Clock,
    ) -> io::Result<bool> {
        if *settings != ExportSettings::default() {
            let entry = |port: &Port| (port.desc.number, (index(port), port.device.name().into()));
            self.directory.store(Arc::new(ports.values().map(entry).collect()));
        }
        if *settings == self.settings {
            return Ok(false);
        }
        let thread = match thread {
            Some(thread) => thread,
            none => none.insert(ExportThread::start(clock.clone())?),
        };
        let (name, directory) = (bridge.name.clone(), self.directory.clone());
        let source = Source { bridge: bridge.id, name, directory, waker: thread.waker() };
        self.sflow = settings.sflow.as_ref().map(|wanted| {
            let kept = self.sflow.take().filter(|it| it.settings == *wanted);
            kept.unwrap_or_else(|| thread.adopt(SFlow::new(wanted.clone(), source.clone())))
        });
        self.netflow = settings.netflow.as_ref().map(|wanted| {
            let kept = self.netflow.take().filter(|it| it.settings == *wanted);
            kept.unwrap_or_else(|| thread.adopt(NetFlow::new(wanted.clone(), &source)))
        });
        let ipfix = |old: Option<Arc<Ipfix>>, wanted: &IpfixSettings, sampling| {
            let kept = old.filter(|it| (&it.settings, it.sampling) == (wanted, sampling));
            kept.unwrap_or_else(|| {
                thread.adopt(Ipfix::new(wanted.clone(), sampling, source.clone()))
            })
        };
        self.ipfix = (settings.ipfix.as_ref())
            .map(|(wanted, sampling)| ipfix(self.ipfix.take(), wanted, Some(*sampling)));
        let sets = settings.collector_sets.iter();
        self.sets =
            sets.map(|(id, wanted)| (*id, ipfix(self.sets.remove(id), wanted, None))).collect();
        self.settings = settings.clone();
        Ok(true)
    }

    /// What translation samples for.
    pub fn view(&self) -> Option<Arc<Exports>> {
        (self.settings != ExportSettings::default()).then(|| {
            Arc::new(Exports {
                sflow: self.sflow.clone().map(|it| it as _),
                netflow: self.netflow.clone().map(|it| it as _),
                ipfix: self.ipfix.clone().map(|it| it as _),
                sets: self.sets.iter().map(|(id, it)| (*id, it.clone() as _)).collect(),
            })
        })
    }

    /// Does those of the sFlow agent's tasks that need the control plane, if they are due.
    pub fn poll(
        &self,
        ports: &Ports,
        datapath_id: u64,
        stats: impl Fn(&Port) -> PortStats,
        now: Millis,
    ) {
        self.sflow.iter().for_each(|sflow| sflow.poll(ports, datapath_id, &stats, now));
    }

    pub fn ipfix_stats(&self, now: Millis) -> Result<IpfixStats, Error> {
        Ok(self.ipfix.as_ref().ok_or(Error::NXST_NOT_CONFIGURED)?.stats(0, now))
    }

    pub fn collector_set_stats(&self, now: Millis) -> Result<Vec<IpfixStats>, Error> {
        let stats: Vec<_> = self.sets.iter().map(|(&id, set)| set.stats(id, now)).collect();
        if stats.is_empty() { Err(Error::NXST_NOT_CONFIGURED) } else { Ok(stats) }
    }
}
