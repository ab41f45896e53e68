//! Limits, eviction, vacancy, names and the TLV table.

use openflow::*;
use system_tests::{Run, Switch};

use super::peer::{Peer, flow_mod};

fn limit_table(switch: &Switch, settings: &str) {
    switch.vsctl(&format!(
        "-- --id=@t create Flow_Table {settings} -- set Bridge br0 flow_tables:0=@t"
    ));
}

fn priorities(switch: &Switch) -> Vec<u64> {
    let rules: Vec<serde_json::Value> =
        serde_json::from_str(&switch.ofctl("--format json --sort dump-flows br0")).unwrap();
    rules.iter().map(|rule| rule["priority"].as_u64().unwrap()).collect()
}

#[test]
fn the_largest_group_loses_its_least_important_and_then_its_shortest_lived_rule() {
    let switch = Switch::dummy(0);
    limit_table(&switch, r#"flow_limit=5 overflow_policy=evict groups="NXM_OF_IN_PORT[]""#);
    let mut peer = Peer::service(&switch, Version::V14);
    peer.add_flow("priority=1,in_port=1,idle_timeout=100,actions=");
    peer.add_flow("priority=2,in_port=2,idle_timeout=200,importance=1,actions=");
    peer.add_flow("priority=3,in_port=2,idle_timeout=400,actions=");
    peer.add_flow("priority=4,in_port=2,hard_timeout=300,actions=");
    peer.add_flow("priority=5,actions=");
    peer.add_flow("priority=6,actions=");
    assert_eq!(priorities(&switch), [1, 2, 3, 5, 6]);
    peer.add_flow("priority=7,actions=");
    assert_eq!(priorities(&switch), [1, 2, 5, 6, 7]);

    // A bundle that fails gives back what it evicted.
    std::fs::write(
        switch.path("rules"),
        "priority=8,actions=\npriority=9,actions=\npriority=10,actions=",
    )
    .unwrap();
    assert!(switch.command("ofctl --bundle add-flows br0 rules").fail().contains("TABLE_FULL"));
    assert_eq!(priorities(&switch), [1, 2, 5, 6, 7]);
    switch
        .vsctl(&format!("set Flow_Table {} flow_limit=1", switch.get("Bridge br0 flow_tables:0")));
    assert_eq!(priorities(&switch), [5, 6, 7], "rules without a timeout stay");
}

#[test]
fn vacancy_events_alternate() {
    let switch = Switch::dummy(0);
    limit_table(&switch, "flow_limit=4");
    switch.ofctl("-O OpenFlow14 mod-table br0 0 vacancy:30,70");
    let (mut peer, mut config) = (Peer::service(&switch, Version::V14), AsyncConfig::default());
    config.primary[AsyncKind::TableStatus as usize] = Some(0x18);
    peer.ask(Message::SetAsync(config));
    let additions = (1..=4).map(|n| format!("priority={n},actions="));
    let deletions = (1..=4).map(|n| format!("delete_strict priority={n}"));
    let events =
        additions.chain(deletions).flat_map(|text| peer.ask(Message::FlowMod(flow_mod(&text))));
    let events = events.map(|event| match event {
        Message::TableStatus(status) => (status.reason, status.table.vacancy.now),
        other => panic!("{other:?}"),
    });
    assert_eq!(
        Vec::from_iter(events),
        [(TableReason::VacancyDown, 25), (TableReason::VacancyUp, 75)]
    );
}

#[test]
fn a_controller_names_only_the_tables_that_the_database_does_not() {
    let switch = Switch::dummy(0);
    limit_table(&switch, "name=first");
    switch.ofctl("-O OpenFlow13 mod-table br0 1 name:second");
    assert!(
        switch
            .command("ofctl -O OpenFlow15 mod-table br0 0 name:other")
            .fail()
            .contains("OFPTFFC_EPERM")
    );
    switch.ofctl("add-flow br0 table=first,actions=resubmit(,second)");
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), " actions=resubmit(,1)\n");
}

#[test]
fn an_option_is_mapped_for_as_long_as_a_rule_uses_it() {
    let switch = Switch::dummy(0);
    let refusal = |line: &str| switch.command(&format!("ofctl {line}")).fail();
    assert!(refusal("add-flow br0 tun_metadata1=1,actions=").contains("INVALID_TLV_FIELD"));
    switch.ofctl("add-tlv-map br0 {class=1,type=2,len=4}->tun_metadata1");
    assert!(refusal("add-tlv-map br0 {class=1,type=2,len=4}->tun_metadata2").contains("DUP_ENTRY"));
    assert!(refusal("add-flow br0 actions=push:tun_metadata1[8..39]").contains("BAD_SET_LEN"));
    switch.ofctl("add-flow br0 actions=clone(push:tun_metadata1[0..31])");
    assert!(refusal("del-tlv-map br0").contains("INVALID_TLV_DEL"));
    switch.ofctl("del-flows br0");
    switch.ofctl("del-tlv-map br0");
    assert!(!switch.ofctl("dump-tlv-map br0").contains("tun_metadata"));
}
