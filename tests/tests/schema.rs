//! The schema of OVS 4.0, and the ways between it and that of OVS 3.1.

use std::fs;

use serde_json::Value;
use system_tests::{Run, Switch, assert_same_text, have, newer_peers};

use crate::database::{STOCK_SCHEMA, StockServer};

/// A row in every table.
const EVERYTHING: &str = "--no-wait add-br br0 -- set Bridge br0 datapath_type=dummy \
    flow_tables:1=@t mirrors=@m ipfix=@i sflow=@s netflow=@n auto_attach=@a -- set-controller br0 punix:br0.c \
    -- set-manager punix:manager -- set-ssl key certificate authority \
    -- add-port br0 p1 tag=5 qos=@q -- set Interface p1 type=dummy external_ids:owner=\"é\" \
    -- --id=@b get Bridge br0 -- --id=@t create Flow_Table prefixes=nw_src,nw_dst,tun_id \
    -- --id=@m create Mirror name=m output_vlan=7 -- --id=@i create IPFIX sampling=9 \
    -- --id=@s create sFlow targets=none -- --id=@n create NetFlow targets=none \
    -- --id=@a create AutoAttach mappings:1=2 -- create Flow_Sample_Collector_Set id=1 bridge=@b \
    -- --id=@q create QoS type=linux-noop queues:0=@u -- --id=@u create Queue dscp=3 \
    -- --id=@d create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:dummy=@d";

fn served_version(switch: &Switch) -> String {
    switch.command("ovsdb-client get-schema-version").succeed()
}

/// A file that OVS 3.1 has written.
fn older_database() -> Option<Switch> {
    let switch = have(&["ovsdb-server", "ovsdb-tool", "ovsdb-client"]).then(Switch::stopped)?;
    let _server = StockServer::start(&switch);
    switch.command(&format!("ovs-vsctl {EVERYTHING}")).succeed();
    switch.command("ovs-vsctl --no-wait add-zone-tp dummy zone=3 udp_first=4").succeed();
    assert_eq!(served_version(&switch), "8.3.1\n");
    Some(switch)
}

/// Every row of a file, with its UUID and all that OVS 3.1 stores of it.
fn stored(switch: &Switch, file: &str) -> String {
    let schema: Value = serde_json::from_slice(&fs::read(STOCK_SCHEMA).unwrap()).unwrap();
    let mut lines = Vec::new();
    for (name, table) in schema["tables"].as_object().unwrap() {
        let columns = table["columns"].as_object().unwrap().keys().map(String::as_str);
        let columns = Vec::from_iter(columns.chain(["_uuid"]));
        let select = serde_json::json!(
            ["Open_vSwitch", {"op": "select", "table": name, "where": [], "columns": columns}]
        );
        let answer = switch.command(&format!("ovsdb-tool query {file} '{select}'")).succeed();
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let rows = answer[0]["rows"].as_array().unwrap();
        assert!(!rows.is_empty(), "{name}");
        lines.extend(rows.iter().map(|row| format!("{name} {row}")));
    }
    lines.sort();
    lines.join("\n")
}

#[test]
fn the_schemas_are_those_of_ovs() {
    let Some(peers) = newer_peers().filter(|_| have(&["ovsdb-server", "ovsdb-client"])) else {
        return;
    };
    let path = peers.join("root").join(&STOCK_SCHEMA[1..]);
    let (ours, theirs) = (Switch::dummy(0), Switch::stopped());
    theirs.command(&format!("ovsdb-tool create conf.db '{}'", path.display())).succeed();
    let _stock = StockServer::start(&theirs);
    for name in ["Open_vSwitch", "_Server"] {
        let [ours, theirs] = [&ours, &theirs]
            .map(|switch| switch.command(&format!("ovsdb-client get-schema {name}")).succeed());
        assert_eq!(ours, theirs);
    }
    let installed: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    assert_eq!(ovsdb::schema::Schema::from_json(&installed).unwrap(), **ovsdb::schema::vswitch());
}

#[test]
fn an_older_file_is_converted_whole_and_can_go_back() {
    let Some(mut switch) = older_database() else { return };
    // A first run on the older schema adds the status that any run would.
    let server = StockServer::start(&switch);
    switch.start("--enable-dummy unix:db.sock");
    switch.vsctl("set Bridge br0 external_ids:run=first");
    switch.exit("");
    drop(server);
    let (original, rows) = (fs::read(switch.path("conf.db")).unwrap(), stored(&switch, "conf.db"));

    switch.start("--enable-dummy");
    assert_eq!(served_version(&switch), "8.8.0\n");
    assert_eq!(fs::read(switch.path("conf.db.backup8.3.1-1")).unwrap(), original);
    let settings = |text: &str| {
        // The root row counts changes, and names the schema.
        Vec::from_iter(text.lines().filter(|line| !line.starts_with("Open_vSwitch"))).join("\n")
    };
    assert_same_text(&settings(&stored(&switch, "conf.db")), &settings(&rows));

    switch.vsctl(
        "set-zone-limit dummy 3 5 -- set Mirror m filter=ip -- set IPFIX br0 stats_interval=5",
    );
    switch.exit("");
    let rows = stored(&switch, "conf.db");
    let tool =
        |verb| switch.command(&format!("ovsdb-tool {verb} conf.db {STOCK_SCHEMA}")).succeed();
    assert_eq!(tool("needs-conversion"), "yes\n");
    tool("convert");
    assert_same_text(&stored(&switch, "conf.db"), &rows);
}

#[test]
fn the_switch_works_on_the_older_schema_whoever_serves_it() {
    for is_external in [true, false] {
        let Some(mut switch) = older_database() else { return };
        let _server = is_external.then(|| StockServer::start(&switch));
        switch.start(if is_external { "--enable-dummy unix:db.sock" } else { "--enable-dummy" });
        if !is_external {
            switch.command(&format!("ovsdb-client convert {STOCK_SCHEMA}")).succeed();
        }
        assert_eq!(served_version(&switch), "8.3.1\n");
        switch.vsctl("add-port br0 p2 -- set Interface p2 type=dummy ofport_request=7");
        assert_eq!(switch.get("Interface p2 ofport"), "7");
        for table in ["Mirror", "IPFIX", "CT_Zone", "Flow_Sample_Collector_Set"] {
            let theirs = switch.command(&format!("ovs-vsctl list {table}")).succeed();
            assert_eq!(
                switch.vsctl(&format!("list {table}")).lines().count(),
                theirs.lines().count()
            );
        }
        assert!(switch.command("vsctl set-zone-limit dummy 1 1").fail().contains("too old"));
        assert!(switch.command("vsctl set Mirror m filter=ip").fail().contains("unknown column"));
        assert_eq!(switch.vsctl("del-zone-tp dummy zone=3 -- list-zone-limits dummy"), "");
    }
}

#[test]
fn a_column_that_the_switch_does_not_act_on_is_reported() {
    let switch = Switch::dummy(0);
    switch.vsctl(
        "--id=@b get Bridge br0 -- create Flow_Sample_Collector_Set id=2 bridge=@b local_group_id=0",
    );
    switch.await_part("Bridge br0 status", "collector_set:2:local_group_id\"=\"no effect");
    assert!(switch.log().contains("local_group_id has no effect"));
}
