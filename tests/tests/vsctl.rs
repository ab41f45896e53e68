//! vsctl against the daemon, and beside OVS's own.

use std::{fs, thread};

use system_tests::{Run, Switch, have};

use crate::database::StockServer;

/// Each line is run by both programs, on databases that began alike.
const SCRIPT: &str = r#"
add-br b -- add-br fake b 9 -- add-port fake f1 -- add-bond b bond x y trunks=1,3-5
list-br -- --fake list-br -- list-ports b -- list-ports fake -- list-ifaces b
--oneline port-to-br f1 -- iface-to-br y -- br-to-vlan fake -- br-to-parent fake -- init
br-exists nothing
add-br x
add-br deeper fake 1
--may-exist add-br fake b 8
--may-exist add-bond b bond y z
del-port b f1
del-port b
del-bond-iface x -- del-bond-iface y
add-bond-iface bond z -- del-bond-iface bond x -- list-ifaces b
br-set-external-id fake k v -- br-get-external-id fake -- get Port fake external_ids
set-controller b tcp:127.0.0.1:2 ptcp:1 -- get-controller fake -- set-fail-mode b secure
set-fail-mode fake secure
--bootstrap set-ssl a b c -- get-ssl -- del-ssl -- get-ssl
add-aa-mapping b 1 2 -- add-aa-mapping b 3 4 -- del-aa-mapping b 1 2 -- get-aa-mapping b
set int y 'options={a="1,2", b=true}' options:c=é -- get int y opt options:b
-f csv --columns=name,options,mtu list Interface y z
-f table --columns=name,tag,trunks list Port bond f1 -- --columns=name find Port name=none
-f html --columns=name,options list Interface y
-f json --pretty --columns=name,options list Interface y
--bare --columns=name find Port trunks{>=}3,4 tag{not-in}9
-d json --columns name,options find Interface options:b!=false
set Port bond tag=4096
set Port bond 'trunks=[1,1]'
set Port bond mac=a:b
set Port bond qos=@nobody
get Port bond external_ids:none
--if-exists get Port bond external_ids:none -- --if-exists get Port none tag
add Port bond tag 1 2 -- init
add Interface y options a=kept -- get Interface y options:a -- add Interface y options d=new
remove Interface y options b c=wrong -- get Interface y options
--dry-run del-br b
destroy Port bond -- list-ports b -- --if-exists list Port bond
del-port fake --if-exists
--columns=b list Port
emer-reset -- get-fail-mode b -- del-br fake -- list-ports b
"#;

#[test]
fn answers_as_ovs_vsctl_does() {
    if !have(&["ovs-vsctl", "ovsdb-server", "ovsdb-tool"]) {
        return;
    }
    let (ours, theirs) = (Switch::stopped(), Switch::stopped());
    let _servers = [&ours, &theirs].map(StockServer::start);
    let link = ours.links().join("ovs-vsctl");
    for line in SCRIPT.trim().lines() {
        let [found, expected] =
            [(&ours, link.to_str().unwrap()), (&theirs, "ovs-vsctl")].map(|(switch, program)| {
                let outcome = switch.command(&format!("{program} --no-wait {line}")).outcome();
                (outcome.code, outcome.stdout, outcome.stderr)
            });
        assert_eq!(found, expected, "{line}");
    }
}

#[test]
fn works_with_a_server_whose_schema_is_older() {
    if !have(&["ovsdb-server", "ovsdb-tool"]) {
        return;
    }
    let switch = Switch::stopped();
    let mut schema = ovsdb::schema::vswitch().to_json();
    schema["tables"]["Port"]["columns"].as_object_mut().unwrap().remove("protected");
    schema["tables"].as_object_mut().unwrap().remove("Flow_Sample_Collector_Set");
    fs::write(switch.path("old.ovsschema"), schema.to_string()).unwrap();
    switch.command("ovsdb-tool create conf.db old.ovsschema").succeed();
    let _server = StockServer::start(&switch);
    switch.vsctl("--no-wait add-br br0 -- add-port br0 p1");
    assert_eq!(switch.vsctl("--no-wait get Port p1 protected -- del-br br0"), "false\n");
}

#[test]
fn the_last_command_treats_maps_like_any_other() {
    let switch = Switch::dummy(0);
    let after = |line: &str| {
        switch.vsctl(line);
        switch.get("Bridge br0 external_ids")
    };
    assert_eq!(after("set Bridge br0 external_ids:a=old"), "{a=old}");
    assert_eq!(after("add Bridge br0 external_ids a=new b=new"), "{a=old, b=new}");
    assert_eq!(after("set Bridge br0 external_ids:a=new external_ids={c=x}"), "{c=x}");
}

