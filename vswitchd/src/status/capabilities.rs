//! What the datapath can do, for the Datapath table and for `dpif/show-dp-features`.

use ovsdb::Datum;
use switch::Switch;

enum Value {
    Flag(bool),
    Number(usize),
}

/// Each one's key in the `capabilities` column and its title in the command, in the command's order.
fn features(switch: &Switch) -> [(&'static str, &'static str, Value); 28] {
    use Value::{Flag, Number};
    [
        ("masked_set_action", "Masked set action", Flag(true)),
        ("tnl_push_pop", "Tunnel push pop", Flag(switch.underlay().view().settings.native)),
        ("ufid", "Ufid", Flag(true)),
        ("trunc", "Truncate action", Flag(true)),
        ("clone", "Clone action", Flag(true)),
        ("sample_nesting", "Sample nesting", Number(0)),
        ("ct_eventmask", "Conntrack eventmask", Flag(false)),
        ("ct_clear", "Conntrack clear", Flag(true)),
        // Algorithm 1 is the hash that is the same for both directions.
        ("max_hash_alg", "Max dp_hash algorithm", Number(1)),
        ("check_pkt_len", "Check pkt length action", Flag(true)),
        ("ct_timeout", "Conntrack timeout policy", Flag(true)),
        ("explicit_drop_action", "Explicit Drop action", Flag(true)),
        ("lb_output_action", "Optimized Balance TCP mode", Flag(true)),
        ("ct_zero_snat", "Conntrack all-zero IP SNAT", Flag(true)),
        ("add_mpls", "MPLS Label add", Flag(true)),
        ("psample", "psample action", Flag(false)),
        ("max_vlan_headers", "Max VLAN headers", Number(switch.datapath().settings().vlan_limit)),
        ("max_mpls_depth", "Max MPLS depth", Number(flow::slot::MPLS.len())),
        ("recirc", "Recirc", Flag(true)),
        ("ct_state", "CT state", Flag(true)),
        ("ct_zone", "CT zone", Flag(true)),
        ("ct_mark", "CT mark", Flag(true)),
        ("ct_label", "CT label", Flag(true)),
        ("ct_state_nat", "CT state NAT", Flag(true)),
        ("ct_orig_tuple", "CT orig tuple", Flag(true)),
        ("ct_orig_tuple6", "CT orig tuple for IPv6", Flag(true)),
        ("nd_ext", "IPv6 ND Extension", Flag(true)),
        ("ct_flush", "", Flag(true)),
    ]
}

/// The `capabilities` column.
pub fn column(switch: &Switch) -> Datum {
    Datum::map(features(switch).map(|(key, _, value)| match value {
        Value::Number(depth) if key == "sample_nesting" => (key, (depth > 0).to_string()),
        Value::Number(number) => (key, number.to_string()),
        Value::Flag(is_able) => (key, is_able.to_string()),
    }))
}

/// The answer to `dpif/show-dp-features`, which leaves out those without a title.
pub fn show(switch: &Switch, bridge: &str) -> Result<String, String> {
    switch.bridge_named(bridge).ok_or("no such bridge")?;
    let line = |(_, title, value)| match value {
        Value::Flag(is_able) => format!("{title}: {}\n", if is_able { "Yes" } else { "No" }),
        Value::Number(number) => format!("{title}: {number}\n"),
    };
    Ok(features(switch).into_iter().filter(|it| !it.1.is_empty()).map(line).collect())
}
