//! From a megaflow back to its rules.

use system_tests::{Run, Switch};

const RULES: &str = "\
    cookie=5,ip,actions=ct(table=1),resubmit(,9)
    table=1,priority=7,ip,nw_src=10.0.0.1,actions=conjunction(3,1/2)
    table=1,priority=7,udp,actions=conjunction(3,2/2)
    table=1,conj_id=3,actions=group:4";

#[test]
fn detrace_names_the_rules_and_groups_of_each_pass() {
    let switch = Switch::dummy(1);
    switch.appctl("time/stop");
    switch.vsctl(
        "add-port br0 there -- set Interface there type=patch options:peer=back ofport_request=7 \
         -- add-br br1 -- set Bridge br1 datapath_type=dummy fail_mode=secure \
         -- add-port br1 back -- set Interface back type=patch options:peer=there",
    );
    switch.ofctl("add-group br0 group_id=4,type=all,bucket=output:7,bucket=resubmit(,8)");
    std::fs::write(switch.path("rules"), RULES).unwrap();
    switch.ofctl("add-flows br0 rules");
    switch.ofctl("add-flow br1 priority=2,actions=drop");
    let frame = switch.ofctl("compose-packet --bare udp,nw_src=10.0.0.1");
    switch.appctl(&format!("netdev-dummy/receive p1 {frame} {frame}"));
    let detrace = |is_first: bool| {
        let flows = switch.appctl("dpctl/dump-flows -m");
        let mut lines = flows.lines().filter(|line| line.starts_with("ufid:"));
        let line = lines.find(|line| line.contains("recirc_id(0)") == is_first).unwrap();
        switch.appctl(&format!("ofproto/detrace {}", line.split(',').next().unwrap()))
    };
    let counted = format!("duration=0s, n_packets=2, n_bytes={}", frame.trim().len());
    assert_eq!(
        detrace(true),
        format!(
            "br0\n  cookie=0x5, {counted}, ip,actions=ct(table=1),resubmit(,9)\n  table_id=9, no match\n"
        )
    );
    let second = detrace(false);
    let ends = Vec::from_iter(second.lines().map(|line| line.rsplit(' ').next().unwrap()));
    assert_eq!(
        ends,
        [
            "br0",
            "conj_id=3,actions=group:4",
            "priority=7,ip,nw_src=10.0.0.1,actions=conjunction(3,1/2)",
            "priority=7,udp,actions=conjunction(3,2/2)",
            "group_id=4,type=all,bucket=bucket_id:0,actions=output:7,bucket=bucket_id:1,actions=resubmit(,8)",
            "br1",
            "priority=2,actions=drop",
            "br0",
            "match",
        ],
        "{second}"
    );
    let trace = switch.appctl("ofproto/trace br0 udp,nw_src=10.0.0.1");
    assert!(trace.contains(" -> conj. priority=7,udp\n"), "{trace}");

    let absent = "ofproto/detrace ufid:00000000-0000-0000-0000-000000000000";
    assert_eq!(switch.appctl(absent), "UFID was not found for dummy@ovs-dummy\n");
    assert!(switch.command("appctl ofproto/detrace 7").fail().contains("failed to parse ufid"));
    assert!(switch.command(&format!("appctl {absent} pmd=x")).fail().contains("pmd=PMD-ID"));
}