#[test]
fn concurrent_calls_lose_no_update() {
    let switch = Switch::dummy(0);
    thread::scope(|scope| {
        for n in 0..8 {
            let line = format!(
                "--may-exist add-port br0 shared -- set Interface shared type=dummy -- br-set-external-id br0 k{n} v"
            );
            let switch = &switch;
            scope.spawn(move || switch.vsctl(&line));
        }
    });
    assert_eq!(switch.vsctl("br-get-external-id br0").lines().count(), 8);
    assert_eq!(switch.vsctl("list-ports br0"), "shared\n");
}

#[test]
fn adding_and_deleting_a_port_moves_as_many_bytes_on_a_large_bridge_as_on_a_small() {
    let switch = Switch::dummy(0);
    let cost = || {
        let file = || fs::metadata(switch.path("conf.db")).unwrap().len() as usize;
        let before = file();
        let traffic =
            ["add-port br0 probe -- set Interface probe type=dummy", "del-port br0 probe"].map(
                |line| {
                    switch
                        .command(&format!("vsctl -vjsonrpc:console {line}"))
                        .outcome()
                        .stderr
                        .len()
                },
            );
        [traffic[0], traffic[1], file() - before]
    };
    let small = cost();
    switch.vsctl(
        &(0..300)
            .map(|n| format!("-- add-port br0 p{n} -- set Interface p{n} type=dummy "))
            .collect::<String>(),
    );
    let large = cost();
    assert!(
        small.iter().zip(large).all(|(&small, large)| small > 500 && large < small + 100),
        "{small:?} {large:?}"
    );
}

#[test]
fn reports_a_port_that_cannot_open() {
    let switch = Switch::dummy(0);
    let outcome =
        switch.command("vsctl add-port br0 p1 -- set Interface p1 type=unheard-of").outcome();
    let expected = format!(
        "vsctl: Error detected while setting up 'p1': {}.",
        switch.get("Interface p1 error")
    );
    assert!(outcome.code == Some(0) && outcome.stderr.starts_with(&expected), "{outcome:?}");
}

#[test]
fn helps_without_a_database() {
    let switch = Switch::stopped();
    let fail = |line| switch.command(line).fail();
    assert!(fail("vsctl add-prot br0 p1").ends_with("Did you mean \"add-port\"?\n"));
    assert!(
        fail("vsctl set Bridge br0 fail_mdoe=secure").ends_with("Did you mean \"fail_mode\"?\n")
    );
    assert!(
        fail("vsctl show").ends_with("database connection failed (No such file or directory)\n")
    );
    assert!(switch.vsctl("del-port --help").contains("[--with-iface] del-port [BRIDGE] PORT"));
    assert!(switch.vsctl("--help").contains("--max-column-width=N"));
}

#[test]
fn help_at_the_end_explains_the_last_command_and_changes_nothing() {
    let switch = Switch::dummy(0);
    let help = switch.vsctl("--help add-port");
    assert!(help.contains("add-port BRIDGE PORT") && !help.contains("add-br"), "{help}");
    for line in ["add-port", "--may-exist add-port br0", "add-br br1 -- add-port br1 p"] {
        assert_eq!(switch.vsctl(&format!("{line} --help")), help);
    }
    assert_eq!(switch.vsctl("list-br -- list-ports br0"), "br0\n");
}

#[test]
fn show_leaves_out_the_rows_that_a_filter_does_not_find() {
    let switch = Switch::dummy(3);
    switch.vsctl("add-br br1 -- set Bridge br1 datapath_type=dummy -- set Port p3 tag=5");
    let titles = |filter: &str| {
        let text = switch.vsctl(&format!("'--filter={filter}' show"));
        let is_title = |line: &&str| line.starts_with("Bridge") || line.starts_with("Port");
        let mut titles = Vec::from_iter(text.lines().map(str::trim).filter(is_title));
        titles.sort();
        titles.join(", ")
    };
    assert_eq!(titles("port(p1|tag: 5)"), "Bridge br0, Bridge br1, Port p1, Port p3");
    assert_eq!(titles("Interface(p2),port(Interface),bridge(Port)"), "Bridge br0, Port p2");
    assert_eq!([titles("p1"), titles("absent")], [titles(""), String::new()]);
    assert!(switch.command("vsctl --filter=port(p1 show").fail().contains("missing closing"));
}
