//! Random frames. Their fields come from small sets, so that many differ in little and share a flow.

use fastrand::Rng;
use packet::layout::{eth_type, protocol, write16};
use packet::{Gso, GsoKind, Offload, Packet, checksum};

/// The MTU of the narrow port.
pub const NARROW: usize = 1000;
/// Lengths on both sides of an MTU, with or without a tunnel's headers, or of `check_pkt_larger`. None
/// fills the narrow port, since a packet socket refuses such a frame with an 802.1ad tag or with two.
const EDGES: [usize; 10] = [196, 197, 200, 201, 968, 1001, 1002, 1009, 1010, 1018];
pub const PORTS: [u16; 4] = [53, 80, 1025, 0xffff];

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn one_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

pub fn mac(host: u8) -> [u8; 6] {
    [2, 0, 0, 0, 0, host]
}

/// 198.18.0.HOST or 2001:2::HOST.
pub fn address(is_ipv6: bool, host: u8) -> Vec<u8> {
    match is_ipv6 {
        true => [&[0x20, 1, 0, 2][..], &[0; 11], &[host]].concat(),
        false => vec![198, 18, 0, host],
    }
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    Vec::from_iter((0..len).map(|_| rng.u8(..)))
}

#[derive(Clone)]
pub struct Frame {
    pub bytes: Vec<u8>,
    pub offload: Option<Offload>,
}

impl Frame {
    pub fn packet(&self) -> Packet {
        let mut packet = Packet::from_slice(&self.bytes).unwrap();
        packet.set_offload(self.offload);
        packet
    }

    pub fn behind(self, header: &[u8]) -> Self {
        let moved = |it: Offload| Offload { start: it.start + header.len() as u16, ..it };
        Self { bytes: [header, &self.bytes].concat(), offload: self.offload.map(moved) }
    }

    /// Whether its checksum is [`Checksum::Abandoned`].
    pub fn is_abandoned(&self) -> bool {
        let mut packet = self.packet();
        packet.infer_offload(usize::MAX);
        self.offload.is_none() && packet.offload().is_some()
    }

    /// The bytes once a device has finished the checksum.
    pub fn finished(&self) -> Vec<u8> {
        let mut packet = self.packet();
        packet.finish_checksum().unwrap();
        packet.data().to_vec()
    }

    /// A well-formed frame, or now and then a damaged one.
    pub fn random(rng: &mut Rng) -> Self {
        let tags = pick(rng, &[0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 3]);
        Self::with_tags(rng, tags)
    }

    pub fn with_tags(rng: &mut Rng, tags: usize) -> Self {
        let (kind, mut body) = match rng.u8(..16) {
            0 => (pick(rng, &[eth_type::ARP, eth_type::ARP, eth_type::RARP]), arp(rng)),
            1 if rng.bool() => {
                let (kind, len) = (pick(rng, &[0x88b5, 40, eth_type::MPLS]), pick(rng, &[4, 46]));
                (kind, Self { bytes: noise(rng, len), offload: None })
            }
            _ => {
                let datagram = Datagram::random(rng);
                (datagram.eth_type(), datagram.build(rng))
            }
        };
        if body.offload.is_none() && one_in(rng, 5) {
            damage(rng, &mut body.bytes);
        }
        let mut header = [mac(rng.u8(1..=4)), mac(rng.u8(1..=4))].concat();
        for _ in 0..tags {
            header
                .extend(pick(rng, &[eth_type::VLAN, eth_type::VLAN, eth_type::QINQ]).to_be_bytes());
            header.extend(pick(rng, &[0_u16, 5, 5, 6, 0xa005, 0x1006]).to_be_bytes());
        }
        header.extend(kind.to_be_bytes());
        body.behind(&header)
    }
}

/// Cuts a packet short, pads it, or changes a byte of its headers.
pub fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..bytes.len().min(60));
    match rng.u8(..5) {
        0 => bytes.truncate(at.max(4)),
        1 if bytes.len() < NARROW => _ = bytes.pop(),
        2 => bytes.extend(vec![pick(rng, &[0, 0x55]); rng.usize(1..20)]),
        3 => bytes[at % 8] ^= 1 << rng.u8(..8),
        _ => bytes[at] = pick(rng, &[0, 1, 0x40, 0xff]),
    }
}

fn arp(rng: &mut Rng) -> Frame {
    let mut bytes = vec![0, 1, 8, 0, 6, 4, 0, pick(rng, &[1, 2, 6, 17])];
    for _ in 0..2 {
        bytes.extend(mac(rng.u8(1..=4)));
        bytes.extend(address(false, rng.u8(1..=4)));
    }
    Frame { bytes, offload: None }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Right,
    Wrong,
    Zero,
    /// Left to the device, by a frame that no longer says so.
    Abandoned,
    /// Left to the device.
    Partial,
    /// Left to the device, which also cuts the frame into three.
    Segmented,
    /// That of a tunnel, whose sender has left the inner checksum to the device.
    OfTunnel,
}

