//! Bundles, long replies and bad requests.

use flow::text::parse_hex_bytes;
use openflow::*;
use system_tests::Switch;

use super::frame;
use super::peer::{Peer, flow_mod};

fn add(id: u32, text: &str) -> Message {
    Message::BundleAdd(BundleAdd {
        id,
        flags: BundleFlags::ATOMIC,
        change: Change::Flow(flow_mod(text)),
    })
}

fn control(id: u32, step: BundleStep) -> Message {
    Message::BundleControl(BundleControl { id, step, flags: BundleFlags::ATOMIC })
}

#[test]
fn a_bundle_takes_effect_whole_or_not_at_all() {
    for version in [Version::V13, Version::V14] {
        let switch = Switch::dummy(3);
        let mut peer = Peer::service(&switch, version);
        peer.add_flow("actions=2");
        for id in [1, 2] {
            peer.send(add(id, "delete"));
            peer.send(add(id, "actions=3"));
        }
        assert_eq!(peer.ask(add(1, "ip,actions=group:5")), []);
        peer.send(add(1, "arp,actions=3"));
        let answers = peer.ask(control(1, BundleStep::CommitRequest));
        assert_eq!(peer.errors(&answers), [Error::OFPBAC_BAD_OUT_GROUP, Error::OFPBFC_MSG_FAILED]);
        let at_fault = Message::FlowMod(flow_mod("ip,actions=group:5"));
        let quote = &at_fault.to_bytes(Protocol::new(version), 1).unwrap()[..64];
        assert!(matches!(&answers[0], Message::Error(error) if error.data == quote));
        switch.inject("p1", &frame());
        assert_eq!([switch.sent("p2").len(), switch.sent("p3").len()], [1, 0]);

        assert_eq!(peer.errors_for(control(2, BundleStep::CommitRequest)), []);
        switch.inject("p1", &frame());
        assert_eq!([switch.sent("p2").len(), switch.sent("p3").len()], [1, 1]);
    }
}

#[test]
fn bundles_keep_to_their_life_cycle() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V14);
    assert_eq!(peer.errors_for(control(1, BundleStep::CommitRequest)), [Error::OFPBFC_BAD_ID]);
    assert_eq!(peer.errors_for(control(1, BundleStep::OpenReply)), [Error::OFPBFC_BAD_TYPE]);
    peer.send(control(1, BundleStep::OpenRequest));
    peer.send(control(1, BundleStep::CloseRequest));
    assert_eq!(peer.errors_for(add(1, "actions=1")), [Error::OFPBFC_BUNDLE_CLOSED]);
    (0..64).for_each(|id| peer.send(add(id, "actions=1")));
    assert_eq!(peer.errors_for(add(64, "actions=1")), [Error::OFPBFC_OUT_OF_BUNDLES]);
    drop(peer);
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), "");
}

#[test]
fn a_long_dump_is_whole_and_precedes_later_replies() {
    const RULES: usize = 10_000;
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V14);
    (0..RULES).for_each(|n| peer.send(add(1, &format!("reg0={n},actions=1"))));
    assert_eq!(peer.errors_for(control(1, BundleStep::CommitRequest)), []);
    let entries = |part: &Message| match part {
        Message::FlowStatsReply(rules) => rules.len(),
        other => panic!("{other:?}"),
    };
    let parts = peer.ask(Message::FlowStatsRequest(Selector::default()));
    assert_eq!(parts.iter().map(entries).sum::<usize>(), RULES);
    assert_eq!(switch.ofctl("--no-stats dump-flows br0").lines().count(), RULES);
}

#[test]
fn a_modification_ignores_its_output_filter() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V13);
    peer.add_flow("ip,actions=1");
    let mut request = flow_mod("modify ip,actions=2");
    (request.selector.out_port, request.selector.out_group) = (flow::PortNo(0), 0);
    assert_eq!(peer.ask(Message::FlowMod(request)), []);
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), " ip actions=output:2\n");
}

#[test]
fn bad_requests_harm_no_connection() {
    let switch = Switch::dummy(0);
    let (mut peer, mut bystander) =
        (Peer::service(&switch, Version::V13), Peer::service(&switch, Version::V13));
    for (bytes, expected) in [
        ("04 63 0008 00000001", &[Error::OFPBRC_BAD_TYPE][..]),
        ("04 15 0008 00000001", &[Error::OFPBRC_BAD_TYPE]),
        ("05 05 0008 00000001", &[Error::OFPBRC_BAD_VERSION]),
        ("04 0e 0010 00000001 0000000000000000", &[Error::OFPBRC_BAD_LEN]),
        ("04 0d 0019 00000001 ffffffff 00000001 0000 000000000000 00", &[Error::OFPBRC_BAD_PACKET]),
        (
            "04 0d 0018 00000001 00000005 00000001 0000 000000000000",
            &[Error::OFPBRC_BUFFER_UNKNOWN],
        ),
        ("04 01 0008 00000001", &[]),
    ] {
        peer.send_bytes(&parse_hex_bytes(bytes).unwrap());
        let answers = peer.barrier();
        assert_eq!(peer.errors(&answers), expected, "{bytes}");
    }
    // A length below that of the header leaves no way to find the next message.
    peer.send_bytes(&parse_hex_bytes("04 02 0008 00000001 04 02 0004 00000002").unwrap());
    assert_eq!([peer.receive(), peer.receive()], [Some(Message::EchoReply(Vec::new())), None]);
    assert_eq!(bystander.barrier(), []);
}

#[test]
fn messages_are_counted() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V13);
    peer.send(Message::FlowMod(flow_mod("actions=1")));
    assert_eq!(peer.ask(Message::FeaturesRequest).len(), 1);
    // The greeting and the question each end with a barrier.
    let read = |name| switch.appctl(&format!("coverage/read-counter {name}"));
    assert_eq!(["vconn_received", "vconn_sent"].map(read), ["4\n", "3\n"]);
}
