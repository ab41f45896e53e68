//! Established connections, with NAT in one zone or two.

use fastrand::Rng;
use packet::layout::{eth_type, protocol};

use super::frames::{Checksum, Datagram, Frame, address, damage, mac, one_in, pick};
use super::lab::{Case, Lab, PORTS};

const CONNECTIONS: u16 = 12;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// A client on `p1` is host 1, and calls host 2 on port 80.
struct Connection {
    is_ipv6: bool,
    protocol: u8,
    client_port: u16,
    /// Zone 1 makes host 3 the source.
    has_snat: bool,
    /// Zone 2 makes port 8080 of host 4 the destination.
    has_dnat: bool,
    /// The OpenFlow port that the server is behind.
    server_port: usize,
    tag: &'static [u8],
}

impl Connection {
    fn random(rng: &mut Rng, client_port: u16, server_ports: &[usize]) -> Self {
        Self {
            is_ipv6: one_in(rng, 3),
            protocol: pick(rng, &[protocol::TCP, protocol::UDP]),
            client_port,
            has_snat: !one_in(rng, 4),
            has_dnat: rng.bool(),
            server_port: pick(rng, server_ports),
            tag: pick(rng, &[&[][..], &[], &[0x81, 0, 0, 5]]),
        }
    }

    fn rules(&self, rng: &mut Rng) -> Vec<String> {
        let Self { client_port: port, is_ipv6, .. } = *self;
        let transport = if self.protocol == protocol::TCP { "tcp" } else { "udp" };
        let kind = format!("{transport}{}", if is_ipv6 { "6" } else { "" });
        let host =
            |host| if is_ipv6 { format!("[2001:2::{host}]") } else { format!("198.18.0.{host}") };
        let snat = if self.has_snat { format!("nat(src={}),", host(3)) } else { String::new() };
        let marks = format!(
            "exec(set_field:{port}->ct_mark,set_field:{port:#x}0000000000000000->ct_label)"
        );
        let (there, back) = (
            format!("{kind},in_port=1,tp_src={port}"),
            format!("{kind},in_port={},tp_dst={port}", self.server_port),
        );
        let mut edit = || pick(rng, &["", "dec_ttl,", "set_field:8->ip_dscp,", "ct_clear,"]);
        let output = format!("{}output:{}", edit(), self.server_port);
        let mut rules = vec![
            format!("table=0,{there},actions=ct(commit,zone=1,{snat}{marks},table=1)"),
            format!("table=3,{back},actions=ct(zone=1,nat,table=4)"),
            format!(
                "table=4,{back},ct_state=+est+rpl,ct_label={port:#x}0000000000000000,actions={}group:1",
                edit()
            ),
        ];
        let marked = format!("table=1,{there},ct_state=-inv,ct_zone=1,ct_mark={port}");
        if self.has_dnat {
            rules.extend([
                format!("{marked},actions=ct(commit,zone=2,nat(dst={}:8080),table=2)", host(4)),
                format!("table=2,{there},ct_state=+trk+est+dnat,ct_tp_dst=80,actions={output}"),
                format!("table=2,{there},ct_state=+trk+new,actions={output}"),
                format!("table=0,{back},actions=ct(zone=2,nat,table=3)"),
            ]);
        } else {
            rules.push(format!("{marked},actions={output}"));
            rules.push(format!("table=0,{back},actions=resubmit(,3)"));
        }
        rules
    }

    /// A packet as the client or the server sends it.
    fn datagram(&self, is_reply: bool) -> Datagram {
        let client = if is_reply && self.has_snat { 3 } else { 1 };
        let server = if is_reply && self.has_dnat { (4, 8080) } else { (2, 80) };
        let mut ends = [(client, self.client_port), server];
        ends.rotate_left(is_reply.into());
        Datagram::plain(
            ends.map(|it| address(self.is_ipv6, it.0)),
            self.protocol,
            ends.map(|it| it.1),
        )
    }

    fn frame(&self, is_reply: bool, packet: Frame) -> (usize, Frame) {
        let kind = if self.is_ipv6 { eth_type::IPV6 } else { eth_type::IPV4 };
        let header = [&mac(1)[..], &mac(2), self.tag, &kind.to_be_bytes()].concat();
        (if is_reply { self.server_port - 1 } else { 0 }, packet.behind(&header))
    }
}

/// A server's frames are for the cable whose index is one less than its port's number.
pub fn random_case(rng: &mut Rng, server_ports: &[usize]) -> Case {
    let buckets =
        "bucket=actions=output:1,bucket=actions=set_field:02:00:00:00:00:09->eth_dst,output:1";
    let groups = vec![format!("group_id=1,type=select,{buckets}")];
    let mut case = Case { groups, rounds: 6, share: 25, ..Case::default() };
    for port in 1..=CONNECTIONS {
        let connection = Connection::random(rng, 2000 + port, server_ports);
        case.rules.extend(connection.rules(rng));
        for (is_reply, tcp_flags, numbers) in
            [(false, SYN, [0, 0]), (true, SYN | ACK, [0, 1]), (false, ACK, [1, 1])]
        {
            let packet =
                Datagram { tcp_flags, numbers, ..connection.datagram(is_reply) }.build(rng);
            case.opening.push(connection.frame(is_reply, packet));
        }
        for is_reply in [false, true].repeat(10) {
            let mut datagram = connection.datagram(is_reply).varied(rng);
            // The kernel's program takes this for a partial one, and leaves it to the receiver to drop.
            if datagram.checksum == Checksum::Abandoned {
                datagram.checksum = Checksum::Right;
            }
            let mut packet = datagram.build(rng);
            // Other damage could make a packet that changes its connection, at a time that varies.
            if datagram.checksum == Checksum::Right && one_in(rng, 3) {
                let whole = packet.bytes.clone();
                damage(rng, &mut packet.bytes);
                if packet.bytes.len() == whole.len() {
                    packet.bytes = whole;
                    packet.bytes[if datagram.is_ipv6() { 3 } else { 10 }] ^= 1;
                }
            }
            case.traffic.push(connection.frame(is_reply, packet));
        }
    }
    case
}

fn compare(kind: &'static str) {
    let Some(mut lab) = Lab::new(kind, "").filter(Lab::can_offload) else { return };
    let mut rng = lab.rng();
    lab.compare(&random_case(&mut rng, &[2, 2, PORTS]));
}

#[test]
fn at_tc() {
    compare("system");
}

#[test]
fn in_xdp() {
    compare("afxdp");
}
