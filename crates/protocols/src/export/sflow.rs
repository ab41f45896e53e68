//! sFlow version 5: the first bytes of sampled packets, and the counters of ports.

use std::net::IpAddr;

use flow::Narrow;
use flow::field::eth_type;
use packet::layout::read16;

use super::{DatagramSink, MAX_DATAGRAM, Time, Tunnel};

/// The most bytes of a packet that a sample holds.
pub const MAX_HEADER: usize = 1024;

/// The length of a datagram's header when the agent's address is IPv6.
const LONGEST_HEADER: usize = 40;
const UNKNOWN: u32 = u32::MAX;
/// The frame check sequence, which counts towards a frame's length.
const FCS: u32 = 4;

mod format {
    pub const FLOW_SAMPLE: u32 = 1;
    pub const COUNTER_SAMPLE: u32 = 2;

    pub const RAW_HEADER: u32 = 1;
    pub const SWITCH: u32 = 1001;
    /// For the way in, and for the way out.
    pub const IPV4_TUNNEL: [u32; 2] = [1024, 1023];
    pub const TUNNEL_KEY: [u32; 2] = [1030, 1029];

    pub const INTERFACE: u32 = 1;
    pub const OPENFLOW_PORT: u32 = 1004;
    pub const PORT_NAME: u32 = 1005;
}

/// Where a packet went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    Unknown,
    Dropped,
    Interface(u32),
    /// To this many interfaces.
    Several(u32),
}

pub struct PacketSample<'a> {
    /// It stands for this many packets.
    pub rate: u32,
    /// How many samples there has been no room for so far.
    pub lost: u32,
    pub input: u32,
    pub output: Output,
    pub len: u32,
    pub header: &'a [u8],
    /// The VLAN tag with which it left.
    pub output_tci: u16,
    /// The one that it came out of, and the one that it went into.
    pub tunnels: [Option<Tunnel>; 2],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}

pub struct PortSample<'a> {
    pub index: u32,
    pub name: &'a str,
    pub datapath_id: u64,
    pub openflow_port: u32,
    /// In bits a second, and whether in both directions at once.
    pub speed: Option<(u64, bool)>,
    pub admin_up: bool,
    pub carrier: bool,
    pub received: Traffic,
    pub sent: Traffic,
}

/// Bytes in the external data representation.
#[derive(Default)]
struct Xdr(Vec<u8>);

impl Xdr {
    fn words(&mut self, words: impl IntoIterator<Item = u32>) {
        self.0.extend(words.into_iter().flat_map(u32::to_be_bytes));
    }

    fn long(&mut self, number: u64) {
        self.0.extend(number.to_be_bytes());
    }

    fn opaque(&mut self, bytes: &[u8]) {
        self.words([bytes.len().narrow::<u32>()]);
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn tagged(&mut self, format: u32, body: impl FnOnce(&mut Self)) {
        self.words([format, 0]);
        let start = self.0.len();
        body(self);
        let len = (self.0.len() - start).narrow::<u32>();
        self.0[start - 4..start].copy_from_slice(&len.to_be_bytes());
    }
}

pub struct Agent {
    pub address: IpAddr,
    /// Tells the bridges of one switch apart.
    sub_id: u32,
    samples: Xdr,
    count: u32,
    datagrams: u32,
    packet_samples: u32,
    /// The packets that the samples so far stand for.
    pool: u32,
    polls: u32,
}

impl Agent {
    pub fn new(address: IpAddr, sub_id: u32) -> Self {
        let samples = Xdr::default();
        Self {
            address,
            sub_id,
            samples,
            count: 0,
            datagrams: 0,
            packet_samples: 0,
            pool: 0,
            polls: 0,
        }
    }

    pub fn add_packet(&mut self, sample: &PacketSample, time: Time, out: DatagramSink) {
        self.packet_samples = self.packet_samples.wrapping_add(1);
        self.pool = self.pool.wrapping_add(sample.rate);
        // The source is the whole bridge: a physical entity, numbered as in Open vSwitch.
        let source = 2 << 24 | 1000u32.wrapping_add(self.sub_id) & 0xff_ffff;
        let start = [self.packet_samples, source, sample.rate, self.pool, sample.lost];
        let output = match sample.output {
            Output::Unknown => 0,
            Output::Dropped => 1 << 30 | 256,
            Output::Interface(index) => index,
            Output::Several(count) => 2 << 30 | count,
        };
        self.add(format::FLOW_SAMPLE, time, out, |xdr| {
            xdr.words(start);
            xdr.words([sample.input, output]);
            write_packet(xdr, sample);
        });
    }

