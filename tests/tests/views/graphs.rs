use std::collections::BTreeSet;

use serde_json::Value;
use system_tests::{Run, Switch, have};

use super::{add_odd_port, add_rules, assert_has, send};

/// What Graphviz would draw: the text of each node, and `TAIL > HEAD` with the text of each edge.
fn drawn(switch: &Switch, graph: &str) -> BTreeSet<String> {
    std::fs::write(switch.path("graph.dot"), graph).unwrap();
    let outcome = switch.command("dot -Tjson graph.dot").outcome();
    assert!(outcome.code == Some(0) && !outcome.stderr.contains("graph.dot"), "{outcome:?}");
    let picture: Value = serde_json::from_str(&outcome.stdout).unwrap();
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let lines = |item: &Value| {
        let operations = list(&item["_ldraw_"]).into_iter();
        Vec::from_iter(operations.filter_map(|it| Some(it["text"].as_str()?.to_owned())))
    };
    let nodes = Vec::from_iter(list(&picture["objects"]).iter().map(lines));
    let edges = list(&picture["edges"]).into_iter().map(|edge| {
        let [tail, head] =
            ["tail", "head"].map(|end| &nodes[edge[end].as_u64().unwrap() as usize][0]);
        format!("{tail} > {head}{}", lines(&edge).concat())
    });
    nodes.iter().map(|lines| lines.join(" | ")).chain(edges).collect()
}

#[track_caller]
fn assert_drawn(picture: &BTreeSet<String>, items: &[&str]) {
    items.iter().for_each(|item| assert!(picture.contains(*item), "{item} is not in {picture:#?}"));
}

#[test]
fn the_topology_has_bonds_patches_tunnels_and_faults() {
    if !have(&["dot"]) {
        return;
    }
    let switch = Switch::dummy(1);
    add_odd_port(&switch);
    switch.vsctl(
        "add-br br1 -- set Bridge br1 datapath_type=dummy -- set Port p1 tag=7 \
         -- set-controller br1 unix:nobody \
         -- add-bond br1 bond b1 b2 -- set Interface b1 type=dummy -- set Interface b2 type=bogus \
         -- add-port br0 to1 -- set Interface to1 type=patch options:peer=to0 \
         -- add-port br1 to0 -- set Interface to0 type=patch options:peer=to1 \
         -- add-port br1 half -- set Interface half type=patch options:peer=to1 \
         -- add-port br1 vx -- set Interface vx type=vxlan options:remote_ip=198.18.0.9",
    );
    let crowd = (10..30).map(|n| format!("-- add-port br1 v{n} -- set Interface v{n} type=dummy "));
    switch.vsctl(&String::from_iter(crowd));
    let picture = drawn(&switch, &switch.vsctl("graph"));
    assert_drawn(&picture, &["br0 > p1", r#"br0 > a"]}\\n\u{1b}[2J&lt;"#, "unix:nobody > br1"]);
    assert_drawn(&picture, &["bond > b1", "bond > b2", "to0 > to1", "vx > remote 198.18.0.9"]);
    assert_drawn(&picture, &["half > to1 does not lead back", "br1 > 20 dummy ports"]);
    let faulty = picture.iter().find_map(|node| node.strip_prefix("b2 | bogus | ")).unwrap();
    let lines = Vec::from_iter(faulty.split(" | "));
    assert!(lines.len() > 1 && lines.iter().all(|line| line.len() <= 48), "{faulty}");
    assert_eq!(lines.join(" "), switch.get("Interface b2 error").replace("\\\"", "\""));
    assert_has(
        &Vec::from_iter(picture).join("\n"),
        &["p1 | dummy, tag 7", "b2 | bogus | could not"],
    );
    assert_drawn(&drawn(&switch, &switch.vsctl("-- --all graph")), &["br1 > v10", "br1 > v29"]);
}

#[test]
fn the_pipeline_has_the_packets_of_each_way() {
    if !have(&["dot"]) {
        return;
    }
    let switch = Switch::dummy(2);
    add_odd_port(&switch);
    switch.ofctl("add-group br0 group_id=4,type=all,bucket=output:2,bucket=output:9");
    add_rules(
        &switch,
        &[
            "udp,tp_dst=1,actions=ct(table=1)",
            "udp,tp_dst=2,actions=drop",
            "tcp,actions=learn(table=2,eth_dst=eth_src),controller",
            "table=1,actions=clone(resubmit(,2))",
            "table=2,actions=group:4",
        ],
    );
    [(1, 5), (2, 3), (3, 2)].into_iter().for_each(|(port, count)| send(&switch, "p1", port, count));
    for version in ["OpenFlow10", "OpenFlow15"] {
        assert_drawn(
            &drawn(&switch, &switch.ofctl(&format!("-O {version} graph br0"))),
            &[
                "table 0 | 3 rules | 10 packets | 3 to drop | 2 missed",
                "table 0 > table 1 ct 5",
                "table 0 > table 2 learn",
                "table 0 > CONTROLLER",
                "table 1 > table 2 5",
                "table 2 > group 4: all, 2 buckets 5",
                "port 2 p2 | 5 packets",
                r#"port 9 a"]}\\n\u{1b}[2J&lt; | 5 packets"#,
            ],
        );
    }
    let part = switch.ofctl("-m graph br0 table=2");
    assert!(part.contains("5  actions=group:4") && !part.contains("table 0"), "{part}");
}

#[test]
fn a_large_pipeline_folds_its_runs_and_crowds() {
    if !have(&["dot"]) {
        return;
    }
    let switch = Switch::dummy(2);
    let steps = (0..40).map(|n| format!("table={n},actions=resubmit(,{})", n + 1));
    let exits = (1..=100).map(|n| format!("table=40,udp,tp_dst={n},actions={n}"));
    let rules = Vec::from_iter(steps.chain(exits));
    add_rules(&switch, &Vec::from_iter(rules.iter().map(String::as_str)));
    send(&switch, "p1", 2, 1);
    let picture = drawn(&switch, &switch.ofctl("graph br0"));
    assert_drawn(&picture, &["99 ports", "port 2 p2 | 1 packet"]);
    assert_eq!(picture.len(), 4 + 3, "{picture:#?}");
}
