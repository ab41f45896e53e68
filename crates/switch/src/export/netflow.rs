//! Drives a bridge's NetFlow exporter.
//!
//! A megaflow may cover any number of 5-tuples, so its counters are of no use here. Each thread
//! tallies every packet by its own headers instead, and megaflows stay as wide as they were.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use megaflow::sample::{ExportProtocol, Exporter, Point, Probability, Role};
use megaflow::{Lanes, Millis};
use packet::Packet;
use parking_lot::Mutex;
use protocols::export::{Time, netflow};

use super::buffers::Buffers;
use super::collectors::Collectors;
use super::source::Source;
use super::tally::{MAX_RECORDS, Tally};
use super::thread::{Flush, ThreadWaker};

/// The least time between two collections, unless a tally is half full. The longer, the less there is to merge.
const COLLECTION_INTERVAL: Millis = 400;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetFlowSettings {
    pub targets: Vec<SocketAddr>,
    /// By default, these two are a number that is the bridge's own.
    pub engine_type: Option<u8>,
    pub engine_id: Option<u8>,
    pub active_timeout: Option<Millis>,
    pub marks_interfaces: bool,
}

pub(super) struct NetFlow {
    pub settings: NetFlowSettings,
    waker: ThreadWaker,
    buffers: Buffers<Tally>,
    is_crowded: AtomicBool,
    sender: Mutex<Sender>,
}

struct Sender {
    exporter: netflow::Exporter,
    collectors: Collectors,
    collection_due: Millis,
}

impl NetFlow {
    pub fn new(settings: NetFlowSettings, source: &Source) -> Self {
        let own = source.bridge.0 as u8;
        let exporter = netflow::Exporter::new(netflow::Settings {
            engine_type: settings.engine_type.unwrap_or(own),
            engine_id: settings.engine_id.unwrap_or(own),
            active_timeout: settings.active_timeout,
            marks_interfaces: settings.marks_interfaces,
        });
        let collectors = Collectors::new(&source.name, &settings.targets);
        let sender = Mutex::new(Sender { exporter, collectors, collection_due: 0 });
        let (waker, is_crowded) = (source.waker.clone(), false.into());
        Self { settings, waker, buffers: Buffers::default(), is_crowded, sender }
    }
}

impl Flush for NetFlow {
    fn flush(&self, time: Time, is_last: bool) {
        let Sender { exporter, collectors, collection_due } = &mut *self.sender.lock();
        if !(self.is_crowded.swap(false, Relaxed) || is_last || time.now >= *collection_due) {
            return;
        }
        *collection_due = time.now + COLLECTION_INTERVAL;
        let out = &mut |datagram: &[u8]| collectors.send(datagram);
        self.buffers.empty(|tally| {
            tally.drain().for_each(|(flow, usage)| exporter.add(flow, usage, time, out));
        });
        exporter.run(time, is_last, out);
    }
}

impl Exporter for NetFlow {
    fn protocol(&self) -> ExportProtocol {
        ExportProtocol::NetFlow
    }

    fn probability(&self, role: Role) -> Option<Probability> {
        (role == Role::Arrival).then_some(Probability::CERTAIN)
    }

    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, now: Millis) {
        self.buffers.fill(|tally| {
            let lost = tally.add(packets, lanes, point.netflow_interfaces(), now);
            if tally.len() >= MAX_RECORDS / 2 && !self.is_crowded.swap(true, Relaxed) {
                self.waker.wake();
            }
            lost
        });
    }
}
