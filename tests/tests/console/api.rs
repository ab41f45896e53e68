use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use system_tests::{Console, Run, Switch, have, wait_for};

use super::{add_geneve, furnished, send, send_in_geneve};

/// Reads a schema and an instance from a file, and fails unless that fits.
const VALIDATOR: &str = "\
import json, sys, jsonschema
schema, answers = json.load(open(sys.argv[1]))
jsonschema.Draft202012Validator.check_schema(schema)
jsonschema.Draft202012Validator(schema).validate(answers)";

/// A stream of server-sent events.
struct Events(Child, BufReader<std::process::ChildStdout>);

impl Events {
    /// Returns once the console has answered.
    fn open(console: &Console, path: &str) -> Self {
        let mut child = console.curl(path).arg("--include").stdout(Stdio::piped()).spawn().unwrap();
        let (mut reader, mut status) =
            (BufReader::new(child.stdout.take().unwrap()), String::new());
        reader.read_line(&mut status).unwrap();
        let events = Self(child, reader);
        assert!(status.contains(" 200 "), "{status}");
        events
    }

    /// The next one that has this text.
    fn until(&mut self, part: &str) -> Value {
        let mut lines = (&mut self.1).lines().map(Result::unwrap);
        let line = lines.find(|line| line.starts_with("data:") && line.contains(part));
        serde_json::from_str(&line.expect(part)["data:".len()..]).unwrap()
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The values of one key in a list of objects.
fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[key].clone()).collect()
}

/// Has every object refuse the keys that its schema does not name.
fn close_objects(schema: &mut Value) {
    let Some(keys) = schema.as_object_mut() else { return };
    if keys.get("type").is_some_and(|kind| kind == "object") {
        keys.entry("additionalProperties").or_insert(false.into());
    }
    keys.values_mut().for_each(close_objects);
}

#[test]
fn every_answer_is_as_the_description_says() {
    if !have(&["curl"]) {
        return;
    }
    let switch = furnished();
    let console = Console::start(&switch, "");
    let mut description = console.get("/openapi.json");
    let mut events = Events::open(&console, "/api/events");
    let mut capture = Events::open(&console, "/api/capture?target=p1");
    send(&switch, 23);
    let mut answers = vec![
        ("/api/events", "200", events.until("\"change\"")),
        ("/api/events", "200", events.until("\"sample\"")),
        ("/api/capture", "200", capture.until("udp")),
    ];
    let refusal = Console::answer(&mut console.curl("/api/capture.pcapng")).1;
    answers.push(("/api/capture.pcapng", "default", serde_json::from_str(&refusal).unwrap()));
    for request in [
        "/api/status",
        "/api/problems",
        "/api/history",
        "/api/bridges",
        "/api/ports",
        "/api/links",
        "/api/hosts",
        "/api/drops",
        "/api/queues?port=p2",
        "/api/search?q=198.18.0.2",
        "/api/flows?bridge=br0&sort=recent",
        "/api/pipeline?bridge=br0",
        "/api/groups?bridge=br0",
        "/api/meters?bridge=br0",
        "/api/connections",
        "/api/trace?port=p1&flow=udp,udp_dst=69",
    ] {
        let (path, query) = request.split_once('?').unwrap_or((request, ""));
        let answer = console.get(request);
        assert!(answer != json!([]) && answer["total"] != 0, "{request} proves nothing");
        answers.push((path, "200", answer));
        for parameter in description["paths"][path]["get"]["parameters"].as_array().unwrap() {
            let is_given = query.contains(&format!("{}=", parameter["name"].as_str().unwrap()));
            assert!(is_given || parameter["required"] == false, "{path}: {parameter}");
        }
    }
    let described = description["paths"].as_object().unwrap().keys().map(String::as_str);
    assert_eq!(BTreeSet::from_iter(described), answers.iter().map(|it| it.0).collect());

    close_objects(&mut description["components"]);
    let schemas = Vec::from_iter(answers.iter().map(|(path, status, _)| {
        let content = description["paths"][path]["get"]["responses"][status]["content"].as_object();
        content.unwrap().values().next().unwrap()["schema"].clone()
    }));
    assert!(schemas.iter().all(Value::is_object));
    let schema = json!({"components": description["components"], "prefixItems": schemas});
    let answers = Vec::from_iter(answers.into_iter().map(|it| it.2));
    fs::write(switch.path("cases"), json!([schema, answers]).to_string()).unwrap();
    Command::new("/usr/bin/python3").args(["-c", VALIDATOR]).arg(switch.path("cases")).succeed();
}

