//! One frame, after an offload request, through all that reads frames without keeping state.

use flow::text::parse_hex_bytes;
use flow::{Key, PacketType};
use packet::layout::write16;
use packet::{Gso, GsoKind, Layout, Offload, Packet, checksum};
use tunnel::{BarePayload, Protocol};

use crate::Input;
use crate::bench::frame;

const TUNNELS: [Protocol; 7] = [
    Protocol::Gre,
    Protocol::Vxlan,
    Protocol::Geneve,
    Protocol::Gtpu,
    Protocol::Bare(BarePayload::Ip),
    Protocol::Bare(BarePayload::Mpls),
    Protocol::Srv6,
];

pub fn run(input: &[u8]) {
    let Some((&[kind, start, offset, size], frame)) = input.split_first_chunk() else { return };
    let mut key = Key::ZERO;
    if packet::extract(frame, 1, 2, &mut key) {
        packet::compose(&key, None);
    }
    packet::describe(frame, PacketType::ETHERNET);

    let Ok(mut packet) = Packet::from_slice(frame) else { return };
    let kinds = [GsoKind::TcpV4, GsoKind::TcpV6, GsoKind::Udp];
    let gso = kinds.get(usize::from(kind & 3));
    let gso = gso.map(|&it| Gso { kind: it, size: size.into(), ecn: kind & 4 != 0 });
    match kind >> 6 {
        1 => _ = packet.accept_offload(Offload { start: start.into(), offset: offset.into(), gso }),
        2 => _ = packet.reopen_tcp_checksum(gso),
        3 => packet.infer_offload(68 + usize::from(size)),
        _ => {}
    }
    for protocol in TUNNELS {
        let mut inner = packet.duplicate().unwrap();
        let read = |options: &[u8]| _ = tunnel::options(options).count();
        if tunnel::decapsulate(&mut inner, protocol, read).is_ok() {
            finish(inner);
        }
    }
    packet.segment_to_fit(100);
    finish(packet);
}

fn finish(packet: Packet) {
    let longest = packet.wire_len();
    _ = packet.finish(|segment| assert!(segment.len() <= longest && segment.offload().is_none()));
}

/// Mends the checksums, which a fuzzer cannot guess.
pub fn with_checksums(frame: &[u8]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    if frame.get(12..14) == Some(&[8, 0]) && frame.len() >= 34 {
        write16(&mut frame, 24, 0);
        let end = frame.len().min(14 + 4 * usize::from(frame[14] & 15));
        let sum = checksum::of(&frame[14..end]);
        write16(&mut frame, 24, sum);
    }
    let Some(layout) = Layout::of(&frame) else { return frame };
    let pseudo = |len| checksum::pseudo_header(&frame[layout.addresses()], layout.protocol, len);
    let Some(len) = frame.get(layout.transport..layout.end).map(<[u8]>::len) else { return frame };
    let (field, start) = match layout.protocol {
        1 | 2 => (2, 0),
        58 => (2, pseudo(len)),
        6 => (16, pseudo(len)),
        17 => (6, pseudo(len)),
        _ => return frame,
    };
    if field + 2 <= len {
        write16(&mut frame, layout.transport + field, start);
        checksum::complete(&mut frame[layout.transport..layout.end], field);
    }
    frame
}

/// A frame without options that has this payload and a length to match.
pub fn carrying(flow: &str, payload: &[u8]) -> Vec<u8> {
    let key = flow::text::parse_key(flow, flow::text::Names::NONE).unwrap();
    packet::compose_with(&key, Some(payload))
}

pub fn samples() -> Vec<Vec<u8>> {
    let flows = [
        "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_src=1,tp_dst=21,tcp_flags=2",
        "udp,dl_vlan=3,nw_dst=224.0.0.9,nw_frag=first",
        "sctp6,ipv6_src=::1,ipv6_dst=::2",
        "udp6,nw_frag=later",
        "icmp,icmp_type=8",
        "icmp6,icmp_type=135,icmp_code=0,nd_target=::1,nd_sll=02:00:00:00:00:01",
        "arp,arp_op=1",
        "mpls,mpls_label=5,mpls_bos=1",
        "dl_type=0x894f,nsh_mdtype=1,nsh_np=3",
    ];
    let mut frames = Vec::from(flows.map(frame));
    let bulk = carrying("tcp,nw_ttl=9,tcp_flags=16", &[7; 200]);
    let tunnels = [
        ("udp,nw_dst=10.0.0.2", "0800000000012300"),
        ("udp6,ipv6_dst=::2", "02406558000123000102800100000009"),
        ("udp,nw_dst=10.0.0.2", "34ff010200000123000000850100000000"),
        ("ip,nw_dst=10.0.0.2,nw_proto=47", "100022eb00000000200001230000000000000078"),
    ];
    frames.extend(tunnels.map(|(outer, header)| {
        carrying(outer, &[parse_hex_bytes(header).unwrap(), bulk.clone()].concat())
    }));
    frames.extend([bulk, carrying("tcp6,tcp_flags=16", &[7; 200])]);
    frames
}

pub fn seeds() -> Vec<Input> {
    let requests = [[0, 0, 0, 0], [0x40, 34, 16, 50], [0x41, 54, 16, 50], [0xc0, 0, 0, 30]];
    samples().iter().flat_map(|frame| requests.map(|it| [&it, &frame[..]].concat())).collect()
}
