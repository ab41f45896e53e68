//! Packets built by another library, and a tracker with a clock that moves by hand.

use std::net::{IpAddr, SocketAddr};

use conntrack::{Connection, Conntrack, Millis, Request, Scope, Tracked, Verdict};
use etherparse::{
    IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep, TcpHeader, TcpOptionElement,
};
use flow::action::{Nat, NatSide};
use flow::field::ct_state::TRACKED;
use packet::Packet;

pub const CLIENT: &str = "10.0.0.1:40000";
pub const SERVER: &str = "10.0.1.1:80";
pub const CLIENT6: &str = "[fd00::1]:40000";
pub const SERVER6: &str = "[fd00::2]:80";

pub fn end(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn ip(from: &str, to: &str) -> PacketBuilderStep<IpHeaders> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
    match (end(from).ip(), end(to).ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("two families"),
    }
}

macro_rules! frame {
    ($builder:expr, $($rest:expr),*) => {{
        let mut frame = Vec::new();
        $builder.write(&mut frame, $($rest),*).unwrap();
        frame
    }};
}

pub fn udp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    frame!(ip(from, to).udp(end(from).port(), end(to).port()), payload)
}

/// `flags` has a letter for each flag, and `W` for a window scale of 7.
pub fn tcp(
    from: &str,
    to: &str,
    flags: &str,
    [sequence, ack]: [u32; 2],
    payload: &[u8],
) -> Vec<u8> {
    let mut header = TcpHeader::new(end(from).port(), end(to).port(), sequence, 1000);
    header.acknowledgment_number = ack;
    [header.syn, header.ack, header.fin, header.rst] =
        ['S', 'A', 'F', 'R'].map(|flag| flags.contains(flag));
    if flags.contains('W') {
        header.set_options(&[TcpOptionElement::WindowScale(7)]).unwrap();
    }
    frame!(ip(from, to).tcp_header(header), payload)
}

/// A packet of a protocol that has no ports.
pub fn plain(from: &str, to: &str, protocol: u8, body: &[u8]) -> Vec<u8> {
    frame!(ip(from, to), IpNumber(protocol), body)
}

pub fn sctp(from: &str, to: &str, tag: u32, chunk: u8, asks_for: u32) -> Vec<u8> {
    let ports = [end(from).port(), end(to).port()].map(u16::to_be_bytes).concat();
    let mut body =
        [&ports[..], &tag.to_be_bytes(), &[0; 4], &[chunk, 0, 0, 8], &asks_for.to_be_bytes()]
            .concat();
    let crc = packet::checksum::sctp(&body);
    body[8..12].copy_from_slice(&crc);
    frame!(ip(from, to), IpNumber::SCTP, &body)
}

pub fn echo(from: &str, to: &str, is_request: bool, id: u16) -> Vec<u8> {
    match (end(from).is_ipv4(), is_request) {
        (true, true) => frame!(ip(from, to).icmpv4_echo_request(id, 1), b"hi"),
        (true, false) => frame!(ip(from, to).icmpv4_echo_reply(id, 1), b"hi"),
        (false, true) => frame!(ip(from, to).icmpv6_echo_request(id, 1), b"hi"),
        (false, false) => frame!(ip(from, to).icmpv6_echo_reply(id, 1), b"hi"),
    }
}

pub fn unreachable(from: &str, to: &str, about: &[u8]) -> Vec<u8> {
    match end(from).is_ipv4() {
        true => frame!(ip(from, to).icmpv4_raw(3, 1, [0; 4]), &about[14..]),
        false => frame!(ip(from, to).icmpv6_raw(1, 1, [0; 4]), &about[14..]),
    }
}

pub fn commit() -> Request {
    Request { commit: true, nat: Some(Nat::default()), ..Request::default() }
}

pub fn look() -> Request {
    Request { commit: false, ..commit() }
}

pub fn translate(side: NatSide, to: &str, ports: Option<(u16, u16)>) -> Request {
    let addresses = Some((end(to).ip(), end(to).ip()));
    Request { nat: Some(Nat { side: Some(side), addresses, ports, ..Nat::default() }), ..commit() }
}

#[derive(Default)]
pub struct Lab {
    pub conntrack: Conntrack,
    pub now: Millis,
}

impl Lab {
    #[track_caller]
    pub fn judge(&self, packet: &mut Packet, request: &Request) -> Verdict {
        self.try_judge(packet, request).expect("no fragment")
    }

    /// None for a fragment.
    pub fn try_judge(&self, packet: &mut Packet, request: &Request) -> Option<Verdict> {
        let mut verdict = None;
        let packets = std::slice::from_mut(packet);
        self.conntrack.track(packets, |_| request, self.now, |_, answer| verdict = Some(answer));
        verdict
    }

    pub fn verdict(&self, frame: &[u8], request: &Request) -> Verdict {
        self.judge(&mut Packet::from_slice(frame).unwrap(), request)
    }

    #[track_caller]
    pub fn pass(&self, frame: &[u8], request: &Request) -> (Tracked, Vec<u8>) {
        let mut packet = Packet::from_slice(frame).unwrap();
        match self.judge(&mut packet, request) {
            Verdict::Pass(tracked) => (tracked, packet.data().to_vec()),
            other => panic!("{other:?}"),
        }
    }

    /// Without the bit that all have.
    #[track_caller]
    pub fn state(&self, frame: &[u8], request: &Request) -> u8 {
        self.pass(frame, request).0.state ^ TRACKED
    }

    #[track_caller]
    pub fn expect(&self, frame: &[u8], request: &Request, state: u8, rewritten: &[u8]) {
        let (tracked, frame) = self.pass(frame, request);
        assert_eq!((tracked.state ^ TRACKED, &frame[..]), (state, rewritten));
    }

    pub fn sweep(&self, scope: Scope, mut keep: impl FnMut(&Connection) -> bool) {
        for slots in self.conntrack.scan(scope, self.now) {
            self.conntrack.sweep(slots, self.now, &mut keep);
        }
    }

    pub fn connections(&self) -> Vec<Connection> {
        let mut all = Vec::new();
        self.sweep(Scope::All, |connection| {
            all.push(connection.clone());
            true
        });
        all
    }

    /// Of the only connection.
    #[track_caller]
    pub fn seconds_left(&self) -> u64 {
        let [connection] = &self.connections()[..] else { panic!("not one connection") };
        connection.time_left(self.now) / 1000
    }
}