#[test]
fn the_answers_are_right() {
    let switch = furnished();
    let console = Console::start(&switch, "");
    let hosts = &console.get("/api/hosts?bridge=br0")["hosts"];
    assert_eq!(column(hosts, "ip"), json!(["198.18.0.1", "198.18.0.2"]));
    assert_eq!(column(hosts, "port"), json!(["p1", "p2"]));
    let port = &console.get("/api/ports?name=p1")[0];
    assert_eq!(
        (&port["statistics"]["rx"]["packets"], &port["iface_id"]),
        (&json!(5), &json!("guest-one"))
    );
    let links = console.get("/api/links");
    assert_eq!(
        column(&links, "to"),
        json!(["unix:nobody", "both", "both", "198.18.9.9", "out", "in"])
    );
    assert_eq!(column(&links, "up"), json!([false, false, false, true, true, true]));

    // This brings the rules' counters up to date.
    switch.ofctl("dump-flows br0");
    let rules = |query: &str| console.get(&format!("/api/flows?bridge=br0&{query}"));
    assert_eq!(column(&rules("sort=packets")["rules"], "packets"), json!([4, 3, 2, 1, 0]));
    assert_eq!(column(&rules("offset=3&limit=9")["rules"], "cookie"), json!(["0xa2", "0xbad"]));
    assert_eq!(rules("filter=udp&limit=0"), json!({"total": 2, "rules": []}));
    assert_eq!(rules("table=0&offset=18446744073709551615"), json!({"total": 2, "rules": []}));
    let edges = &console.get("/api/pipeline?bridge=br0")["edges"];
    assert_eq!(edges[0], json!({"from": 0, "kind": "ct", "to": 1, "packets": 4}));
    assert_eq!(console.get("/api/meters?bridge=br0")["meters"][0]["packets"], 3);
    assert_eq!(console.get("/api/connections?port=53&address=198.18.0.2")["total"], 1);
    assert_eq!(console.get("/api/connections?port=54")["total"], 0);

    let found = |text: &str| column(&console.get(&format!("/api/search?q={text}")), "title");
    assert_eq!(found("GUEST-o"), json!(["p1"]));
    assert_eq!(found("0xbad"), json!(["1 rule in br0"]));
    assert_eq!(found("50:54:00:00:00:01"), json!(["198.18.0.1 (50:54:00:00:00:01)"]));
    assert_eq!(
        found("198.18.0.2"),
        json!(["198.18.0.2 (50:54:00:00:00:02)", "1 rule in br0", "1 connection"])
    );

    let trace = |port: u16| {
        let flow = "udp,dl_src=50:54:00:00:00:33,dl_dst=50:54:00:00:00:02,nw_dst=198.18.0.2";
        console.get(&format!("/api/trace?port=p1&flow={flow},udp_dst={port}"))
    };
    assert_eq!(column(&trace(53)["endings"], "text"), json!(["leaves by p2"]));
    assert_eq!(column(&trace(69)["endings"], "name"), json!(["no_route"]));
    switch.vsctl(
        "add-br br2 -- set Bridge br2 datapath_type=dummy \
         -- add-port br2 uplink -- set Interface uplink type=dummy",
    );
    switch.appctl("netdev-dummy/ip4addr br2 198.18.9.1/24");
    switch.appctl("tnl/neigh/set br2 198.18.9.9 50:54:00:00:09:09");
    assert_eq!(column(&trace(69)["endings"], "name"), json!(["198.18.9.9", "uplink"]));
    let dropped = trace(23);
    assert_eq!(column(&dropped["endings"], "name"), json!(["rule"]));
    let culprit =
        dropped["passes"][1]["steps"].as_array().unwrap().iter().find(|it| it["drops"] == true);
    assert_eq!(culprit.unwrap()["rule"]["cookie"], "0xbad");
    assert!(!switch.appctl("fdb/show br0").contains(":33"), "a trace has taught the switch");
}

