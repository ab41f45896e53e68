//! A switch with one bridge, whose ports record what they are sent.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datapath::{BatchMode, Implementation, Settings, Stage, ThreadReport, Topology};
use flow::text::Names;
use flow::{Key, PortNo};
use netdev::{Dummy, Link, Netdev, Options, PortType, Receiver, Sent, Setting, Transmitter};
use openflow::text::{parse_flow_mod, parse_group_mod, parse_meter_mod};
use openflow::{Change, Error, Selector};
use packet::{Batch, DropReason, Packet};
use switch::{BridgeId, BridgeMut, Event, PortOptions, SharedSwitch, Switch};

pub const PORTS: std::ops::RangeInclusive<u16> = 1..=4;
pub const QUEUES: usize = 4;

/// Frames in the order in which they were sent, each with its port.
pub type Output = Vec<(u16, Vec<u8>)>;

#[derive(Clone)]
struct Recorder {
    number: u16,
    carries_marks: bool,
    input: Arc<dyn Netdev>,
    output: Arc<Mutex<Output>>,
}

impl Netdev for Recorder {
    fn name(&self) -> &str {
        self.input.name()
    }
    fn kind(&self) -> PortType {
        self.input.kind()
    }
    fn link(&self) -> Link {
        self.input.link()
    }
    fn set(&self, setting: Setting) -> Result<(), netdev::Error> {
        self.input.set(setting)
    }
    fn carries_marks(&self) -> bool {
        self.carries_marks
    }
    fn rx_queues(&self) -> usize {
        QUEUES
    }
    fn tx_queues(&self) -> usize {
        QUEUES
    }
    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        self.input.receiver(queue)
    }
    fn transmitter(&self, _: usize) -> Box<dyn Transmitter> {
        Box::new(self.clone())
    }
}

impl Transmitter for Recorder {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let sent = Sent { packets: batch.len() as u64, bytes: batch.bytes(), ..Sent::default() };
        self.output
            .lock()
            .unwrap()
            .extend(batch.drain().map(|packet| (self.number, packet.data().to_vec())));
        sent
    }
}

pub struct Bench {
    pub switch: SharedSwitch,
    pub bridge: BridgeId,
    pub events: Rc<RefCell<Vec<Event>>>,
    ports: Vec<Arc<Recorder>>,
    output: Arc<Mutex<Output>>,
    runtime: tokio::runtime::Runtime,
}

pub fn frame(flow: &str) -> Vec<u8> {
    let request = parse_flow_mod(&format!("delete {flow}"), None, Names::NONE).unwrap().request;
    packet::compose(&request.selector.matching.unpack().value, None)
}

pub fn key_of(frame: &[u8]) -> Key {
    let mut key = Key::ZERO;
    assert!(packet::extract(frame, 0, 2, &mut key));
    key
}

pub fn flow_mod(text: &str) -> Change {
    Change::Flow(
        parse_flow_mod(text, None, Names::NONE)
            .unwrap_or_else(|error| panic!("{text}: {error}"))
            .request,
    )
}

impl Bench {
    pub fn new(rules: &[&str]) -> Self {
        Self::with_marks(rules, false)
    }

    /// With `carries_marks`, the ports hand over packets' marks, as the kernel's do.
    pub fn with_marks(rules: &[&str], carries_marks: bool) -> Self {
        let switch = Switch::start(Topology::imagined(&[0, 0, 0]), Default::default()).unwrap();
        let (bridge, output) =
            (switch.borrow_mut().add_bridge("br0"), Arc::<Mutex<Output>>::default());
        let open = |number| {
            let options = Options::from_iter([("n_rxq", QUEUES.to_string())]);
            let input =
                PortType::find("dummy-pmd").unwrap().open(&format!("p{number}"), &options).unwrap();
            Arc::new(Recorder { number, carries_marks, input, output: output.clone() })
        };
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let bench = Self {
            switch,
            bridge,
            events: Rc::default(),
            ports: PORTS.map(open).collect(),
            output,
            runtime,
        };
        bench.switch.borrow().clock().stop();
        bench.configure(|settings| {
            (settings.extraction, settings.comparison) =
                (Implementation::Autovalidator, Implementation::Autovalidator);
            (settings.batch_mode, settings.vlan_limit) = (BatchMode::Autovalidator, 2);
        });
        PORTS.for_each(|port| bench.set_port(port, PortOptions::default()));
        let events = bench.events.clone();
        bench.edit(|bridge| bridge.listen(move |event| events.borrow_mut().push(event.clone())));
        bench.bundle(rules).unwrap();
        bench
    }

    pub fn configure(&self, edit: impl FnOnce(&mut Settings)) {
        self.switch.borrow_mut().configure(edit).unwrap();
    }

    pub fn edit<R>(&self, edit: impl FnOnce(&mut BridgeMut) -> R) -> R {
        edit(&mut self.switch.borrow_mut().bridge_mut(self.bridge).unwrap())
    }

