//! `top`, the graphs, the metrics and the doctor.

mod doctor;
mod graphs;
mod metrics;
mod offload;
mod top;

use system_tests::{Run, Switch};

/// A name that would end a label, start a line, clear a terminal and become an entity.
const ODD_NAME: &str = "a\"]}\\\n\x1b[2J&lt;";

/// Adds a dummy port of that name to `br0`, with the number 9.
fn add_odd_port(switch: &Switch) {
    let settings = ["--", "set", "Interface", ODD_NAME, "type=dummy", "ofport_request=9"];
    switch.command("vsctl add-port br0").arg(ODD_NAME).args(settings).succeed();
}

/// Has `port` receive `count` UDP packets of 100 bytes for `udp_port`.
fn send(switch: &Switch, port: &str, udp_port: u16, count: usize) {
    let packet = format!(
        " 'eth(src=50:54:00:00:00:01,dst=50:54:00:00:00:02),eth_type(0x0800),\
         ipv4(src=198.18.0.1,dst=198.18.0.2,proto=17,tos=0,ttl=64,frag=no),\
         udp(src=1,dst={udp_port})' --len 100"
    );
    switch.appctl(&format!("netdev-dummy/receive {port}{}", packet.repeat(count)));
}

fn add_rules(switch: &Switch, rules: &[&str]) {
    std::fs::write(switch.path("rules"), rules.join("\n")).unwrap();
    switch.ofctl("add-flows br0 rules");
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part} is not in\n{text}"));
}