#[test]
fn port_security_rules_lead_from_an_address_to_its_guest() {
    let switch = Switch::dummy(2);
    switch.vsctl("set Interface p2 external_ids:attached-mac=fa:16:3e:00:00:07");
    switch.ofctl("add-flow br0 ipv6,dl_src=fa:16:3e:00:00:07,ipv6_src=2001:db8::7,actions=1");
    let console = Console::start(&switch, "");
    assert_eq!(
        column(&console.get("/api/hosts?address=2001:db8::7")["hosts"], "port"),
        json!(["p2"])
    );
    assert_eq!(console.get("/api/hosts?address=2001:db8::8")["total"], 0);
    assert_eq!(console.get("/api/search?q=2001:db8::7")[0]["port"], "p2");
}

#[test]
fn a_drop_from_one_of_several_tunnels_can_be_traced() {
    let switch = furnished();
    add_geneve(&switch);
    switch.vsctl(
        "add-port br1 other -- set Interface other type=geneve options:remote_ip=198.18.8.3",
    );
    switch.ofctl("add-flow br1 cookie=0x7,in_port=geneve,tun_id=9,actions=drop");
    send_in_geneve(&switch);
    let console = Console::start(&switch, "");
    let drops = &console.get("/api/drops?name=geneve")[0];
    let [port, flow, tunnel] =
        [&drops["port"], &drops["recent"][0]["headers"], &drops["recent"][0]["tunnel"]]
            .map(|text| text.as_str().unwrap().replace('+', "%2B"));
    let request = format!("/api/trace?port={port}&flow={flow}");
    let trace = console.get(&format!("{request}&tunnel={tunnel}"));
    assert_eq!(trace["passes"][0]["steps"][1]["rule"]["cookie"], "0x7", "{trace}");
    assert!(Console::answer(&mut console.curl(&request)).1.contains("several tunnels share"));
}

#[test]
fn the_doctor_reports_what_the_overview_does() {
    let switch = furnished();
    let console = Console::start(&switch, "");
    let problems = console.get("/api/problems");
    let ids = column(&problems, "id");
    for id in ["controller br0 unix:nobody", "port lost", "bfd m1", "bond both"] {
        assert!(ids.as_array().unwrap().contains(&id.into()), "{id} is not in {ids}");
    }
    let report = switch.command("vswitchd doctor").outcome();
    assert_eq!(report.code, Some(3));
    for problem in problems.as_array().unwrap() {
        let [text, remedy] = ["text", "remedy"].map(|key| problem[key].as_str().unwrap());
        let finding = format!("  {text}\n        remedy: {remedy}\n");
        assert_eq!(report.stdout.matches(&finding).count(), 1, "{finding} in\n{}", report.stdout);
    }
    send(&switch, 23);
    console.await_part("/api/problems", "1 packet dropped at p1");
}

