//! The limits of docs/limits.md from both sides, and a daemon that runs short of resources.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::{Deserializer, Value, json};
use system_tests::{Background, Namespace, PATIENCE, Run, Switch, program, wait_for};

fn restrict(switch: &Switch, limits: &str) {
    switch.command(&format!("prlimit --pid {} {limits}", switch.pid())).succeed();
}

/// A daemon that dies, and so fails the test, if it maps another GiB or computes for a minute.
pub fn capped(ports: u16) -> Switch {
    capped_at(ports, 1, 1)
}

fn capped_at(ports: u16, gibibytes: u64, minutes: u64) -> Switch {
    let switch = Switch::dummy(ports);
    let statm = fs::read_to_string(format!("/proc/{}/statm", switch.pid())).unwrap();
    let pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
    let (bytes, seconds) = (pages * 4096 + (gibibytes << 30), minutes * 60);
    restrict(&switch, &format!("--as={bytes} --cpu={seconds}"));
    switch
}

fn control_socket(switch: &Switch) -> String {
    format!("ovs-vswitchd.{}.ctl", switch.pid())
}

/// Connects, and says something that draws an answer.
fn greet(switch: &Switch, socket: &str) -> UnixStream {
    let mut stream = UnixStream::connect(switch.path(socket)).unwrap();
    let hello = [1, 0, 0, 8, 0, 0, 0, 0];
    let echo = br#"{"method":"list-commands","params":[],"id":0}"#;
    stream.write_all(if socket.ends_with("mgmt") { &hello } else { echo }).unwrap();
    stream
}

fn is_answered(mut stream: &UnixStream, patience: Duration) -> bool {
    stream.set_read_timeout(Some(patience)).unwrap();
    matches!(stream.read(&mut [0]), Ok(1))
}

/// The reply, or `None` if the server hangs up.
fn send(mut stream: &UnixStream, text: &str) -> Option<Value> {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(text.as_bytes()).ok()?;
    Deserializer::from_reader(stream).into_iter().next()?.ok()
}

fn database(switch: &Switch) -> UnixStream {
    UnixStream::connect(switch.path("db.sock")).unwrap()
}

#[test]
fn clients_past_the_limit_wait_for_a_place() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let switch = capped(0);
    for (socket, limit) in [(&*control_socket(&switch), 256), ("db.sock", 1024), ("br0.mgmt", 1024)]
    {
        let served = (0..limit).map(|_| greet(&switch, socket));
        let mut served = Vec::from_iter(served.inspect(|it| assert!(is_answered(it, PATIENCE))));
        let late = greet(&switch, socket);
        assert!(!is_answered(&late, Duration::from_millis(200)), "{socket}");
        served.pop();
        assert!(is_answered(&late, PATIENCE), "{socket}");
    }
}