/// An IP packet.
#[derive(Clone)]
pub struct Datagram {
    pub addresses: [Vec<u8>; 2],
    pub protocol: u8,
    pub ports: [u16; 2],
    pub tos: u8,
    pub ttl: u8,
    /// IPv4 options, or an IPv6 extension header.
    pub has_options: bool,
    /// In units of eight bytes, and whether more fragments follow.
    pub fragment: Option<(u16, bool)>,
    pub tcp_flags: u8,
    /// TCP's sequence and acknowledgement numbers.
    pub numbers: [u32; 2],
    pub checksum: Checksum,
    /// Of the IP packet or each of its segments, if that leaves room for the headers.
    pub len: usize,
}

impl Datagram {
    pub fn plain(addresses: [Vec<u8>; 2], protocol: u8, ports: [u16; 2]) -> Self {
        Self {
            addresses,
            protocol,
            ports,
            tos: 0,
            ttl: 64,
            has_options: false,
            fragment: None,
            tcp_flags: 0x10,
            numbers: [1, 1],
            checksum: Checksum::Right,
            len: 0,
        }
    }

    pub fn random(rng: &mut Rng) -> Self {
        use protocol::*;
        let is_ipv6 = one_in(rng, 3);
        let icmp = if is_ipv6 { ICMPV6 } else { ICMP };
        let protocol =
            pick(rng, &[TCP, TCP, TCP, TCP, UDP, UDP, UDP, UDP, icmp, icmp, SCTP, IGMP, 0, 253]);
        let addresses = [(); 2].map(|()| address(is_ipv6, rng.u8(1..=4)));
        let plain = Self::plain(addresses, protocol, [(); 2].map(|()| pick(rng, &PORTS)));
        let fragment = pick(rng, &[(0, true), (0, true), (3, true), (3, false), (0, false)]);
        let tcp_flags = pick(rng, &[0x02, 0x10, 0x10, 0x18, 0x11, 0x04]);
        Self { fragment: one_in(rng, 7).then_some(fragment), tcp_flags, ..plain }.varied(rng)
    }

    /// Another packet of the same connection.
    pub fn varied(&self, rng: &mut Rng) -> Self {
        use Checksum::*;
        let is_whole = self.fragment.is_none();
        let checksum = match self.protocol {
            protocol::TCP if is_whole => {
                pick(rng, &[Right, Right, Wrong, Zero, Abandoned, Partial, Segmented])
            }
            protocol::UDP if is_whole => {
                pick(rng, &[Right, Right, Wrong, Zero, Abandoned, Partial, Segmented, OfTunnel])
            }
            _ => pick(rng, &[Right, Wrong, Zero, Abandoned]),
        };
        let edge = pick(rng, &EDGES);
        let short = rng.usize(..180);
        Self {
            tos: pick(rng, &[0, 0, 0, 0x20, 0x21, 0xb8]),
            ttl: pick(rng, &[64, 64, 64, 64, 2, 1]),
            has_options: one_in(rng, 10),
            checksum,
            len: pick(rng, &[0, short, short, short, edge, edge]),
            ..self.clone()
        }
    }

    pub fn is_ipv6(&self) -> bool {
        self.addresses[0].len() == 16
    }

    pub fn eth_type(&self) -> u16 {
        if self.is_ipv6() { eth_type::IPV6 } else { eth_type::IPV4 }
    }

    pub fn build(&self, rng: &mut Rng) -> Frame {
        let header = self.transport_header(rng);
        let size = self.len.saturating_sub(self.ip_header(0).len() + header.len());
        let payload = match self.checksum {
            Checksum::Segmented => {
                Frame { bytes: noise(rng, 3 * size.max(100) - 7), offload: None }
            }
            Checksum::OfTunnel => {
                let addresses = [1, 2].map(|host| address(false, host));
                let inner = Self::plain(addresses, protocol::TCP, [1, 2]);
                Self { checksum: Checksum::Partial, ..inner }.build(rng).behind(&[0; 8])
            }
            _ => Frame { bytes: noise(rng, size), offload: None },
        };
        self.assemble(&header, payload, size.max(100) as u16)
    }

    /// With this after its UDP header, or after the IP header if it has another protocol.
    pub fn around(&self, payload: Frame) -> Frame {
        let udp = [self.ports[0], self.ports[1], 0, 0].map(u16::to_be_bytes).concat();
        self.assemble(if self.protocol == protocol::UDP { &udp } else { &[] }, payload, 0)
    }