#[test]
fn rules_change_only_when_allowed_and_with_ofctls_messages() {
    let switch = Switch::dummy(2);
    switch.vsctl("set Bridge br0 protocols=OpenFlow13");
    let add = |console: &Console, bridge: &str, rule: &str| {
        let body = json!({"bridge": bridge, "rule": rule}).to_string();
        Console::answer(console.curl("/api/flows").args(["--json", &body]))
    };
    let delete = |console: &Console, selector: &str| {
        let mut curl = console.curl(&format!("/api/flows?bridge=br0&selector={selector}"));
        Console::answer(curl.args(["--request", "DELETE"])).0
    };
    let rules = || switch.ofctl("-O OpenFlow13 --no-stats --no-names dump-flows br0");
    let (reader, writer) =
        (Console::start(&switch, ""), Console::start(&switch, "--allow-changes"));
    assert_eq!(add(&reader, "br0", "actions=drop").0, 403);
    assert_eq!(add(&writer, "br0", "priority=5,tcp,actions=output:p2").0, 204);
    assert_eq!(add(&writer, "br0", "priority=5,tcp,tp_dst=1,actions=drop").0, 204);
    assert_eq!(delete(&reader, "priority=5,tcp"), 403);

    let (status, body) = add(&writer, "br0", "tcp,tp_dts=1,actions=drop");
    let message =
        switch.command("ofctl -O OpenFlow13 add-flow br0 tcp,tp_dts=1,actions=drop").fail();
    assert_eq!((status, body), (400, json!({"error": message.trim_end()}).to_string()));
    assert!(add(&writer, "br0", "actions=group:9").1.contains("OFPBAC_BAD_OUT_GROUP"));
    for (bridge, rule) in [("unix:br0.mgmt", "actions=drop"), ("br0", "-"), ("br0", "--help")] {
        assert_eq!(add(&writer, bridge, rule).0, 400, "{bridge} {rule}");
    }
    assert_eq!(delete(&writer, ""), 400);
    assert_eq!(rules().lines().count(), 2);

    let selector = &writer.get("/api/flows?bridge=br0")["rules"][0]["selector"];
    assert_eq!(delete(&writer, selector.as_str().unwrap()), 204);
    assert_eq!(rules().trim(), "priority=5,tcp,tp_dst=1 actions=drop");

    for rule in ["tp_dst=22,actions=drop", "in_port=p1 NW_DST=10.0.0.1 actions=drop"] {
        assert!(add(&writer, "br0", rule).1.contains("lacks its protocol"), "{rule}");
    }
    // These two print alike.
    switch.ofctl("-O OpenFlow13 add-flow br0 table=1,priority=7,actions=normal");
    switch.ofctl("-O OpenFlow13 add-flow br0 table=1,priority=7,packet_type=(0,0),actions=drop");
    let listed = writer.get("/api/flows?bridge=br0&table=1");
    let dropping = listed["rules"].as_array().unwrap().iter().find(|it| it["actions"] == "drop");
    assert_eq!(delete(&writer, dropping.unwrap()["selector"].as_str().unwrap()), 204);
    assert!(
        rules().ends_with("table=1, priority=7 actions=NORMAL\n") && rules().lines().count() == 2
    );
}

#[test]
fn events_tell_of_ports_and_of_a_restart() {
    let mut switch = Switch::dummy(1);
    let console = Console::start(&switch, "");
    let mut events = Events::open(&console, "/api/events");
    switch.vsctl("add-port br0 new -- set Interface new type=dummy");
    assert_eq!(events.until("port_added")["change"]["subject"], "new");
    switch.appctl("netdev-dummy/set-admin-state new down");
    assert_eq!(events.until("port_down")["change"]["subject"], "new");
    switch.kill();
    events.until("daemon_lost");
    for path in ["/api/ports", "/api/flows?bridge=br0"] {
        assert_eq!(Console::answer(&mut console.curl(path)).0, 503);
    }
    switch.start("--enable-dummy");
    events.until("daemon_restarted");
    console.await_part("/api/problems", "was killed or crashed");
    switch.take_over("--enable-dummy");
    console.await_part("/api/status", "took over\",\"clean\":true");
}

#[test]
fn a_capture_is_a_file_and_ends_with_its_client() {
    let switch = furnished();
    let console = Console::start(&switch, "");
    // The daemon allows eight at once.
    let mut all = Vec::from_iter((0..8).map(|_| Events::open(&console, "/api/capture?target=any")));
    let (status, body) = Console::answer(&mut console.curl("/api/capture?target=any"));
    assert!(status == 400 && body.contains("at most 8"), "{body}");
    all.clear();

    let mut curl = console.curl("/api/capture.pcapng?target=p1&filter=udp+port+23&count=2");
    // It is refused until the daemon has heard that the others have gone.
    wait_for("a capture of two packets", || {
        let mut running =
            curl.stdout(fs::File::create(switch.path("out")).unwrap()).spawn().unwrap();
        wait_for("curl to end", || {
            [53, 23].into_iter().for_each(|port| send(&switch, port));
            running.try_wait().unwrap().is_some()
        });
        assert!(running.wait().unwrap().success());
        !fs::read(switch.path("out")).unwrap().starts_with(b"{")
    });
    let lines = switch.ofctl("dissect out");
    assert_eq!((lines.lines().count(), lines.matches("999 > 23").count()), (2, 2), "{lines}");
}
