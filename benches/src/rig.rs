//! A real switch inside the benchmark's process, between replayed traces and null ports.

use std::cell::RefMut;
use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{PortSettings, ThreadReport, Topology};
use flow::PortNo;
use netdev::{Netdev, Options, PortType};
use openflow::{Change, FlowMod, MeterMod};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use switch::{BridgeId, ExportSettings, PortOptions, SharedSwitch, Switch};

use crate::workload::Workload;

pub struct Rig {
    switch: SharedSwitch,
    bridge: BridgeId,
}

impl Default for Rig {
    fn default() -> Self {
        Self::on(Topology::detect())
    }
}

impl Rig {
    /// One bridge, with null ports 1 to 3.
    pub fn on(topology: Topology) -> Self {
        let switch = Switch::start(topology, Default::default()).expect("a poll-mode thread");
        let bridge = switch.borrow_mut().add_bridge("br0");
        let rig = Self { switch, bridge };
        (1..=3).for_each(|port| rig.set_port(port, "null", &Options::default()));
        rig
    }

    pub fn switch(&self) -> RefMut<'_, Switch> {
        self.switch.borrow_mut()
    }

    fn set_port(&self, port: u16, kind: &str, options: &Options) {
        let device = PortType::find(kind)
            .expect("a port type")
            .open(&format!("p{port}"), options)
            .expect("a port");
        self.set_device(port, device, PortSettings::default());
    }

    pub fn set_device(&self, port: u16, device: Arc<dyn Netdev>, datapath: PortSettings) {
        let mut switch = self.switch();
        switch.bridge_mut(self.bridge).expect("the bridge").ports_mut().set_port(
            PortNo(port),
            port,
            device,
            PortOptions { datapath, ..PortOptions::default() },
        );
    }

    pub fn add_meter(&self, request: MeterMod) {
        let mut switch = self.switch();
        let mut bridge = switch.bridge_mut(self.bridge).expect("the bridge");
        bridge.tables_mut().modify_meter(request).expect("a valid meter");
    }

    /// Adds `rules` as one bundle.
    pub fn load(&self, rules: Vec<FlowMod>) {
        self.apply(rules.into_iter().map(Change::Flow));
    }

    /// Makes `changes` as one bundle.
    pub fn apply(&self, changes: impl IntoIterator<Item = Change>) {
        let mut switch = self.switch();
        switch.bridge_mut(self.bridge).expect("the bridge").apply(changes).expect("valid rules");
    }

    pub fn set_exports(&self, settings: &ExportSettings) {
        let mut switch = self.switch();
        switch
            .bridge_mut(self.bridge)
            .expect("the bridge")
            .set_exports(settings)
            .expect("a thread");
    }

    /// Makes `port` receive the workload's traffic over and over.
    pub fn replay(&self, port: u16, workload: &Workload) {
        let file = tempfile::NamedTempFile::new().expect("a scratch file");
        let mut writer =
            PcapWriter::new(BufWriter::new(File::create(&file).expect("a scratch file")))
                .expect("a header");
        for frame in
            workload.frames().collect::<Vec<_>>().iter().cycle().take(workload.keys.len().max(1024))
        {
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame))
                .expect("room for the trace");
        }
        drop(writer);
        self.replay_file(port, file.path());
    }

    /// Makes `port` receive the frames of a capture file over and over.
    pub fn replay_file(&self, port: u16, path: &Path) {
        let path = path.to_string_lossy();
        self.set_port(port, "pcap", &Options::from_iter([("rx_pcap", &*path), ("loop", "true")]));
    }

    /// Millions of packets a second on ports 2 and 3 together, once the caches have settled.
    pub fn rate(&self) -> f64 {
        self.rate_after(Duration::from_millis(1500), Duration::from_secs(2))
    }

    pub fn rate_after(&self, pause: Duration, span: Duration) -> f64 {
        let sent = || {
            [2, 3]
                .iter()
                .map(|&port| self.switch().datapath().port_stats(port).tx.packets)
                .sum::<u64>()
        };
        std::thread::sleep(pause);
        self.switch().datapath().clear_stats(None);
        let (before, start) = (sent(), Instant::now());
        std::thread::sleep(span);
        (sent() - before) as f64 / start.elapsed().as_secs_f64() / 1e6
    }

    /// What the threads did during the last [`Self::rate`].
    pub fn reports(&self) -> Vec<ThreadReport> {
        let reports = self.switch().datapath().reports();
        tokio::runtime::Builder::new_current_thread().build().expect("a runtime").block_on(reports)
    }
}
