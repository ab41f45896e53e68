//! Requests that are too large for the control thread, and run beside it.

use flow::text::Names;
use flow::{Match, slot};
use openflow::text::{parse_group_mod, parse_monitor_request};
use openflow::*;
use system_tests::{Switch, wait_for};

use super::frame;
use super::peer::{Peer, flow_mod};

const RULES: usize = 20_000;

fn rules(text: &str) -> impl Iterator<Item = FlowMod> + use<> {
    let template = flow_mod(text);
    (0..RULES as u64).map(move |number| {
        let (mut request, mut matching) = (template.clone(), Match::default());
        matching.require(slot::METADATA, number);
        request.selector.matching = matching.pack();
        request
    })
}

fn send_bundle(peer: &mut Peer, requests: impl Iterator<Item = FlowMod>) {
    let (id, flags) = (1, BundleFlags::ATOMIC);
    for request in requests {
        peer.send(Message::BundleAdd(BundleAdd { id, flags, change: Change::Flow(request) }));
    }
    peer.send(Message::BundleControl(BundleControl { id, flags, step: BundleStep::CommitRequest }));
}

fn load(peer: &mut Peer, text: &str) {
    send_bundle(peer, rules(text));
    let answers = peer.barrier();
    assert_eq!(peer.errors(&answers), []);
}

fn rule_count(switch: &Switch) -> usize {
    let total = switch.ofctl("dump-aggregate br0");
    total.trim().rsplit('=').next().unwrap().parse().unwrap()
}

#[test]
fn a_reader_hears_of_every_rule_of_a_large_deletion_before_its_barrier() {
    let switch = Switch::dummy(0);
    let mut controller = Peer::controlling(&switch, Version::V14);
    let mut watcher = Peer::service(&switch, Version::V14);
    load(&mut controller, "send_flow_rem,actions=drop");
    let watch = parse_monitor_request("", Names::NONE).unwrap().request;
    let updates = |messages: Vec<Message>, event| {
        let all = messages.into_iter().flat_map(|message| match message {
            Message::MonitorReply(updates) => updates,
            _ => Vec::new(),
        });
        all.filter(|it| matches!(it, FlowUpdate::Rule(rule) if rule.event == event)).count()
    };
    assert_eq!(
        updates(watcher.ask(Message::MonitorRequest(vec![watch])), RuleEvent::Initial),
        RULES
    );

    let heard = controller.ask(Message::FlowMod(flow_mod("delete")));
    assert_eq!(heard.iter().filter(|it| matches!(it, Message::FlowRemoved(_))).count(), RULES);
    assert_eq!(updates(watcher.barrier(), RuleEvent::Deleted), RULES);
}

#[test]
fn a_large_bundle_keeps_the_ports_and_rules_that_come_while_it_runs() {
    let switch = Switch::dummy(1);
    let [mut loader, mut other] = [(); 2].map(|()| Peer::service(&switch, Version::V14));
    send_bundle(&mut loader, rules("table=3,actions=drop"));
    let capture = switch.path("p2.pcap");
    switch.vsctl(&format!(
        "add-port br0 p2 -- set Interface p2 type=dummy ofport_request=2 options:tx_pcap={}",
        capture.display()
    ));
    other.add_flow("actions=2");
    loader.barrier();
    assert_eq!(rule_count(&switch), RULES + 1);
    switch.inject("p1", &frame());
    assert_eq!(switch.sent("p2"), [frame()]);
}

#[test]
fn a_large_bundle_that_fails_or_loses_its_sender_leaves_the_tables_whole() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V14);
    send_bundle(&mut peer, rules("actions=drop").chain([flow_mod("actions=group:9")]));
    let answers = peer.barrier();
    assert_eq!(peer.errors(&answers), [Error::OFPBAC_BAD_OUT_GROUP, Error::OFPBFC_MSG_FAILED]);
    assert_eq!(rule_count(&switch), 0);

    send_bundle(&mut peer, rules("actions=drop"));
    drop(peer);
    wait_for("the bundle", || rule_count(&switch) == RULES);
}

#[test]
fn large_tables_expire_and_are_emptied_for_a_new_owner() {
    let switch = Switch::dummy(0);
    switch.appctl("time/stop");
    let mut peer = Peer::service(&switch, Version::V14);
    load(&mut peer, "table=1,hard_timeout=10,actions=drop");
    load(&mut peer, "table=2,actions=drop");
    switch.appctl("time/warp 11000");
    assert_eq!(rule_count(&switch), RULES);
    switch.vsctl("set-fail-mode br0 standalone");
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), " priority=0 actions=NORMAL\n");
}

#[test]
fn a_groups_users_are_counted_through_changes() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V15);
    let mut users_after = |text: &str| {
        let request = parse_group_mod(text, None, Names::NONE).unwrap().request;
        assert_eq!(peer.ask(Message::GroupMod(request)), []);
        let [Message::GroupStatsReply(stats)] = &peer.ask(Message::GroupStatsRequest(1))[..] else {
            panic!("no statistics")
        };
        stats[0].references
    };
    assert_eq!(users_after("add group_id=1,type=all"), 0);
    switch.ofctl("-O OpenFlow15 add-flow br0 actions=group:1,group:1");
    assert_eq!(users_after("add group_id=2,type=all,bucket=group:1,bucket=group:1"), 3);
    assert_eq!(users_after("modify group_id=2,type=all,bucket=group:1"), 2);
    assert_eq!(users_after("delete group_id=2"), 1);
}
