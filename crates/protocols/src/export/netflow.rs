//! NetFlow version 5: exact counts of every IPv4 flow.

use std::hash::{Hash, Hasher};

use ahash::AHashMap;
use flow::field::{eth_type, ip_proto};
use flow::{Key, Narrow, slot};

use super::{DatagramSink, MAX_DATAGRAM, Time, Usage};
use crate::Millis;

/// The most flows that wait to end. What is seen of further ones is sent at once.
pub const MAX_FLOWS: usize = 1 << 19;
/// A flow has ended after this long without a packet.
const IDLE_TIMEOUT: Millis = 10_000;
/// What stands for the output port of packets that have not exactly one.
pub const FLOODED: u16 = u16::MAX;
pub const SEVERAL: u16 = u16::MAX - 1;
pub const DROPPED: u16 = u16::MAX - 2;

const SWEEP_INTERVAL: Millis = 1000;
const HEADER: usize = 24;
const RECORD: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub engine_type: u8,
    pub engine_id: u8,
    /// How often a flow that goes on is reported.
    pub active_timeout: Option<Millis>,
    /// The top 7 bits of interface numbers are the engine's ID.
    pub marks_interfaces: bool,
}

/// Its fields are packed, so that comparing and hashing it take a few whole words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, zerocopy::FromZeros)]
pub struct Flow {
    /// The source and the destination.
    addresses: u64,
    /// The two ports, and then the two interfaces.
    numbers: u64,
    /// The protocol and the type of service.
    class: u16,
}

impl Flow {
    /// `interfaces` are where it came in and where it left.
    #[inline]
    pub fn new(
        addresses: [u32; 2],
        ports: [u16; 2],
        protocol: u8,
        tos: u8,
        interfaces: [u16; 2],
    ) -> Self {
        let [source, destination] = addresses.map(u64::from);
        let [[a, b], [c, d]] = [ports, interfaces].map(|pair| pair.map(u64::from));
        Self {
            addresses: source << 32 | destination,
            numbers: a << 48 | b << 32 | c << 16 | d,
            // A congestion mark does not begin another flow.
            class: u16::from_be_bytes([protocol, tos & !3]),
        }
    }

    /// From the bytes of the two addresses and of the two ports, as a packet has them.
    #[inline(always)]
    pub fn from_headers(
        addresses: [u8; 8],
        ports: [u8; 4],
        protocol: u8,
        tos: u8,
        interfaces: [u16; 2],
    ) -> Self {
        let rest = Self::new([0; 2], [0; 2], protocol, tos, interfaces);
        let numbers = u64::from(u32::from_be_bytes(ports)) << 32 | rest.numbers;
        Self { addresses: u64::from_be_bytes(addresses), numbers, ..rest }
    }

    /// All its bits, some laid over others.
    #[inline(always)]
    pub fn hashed_words(&self) -> [u64; 2] {
        [self.addresses, self.numbers ^ u64::from(self.class)]
    }

    /// None unless the packet is IPv4.
    pub fn of(key: &Key, interfaces: [u16; 2]) -> Option<Self> {
        let [protocol, tos] =
            [slot::NW_PROTO, slot::NW_TOS].map(|slot| key.get(slot).narrow::<u8>());
        let [source, destination] =
            [slot::TP_SRC, slot::TP_DST].map(|slot| key.get(slot).narrow::<u16>());
        // By custom, ICMP's type and code share the destination port.
        let ports = match protocol {
            ip_proto::ICMP => [0, source << 8 | destination],
            _ => [source, destination],
        };
        let addresses = [slot::NW_SRC, slot::NW_DST].map(|slot| key.get(slot).narrow::<u32>());
        (key.get(slot::ETH_TYPE) == eth_type::IPV4.into())
            .then(|| Self::new(addresses, ports, protocol, tos, interfaces))
    }
}

/// One write, where a field at a time would take a multiplication for each.
impl Hash for Flow {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let [high, low] = self.hashed_words().map(u128::from);
        state.write_u128(high << 64 | low);
    }
}

