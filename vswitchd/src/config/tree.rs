//! The settings of spanning trees. Those of both protocols are checked, whichever runs.

use ovsdb::{Database, Row};
use protocols::Millis;
use protocols::tree::{self, Edge, Protocol, Times};
use switch::{BridgeSettings, TreePort, TreeSettings};

use super::reader::Reader;

const BRIDGE_PRIORITY: u16 = 0x8000;
const PORT_PRIORITY: u8 = 0x80;

fn protocol(bridge: &Row) -> Option<Protocol> {
    match (bridge.bool("stp_enable"), bridge.bool("rstp_enable")) {
        (_, true) => Some(Protocol::Rstp),
        (true, false) => Some(Protocol::Stp),
        (false, false) => None,
    }
}

pub fn read_tree(bridge: &Row, reader: &mut Reader, settings: &mut BridgeSettings) {
    if bridge.bool("stp_enable") && bridge.bool("rstp_enable") {
        reader.notes.no_effect("stp_enable", "rstp_enable overrules it");
    }
    let default = tree::Settings::default();
    let hello = reader.number("stp-hello-time", 1..=10).unwrap_or(default.times.hello / 1000);
    let stp = TreeSettings {
        protocol: Protocol::Stp,
        priority: reader.number("stp-priority", 0..=u16::MAX).unwrap_or(BRIDGE_PRIORITY),
        address: reader.mac("stp-system-id"),
        machine: tree::Settings {
            times: read_times(reader, hello, ["stp-max-age", "stp-forward-delay"]),
            ..default
        },
    };
    let versions = [("0", true), ("2", false)];
    let rstp = TreeSettings {
        protocol: Protocol::Rstp,
        priority: reader.number("rstp-priority", 0..=0xf000).unwrap_or(BRIDGE_PRIORITY) & 0xf000,
        address: reader.mac("rstp-address"),
        machine: tree::Settings {
            times: read_times(
                reader,
                default.times.hello / 1000,
                ["rstp-max-age", "rstp-forward-delay"],
            ),
            hold_count: reader
                .number("rstp-transmit-hold-count", 1..=10)
                .unwrap_or(default.hold_count),
            is_compatible: reader.choice("rstp-force-protocol-version", &versions).unwrap_or(false),
        },
    };
    settings.tree = [stp, rstp].into_iter().find(|it| Some(it.protocol) == protocol(bridge));
    let ageing = reader.number::<Millis>("rstp-ageing-time", 10..=1_000_000);
    if let Some(seconds) = ageing.filter(|_| settings.tree == Some(rstp)) {
        match reader.text("mac-aging-time") {
            Some(_) => reader.needless("rstp-ageing-time", "mac-aging-time overrules it"),
            None => settings.mac_aging = 1000 * seconds,
        }
    }
}

/// Raises a time that is too short for the one before it, as 802.1D requires. `hello` is in seconds.
fn read_times(
    reader: &mut Reader,
    hello: Millis,
    [max_age, forward_delay]: [&'static str; 2],
) -> Times {
    let default = tree::Settings::default().times;
    let mut read = |key, range, default: Millis, least: Millis, because| {
        let asked = reader.number(key, range);
        if asked.is_some_and(|asked| asked < least) {
            let why = format_args!("the {because} needs at least {least}, which is used instead");
            reader.notes.invalid(format_args!("other_config:{key}"), why);
        }
        asked.unwrap_or(default / 1000).max(least)
    };
    let max_age = read(max_age, 6..=40, default.max_age, 2 * (hello + 1), "hello time");
    let forward_delay =
        read(forward_delay, 4..=30, default.forward_delay, max_age.div_ceil(2) + 1, "maximum age");
    Times {
        age: 0,
        max_age: 1000 * max_age,
        hello: 1000 * hello,
        forward_delay: 1000 * forward_delay,
    }
}

/// `None` if the port takes no part in a tree. `reader` is the port's.
pub fn read_tree_port(
    [port, bridge]: [&Row; 2],
    is_internal: bool,
    database: &Database,
    reader: &mut Reader,
) -> Option<TreePort> {
    let stp = TreePort {
        protocol: Protocol::Stp,
        number: reader.number("stp-port-num", 1..=Protocol::Stp.max_port()),
        priority: reader.number("stp-port-priority", 0..=u8::MAX).unwrap_or(PORT_PRIORITY),
        cost: reader.number("stp-path-cost", 0..=65_535),
        edge: Edge::default(),
    };
    let rstp = TreePort {
        protocol: Protocol::Rstp,
        number: reader.number("rstp-port-num", 1..=Protocol::Rstp.max_port()),
        priority: reader.number("rstp-port-priority", 0..=240).unwrap_or(PORT_PRIORITY),
        cost: reader.number("rstp-path-cost", 1..=200_000_000),
        edge: Edge {
            is_assumed: reader.flag("rstp-port-admin-edge").unwrap_or(false),
            is_detected: reader.flag("rstp-port-auto-edge").unwrap_or(true),
            checks_migration: reader.flag("rstp-port-mcheck").unwrap_or(false),
        },
    };
    let [stp, rstp] =
        [("stp-enable", stp), ("rstp-enable", rstp)].map(|(key, it)| (key, reader.flag(key), it));
    let (key, is_enabled, settings) = if protocol(bridge)? == Protocol::Stp { stp } else { rstp };
    let is_mirror = |mirror: &Row| mirror.uuids("output_port").any(|uuid| uuid == port.uuid());
    let is_unfit = is_internal
        || port.get("interfaces").len() > 1
        || database.parents(port, "Mirror").any(|mirror| is_mirror(mirror));
    if is_unfit && is_enabled == Some(true) {
        reader.needless(key, "bonds, internal ports and mirror outputs take no part in the tree");
    }
    (!is_unfit && is_enabled != Some(false)).then_some(settings)
}