    pub fn set_port(&self, port: u16, options: PortOptions) {
        self.edit(|bridge| {
            bridge.ports_mut().set_port(
                PortNo(port),
                port,
                self.ports[usize::from(port) - 1].clone(),
                options,
            )
        });
    }

    /// Adds ports that only send.
    pub fn add_outputs(&self, numbers: std::ops::Range<u16>) {
        for number in numbers {
            let options = Options::from_iter([("n_rxq", QUEUES.to_string())]);
            let input = PortType::find("dummy-pmd").unwrap().open(&format!("p{number}"), &options);
            let (input, output) = (input.unwrap(), self.output.clone());
            let port = Arc::new(Recorder { number, carries_marks: false, input, output });
            self.edit(|bridge| {
                bridge.ports_mut().set_port(PortNo(number), number, port, PortOptions::default())
            });
        }
    }

    pub fn set_link(&self, port: u16, up: bool) {
        self.ports[usize::from(port) - 1].set(Setting::AdminUp(up)).unwrap();
        self.edit(|bridge| bridge.ports_mut().refresh_port(PortNo(port)));
    }

    pub fn bundle(&self, flow_mods: &[&str]) -> Result<(), Error> {
        self.edit(|bridge| bridge.apply(flow_mods.iter().map(|text| flow_mod(text))))
    }

    pub fn group(&self, text: &str) {
        let request = parse_group_mod(text, None, Names::NONE).unwrap().request;
        self.edit(|bridge| bridge.apply_one(Change::Group(request))).unwrap();
    }

    pub fn meter(&self, text: &str) {
        let request = parse_meter_mod(text, openflow::MeterCommand::Add).unwrap();
        self.edit(|bridge| bridge.tables_mut().modify_meter(request)).unwrap();
    }

    pub fn inject(&self, port: u16, queue: usize, frames: &[Vec<u8>]) {
        let packets = frames.iter().map(|frame| Packet::from_slice(frame).unwrap()).collect();
        self.inject_packets(port, queue, packets);
    }

    pub fn inject_packets(&self, port: u16, queue: usize, packets: Vec<Packet>) {
        Dummy::of(&*self.ports[usize::from(port) - 1].input)
            .unwrap()
            .inject(queue, packets)
            .unwrap();
    }

    pub fn output(&self) -> Output {
        // The first round lets queues that are on the move arrive.
        (0..2).for_each(|_| self.runtime.block_on(switch::settle(&self.switch)));
        std::mem::take(&mut self.output.lock().unwrap())
    }

    pub fn send(&self, port: u16, frames: &[Vec<u8>]) -> Output {
        self.inject(port, 0, frames);
        self.output()
    }

    /// The ports that one packet leaves on.
    pub fn ports_for(&self, port: u16, flow: &str) -> Vec<u16> {
        let mut ports: Vec<_> =
            self.send(port, &[frame(flow)]).into_iter().map(|(port, _)| port).collect();
        ports.sort_unstable();
        ports
    }

    pub fn warp(&self, seconds: u64) {
        self.warp_millis(1000 * seconds);
    }

    pub fn warp_millis(&self, millis: u64) {
        self.runtime.block_on(switch::sync(&self.switch));
        self.switch.borrow().clock().warp(Duration::from_millis(millis));
        self.runtime.block_on(switch::sync(&self.switch));
    }

    /// The packets and bytes of each rule, by table and priority.
    pub fn counters(&self) -> Vec<(u64, u64)> {
        self.warp(0);
        let rules =
            self.switch.borrow().bridge(self.bridge).unwrap().flow_stats(&Selector::default());
        rules.map(|rule| (rule.counts.packets, rule.counts.bytes)).collect()
    }

    pub fn drops(&self, port: u16) -> Vec<(DropReason, u64)> {
        let stats = self.switch.borrow().datapath().port_stats(port);
        Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)).collect()
    }

    /// The packets that each rule or table miss has dropped.
    pub fn rule_drops(&self) -> Vec<(megaflow::RuleDrop, u64)> {
        let report = self.switch.borrow().datapath().drop_report();
        self.runtime.block_on(report).rule_drops.into_iter().collect()
    }

    pub fn lookups(&self) -> datapath::Lookups {
        let lookups = self.switch.borrow().datapath().lookups();
        self.runtime.block_on(lookups)
    }

    pub fn reports(&self) -> Vec<ThreadReport> {
        let reports = self.switch.borrow().datapath().reports();
        self.runtime.block_on(reports)
    }

    pub fn flush_connections(&self, flush: &openflow::CtFlush) {
        let flushed = self.switch.borrow().flush_connections(flush);
        self.runtime.block_on(flushed);
    }

    pub fn dump(&self) -> Vec<megaflow::Megaflow> {
        let dumps = self.switch.borrow().datapath().megaflows();
        self.runtime.block_on(dumps).into_iter().flat_map(|(_, dump)| dump).collect()
    }

    pub fn megaflows(&self) -> usize {
        self.reports().iter().map(|report| report.flows).sum()
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking()
                || self.reports().iter().all(|report| report.stats.hits.disagreed == 0)
        );
    }
}
