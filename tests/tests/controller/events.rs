//! What the switch says unasked.

use flow::{PortNo, slot};
use openflow::*;
use system_tests::{Switch, wait_for};

use super::frame;
use super::peer::Peer;

#[track_caller]
fn only_packet_in(controller: &mut Peer) -> PacketIn {
    match &controller.barrier()[..] {
        [Message::PacketIn(packet_in)] => (**packet_in).clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_packet_goes_to_the_controller_and_back_out() {
    for version in Version::ALL {
        let switch = Switch::dummy(2);
        let mut controller = Peer::controlling(&switch, version);
        switch.inject("p1", &frame());
        if version >= Version::V13 {
            assert_eq!(controller.barrier(), [], "a miss is dropped from OpenFlow 1.3 on");
            controller.add_flow("priority=0,actions=controller");
            switch.inject("p1", &frame());
        }
        let PacketIn { packet, reason, metadata, .. } = only_packet_in(&mut controller);
        assert_eq!(
            (&packet, reason, metadata.get(slot::IN_PORT)),
            (&frame(), PacketInReason::NoMatch, 1)
        );

        let actions = [flow::Action::output(PortNo::FLOOD)].into();
        let out =
            PacketOut { packet, buffer_id: NO_BUFFER, metadata, actions, ..PacketOut::default() };
        assert_eq!(controller.ask(Message::PacketOut(Box::new(out))), []);
        assert_eq!((switch.sent("p1"), switch.sent("p2")), (vec![], vec![frame()]), "{version}");
    }
}

#[test]
fn packets_reach_only_those_who_asked() {
    let switch = Switch::dummy(1);
    let (mut controller, mut tool) =
        (Peer::controlling(&switch, Version::V13), Peer::service(&switch, Version::V13));
    controller.add_flow(
        "udp,cookie=7,actions=load:3->reg1,controller(userdata=2a),controller(id=9),dec_ttl",
    );
    assert_eq!(controller.ask(Message::SetPacketInFormat(PacketInFormat::Nxt2)), []);
    switch.inject("p1", &frame());
    let heard = only_packet_in(&mut controller);
    assert_eq!(
        (heard.cookie, &*heard.userdata, flow::Field::Reg1.get(&heard.metadata)),
        (7, &[0x2a][..], 3)
    );
    assert_eq!(tool.barrier(), []);

    let mut events = AsyncConfig::default();
    events.primary[AsyncKind::PacketIn as usize] = Some(1 << PacketInReason::InvalidTtl as u8);
    assert_eq!(controller.ask(Message::SetAsync(events)), []);
    tool.send(Message::SetConfig(SwitchConfig { miss_send_len: 1, ..SwitchConfig::default() }));
    assert_eq!(tool.ask(Message::SetControllerId(9)), []);
    switch.inject("p1", &frame());
    assert_eq!(only_packet_in(&mut controller).reason, PacketInReason::InvalidTtl);
    assert_eq!(only_packet_in(&mut tool).reason, PacketInReason::Action);
}

#[test]
fn removed_rules_are_reported_with_their_counters() {
    let switch = Switch::dummy(2);
    switch.appctl("time/stop");
    let mut controller = Peer::controlling(&switch, Version::V13);
    controller.add_flow("cookie=1,udp,idle_timeout=5,send_flow_rem,actions=2");
    controller.add_flow("cookie=2,tcp,hard_timeout=7,send_flow_rem,actions=2");
    controller.add_flow("cookie=3,arp,send_flow_rem,actions=2");
    controller.add_flow("cookie=4,icmp,hard_timeout=1,actions=2");
    let mut removed = || {
        let summary = |message| match message {
            Message::FlowRemoved(it) => (it.rule.cookie, it.reason, it.rule.counts.packets),
            other => panic!("{other:?}"),
        };
        controller.barrier().into_iter().map(summary).collect::<Vec<_>>()
    };
    switch.appctl("time/warp 4000");
    switch.inject("p1", &frame());
    switch.appctl("time/warp 4000");
    assert_eq!(removed(), [(2, RemovalReason::HardTimeout, 0)]);
    switch.appctl("time/warp 2000");
    assert_eq!(removed(), [(1, RemovalReason::IdleTimeout, 1)]);
    switch.ofctl("del-flows br0");
    assert_eq!(removed(), [(3, RemovalReason::Delete, 0)]);
}

#[test]
fn port_changes_are_reported() {
    let switch = Switch::dummy(1);
    let mut controller = Peer::controlling(&switch, Version::V13);
    switch.vsctl("add-port br0 p7 -- set Interface p7 type=dummy ofport_request=7");
    switch.ofctl("mod-port br0 p7 no-forward");
    switch.vsctl("del-port p7");
    let summary = |message| match message {
        Message::PortStatus(PortStatus { reason, port }) => (reason, port.number.0, port.config),
        other => panic!("{other:?}"),
    };
    assert_eq!(
        controller.barrier().into_iter().map(summary).collect::<Vec<_>>(),
        [
            (PortReason::Add, 7, PortConfig::empty()),
            (PortReason::Modify, 7, PortConfig::empty()),
            (PortReason::Modify, 7, PortConfig::NO_FWD),
            (PortReason::Delete, 7, PortConfig::NO_FWD)
        ]
    );
}

#[test]
fn a_tool_that_stops_reading_loses_packets_and_holds_up_nobody() {
    let switch = Switch::dummy(1);
    let mut deaf = Peer::service(&switch, Version::V13);
    assert_eq!(
        deaf.ask(Message::SetConfig(SwitchConfig { miss_send_len: 1, ..SwitchConfig::default() })),
        []
    );
    let mut sender = Peer::service(&switch, Version::V13);
    let mut out = PacketOut { buffer_id: NO_BUFFER, packet: frame(), ..PacketOut::default() };
    out.packet.resize(9000, 0);
    out.metadata.set(slot::IN_PORT, 1u16);
    out.actions = vec![flow::Action::output(PortNo::CONTROLLER); 20].into();
    wait_for("packet-ins to be dropped", || {
        assert_eq!(sender.ask(Message::PacketOut(Box::new(out.clone()))), []);
        switch.appctl("coverage/read-counter packet_in_overflow") != "0\n"
    });
    assert!(deaf.barrier().len() < 400, "the backlog is bounded");
}

#[test]
fn a_paused_packet_keeps_its_connection() {
    let switch = Switch::dummy(2);
    let mut controller = Peer::controlling(&switch, Version::V13);
    controller.add_flow("udp,actions=ct(zone=3,table=1)");
    controller.add_flow("table=1,actions=controller(pause),resubmit(,2)");
    controller.add_flow("table=2,udp,ct_state=+trk+new,ct_zone=3,ct_nw_proto=17,actions=2");
    assert_eq!(controller.ask(Message::SetPacketInFormat(PacketInFormat::Nxt2)), []);
    switch.inject("p1", &frame());
    let paused = only_packet_in(&mut controller);
    assert_eq!(paused.metadata.get(slot::ETH_TYPE), 0x0800);
    assert_eq!(controller.ask(Message::Resume(Box::new(paused))), []);
    assert_eq!(switch.sent("p2"), [frame()]);
}

#[test]
fn a_trace_with_a_packet_causes_its_packet_ins_and_no_output() {
    let switch = Switch::dummy(2);
    let mut controller = Peer::controlling(&switch, Version::V13);
    controller.add_flow("udp,actions=2,clone(mod_tp_dst:7,controller),mod_tp_src:8,ct(table=1)");
    controller.add_flow("table=1,actions=controller");
    switch.appctl("ofproto/trace br0 in_port=1,udp");
    assert_eq!(controller.barrier(), []);
    switch.appctl("ofproto/trace br0 in_port=1,udp,udp_src=1,udp_dst=2 --generate");
    let summary = |message: Message| match message {
        Message::PacketIn(it) => (it.table, it.packet[34..38].to_vec()),
        other => panic!("{other:?}"),
    };
    let heard = Vec::from_iter(controller.barrier().into_iter().map(summary));
    assert_eq!(heard, [(0, vec![0, 1, 0, 7]), (1, vec![0, 8, 0, 2])]);
    assert!(switch.sent("p2").is_empty());
}
