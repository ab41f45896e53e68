//! Drops that are rising, by reason.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use views::text::counted;

use super::{Problem, Severity, quoted, some_of};
use crate::network::Status;

pub const MORE_CONNECTIONS: &str = "find who opens them with `appctl dpctl/ct-stats-show`, or raise \
                                    the limit with `appctl dpctl/ct-set-maxconns`";

pub fn rising(earlier: &Status, now: &Status) -> Vec<Problem> {
    let before: HashMap<_, _> = earlier.metrics.ports().map(|(_, it)| (&it.name, it)).collect();
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for (_, port) in now.metrics.ports() {
        for (reason, count) in &port.drops {
            let then =
                before.get(&port.name).and_then(|it| it.drops.iter().find(|it| it.0 == *reason));
            let growth = count.saturating_sub(then.map_or(0, |it| it.1));
            by_reason
                .entry(reason)
                .or_default()
                .extend((growth > 0).then_some((growth, &port.name)));
        }
    }
    let seconds = (now.uptime - earlier.uptime).round().max(1.0);
    // The totals also have the drops of tunnels' shared ports, which are in no bridge.
    let totals = earlier.metrics.drops.iter().zip(&now.metrics.drops);
    let problems =
        totals.filter(|(then, total)| total.packets > then.packets).map(|(then, total)| {
            let mut ports = by_reason.remove(&total.reason).unwrap_or_default();
            ports.sort_by_key(|(growth, _)| Reverse(*growth));
            let place = match some_of(ports.iter().map(|(_, name)| name.as_str())) {
                names if names.is_empty() => names,
                names => format!(" at {names}"),
            };
            let packets = counted(total.packets - then.packets, "packet");
            let text = format!("{packets} dropped{place} in {seconds} s: {}", total.meaning);
            let (severity, advice) = advice(&total.reason);
            let port = ports.first().and_then(|(_, name)| now.port(name));
            let argument = port.map(|port| format!(" {}", quoted(&port.name))).unwrap_or_default();
            let remedy = format!("{advice}; `appctl drops/show{argument}` lists the packets");
            let problem = Problem::new(format!("drops {}", total.reason), severity, text, remedy);
            match port {
                Some(port) => problem.at(port),
                None => problem,
            }
        });
    problems.collect()
}

/// Drops that a healthy network has too are notes.
#[rustfmt::skip]
fn advice(reason: &str) -> (Severity, &'static str) {
    use Severity::{Note, Warning};
    match reason {
        "rule" => (Note, "if that is not intended, change the rule"),
        "table_miss" => (Note, "if that is not intended, add a rule for them"),
        "meter" | "policer" | "shaper_full" => (Note, "if that is not intended, raise the rate"),
        "no_other_port" => (Note, "check that the bridge has another port that is up"),
        "ingress_port" | "reserved_address" | "bond_intake" | "no_listener" | "spanning_tree"
        | "mirror_port" | "port_config" | "fragment" => (Note, "a few of these are usual"),
        "alone_in_vlan" => (Warning, "correct the port's tag, or add the VLAN to the uplink's trunks"),
        "vlan" => (Warning, "make the port's tag or trunks agree with what the other end sends"),
        "too_long" => (Warning, "give both ends and every port between them the same MTU"),
        "link_down" | "device_error" | "bond_down" => (Warning, "check the port's link and device"),
        "rx_queue_full" | "no_buffer" => (Warning, "see with `appctl top` whether a thread is saturated, and add cores to other_config:pmd-cpu-mask"),
        "tx_queue_full" => (Warning, "the guest or the link is too slow, so limit the senders or give it more queues"),
        "ct_table_full" => (Warning, MORE_CONNECTIONS),
        "ct_zone_limit" => (Warning, "raise the zone's limit with `appctl dpctl/ct-set-limits`"),
        "nat_exhausted" | "ct_clash" => (Warning, "give the NAT rule more addresses or ports"),
        "no_route" | "no_neighbour" => (Warning, "check the route to the tunnel's far end, and that it is up"),
        "no_tunnel_port" | "critical_option" => (Warning, "make the tunnel's addresses, key and options agree at both ends"),
        "host_policy" => (Warning, "let the tunnel through the host's firewall and IPsec policies"),
        "no_controller" | "controller_busy" => (Warning, "check that a controller is connected and keeps up"),
        "ttl_expired" | "too_deep" | "too_many_steps" => (Warning, "look for a loop in the network or in the rules"),
        "no_such_port" | "no_live_bucket" => (Warning, "check the ports that the rule or its group names"),
        "no_patch_peer" => (Warning, "make both ends of the patch link name each other"),
        "flow_restore" => (Warning, "once the rules are back, remove other_config:flow-restore-wait"),
        _ => (Warning, "find the sender"),
    }
}
