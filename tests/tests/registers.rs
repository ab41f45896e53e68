//! Registers 16 to 31.

use system_tests::{Run, Switch, have};

const RULES: &str = "\
 ip actions=set_field:0x5->reg16,load:0x7->OXM_OF_PKT_REG15[0..31],move:NXM_OF_IP_SRC[]->NXOXM_ET_REG20[],resubmit(,1)
 table=1, ip,reg16=0x5 actions=push:NXOXM_ET_XXREG7[0..31],pop:NXM_NX_REG0[],ct(table=2)
 table=2, reg0=0x7,reg20=0x2/0x3,reg31=0x7 actions=output:2
 table=2, priority=1 actions=move:NXOXM_ET_REG20[0..1]->NXOXM_ET_REG17[0..1],output:NXOXM_ET_REG17[]
";

fn send(switch: &Switch, host: u8) {
    let frame = switch.ofctl(&format!("compose-packet --bare udp,nw_src=10.0.0.{host}"));
    switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
}

#[test]
fn high_registers_pass_through_tables_recirculation_and_restarts() {
    let mut switch = Switch::dummy(3);
    std::fs::write(switch.path("rules"), RULES).unwrap();
    switch.ofctl("add-flows br0 rules");
    for round in 1..=3 {
        assert_eq!(switch.ofctl("--no-stats dump-flows br0").lines().count(), 4);
        for version in ["10", "13", "15"] {
            assert_eq!(switch.ofctl(&format!("-O OpenFlow{version} --no-stats dump-flows br0 xreg8=0x500000000/0xffffffff00000000")).lines().count(), 1);
        }
        assert_eq!(switch.ofctl("diff-flows br0 ./rules"), "");
        let before = ["p2", "p3"].map(|port| switch.sent(port).len());
        [2, 3, 6, 7, 7].into_iter().for_each(|host| send(&switch, host));
        assert_eq!(
            ["p2", "p3"].map(|port| switch.sent(port).len()),
            [before[0] + 2, before[1] + 3]
        );
        if round == 1 {
            switch.take_over("--enable-dummy");
        } else {
            switch.kill();
            switch.start("--enable-dummy");
        }
    }
    // A new rule on such a register finds the megaflows that it takes over.
    send(&switch, 2);
    switch.ofctl("add-flow br0 table=1,priority=40000,reg31=7,actions=drop");
    let before = switch.sent("p2").len();
    send(&switch, 2);
    assert_eq!(switch.sent("p2").len(), before);
}

#[test]
fn an_action_without_room_for_a_long_header_refuses_them() {
    let switch = Switch::dummy(0);
    for action in [
        "learn(reg0=reg16)",
        "learn(load:reg16->reg0)",
        "learn(output:reg16)",
        "ct(zone=reg16[0..15])",
        "sample(probability=1,obs_point_id=reg16)",
    ] {
        let error = switch.command(&format!("ofctl add-flow br0 ip,actions={action}")).fail();
        assert!(error.contains("field 'reg16' not supported"), "{error}");
        let run = if action.contains("[") { "xreg8" } else { "xreg8[0..31]" };
        switch.ofctl(&format!("add-flow br0 ip,actions={}", action.replace("reg16", run)));
    }
}

#[test]
fn tables_advertise_them_without_confusing_an_older_client() {
    let switch = Switch::dummy(0);
    let features = switch.ofctl("-O OpenFlow13 dump-table-features br0");
    assert!(features.contains("reg0...reg31 xreg0...xreg15 xxreg0...xxreg7"), "{features}");
    if have(&["ovs-ofctl"]) {
        switch.vsctl("--id=@t create Flow_Table name=acl -- set Bridge br0 flow_tables:3=@t");
        switch.command("ovs-ofctl -O OpenFlow13 add-flow br0 table=acl,actions=drop").succeed();
        assert!(switch.ofctl("dump-flows br0").contains("table=3"));
    }
}