#[test]
fn a_message_may_be_so_long_and_so_deep() {
    let switch = capped(0);
    let echo = |params: String| {
        let text = format!(r#"{{"method":"echo","id":0,"params":{params}}}"#);
        send(&database(&switch), &text).is_some()
    };
    let nested = |depth: usize| "[".repeat(depth - 1) + &"]".repeat(depth - 1);
    assert_eq!([100, 101].map(nested).map(echo), [true, false]);
    let padded = |len: usize| format!("[{}]", " ".repeat(len - 36));
    assert_eq!([64 << 20, (64 << 20) + 1].map(padded).map(echo), [true, false]);
    assert!(switch.log().contains("longer than") && switch.log().contains("nested deeper"));
}

#[test]
fn a_database_client_may_hold_so_many_locks_monitors_and_waits() {
    let switch = capped(0);
    let request =
        |method, params, id| json!({"method": method, "params": params, "id": id}).to_string();
    let mut stream = database(&switch);
    let first_refused = |make: &dyn Fn(usize) -> String| {
        (0..2000).find(|&n| send(&stream, &make(n)).unwrap().to_string().contains("exhausted"))
    };
    assert_eq!(first_refused(&|n| request("lock", json!([format!("l{n}")]), n)), Some(1024));
    let monitor = |n| request("monitor", json!(["Open_vSwitch", n, {"SSL": {}}]), n);
    assert_eq!(first_refused(&monitor), Some(256));

    let wait = json!({"op": "wait", "table": "SSL", "where": [], "columns": [], "until": "!=", "rows": []});
    let wait = |n| request("transact", json!(["Open_vSwitch", wait]), n);
    (0..256).for_each(|n| stream.write_all(wait(n).as_bytes()).unwrap());
    let reply = send(&stream, &wait(256)).unwrap();
    assert!(reply["id"] == 256 && reply.to_string().contains("exhausted"), "{reply}");
}

#[test]
fn a_database_client_may_leave_so_many_messages_unread() {
    let switch = capped(0);
    let lock = "l".repeat(500);
    let request = |method| json!({"method": method, "params": [lock], "id": 0}).to_string();
    let (deaf, thief) = (database(&switch), database(&switch));
    send(&deaf, &request("lock")).unwrap();
    // Each theft makes two notifications.
    let steal = |times| {
        let requests = ["steal", "unlock"].map(request).concat().repeat(times);
        std::thread::scope(|scope| {
            scope.spawn(|| (&thief).write_all(requests.as_bytes()).unwrap());
            assert_eq!(messages(&thief, 2 * times), 2 * times);
        });
    };
    steal(2000);
    assert_eq!(messages(&deaf, 4000), 4000);
    steal(6000);
    assert!(messages(&deaf, 12_000) < 12_000);
    wait_for("the reason", || switch.log().contains("the client is not reading"));
}

/// Reads up to `most` messages, and says how many came.
fn messages(stream: &UnixStream, most: usize) -> usize {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let all = Deserializer::from_reader(BufReader::new(stream)).into_iter::<Value>();
    all.take(most).map_while(Result::ok).count()
}

/// Adds `limit` entries with `command`, and returns the command that adds one more.
fn fill(switch: &Switch, command: &str, limit: u32, entry: fn(u32) -> String) -> Command {
    const PART: u32 = 1 << 18;
    let add = |numbers: std::ops::Range<u32>| {
        fs::write(switch.path("entries"), String::from_iter(numbers.map(entry))).unwrap();
        switch.command(&format!("ofctl -O OpenFlow14 --bundle {command} br0 entries"))
    };
    (0..limit).step_by(PART as usize).for_each(|at| _ = add(at..limit.min(at + PART)).succeed());
    add(limit..limit + 1)
}

fn numbered_rule(number: u32) -> String {
    format!("reg0={number},actions=1\n")
}

#[test]
fn a_table_takes_as_many_rules_as_it_is_set_to() {
    let switch = capped(1);
    switch.vsctl("-- --id=@t create Flow_Table flow_limit=5000 -- set Bridge br0 flow_tables:0=@t");
    assert!(fill(&switch, "add-flows", 5000, numbered_rule).fail().contains("TABLE_FULL"));
    assert!(switch.ofctl("dump-aggregate br0").contains("flow_count=5000"));
}

#[test]
#[ignore = "needs 12 GiB, and minutes with a release build; see docs/internals/testing.md"]
fn at_full_size_rules_and_groups_end_where_they_should() {
    let switch = capped_at(1, 12, 10);
    let group = |number| format!("group_id={number},type=all,bucket=1\n");
    assert!(fill(&switch, "add-groups", 1 << 20, group).fail().contains("OUT_OF_GROUPS"));
    assert!(fill(&switch, "add-flows", 1 << 24, numbered_rule).fail().contains("TABLE_FULL"));
}

#[test]
#[ignore = "needs a million rules; see docs/internals/testing.md"]
fn at_full_size_learning_ends_where_it_should() {
    let switch = capped_at(2, 2, 10);
    fill(&switch, "add-flows", 999_999, |number| format!("table=2,reg1={number},actions=1\n"));
    switch.ofctl("add-flow br0 actions=learn(table=2,eth_src,result_dst=reg0[0]),resubmit(,1)");
    switch.ofctl("add-flow br0 table=1,reg0=1,actions=2");
    let sent_after = |station: u8| {
        let mut frame = crate::controller::frame();
        frame[11] = station;
        switch.inject("p1", &frame);
        switch.sent("p2").len()
    };
    // The last rule is learned, the next is not, and the last is still known.
    assert_eq!([1, 2, 1].map(sent_after), [1, 1, 2]);
    assert!(switch.ofctl("dump-aggregate br0 table=2").contains("flow_count=1000000"));
}

#[test]
fn meters_bands_buckets_and_nested_actions_end_where_they_should() {
    let switch = capped(1);
    let ofctl = |line: String| switch.command(&format!("ofctl -O OpenFlow15 {line}"));
    let meter = |id: u32, bands: usize| {
        let bands = String::from_iter((1..=bands).map(|rate| format!("type=drop,rate={rate},")));
        ofctl(format!("add-meter br0 meter={id},pktps,bands={bands}"))
    };
    meter(262_144, 8).succeed();
    assert!(meter(262_145, 1).fail().contains("INVALID_METER"));
    assert!(meter(1, 9).fail().contains("OUT_OF_BANDS"));

    ofctl("add-group br0 group_id=1,type=all".into()).succeed();
    let insert = |ids: std::ops::Range<u32>| {
        let buckets = String::from_iter(ids.map(|id| format!(",bucket=bucket_id:{id},1")));
        ofctl(format!("insert-buckets br0 group_id=1,command_bucket_id=last{buckets}"))
    };
    (0..8).for_each(|part| _ = insert(part * 2048..(part + 1) * 2048).succeed());
    assert!(insert(16_384..16_385).fail().contains("OUT_OF_BUCKETS"));

    let nest = |n| ofctl(format!("add-flow br0 actions={}1{}", "clone(".repeat(n), ")".repeat(n)));
    nest(99).succeed();
    nest(100).fail();
}

#[test]
fn resubmits_nest_up_to_the_limit() {
    let switch = capped(2);
    for (depth, sent) in [(64, 1), (65, 1)] {
        let step = |n| format!("reg0={n},actions=set_field:{}->reg0,resubmit(,0)\n", n + 1);
        let rules = String::from_iter((0..depth).map(step)) + &format!("reg0={depth},actions=2");
        fs::write(switch.path("rules"), rules).unwrap();
        switch.ofctl("replace-flows br0 rules");
        switch.inject("p1", &crate::controller::frame());
        assert_eq!(switch.sent("p2").len(), sent, "{depth} deep");
    }
    assert_eq!(switch.appctl("coverage/read-counter drop_too_deep"), "1\n");
}

#[test]
fn without_descriptors_operations_fail_with_the_remedy_and_nothing_spins() {
    let switch = capped(2);
    switch.vsctl("set Interface p1 options:pstream=punix:wire -- add-port br0 vm -- set Interface vm type=dpdkvhostuser");
    switch.ofctl("add-flow br0 cookie=7,actions=2");
    let client = database(&switch);
    send(&client, r#"{"method":"echo","params":[],"id":0}"#).unwrap();
    restrict(&switch, "--nofile=8:");

    let sockets = ["db.sock", "br0.mgmt", &control_socket(&switch)];
    let waiting = sockets.map(|socket| greet(&switch, socket));
    let _others = ["wire", "vm"].map(|name| UnixStream::connect(switch.path(name)).unwrap());
    let row = json!({"options": ["map", [["tx_pcap", "new.pcap"]]]});
    let update =
        json!({"op": "update", "table": "Interface", "where": [["name", "==", "p2"]], "row": row});
    let request = json!({"method": "transact", "params": ["Open_vSwitch", update], "id": 0});
    assert_eq!(send(&client, &request.to_string()).unwrap()["result"], json!([{"count": 1}]));
    wait_for("the remedies", || {
        let log = switch.log();
        ["accept failed", "new.pcap"].iter().all(|what| {
            log.lines().any(|it| it.contains(what) && it.contains("raise the limit on open files"))
        })
    });
    wait_for("half a second with little work", || {
        let (before, _) = switch.usage();
        std::thread::sleep(Duration::from_millis(500));
        switch.usage().0 < before + Duration::from_millis(30)
    });

    restrict(&switch, "--nofile=1000:");
    assert!(waiting.iter().all(|stream| is_answered(stream, PATIENCE)));
    assert!(switch.ofctl("dump-flows br0").contains("cookie=0x7"));
}

#[test]
fn without_locked_memory_only_af_xdp_fails_and_says_why() {
    let Some(lab) = Namespace::new() else { return };
    let switch = Switch::stopped();
    let line = format!(
        "prlimit --memlock=1048576 setpriv --bounding-set=-ipc_lock {} --mlockall --log-file -vconsole:off",
        program("vswitchd").display()
    );
    let _daemon = lab.enter(|| Background::start(&mut switch.command(&line)));
    let hosts = [lab.add_host("p1", 1), lab.add_host("p2", 2)];
    switch.vsctl("--retry add-br br0 -- add-port br0 p1");
    switch.command("vsctl add-port br0 p2 -- set Interface p2 type=afxdp").outcome();
    let error = switch.get("Interface p2 error");
    assert!(error.contains("raise the limit on locked memory"), "{error}");
    assert!(switch.log().contains("lift the limit, or grant CAP_IPC_LOCK"));
    switch.vsctl("set Interface p2 type=system");
    wait_for("the hosts to meet", || hosts[0].reaches(&hosts[1]));
}

#[test]
fn a_bridge_has_so_many_mirrors() {
    let switch = capped(1);
    let add = |n| {
        format!(
            " -- --id=@m{n} create Mirror name=m{n} output_vlan={n} -- add Bridge br0 mirrors @m{n}"
        )
    };
    let is_refused = || switch.get("Bridge br0 status").contains("at most 32 mirrors");
    switch.vsctl(&String::from_iter((1..=32).map(add)));
    assert!(!is_refused());
    switch.vsctl(&add(33));
    assert!(is_refused());
}

#[test]
fn so_many_tops_run_and_list_so_many_rows() {
    let switch = capped(0);
    let top = |rows: u32| switch.command(&format!("appctl top --interval=0.1 --rows={rows}"));
    top(10_000).succeed();
    assert!(top(10_001).fail().contains("--rows=10001"));

    let viewers = [(); 17].map(|()| {
        let mut stream = UnixStream::connect(switch.path(&control_socket(&switch))).unwrap();
        stream.write_all(br#"{"method":"top","params":["--interval=60"],"id":0}"#).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    });
    let mut answers = Vec::new();
    let mut refusals = || {
        viewers.iter().for_each(|mut stream| _ = stream.read_to_end(&mut answers));
        String::from_utf8_lossy(&answers).matches("16 others are running top").count()
    };
    wait_for("a refusal", || refusals() > 0);
    assert_eq!(refusals(), 1);
}

#[test]
fn a_journal_that_is_too_large_is_set_aside_unread() {
    let mut switch = Switch::dummy(0);
    switch.ofctl("add-flow br0 cookie=7,actions=drop");
    switch.kill();
    let journal = fs::File::options().write(true).open(switch.path("journal/br0.journal"));
    journal.unwrap().set_len((8 << 30) + 1).unwrap();
    switch.start("--enable-dummy");
    assert!(!switch.ofctl("dump-flows br0").contains("cookie=0x7"));
    assert!(switch.path("journal/br0.journal.damaged").exists());
    wait_for("the reason", || switch.log().contains("at most 8 GiB"));
}
