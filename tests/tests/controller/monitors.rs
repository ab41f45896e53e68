//! What one connection hears of the doings of others, and how fast.

use std::collections::BTreeMap;

use flow::text::Names;
use openflow::text::{parse_group_mod, parse_monitor_request};
use openflow::*;
use system_tests::Switch;

use super::frame;
use super::peer::{Peer, flow_mod};

fn watch(text: &str) -> Message {
    Message::MonitorRequest(vec![parse_monitor_request(text, Names::NONE).unwrap().request])
}

fn updates(messages: Vec<Message>) -> Vec<FlowUpdate> {
    let updates = messages.into_iter().flat_map(|message| match message {
        Message::MonitorReply(updates) => updates,
        Message::MonitorPaused => vec![FlowUpdate::Paused],
        Message::MonitorResumed => vec![FlowUpdate::Resumed],
        other => panic!("{other:?}"),
    });
    updates.collect()
}

#[test]
fn a_monitor_hears_of_the_rules_that_it_selects() {
    for version in Version::ALL {
        let switch = Switch::dummy(0);
        let mut peer = Peer::service(&switch, version);
        let summary = |messages| -> Vec<_> {
            let summary = |update| match update {
                FlowUpdate::Rule(it) => format!("{} {}", it.event.name(), it.rule.priority),
                other => format!("{other:?}"),
            };
            updates(messages).into_iter().map(summary).collect()
        };
        switch.ofctl("add-flow br0 priority=1,tcp,actions=1");
        let first = if version >= Version::V14 { "INITIAL 1" } else { "ADDED 1" };
        assert_eq!(summary(peer.ask(watch("!own,ip"))), [first]);
        assert_eq!(peer.errors_for(watch("arp")), [Error::OFPMOFC_MONITOR_EXISTS]);

        switch.ofctl("add-flow br0 priority=2,udp,hard_timeout=5,actions=1");
        switch.ofctl("add-flow br0 priority=3,arp,actions=1");
        switch.ofctl("mod-flows br0 tcp,actions=2");
        switch.appctl("time/warp 6000");
        assert_eq!(summary(peer.barrier()), ["ADDED 2", "MODIFIED 1", "DELETED 2"], "{version}");
        assert_eq!(summary(peer.ask(Message::FlowMod(flow_mod("delete tcp")))), ["Abbreviated(1)"]);
    }
}

#[test]
fn a_lagging_monitor_is_paused_and_ends_up_with_the_true_table() {
    const RULES: u64 = 12_000;
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V13);
    peer.ask(watch(""));
    let rules: String =
        (0..RULES).map(|n| format!("cookie={},reg0={n},actions=1\n", n % 3)).collect();
    std::fs::write(switch.path("rules"), rules).unwrap();
    switch.ofctl("--bundle add-flows br0 rules");
    switch.ofctl("del-flows br0 cookie=1/-1");
    switch.ofctl("mod-flows br0 cookie=2/-1,actions=2");

    let (mut mirror, mut heard) = (std::collections::HashMap::new(), Vec::new());
    while heard.last() != Some(&FlowUpdate::Resumed) {
        heard.extend(updates(vec![peer.receive().unwrap()]));
    }
    assert!(heard.contains(&FlowUpdate::Paused) && heard.len() < 5 * RULES as usize / 3);
    for update in heard {
        match update {
            FlowUpdate::Rule(RuleUpdate { event: RuleEvent::Deleted, rule, .. }) => {
                assert!(mirror.remove(&rule.matching).is_some(), "an unknown rule was deleted");
            }
            FlowUpdate::Rule(RuleUpdate { rule, .. }) => {
                _ = mirror.insert(rule.matching.clone(), rule)
            }
            _ => {}
        }
    }
    let mut kinds = BTreeMap::<_, u64>::new();
    for rule in mirror.values() {
        *kinds.entry((rule.cookie, rule.actions[0].outputs_to(flow::PortNo(2)))).or_default() += 1;
    }
    assert_eq!(Vec::from_iter(kinds), [((0, false), RULES / 3), ((2, true), RULES / 3)]);
}

#[test]
fn group_requests_are_forwarded_once_they_have_succeeded() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V15);
    let mut config = AsyncConfig::default();
    config.primary[AsyncKind::RequestForward as usize] = Some(1);
    peer.ask(Message::SetAsync(config));
    let mut other = Peer::service(&switch, Version::V15);
    let request = parse_group_mod("group_id=1,type=all", None, Names::NONE).unwrap().request;
    other.ask(Message::GroupMod(request.clone()));
    assert_eq!(other.errors_for(Message::GroupMod(request.clone())), [Error::OFPGMFC_GROUP_EXISTS]);
    let forward = RequestForward { xid: 1, request: Forwarded::Group(request) };
    assert_eq!(peer.barrier(), [Message::RequestForward(Box::new(forward))]);
}

#[test]
fn a_rate_limit_lets_a_burst_pass_and_queues_as_many() {
    let switch = Switch::dummy(1);
    let mut controller = Peer::controlling(&switch, Version::V13);
    switch.vsctl("set Controller br0 controller_rate_limit=100 controller_burst_limit=25");
    controller.add_flow(&format!("actions={}", ["controller"; 200].join(",")));
    switch.inject("p1", &frame());
    let at_once = controller.barrier().len();
    assert!(at_once >= 25, "{at_once}");
    (at_once..50).for_each(|_| assert!(matches!(controller.receive(), Some(Message::PacketIn(_)))));
    switch.appctl("time/warp 6000");
    system_tests::wait_for("the counts", || {
        switch.get("Controller br0 status").contains("action-dropped")
    });
    let dropped: u32 =
        switch.get("Controller br0 status:packet-in-action-dropped").parse().unwrap();
    assert!((50..=150).contains(&dropped), "{dropped}");
}

#[test]
fn an_idle_bundle_is_discarded() {
    let switch = Switch::dummy(0);
    switch.appctl("time/stop");
    let mut peer = Peer::service(&switch, Version::V14);
    let step = |step| Message::BundleControl(BundleControl { step, ..BundleControl::default() });
    assert_eq!(peer.errors_for(step(BundleStep::OpenRequest)), []);
    switch.appctl("time/warp 9000");
    assert_eq!(peer.errors_for(step(BundleStep::CloseRequest)), []);
    switch.appctl("time/warp 9000");
    assert_eq!(peer.barrier(), []);
    switch.appctl("time/warp 1000");
    let errors = peer.errors_for(step(BundleStep::CommitRequest));
    assert_eq!(errors, [Error::OFPBFC_TIMEOUT, Error::OFPBFC_BAD_ID]);
}

#[test]
fn a_connection_has_so_many_monitors() {
    let switch = Switch::dummy(0);
    let mut peer = Peer::service(&switch, Version::V14);
    let mut errors = |id| {
        let mut request = parse_monitor_request("ip", Names::NONE).unwrap().request;
        request.id = id;
        peer.errors_for(Message::MonitorRequest(vec![request]))
    };
    (0..1024).for_each(|id| assert_eq!(errors(id), []));
    assert_eq!(errors(1024), [Error::OFPBRC_EPERM]);
}