pub struct Exporter {
    flows: AHashMap<Flow, Usage>,
    swept: Millis,
    writer: Writer,
}

impl Exporter {
    pub fn new(settings: Settings) -> Self {
        let writer = Writer { settings, records: Vec::new(), sequence: 0 };
        Self { flows: AHashMap::new(), swept: 0, writer }
    }

    pub fn add(&mut self, flow: Flow, usage: Usage, time: Time, out: DatagramSink) {
        let is_full = self.flows.len() >= MAX_FLOWS;
        match self.flows.get_mut(&flow) {
            Some(known) => known.merge(usage),
            None if is_full => self.writer.write(&flow, usage, time, out),
            None => _ = self.flows.insert(flow, usage),
        }
    }

    /// Reports the flows that are due, or with `is_last` all.
    pub fn run(&mut self, time: Time, is_last: bool, out: DatagramSink) {
        if is_last || time.now >= self.swept + SWEEP_INTERVAL {
            self.swept = time.now;
            let active_timeout = self.writer.settings.active_timeout;
            let is_due = |_: &Flow, usage: &mut Usage| {
                is_last
                    || time.now >= usage.last + IDLE_TIMEOUT
                    || active_timeout.is_some_and(|timeout| time.now >= usage.first + timeout)
            };
            for (flow, usage) in self.flows.extract_if(is_due) {
                self.writer.write(&flow, usage, time, out);
            }
        }
        self.writer.flush(time, out);
    }
}

struct Writer {
    settings: Settings,
    records: Vec<u8>,
    /// How many records have been sent.
    sequence: u32,
}

impl Writer {
    /// Counts that need more than 32 bits are spread over several records.
    fn write(&mut self, flow: &Flow, mut usage: Usage, time: Time, out: DatagramSink) {
        let parts = usage.bytes.max(usage.packets).div_ceil(u32::MAX.into());
        for left in (1..=parts).rev() {
            let (packets, bytes) = (usage.packets / left, usage.bytes / left);
            (usage.packets, usage.bytes) = (usage.packets - packets, usage.bytes - bytes);
            if HEADER + self.records.len() + RECORD > MAX_DATAGRAM {
                self.flush(time, out);
            }
            self.append(flow, Usage { packets, bytes, ..usage });
        }
    }

    fn append(&mut self, flow: &Flow, usage: Usage) {
        let Settings { engine_id, marks_interfaces, .. } = self.settings;
        let mark = |number: u16| match marks_interfaces {
            true => u16::from(engine_id) << 9 | number & 0x1ff,
            false => number,
        };
        let (ports, next_hop) = ((flow.numbers >> 32) as u32, [0; 4]);
        let interfaces = [flow.numbers >> 16, flow.numbers].map(|it| mark(it.low::<u16>()));
        let counts =
            [usage.packets, usage.bytes, usage.first, usage.last].map(|it| it.low::<u32>());
        self.records.extend(flow.addresses.to_be_bytes().into_iter().chain(next_hop));
        self.records.extend(interfaces.into_iter().flat_map(u16::to_be_bytes));
        self.records.extend(counts.into_iter().chain([ports]).flat_map(u32::to_be_bytes));
        self.records.extend([0, usage.tcp_flags].into_iter().chain(flow.class.to_be_bytes()));
        // A switch knows no autonomous systems or prefixes.
        self.records.extend([0; 8]);
    }

    fn flush(&mut self, time: Time, out: DatagramSink) {
        let count = self.records.len() / RECORD;
        if count == 0 {
            return;
        }
        let (seconds, nanoseconds) = (time.unix / 1000, time.unix % 1000 * 1_000_000);
        let words = [5 << 16 | count as u64, time.now, seconds, nanoseconds, self.sequence.into()];
        let mut datagram: Vec<u8> =
            words.into_iter().flat_map(|word| word.low::<u32>().to_be_bytes()).collect();
        datagram.extend([self.settings.engine_type, self.settings.engine_id, 0, 0]);
        datagram.append(&mut self.records);
        self.sequence = self.sequence.wrapping_add(count.narrow::<u32>());
        out(&datagram);
    }
}