    fn transport_header(&self, rng: &mut Rng) -> Vec<u8> {
        let mut header = self.ports.map(u16::to_be_bytes).concat();
        match self.protocol {
            protocol::TCP => {
                let words = pick(rng, &[5, 5, 8]);
                header.extend(self.numbers.map(u32::to_be_bytes).concat());
                header.extend([words << 4, self.tcp_flags, 0xff, 0xff, 0, 0, 0, 0]);
                header.resize(4 * usize::from(words), 1);
            }
            protocol::ICMP | protocol::ICMPV6 => {
                header = vec![pick(rng, &[0, 8, 8, 128, 128, 135]), rng.u8(..2), 0, 0, 0, 1, 0, 1]
            }
            protocol::SCTP => header.resize(12, 0),
            _ => header.resize(8, 0),
        }
        header
    }

    fn assemble(&self, header: &[u8], payload: Frame, segment_size: u16) -> Frame {
        let mut body = payload.behind(header);
        let len = body.bytes.len();
        let pseudo = checksum::pseudo_header(&self.addresses.concat(), self.protocol, len);
        let field = match self.protocol {
            protocol::TCP => Some((16, pseudo)),
            protocol::UDP => Some((6, pseudo)),
            protocol::ICMPV6 => Some((2, pseudo)),
            protocol::ICMP => Some((2, 0)),
            _ => None,
        };
        if self.protocol == protocol::UDP {
            write16(&mut body.bytes, 4, len as u16);
        } else if self.protocol == protocol::SCTP && self.checksum != Checksum::Zero {
            let crc = checksum::sctp(&body.bytes);
            body.bytes[8..12].copy_from_slice(&crc);
        }
        if let Some((offset, pseudo)) = field.filter(|_| self.checksum != Checksum::Zero) {
            write16(&mut body.bytes, offset, pseudo);
            self.fill_checksum(&mut body, offset, segment_size);
        }
        body.behind(&self.ip_header(len))
    }

    /// The field at `offset` has the pseudo-header's sum.
    fn fill_checksum(&self, body: &mut Frame, offset: usize, size: u16) {
        let kind = match self.protocol {
            protocol::UDP => GsoKind::Udp,
            _ if self.is_ipv6() => GsoKind::TcpV6,
            _ => GsoKind::TcpV4,
        };
        let gso = (self.checksum == Checksum::Segmented).then_some(Gso { kind, size, ecn: false });
        match self.checksum {
            Checksum::Partial | Checksum::Segmented => {
                body.offload = Some(Offload { start: 0, offset: offset as u16, gso })
            }
            Checksum::Abandoned => {}
            _ => {
                let mut covered = body.finished();
                checksum::complete(&mut covered, offset);
                covered[offset] ^= u8::from(self.checksum == Checksum::Wrong);
                body.bytes[offset..][..2].copy_from_slice(&covered[offset..][..2]);
            }
        }
    }

    fn ip_header(&self, payload_len: usize) -> Vec<u8> {
        let Self { tos, ttl, protocol, .. } = *self;
        let addresses = self.addresses.concat();
        if self.is_ipv6() {
            let (mut next, mut extensions) = (protocol, Vec::new());
            if let Some((offset, more)) = self.fragment {
                let [high, low] = (offset << 3 | u16::from(more)).to_be_bytes();
                (next, extensions) = (protocol::FRAGMENT, vec![next, 0, high, low, 0, 0, 0, 9]);
            }
            if self.has_options {
                extensions.splice(..0, [next, 0, 1, 4, 0, 0, 0, 0]);
                next = protocol::DESTINATION_OPTIONS;
            }
            let [high, low] = ((payload_len + extensions.len()) as u16).to_be_bytes();
            let start = [0x60 | tos >> 4, tos << 4, 0, ttl & 3, high, low, next, ttl];
            return [&start[..], &addresses, &extensions].concat();
        }
        let options: &[u8] = if self.has_options { &[1; 8] } else { &[] };
        let mut header =
            [&[0, tos, 0, 0, 0, 9, 0, 0, ttl, protocol, 0, 0], &*addresses, options].concat();
        let len = header.len();
        header[0] = 0x40 | (len / 4) as u8;
        write16(&mut header, 2, (len + payload_len) as u16);
        write16(
            &mut header,
            6,
            self.fragment.map_or(0x4000, |(at, more)| at | u16::from(more) << 13),
        );
        let sum = checksum::of(&header);
        write16(&mut header, 10, sum);
        header
    }
}
