//! Which rules and groups a request is about, and that the reply has them all.

use std::fs;

use system_tests::{Run, Switch, have};

const RULES: &str = "\
cookie=1,in_port=1,actions=drop
cookie=2,ip,actions=drop
cookie=3,vlan_tci=0,actions=drop
cookie=4,packet_type=(0,0),in_port=2,actions=drop
cookie=5,packet_type=(1,0x800),actions=drop
";

fn cookies(dump: &str) -> String {
    let mut digits = Vec::from_iter(dump.split("cookie=0x").skip(1).map(|rest| &rest[..1]));
    digits.sort();
    digits.concat()
}

#[test]
fn a_filter_for_ethernet_selects_the_rules_that_imply_it() {
    let switch = Switch::dummy(0);
    fs::write(switch.path("rules"), RULES).unwrap();
    for version in ["OpenFlow10", "OpenFlow13", "OpenFlow15"] {
        // The last two lack their prerequisites, and say no more than the first.
        for filter in ["eth", "packet_type=(0,0)", "nw_src=198.18.0.0/24", "ipv6_src=::1"] {
            let ask = |command| switch.ofctl(&format!("-O {version} {command} br0 {filter}"));
            switch.ofctl("add-flows br0 rules");
            assert_eq!(cookies(&ask("dump-flows")), "234", "{version} {filter}");
            assert!(ask("dump-aggregate").contains("flow_count=3"), "{version} {filter}");
            ask("del-flows");
            assert_eq!(cookies(&switch.ofctl("dump-flows br0")), "15", "{version} {filter}");
        }
    }
}

#[test]
fn a_fixed_size_match_without_prerequisites_still_means_ethernet() {
    let switch = Switch::dummy(0);
    fs::write(switch.path("rules"), RULES).unwrap();
    let stock = have(&["ovs-ofctl"]).then_some("ovs-ofctl");
    for program in ["ofctl"].into_iter().chain(stock) {
        for format in ["-F openflow10", "-O OpenFlow11"] {
            switch.ofctl("add-flows br0 rules");
            let line = format!("{program} {format} del-flows br0 nw_src=198.18.0.0/24");
            switch.command(&line).succeed();
            assert_eq!(cookies(&switch.ofctl("dump-flows br0")), "15", "{line}");
        }
    }
}

#[test]
fn a_group_too_big_for_one_message_is_dumped_whole() {
    let switch = Switch::dummy(0);
    let insertion = |first: usize| {
        let buckets = (first..first + 1000).map(|n| format!(",bucket=bucket_id:{n},output:1"));
        format!("insert_bucket group_id=1,command_bucket_id=last{}\n", String::from_iter(buckets))
    };
    let insertions = String::from_iter((0..5000).step_by(1000).map(insertion));
    let groups = format!("group_id=1,type=all\n{insertions}group_id=2,type=all\n");
    fs::write(switch.path("groups"), groups).unwrap();
    switch.ofctl("-O OpenFlow15 add-groups br0 groups");
    for version in ["OpenFlow10", "OpenFlow13", "OpenFlow15"] {
        for (command, word) in [("dump-groups", "output:1"), ("dump-group-stats", ":packet_count")]
        {
            let text = switch.ofctl(&format!("-O {version} {command} br0"));
            assert_eq!(text.matches(word).count(), 5000, "{version} {command}");
            let json = switch.ofctl(&format!("-O {version} --format json {command} br0"));
            let groups: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
            let sizes = groups.iter().map(|group| group["buckets"].as_array().unwrap().len());
            assert_eq!(Vec::from_iter(sizes), [5000, 0], "{version} {command}");
        }
    }
}
