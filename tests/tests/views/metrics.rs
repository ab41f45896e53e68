use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use system_tests::{Namespace, PATIENCE, Run, Switch, have, wait_for};

use super::{add_odd_port, add_rules, assert_has, send};

pub(super) const GET: &str = "GET /metrics HTTP/1.1\r\nHost: switch\r\n\r\n";
const STATUS: &str = "Open_vSwitch . statistics:metrics-status";

/// Returns the status.
fn configure(switch: &Switch, address: &str) -> String {
    switch.vsctl(&format!("set Open_vSwitch . 'other_config:metrics-listen=\"{address}\"'"));
    switch.get(STATUS)
}

/// Returns the address.
pub(super) fn listen(switch: &Switch) -> String {
    let status = configure(switch, "0");
    assert!(status.starts_with("listening on 127.0.0.1:"), "{status}");
    status.replace("listening on ", "")
}

fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_to_string(&mut text).unwrap();
    text
}

pub(super) fn ask(address: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    answer(stream)
}

#[test]
fn promtool_accepts_the_figures_and_they_are_right() {
    if !have(&["promtool"]) {
        return;
    }
    let switch = Switch::dummy(2);
    add_odd_port(&switch);
    switch.vsctl("set-controller br0 unix:nobody unix:nobody");
    switch.vsctl(
        "add-port br0 bad -- set Interface bad type=bogus external_ids:iface-id=vm7 \
         -- add-bond br0 both m1 m2 lacp=active -- set Interface m1 type=dummy bfd:enable=true \
         -- set Interface m2 type=dummy -- set Bridge br0 other_config:mac-table-size=50",
    );
    switch.appctl("fdb/add br0 p2 0 50:54:00:00:00:09");
    add_rules(&switch, &["udp,tp_dst=1,actions=ct(commit),2", "udp,tp_dst=2,actions=drop"]);
    send(&switch, "p1", 1, 5);
    send(&switch, "p1", 2, 3);
    let address = listen(&switch);
    let response = ask(&address, GET);
    let (head, page) = response.split_once("\r\n\r\n").unwrap();
    assert_has(head, &["HTTP/1.1 200 OK", &format!("Content-Length: {}\r", page.len())]);
    fs::write(switch.path("page"), page).unwrap();
    let mut promtool = switch.command("promtool check metrics");
    promtool.stdin(File::open(switch.path("page")).unwrap()).succeed();
    for line in [
        r#"port_receive_packets_total{bridge="br0",port="p1"} 8"#,
        r#"port_transmit_bytes_total{bridge="br0",port="p2"} 500"#,
        r#"port_dropped_packets_total{bridge="br0",port="p1",reason="rule"} 3"#,
        r#"port_info{bridge="br0",port="a\"]}\\\n\\u{1b}[2J&lt;",type="dummy",ofport="9"} 1"#,
        r#"dropped_packets_total{reason="rule"} 3"#,
        r#"controller_connected{bridge="br0",target="unix:nobody"} 0"#,
        r#"bridge_rules{bridge="br0"} 2"#,
        "conntrack_connections 1",
        "offload_packets_total 0",
        r#"port_failed{bridge="br0",port="p1"} 0"#,
        r#"port_failed{bridge="br0",port="bad"} 1"#,
        r#"port_info{bridge="br0",port="bad",type="bogus",ofport="-1",iface_id="vm7"} 1"#,
        r#"bond_up{bridge="br0",bond="both"} 0"#,
        r#"bond_member_enabled{bridge="br0",bond="both",port="m1"} 0"#,
        r#"lacp_negotiated{bridge="br0",bond="both"} 0"#,
        r#"lacp_member_current{bridge="br0",bond="both",port="m2"} 0"#,
        r#"bfd_forwarding{bridge="br0",port="m1"} 0"#,
        r#"bridge_macs{bridge="br0"} 1"#,
        r#"bridge_macs_limit{bridge="br0"} 50"#,
    ] {
        assert_eq!(page.matches(&format!("\nturnout_{line}\n")).count(), 1, "{line} in\n{page}");
    }
    let value = |name: &str| -> f64 {
        page.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    };
    let age = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
        - value("turnout_start_time_seconds");
    assert!((0.0..PATIENCE.as_secs_f64()).contains(&age), "{age}");
    assert!((1e6..1e10).contains(&value("turnout_resident_memory_bytes")));
    let sum = |name: &str| -> u64 {
        let lines = page.lines().filter(|line| line.starts_with(name));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    };
    assert_eq!(sum("turnout_thread_packets_total"), 8);
    assert_eq!(sum("turnout_cache_lookups_total"), 8 + sum("turnout_thread_recirculations_total"));

    // A counter must not fall when a port goes, nor count that port's drops again.
    switch.vsctl("del-port p1");
    assert_has(&ask(&address, GET), &["\nturnout_dropped_packets_total{reason=\"rule\"} 3\n"]);
}