    /// Sends one round of counters.
    pub fn add_ports<'a>(
        &mut self,
        ports: impl Iterator<Item = PortSample<'a>>,
        time: Time,
        out: DatagramSink,
    ) {
        self.polls = self.polls.wrapping_add(1);
        for port in ports {
            let start = [self.polls, port.index & 0xff_ffff];
            self.add(format::COUNTER_SAMPLE, time, out, |xdr| {
                xdr.words(start);
                write_port(xdr, &port);
            });
        }
    }

    fn add(&mut self, format: u32, time: Time, out: DatagramSink, body: impl FnOnce(&mut Xdr)) {
        let start = self.samples.0.len();
        self.samples.tagged(format, body);
        if LONGEST_HEADER + self.samples.0.len() > MAX_DATAGRAM {
            self.send(start, time, out);
        }
        self.count += 1;
    }

    pub fn flush(&mut self, time: Time, out: DatagramSink) {
        self.send(self.samples.0.len(), time, out);
    }

    /// Sends the counted samples, which are the first `len` bytes.
    fn send(&mut self, len: usize, time: Time, out: DatagramSink) {
        if self.count == 0 {
            return;
        }
        self.datagrams = self.datagrams.wrapping_add(1);
        let mut datagram = Xdr(Vec::with_capacity(MAX_DATAGRAM));
        datagram.words([5, if self.address.is_ipv4() { 1 } else { 2 }]);
        match self.address {
            IpAddr::V4(address) => datagram.0.extend(address.octets()),
            IpAddr::V6(address) => datagram.0.extend(address.octets()),
        }
        let count = std::mem::take(&mut self.count);
        datagram.words([self.sub_id, self.datagrams, time.now.low::<u32>(), count]);
        datagram.0.extend(self.samples.0.drain(..len));
        out(&datagram.0);
    }
}

fn write_packet(xdr: &mut Xdr, sample: &PacketSample) {
    const ETHERNET: u32 = 1;
    xdr.words([2 + 2 * sample.tunnels.iter().flatten().count().narrow::<u32>()]);
    xdr.tagged(format::RAW_HEADER, |xdr| {
        xdr.words([ETHERNET, sample.len + FCS, FCS]);
        xdr.opaque(&sample.header[..sample.header.len().min(MAX_HEADER)]);
    });
    let word = |at| read16(sample.header, at);
    let is_tagged = matches!(word(12), Some(eth_type::VLAN | eth_type::QINQ));
    let tcis = [word(14).filter(|_| is_tagged).unwrap_or(0), sample.output_tci].map(u32::from);
    xdr.tagged(format::SWITCH, |xdr| {
        xdr.words(tcis.into_iter().flat_map(|tci| [tci & 0xfff, tci >> 13]));
    });
    for (way, tunnel) in sample.tunnels.iter().enumerate() {
        let Some(tunnel) = tunnel else { continue };
        xdr.tagged(format::IPV4_TUNNEL[way], |xdr| {
            let addresses = [tunnel.source, tunnel.destination].map(u32::from);
            xdr.words([0, tunnel.protocol().into()].into_iter().chain(addresses));
            xdr.words([0, tunnel.destination_port.into(), 0, 0]);
        });
        xdr.tagged(format::TUNNEL_KEY[way], |xdr| xdr.words([tunnel.key]));
    }
}

fn write_port(xdr: &mut Xdr, port: &PortSample) {
    const ETHERNET: u32 = 6;
    const MAX_NAME: usize = 255;
    let PortSample { received, sent, .. } = port;
    let (speed, duplex) =
        port.speed.map_or((0, 0), |(bits, is_full)| (bits, 2 - u32::from(is_full)));
    xdr.words([3]);
    xdr.tagged(format::INTERFACE, |xdr| {
        xdr.words([port.index, ETHERNET]);
        xdr.long(speed);
        xdr.words([duplex, u32::from(port.admin_up) | u32::from(port.carrier) << 1]);
        // Multicast and broadcast are not counted apart, and an error counts as a discard.
        xdr.long(received.bytes);
        xdr.words([
            received.packets.low::<u32>(),
            UNKNOWN,
            UNKNOWN,
            received.dropped.low::<u32>(),
            0,
            UNKNOWN,
        ]);
        xdr.long(sent.bytes);
        xdr.words([sent.packets.low::<u32>(), UNKNOWN, UNKNOWN, sent.dropped.low::<u32>(), 0]);
        // Promiscuous.
        xdr.words([1]);
    });
    xdr.tagged(format::OPENFLOW_PORT, |xdr| {
        xdr.long(port.datapath_id);
        xdr.words([port.openflow_port]);
    });
    xdr.tagged(format::PORT_NAME, |xdr| {
        xdr.opaque(&port.name.as_bytes()[..port.name.len().min(MAX_NAME)]);
    });
}
