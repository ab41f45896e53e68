//! Measures what a takeover and a crash cost the traffic. `scripts/upgrade-gap` runs it.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use system_tests::pulse::Path;
use system_tests::{Background, Namespace, Switch, attach};

const GAP_BAR: Duration = Duration::from_millis(10);
const RESTART_BAR: Duration = Duration::from_secs(1);
/// Packets flow for this long before and after each takeover.
const CALM: Duration = Duration::from_millis(300);

fn setting(name: &str, default: u32) -> u32 {
    env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn switch_with(lab: &Namespace, rules: u32) -> Switch {
    let switch = Switch::inside(lab);
    switch.vsctl("set-fail-mode br0 secure");
    let rule = |n: u32| {
        let [_, a, b, c] = n.to_be_bytes();
        format!(
            "priority=100,tcp,nw_dst=10.{a}.{b}.{c},tp_dst={},actions=mod_vlan_vid:7,local\n",
            n % 1000
        )
    };
    fs::write(switch.path("rules"), String::from_iter((0..rules).map(rule))).unwrap();
    switch.ofctl("add-flows br0 rules");
    switch
}

/// One kind of port at a time, so that the senders do not compete for processors.
fn takeovers(kind: &str, rules: u32, count: u32) -> bool {
    let lab = Namespace::new().expect("root");
    let mut switch = switch_with(&lab, rules);
    let path = match kind {
        "vhost-user" => Path::over_vhost(Path::front_ends(&switch, "vm", 0)),
        _ => Path::between_hosts(&lab, &switch, 1, &format!("type={kind}")),
    };
    let pulse = path.start(u32::MAX);
    for _ in 0..count {
        thread::sleep(CALM);
        lab.enter(|| switch.take_over(""));
    }
    thread::sleep(CALM);
    let report = pulse.finish();
    let (gap, lost, sent) = (report.longest_gap.as_secs_f64() * 1e3, report.lost, report.sent);
    println!("{kind:<12}{rules:>8}{count:>11}{gap:>13.1} ms{lost:>6} of {sent}");
    report.longest_gap <= GAP_BAR && lost == 0
}

/// From the start of the program until a packet has crossed it.
fn restart(rules: u32) -> bool {
    let lab = Namespace::new().expect("root");
    let mut switch = switch_with(&lab, rules);
    let hosts = [1, 2].map(|number| attach(&lab, &switch, number, "type=afxdp"));
    switch.ofctl("add-flow br0 in_port=p1,actions=p2");
    hosts[1].run("ip link set eth0 address 02:00:00:00:00:02");
    hosts[0]
        .run(&format!("ip neighbour add {} lladdr 02:00:00:00:00:02 dev eth0", hosts[1].ipv4()));
    switch.kill();
    let mut times = [(); 5].map(|()| {
        thread::sleep(CALM);
        let [from, to] =
            hosts.each_ref().map(|it| it.enter(|| UdpSocket::bind((it.ipv4(), 0)).unwrap()));
        to.set_nonblocking(true).unwrap();
        let mut command = switch.command("vswitchd --pidfile --log-file -vconsole:off");
        let (start, _daemon) = lab.enter(|| (Instant::now(), Background::start(&mut command)));
        while to.recv(&mut [0]).is_err() {
            assert!(start.elapsed() < Duration::from_secs(60), "{}", switch.log());
            _ = from.send_to(&[0], to.local_addr().unwrap());
            thread::sleep(Duration::from_millis(1));
        }
        start.elapsed()
    });
    times.sort();
    let [least, _, median, _, most] = times.map(|time| time.as_millis());
    println!(
        "\nAfter kill -9 with {rules} rules, AF_XDP ports forward {median} ms from the start ({least} to {most})"
    );
    times[4] < RESTART_BAR
}

fn main() {
    let (rules, count) = (setting("RULES", 100_000), setting("TAKEOVERS", 5));
    println!("ports          rules  takeovers     longest gap  lost");
    let mut holds = true;
    for rules in [0, rules] {
        for kind in ["afxdp", "tap", "vhost-user"] {
            holds &= takeovers(kind, rules, count);
        }
    }
    holds &= restart(rules);
    let verdict = if holds { "met" } else { "NOT met" };
    println!("The bars, {GAP_BAR:?} without loss and {RESTART_BAR:?}, are {verdict}.");
    std::process::exit(i32::from(!holds));
}