#[test]
fn a_request_may_have_so_many_bytes_and_headers() {
    let switch = Switch::dummy(0);
    let address = listen(&switch);
    let request = |headers: String| format!("GET /metrics HTTP/1.1\r\n{headers}\r\n");
    let status = |request: String| ask(&address, &request)[9..12].to_owned();
    let many = |count| request("A: b\r\n".repeat(count));
    assert_eq!([64, 65].map(many).map(status), ["200", "431"]);
    let long = |len: usize| request(format!("A: b{}\r\n", "b".repeat(len - many(1).len())));
    assert_eq!([8192, 8193].map(long).map(status), ["200", "431"]);
}

#[test]
fn bad_and_silent_clients_are_turned_away() {
    let switch = Switch::dummy(0);
    let address = listen(&switch);
    let long = format!("GET /metrics HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(9000));
    for (request, status) in [
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01\n", "400"),
        (&long, "431"),
    ] {
        assert_has(&ask(&address, request), &[&format!("HTTP/1.1 {status} ")]);
    }
    assert!(ask(&address, "HEAD /metrics?a=b HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
    // One more than there is room for.
    let silent = Vec::from_iter((0..17).map(|_| TcpStream::connect(&address).unwrap()));
    silent.into_iter().take(16).for_each(|it| assert_has(&answer(it), &["HTTP/1.1 408 "]));
    assert_has(&ask(&address, GET), &["200 OK"]);
}

#[test]
fn a_confined_daemon_follows_the_setting_and_reports_on_it() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::stopped();
    switch.command("chown -R nobody .").succeed();
    lab.enter(|| switch.start("--user nobody:nogroup"));
    let is_silent = || lab.run("ss -Hltn").is_empty();
    assert!(is_silent());
    assert_eq!(configure(&switch, "web:80"), "invalid: 'web:80' is not PORT or IP:PORT");
    assert_has(&configure(&switch, "198.18.0.1:80"), &["cannot listen on 198.18.0.1:80 ("]);
    assert!(is_silent());

    let rival = lab.enter(|| TcpListener::bind("127.0.0.1:80")).unwrap();
    assert_has(&configure(&switch, "80"), &["cannot listen on 127.0.0.1:80 (Address"]);
    drop(rival);
    switch.await_value(STATUS, "listening on 127.0.0.1:80");
    assert_has(&lab.enter(|| ask("127.0.0.1:80", GET)), &["turnout_thread_busy_seconds_total{"]);
    assert_eq!(configure(&switch, "0.0.0.0:80"), "listening on 0.0.0.0:80");
    assert_has(&lab.enter(|| ask("127.0.0.2:80", GET)), &["200 OK"]);
    assert_has(&switch.appctl("top --interval=0.1"), &["0 bridges"]);

    switch.vsctl("remove Open_vSwitch . other_config metrics-listen");
    assert_eq!(switch.get("Open_vSwitch . statistics"), "{}");
    wait_for("the port to close", is_silent);
}
