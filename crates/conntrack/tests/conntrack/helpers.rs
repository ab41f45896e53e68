use conntrack::{Helper, Masked, Request};
use flow::action::NatSide;
use flow::field::ct_state::*;

use crate::lab::*;

const FTP: &str = "10.0.1.1:21";
const PUBLIC: &str = "192.168.100.200:40000";

fn control(lab: &Lab, request: Request, [from, to]: [&str; 2]) {
    let mark = Masked { value: 5, mask: 7 };
    lab.state(
        &tcp(CLIENT, FTP, "S", [99, 0], b""),
        &Request { helper: Some(Helper::Ftp), mark, ..request },
    );
    lab.state(&tcp(to, from, "SA", [499, 100], b""), &look());
}

#[test]
fn active_ftp_crosses_source_nat() {
    let lab = Lab::default();
    control(&lab, translate(NatSide::Source, PUBLIC, None), [PUBLIC, FTP]);
    let (sent, seen) = (b"PORT 10,0,0,1,4,1\r\n", b"PORT 192,168,100,200,4,1\r\n");
    let (short, long) = (100 + sent.len() as u32, 100 + seen.len() as u32);
    for _retransmission in 0..2 {
        let frames =
            [tcp(CLIENT, FTP, "A", [100, 500], sent), tcp(PUBLIC, FTP, "A", [100, 500], seen)];
        lab.expect(&frames[0], &look(), ESTABLISHED | SOURCE_NAT, &frames[1]);
    }
    assert_eq!(
        lab.pass(&tcp(FTP, PUBLIC, "A", [500, long], b""), &look()).1,
        tcp(FTP, CLIENT, "A", [500, short], b"")
    );
    assert_eq!(
        lab.pass(&tcp(CLIENT, FTP, "A", [short, 500], b"x"), &look()).1,
        tcp(PUBLIC, FTP, "A", [long, 500], b"x")
    );

    let data = |from, to| tcp(from, to, "S", [1, 0], b"");
    assert_eq!(lab.state(&data("10.0.1.2:20", "192.168.100.200:1025"), &look()), NEW);
    let (tracked, frame) = lab.pass(&data("10.0.1.1:20", "192.168.100.200:1025"), &commit());
    assert_eq!((tracked.state, tracked.mark), (TRACKED | NEW | RELATED | DESTINATION_NAT, 5));
    assert_eq!(
        (frame, tracked.original.unwrap().destination_port),
        (data("10.0.1.1:20", "10.0.0.1:1025"), 21)
    );
    assert_eq!(lab.state(&data("10.0.1.1:22", "192.168.100.200:1025"), &look()), NEW, "used once");
}

#[test]
fn passive_ftp_crosses_destination_nat() {
    let (lab, real) = (Lab::default(), "10.9.9.99:21");
    control(&lab, translate(NatSide::Destination, real, None), [CLIENT, real]);
    let frames = [(real, "227 (10,9,9,99,8,0)\r\n"), (FTP, "227 (10,0,1,1,8,0)\r\n")]
        .map(|(from, text)| tcp(from, CLIENT, "A", [500, 100], text.as_bytes()));
    lab.expect(&frames[0], &look(), ESTABLISHED | REPLY | SOURCE_NAT, &frames[1]);
    let data = |to| tcp("10.0.0.1:7", to, "S", [1, 0], b"");
    lab.expect(
        &data("10.0.1.1:2048"),
        &commit(),
        NEW | RELATED | DESTINATION_NAT,
        &data("10.9.9.99:2048"),
    );
}

#[test]
fn an_offer_of_a_third_party_opens_nothing() {
    let lab = Lab::default();
    control(&lab, commit(), [CLIENT, FTP]);
    lab.state(&tcp(CLIENT, FTP, "A", [100, 500], b"PORT 10,0,0,9,0,22\r\n"), &look());
    for to in ["10.0.0.9:22", "10.0.0.1:22"] {
        assert_eq!(lab.state(&tcp("10.0.1.1:20", to, "S", [1, 0], b""), &look()), NEW);
    }
}

#[test]
fn tftp_is_answered_from_another_port() {
    let lab = Lab::default();
    let request =
        Request { helper: Some(Helper::Tftp), ..translate(NatSide::Source, PUBLIC, Some((7, 7))) };
    lab.state(&udp(CLIENT, "10.0.1.1:69", b"\0\x01file\0octet\0"), &request);
    let frames = ["192.168.100.200:7", CLIENT].map(|to| udp("10.0.1.1:3000", to, b"\0\x03"));
    lab.expect(&frames[0], &commit(), NEW | RELATED | DESTINATION_NAT, &frames[1]);
    let acknowledgement = udp(CLIENT, "10.0.1.1:3000", b"\0\x04");
    assert_eq!(lab.state(&acknowledgement, &look()), ESTABLISHED | RELATED | REPLY | SOURCE_NAT);
}

#[test]
fn an_offer_in_an_oversized_frame_is_rewritten() {
    let lab = Lab::default();
    control(&lab, translate(NatSide::Source, PUBLIC, None), [PUBLIC, FTP]);
    let [sent, seen] =
        [(CLIENT, "10,0,0,1"), (PUBLIC, "192,168,100,200")].map(|(from, address)| {
            let text = format!("PORT {address},4,1\r\n{}", "NOOP\r\n".repeat(100));
            tcp(from, FTP, "A", [100, 500], text.as_bytes())
        });
    let gso = Some(packet::Gso { kind: packet::GsoKind::TcpV4, size: 536, ecn: false });
    let mut packet = packet::Packet::from_slice(&sent).unwrap();
    packet.reopen_tcp_checksum(gso).unwrap();
    lab.judge(&mut packet, &look());
    assert_eq!(packet.gso(), gso);
    packet.finish_checksum().unwrap();
    assert_eq!(packet.data(), seen);
}
