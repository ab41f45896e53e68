//! Drives a bridge's sFlow agent.

use std::net::{IpAddr, SocketAddr};

use datapath::{PortStats, Stage};
use megaflow::sample::{Egress, ExportProtocol, Exporter, Point, Probability, Role};
use megaflow::{Counts, Lanes, Millis};
use packet::Packet;
use parking_lot::Mutex;
use protocols::export::Time;
use protocols::export::sflow::{Agent, Output, PacketSample, PortSample, Traffic};

use super::buffers::Buffers;
use super::collectors::Collectors;
use super::source::{Source, index};
use super::thread::{Flush, time_at};
use crate::port::{Port, Ports};

/// The most samples of one thread that wait to be sent.
const MAX_WAITING: usize = 4096;
/// How often the agent's address is looked up again.
const ADDRESS_INTERVAL: Millis = 5000;

/// The address by which collectors know the switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AgentAddress {
    Fixed(IpAddr),
    OfDevice(String),
    /// The one from which the host would reach the first collector, or else this.
    Routed(Option<IpAddr>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SFlowSettings {
    pub targets: Vec<SocketAddr>,
    pub agent: AgentAddress,
    /// One packet in this many is sampled; with zero, none.
    pub sampling: u32,
    /// How many bytes of it are sent.
    pub header: usize,
    /// How often the ports' counters are sent.
    pub polling: Option<Millis>,
}

impl SFlowSettings {
    fn find_address(&self) -> Option<IpAddr> {
        match &self.agent {
            AgentAddress::Fixed(address) => Some(*address),
            AgentAddress::OfDevice(name) => {
                let prefixes = netdev::host::addresses().ok()?.remove(name)?;
                prefixes.into_iter().map(|prefix| prefix.address).min_by_key(IpAddr::is_ipv6)
            }
            AgentAddress::Routed(fallback) => {
                let route = netdev::host_route(self.targets.first()?.ip(), None, 0);
                route.map(|route| route.source).or(*fallback)
            }
        }
    }
}

#[derive(Default)]
struct Samples {
    /// Each with the length of its packet.
    points: Vec<(Point, usize)>,
    /// The start of each packet, one after the other.
    headers: Vec<u8>,
}

pub(super) struct SFlow {
    pub settings: SFlowSettings,
    source: Source,
    buffers: Buffers<Samples>,
    sender: Mutex<Sender>,
    /// When the address and the counters are next due.
    schedule: Mutex<[Millis; 2]>,
}

struct Sender {
    /// None until there is an address.
    agent: Option<Agent>,
    collectors: Collectors,
}

impl SFlow {
    pub fn new(settings: SFlowSettings, source: Source) -> Self {
        let collectors = Collectors::new(&source.name, &settings.targets);
        let sender = Mutex::new(Sender { agent: None, collectors });
        Self { settings, source, buffers: Buffers::default(), sender, schedule: Mutex::default() }
    }

    /// Looks the agent's address up and sends the ports' counters, as each is due.
    pub fn poll(
        &self,
        ports: &Ports,
        datapath_id: u64,
        stats: impl Fn(&Port) -> PortStats,
        now: Millis,
    ) {
        let [address_due, counters_due] = &mut *self.schedule.lock();
        if now >= *address_due {
            self.review_address(*address_due == 0);
            *address_due = now + ADDRESS_INTERVAL;
        }
        if let Some(interval) = self.settings.polling.filter(|_| now >= *counters_due)
            && let Sender { agent: Some(agent), collectors } = &mut *self.sender.lock()
        {
            *counters_due = now + interval;
            let ports = ports.values().map(|port| port_sample(port, datapath_id, &stats(port)));
            agent.add_ports(ports, time_at(now), &mut |datagram| collectors.send(datagram));
            self.source.waker.wake();
        }
    }

    fn review_address(&self, is_first: bool) {
        let Some(address) = self.settings.find_address() else {
            if is_first {
                tracing::warn!(target: "sflow", "{}: sFlow waits for its agent to have an IP address", self.source.name);
            }
            return;
        };
        let agent = &mut self.sender.lock().agent;
        agent.get_or_insert_with(|| Agent::new(address, self.source.bridge.0 - 1)).address =
            address;
    }
}

impl Flush for SFlow {
    fn flush(&self, time: Time, _: bool) {
        let directory = self.source.directory.load();
        let index = |number| directory.get(&number).map_or(0, |(index, _)| *index);
        self.buffers.empty(|Samples { points, headers }| {
            let Sender { agent, collectors } = &mut *self.sender.lock();
            let mut rest = &headers[..];
            for (point, len) in points.drain(..) {
                let sample = PacketSample {
                    rate: self.settings.sampling,
                    lost: self.buffers.lost() as u32,
                    input: index(point.input),
                    output: match point.egress {
                        Egress::Unknown => Output::Unknown,
                        Egress::Dropped => Output::Dropped,
                        Egress::Port(number, _) => Output::Interface(index(number)),
                        Egress::Several(count) | Egress::Flood(count) => {
                            Output::Several(count.into())
                        }
                    },
                    len: len as u32,
                    header: rest.split_off(..len.min(self.settings.header)).unwrap_or_default(),
                    output_tci: point.tci,
                    tunnels: point.tunnels,
                };
                if let Some(agent) = agent {
                    agent.add_packet(&sample, time, &mut |datagram| collectors.send(datagram));
                }
            }
            headers.clear();
        });
        if let Sender { agent: Some(agent), collectors } = &mut *self.sender.lock() {
            agent.flush(time, &mut |datagram| collectors.send(datagram));
        }
    }
}

impl Exporter for SFlow {
    fn protocol(&self) -> ExportProtocol {
        ExportProtocol::SFlow
    }

    fn probability(&self, role: Role) -> Option<Probability> {
        let sampling = self.settings.sampling;
        (role == Role::Arrival && sampling > 0).then(|| Probability::new(1, sampling))
    }

    fn observe(&self, point: &Point, packets: &[Packet], lanes: Lanes, _: Millis) {
        self.buffers.fill(|samples| {
            if samples.points.is_empty() {
                self.source.waker.wake();
            }
            let room = MAX_WAITING - samples.points.len();
            for frame in lanes.take(room).map(|lane| packets[lane].data()) {
                samples.points.push((*point, frame.len()));
                samples.headers.extend(&frame[..frame.len().min(self.settings.header)]);
            }
            lanes.len().saturating_sub(room as u64)
        });
    }
}

fn port_sample<'a>(port: &'a Port, datapath_id: u64, stats: &PortStats) -> PortSample<'a> {
    let link = port.device.link();
    let traffic = |Counts { packets, bytes }, stage| Traffic {
        packets,
        bytes,
        dropped: stats.dropped(stage),
    };
    PortSample {
        index: index(port),
        name: port.device.name(),
        datapath_id,
        openflow_port: port.desc.number.wide(),
        speed: link.speed.map(|megabits| (u64::from(megabits) * 1_000_000, link.full_duplex)),
        admin_up: link.admin_up,
        carrier: link.carrier,
        received: traffic(stats.rx, Stage::Receive),
        sent: traffic(stats.tx, Stage::Transmit),
    }
}
