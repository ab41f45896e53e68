//! The limits of conntrack zones, and flushes that choose by mark and label.

use system_tests::{Run, Switch, newer};

/// Commits a connection from this port, in the zone that is its last digit, with the port as its
/// mark and in the top of its label.
fn connect(switch: &Switch, port: u16) {
    let packet =
        format!("udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,udp_src={port},udp_dst={}", port % 10);
    let frame = switch.ofctl(&format!("compose-packet --bare {packet}"));
    switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
}

fn tracker() -> Switch {
    let switch = Switch::dummy(2);
    switch.vsctl(
        "--id=@d create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:dummy=@d",
    );
    switch.ofctl(
        "add-flow br0 udp,actions=ct(commit,zone=udp_dst[],\
         exec(move:udp_src[]->ct_mark[0..15],move:udp_src[]->ct_label[112..127])),2",
    );
    switch
}

fn marks(switch: &Switch) -> Vec<u16> {
    let text = switch.appctl("dpctl/dump-conntrack");
    let marks = text.split([',', '\n']).filter_map(|it| it.strip_prefix("mark=")?.parse().ok());
    let mut marks = Vec::from_iter(marks);
    marks.sort();
    marks
}

#[test]
fn the_database_limits_zones() {
    let mut switch = tracker();
    switch.vsctl(
        "set-zone-limit dummy 1 1 -- set-zone-limit dummy 2 0 -- set-zone-limit dummy default 2",
    );
    let listed = "Default, Limit: 2\nZone: 1, Limit: 1\nZone: 2, Limit: 0\n";
    assert_eq!(switch.vsctl("list-zone-limits dummy"), listed);
    switch.take_over("--enable-dummy");
    [11, 21, 12, 22, 32, 13, 23, 33].into_iter().for_each(|port| connect(&switch, port));
    assert_eq!(marks(&switch), [11, 12, 13, 22, 23, 32]);
    for command in ["ct-set-limits zone=4,limit=1", "ct-del-limits default"] {
        assert!(switch.command(&format!("appctl dpctl/{command}")).fail().contains("via database"));
    }

    switch
        .vsctl("del-zone-limit dummy 1 -- del-zone-limit dummy 2 -- del-zone-limit dummy default");
    assert_eq!(switch.appctl("dpctl/ct-get-limits"), "default limit=0\n");
    switch.appctl("dpctl/ct-set-limits default=1 zone=4,limit=1");
    switch.vsctl("set Open_vSwitch . other_config:max-idle=9000");
    assert_eq!(switch.appctl("dpctl/ct-get-limits"), "default limit=1\nzone=4,limit=1,count=0\n");
    switch.appctl("dpctl/ct-del-limits default zone=4");
    connect(&switch, 21);
    assert!(marks(&switch).contains(&21));
}

#[test]
fn a_zone_keeps_its_limit_and_its_timeouts_apart() {
    let switch = tracker();
    switch.vsctl("set-zone-limit dummy 1 5 -- add-zone-tp dummy zone=1 udp_first=3");
    switch.vsctl("del-zone-tp dummy zone=1");
    assert_eq!(switch.vsctl("list-zone-limits dummy"), "Zone: 1, Limit: 5\n");
    switch.vsctl("add-zone-tp dummy zone=1 udp_first=4 -- del-zone-limit dummy 1");
    assert_eq!(switch.vsctl("list-zone-tp dummy"), "Zone:1, Timeout Policies: udp_first=4\n");
    for (line, error) in [
        ("del-zone-limit dummy 1", "zone_id 1 does not have a limit"),
        ("del-zone-limit dummy default", "datapath dummy does not have a limit"),
        ("set-zone-limit dummy 65536 1", "zone_id (65536) out of range"),
        ("set-zone-limit dummy 1 many", "invalid limit, many"),
    ] {
        assert_eq!(switch.command(&format!("vsctl {line}")).fail(), format!("vsctl: {error}\n"));
    }
    switch.vsctl("--if-exists del-zone-limit dummy 1 -- del-zone-tp dummy zone=1");
    assert_eq!(switch.vsctl("list CT_Zone"), "");
}

#[test]
fn a_flush_chooses_by_mark_and_label() {
    let Some(theirs) = newer("ovs-ofctl") else { return };
    let switch = tracker();
    let top = |bits: u16| format!("{:#x}", u128::from(bits) << 112);
    for flush in
        ["ofctl ct-flush br0", &format!("{theirs} ct-flush br0"), "appctl dpctl/flush-conntrack"]
    {
        [1, 2, 3, 11, 12, 13].into_iter().for_each(|port| connect(&switch, port));
        let left = |arguments: &str| {
            switch.command(&format!("{flush} {arguments}")).succeed();
            marks(&switch)
        };
        assert_eq!(left("mark=2"), [1, 3, 11, 12, 13], "{flush}");
        assert_eq!(left("zone=1 mark=8/8"), [1, 3, 12, 13], "{flush}");
        assert_eq!(left(&format!("labels={} ct_nw_proto=17", top(3))), [1, 12, 13], "{flush}");
        assert_eq!(left(&format!("mark=1/1 labels={}/{0}", top(4))), [1, 12], "{flush}");
        assert_eq!(left("mark=0"), [1, 12], "{flush}");
        switch.command(&format!("{flush} mark=x")).fail();
    }
}

#[test]
fn announced_connections_are_listed_by_zone() {
    let switch = Switch::dummy(2);
    switch
        .ofctl("add-flow br0 udp,actions=ct(commit,zone=3,alg=tftp,exec(set_field:9->ct_mark)),2");
    let (mut frame, request) = (Vec::new(), b"\0\x01file\0octet\0");
    let builder =
        etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
    builder.udp(5000, 69).write(&mut frame, request).unwrap();
    switch.inject("p1", &frame);
    assert_eq!(
        switch.appctl("dpctl/dump-conntrack-exp"),
        "udp,orig=(src=10.0.0.2,dst=10.0.0.1,sport=0,dport=5000),zone=3,mark=9,\
         parent=(src=10.0.0.1,dst=10.0.0.2,sport=5000,dport=69)\n"
    );
    assert_eq!(switch.appctl("dpctl/dump-conntrack-exp zone=4"), "");
}
