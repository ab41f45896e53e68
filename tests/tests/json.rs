//! The `appctl` commands that have JSON of their own in OVS.

use serde_json::{Value, json};
use system_tests::{Run, Switch, newer};

#[test]
fn ovs_appctl_reads_the_bridges_and_their_addresses() {
    let Some(theirs) = newer("ovs-appctl") else { return };
    let switch = Switch::dummy(2);
    switch.appctl("time/stop");
    switch.vsctl(
        "set Bridge br0 fail_mode=standalone -- add-br br1 -- set Bridge br1 datapath_type=dummy \
         -- add-port br1 t -- set Interface t type=vxlan options:remote_ip=192.0.2.1 options:key=5",
    );
    switch.inject("p1", &[&[0xff; 6][..], &[2, 0, 0, 0, 0, 1, 0x12, 0x34], &[0; 46]].concat());
    switch.appctl("fdb/add br0 p2 7 02:00:00:00:00:02");
    let ask = |command: &str| {
        let [ours, theirs] = ["appctl", &theirs].map(|program| {
            let text =
                switch.command(&format!("{program} --format json --pretty {command}")).succeed();
            serde_json::from_str::<Value>(&text).unwrap()
        });
        assert_eq!(ours, theirs);
        ours
    };
    let entries = json!([
        {"age": 0, "mac": "02:00:00:00:00:01", "port": 1, "vlan": 0},
        {"mac": "02:00:00:00:00:02", "port": 2, "static": true, "vlan": 7},
    ]);
    assert_eq!(ask("fdb/show br0"), json!({"br0": entries}));
    assert_eq!(ask("fdb/show"), json!({"br0": entries, "br1": []}));
    assert_eq!(
        switch.appctl("fdb/show"),
        " Bridge  Port  VLAN  MAC                Age\n br0        1     0  02:00:00:00:00:01    0\n            \
         2     7  02:00:00:00:00:02  static\n br1\n"
    );
    let datapath = &ask("dpif/show")["dummy@ovs-dummy"];
    assert_eq!(datapath["stats"], json!({"hit": "0", "missed": "1"}));
    assert_eq!(
        datapath["bridges"]["br0"]["p2"],
        json!({"ofport": "2", "port_no": "2", "type": "dummy"})
    );
    assert_eq!(
        datapath["bridges"]["br1"]["t"],
        json!({"config": {"key": "5", "remote_ip": "192.0.2.1"}, "ofport": "1", "port_no": "4789", "type": "vxlan"})
    );
    assert_eq!(ask("list-commands")["fdb/show"], "[bridge...]");
}
