//! The settings of bonds and of LACP.

use ovsdb::Row;
use protocols::bond::{self, Mode};
use protocols::{Millis, lacp};
use switch::Membership;

use super::reader::{Reader, parse_mac};

const REBALANCE_INTERVAL: Millis = 10_000;
const SHORTEST_REBALANCE_INTERVAL: Millis = 1000;
const LONGEST: Millis = i32::MAX as Millis;

const BOND_COLUMNS: [&str; 3] = ["bond_mode", "bond_updelay", "bond_downdelay"];
const BOND_KEYS: [&str; 5] = [
    "all-members-active",
    "bond-hash-basis",
    "bond-primary",
    "bond-rebalance-interval",
    "lb-output-action",
];
const LACP_KEYS: [&str; 4] =
    ["lacp-fallback-ab", "lacp-system-id", "lacp-system-priority", "lacp-time"];
const MEMBER_KEYS: [&str; 3] = ["lacp-port-id", "lacp-port-priority", "lacp-aggregation-key"];

/// Whether the port is a bond that has an internal interface of its own name, for programs that
/// expect such a device.
pub fn has_fake_interface(port: &Row) -> bool {
    port.bool("bond_fake_iface") && port.get("interfaces").len() > 1
}

/// `reader` is the port's, and `own` the interface's.
pub fn read_membership(port: &Row, reader: &mut Reader, own: &mut Reader) -> Option<Membership> {
    let is_bond = port.get("interfaces").len() > 1;
    let has_lacp = matches!(port.str("lacp"), "active" | "passive");
    let lacp = read_lacp(port, is_bond, reader);
    let bond = bond::Settings { falls_back: lacp.falls_back, ..read_bond(port, reader) };
    let [id, priority, key] = MEMBER_KEYS.map(|key| own.number(key, 1..=u16::MAX));
    if !has_lacp {
        LACP_KEYS.into_iter().for_each(|key| reader.needless(key, "LACP is off"));
        MEMBER_KEYS.into_iter().for_each(|key| own.needless(key, "LACP is off"));
    }
    if !is_bond {
        let why = "the port has one interface";
        BOND_KEYS.into_iter().for_each(|key| reader.needless(key, why));
        let is_set = |column: &&str| port.opt_str(column).is_some() || port.int(column) != 0;
        BOND_COLUMNS.into_iter().filter(is_set).for_each(|it| reader.notes.no_effect(it, why));
        if port.bool("bond_fake_iface") {
            reader.notes.no_effect("bond_fake_iface", why);
        }
    } else if bond.mode == Mode::BalanceTcp && !has_lacp {
        reader.notes.invalid("bond_mode", "balance-tcp needs LACP, so the bond carries nothing");
    }
    (is_bond || has_lacp).then(|| Membership {
        port: port.str("name").to_owned(),
        bond: is_bond.then_some(bond),
        lacp: has_lacp.then_some(lacp),
        own: lacp::MemberSettings { port: id, priority: priority.unwrap_or(u16::MAX), key },
    })
}

fn read_lacp(port: &Row, is_bond: bool, reader: &mut Reader) -> lacp::Settings {
    let system = |text: &str| parse_mac(text).filter(|mac| *mac != [0; 6]);
    lacp::Settings {
        is_active: port.str("lacp") == "active",
        is_fast: reader.choice("lacp-time", &[("slow", false), ("fast", true)]).unwrap_or(false),
        aggregates: is_bond,
        falls_back: reader.flag("lacp-fallback-ab").unwrap_or(false),
        system: reader.parse("lacp-system-id", "an Ethernet address other than zero", system),
        // By default a bond outranks a single link, so that it is the end that picks the members.
        system_priority: (reader.number("lacp-system-priority", 1..=u16::MAX))
            .unwrap_or(u16::MAX - u16::from(is_bond)),
    }
}

fn read_bond(port: &Row, reader: &mut Reader) -> bond::Settings {
    let why = "a change of carrier is heard at once, without polling";
    if reader.choice("bond-detect-mode", &[("carrier", false), ("miimon", true)]) == Some(true) {
        reader.needless("bond-detect-mode", why);
    }
    reader.needless("bond-miimon-interval", why);
    let lb_output = reader.flag("lb-output-action");
    if lb_output == Some(false) {
        reader.needless("lb-output-action", "balance-tcp never recirculates");
    }
    let [up_delay, down_delay] = ["bond_updelay", "bond_downdelay"].map(|column| {
        let delay = Millis::try_from(port.int(column)).map(|delay| delay.min(LONGEST));
        delay.map_err(|_| reader.notes.invalid(column, "it is negative")).unwrap_or(0)
    });
    let interval = reader.number("bond-rebalance-interval", 0..=LONGEST);
    let basis = reader.number("bond-hash-basis", i64::from(i32::MIN)..=u32::MAX.into());
    bond::Settings {
        mode: Mode::from_name(port.str("bond_mode")).unwrap_or_default(),
        basis: basis.unwrap_or(0) as u32,
        up_delay,
        down_delay,
        rebalance_interval: Some(interval.unwrap_or(REBALANCE_INTERVAL))
            .filter(|interval| *interval > 0)
            .map(|interval| interval.max(SHORTEST_REBALANCE_INTERVAL)),
        primary: reader.text("bond-primary").map(String::from),
        all_members_active: reader.flag("all-members-active").unwrap_or(false),
        lb_output: lb_output.unwrap_or(false),
        falls_back: false,
        last_active: port.opt_str("bond_active_slave").and_then(parse_mac),
    }
}
