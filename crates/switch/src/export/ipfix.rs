//! Drives an IPFIX exporter: a bridge's own, or that of a collector set.

use std::net::SocketAddr;

use flow::Key;
use megaflow::sample::{Egress, ExportProtocol, Exporter, Point, Probability, Role};
use megaflow::{Lanes, Millis};
use openflow::IpfixStats;
use packet::Packet;
use parking_lot::Mutex;
use protocols::export::ipfix::{self, Flow, Headers};
use protocols::export::{Time, Usage};

use super::buffers::Buffers;
use super::collectors::Collectors;
use super::source::Source;
use super::thread::{Flush, time_at};
use super::usage::measure;

/// The most samples of one thread that wait to be sent.
const MAX_WAITING: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpfixSettings {
    pub targets: Vec<SocketAddr>,
    pub records: ipfix::Settings,
    pub describes_tunnels: bool,
}

/// Which packets a bridge's own exporter sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BridgeSampling {
    /// One in this many.
    pub rate: u32,
    pub domain: u32,
    pub point: u32,
    pub at_input: bool,
    pub at_output: bool,
}

pub(super) struct Ipfix {
    pub settings: IpfixSettings,
    pub sampling: Option<BridgeSampling>,
    source: Source,
    buffers: Buffers<Vec<(Point, Headers, Usage)>>,
    sender: Mutex<(ipfix::Exporter, Collectors)>,
}

impl Ipfix {
    pub fn new(settings: IpfixSettings, sampling: Option<BridgeSampling>, source: Source) -> Self {
        let exporter = ipfix::Exporter::new(settings.records.clone());
        let sender = Mutex::new((exporter, Collectors::new(&source.name, &settings.targets)));
        Self { settings, sampling, source, buffers: Buffers::default(), sender }
    }

    /// They include every packet that has been forwarded.
    pub fn stats(&self, collector_set: u32, now: Millis) -> IpfixStats {
        self.flush(time_at(now), false);
        let (exporter, collectors) = &*self.sender.lock();
        let (counts, lost) = (exporter.statistics(), self.buffers.lost());
        IpfixStats {
            total_flows: counts.flows,
            current_flows: counts.cached,
            sampled: counts.samples + lost,
            ipv4_sampled: counts.described[0],
            ipv6_sampled: counts.described[1],
            errors: counts.undescribed.iter().sum::<u64>() + lost,
            ipv4_errors: counts.undescribed[0],
            ipv6_errors: counts.undescribed[1],
            sent: collectors.sent,
            send_errors: collectors.failed,
            collector_set,
        }
    }

    /// How many packets a sample stands for.
    fn weight(&self, role: Role) -> u64 {
        match role {
            Role::Action { probability, .. } => {
                (f64::from(u16::MAX) / f64::from(probability.max(1))).round() as u64
            }
            _ => self.sampling.map_or(1, |sampling| sampling.rate.into()),
        }
    }

    fn flow(&self, at: &Point, headers: Headers) -> Flow {
        let (domain, point, is_egress) = match (at.role, self.sampling) {
            (Role::Action { domain, point, is_egress, .. }, _) => (domain, point, is_egress),
            (role, sampling) => {
                let (domain, point) = sampling.map(|it| (it.domain, it.point)).unwrap_or_default();
                (domain, point, role == Role::Departure)
            }
        };
        let directory = self.source.directory.load();
        let (input, interface_name) = directory.get(&at.input).cloned().unwrap_or_default();
        let output = match at.egress {
            Egress::Port(number, _) => directory.get(&number).map_or(0, |(index, _)| *index),
            _ => 0,
        };
        let tunnel = at.tunnels[usize::from(is_egress)].filter(|_| self.settings.describes_tunnels);
        Flow {
            domain,
            point,
            is_egress,
            interfaces: [input, output],
            interface_name,
            headers,
            tunnel,
        }
    }
}

impl Flush for Ipfix {
    fn flush(&self, time: Time, is_last: bool) {
        let (exporter, collectors) = &mut *self.sender.lock();
        let out = &mut |datagram: &[u8]| {
            let failed = collectors.failed;
            collectors.send(datagram);
            collectors.failed == failed
        };
        self.buffers.empty(|samples| {
            for (point, headers, usage) in samples.drain(..) {
                exporter.add(self.flow(&point, headers), usage, time, out);
            }
        });
        exporter.run(time, is_last, out);
    }
}

impl Exporter for Ipfix {
    fn protocol(&self) -> ExportProtocol {
        ExportProtocol::Ipfix
    }

    fn probability(&self, role: Role) -> Option<Probability> {
        let BridgeSampling { rate, at_input, at_output, .. } = self.sampling?;
        let is_wanted = if role == Role::Arrival { at_input } else { at_output };
        is_wanted.then(|| Probability::new(1, rate))
    }

    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, now: Millis) {
        let (mut key, weight) = (Key::ZERO, self.weight(point.role));
        self.buffers.fill(|samples| {
            if samples.is_empty() {
                self.source.waker.wake();
            }
            let room = MAX_WAITING - samples.len();
            for lane in lanes.take(room) {
                let usage = measure(&packets[lane], weight, now, &mut key);
                samples.push((*point, Headers::of(&key), usage));
            }
            lanes.len().saturating_sub(room as u64)
        });
    }
}
