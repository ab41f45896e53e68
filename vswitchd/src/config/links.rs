//! The settings of the protocols that watch an interface's link.

use std::collections::BTreeMap;

use ovsdb::{Database, Row};
use protocols::{Millis, bfd, cfm, lldp};
use switch::{LinkSettings, VlanMode, Vlans};

use super::reader::{Notes, Reader, parse_mac};

/// BFD counts microseconds in 32 bits.
const LONGEST_INTERVAL: Millis = u32::MAX as Millis / 1000;

/// All but the spanning tree, which is the port's. `config` reads the interface's `other_config`.
pub fn read_links(
    [interface, bridge]: [&Row; 2],
    database: &Database,
    config: &mut Reader,
) -> LinkSettings {
    let [mut bfd, mut lldp] = ["bfd", "lldp"].map(|column| Reader::of(interface, column));
    let [has_bfd, has_lldp] = [&mut bfd, &mut lldp].map(|it| it.flag("enable").unwrap_or(false));
    let settings = LinkSettings {
        bfd: has_bfd.then_some(read_bfd(&mut bfd)),
        cfm: read_cfm(interface, config),
        lldp: has_lldp.then(|| read_lldp(interface, bridge, database)),
        tree: None,
    };
    [bfd, lldp].into_iter().for_each(|reader| config.notes.merge(reader.finish()));
    settings
}

fn read_bfd(reader: &mut Reader) -> bfd::Settings {
    let default = bfd::Settings::default();
    let min_rx = reader.number("min_rx", 1..=LONGEST_INTERVAL).unwrap_or(default.min_rx);
    let decay_min_rx = reader.number("decay_min_rx", 0..=LONGEST_INTERVAL).unwrap_or(0);
    if (1..=min_rx).contains(&decay_min_rx) {
        reader.needless("decay_min_rx", "it is not longer than min_rx");
    }
    let [source_mac, destination_mac, expected_mac] =
        ["bfd_local_src_mac", "bfd_local_dst_mac", "bfd_remote_dst_mac"]
            .map(|key| reader.parse(key, "an Ethernet address", parse_mac));
    let [source_ip, destination_ip] = ["bfd_src_ip", "bfd_dst_ip"]
        .map(|key| reader.parse(key, "an IPv4 address", |text| text.parse().ok()));
    let [forwarding_if_rx, concatenated_path_down, checks_tunnel_key, oam] =
        ["forwarding_if_rx", "cpath_down", "check_tnl_key", "oam"]
            .map(|key| reader.flag(key).unwrap_or(false));
    bfd::Settings {
        min_rx,
        min_tx: reader.number("min_tx", 1..=LONGEST_INTERVAL).unwrap_or(default.min_tx),
        multiplier: reader.number("mult", 1..=u8::MAX).unwrap_or(default.multiplier),
        decay_min_rx,
        forwarding_if_rx,
        concatenated_path_down,
        source_mac,
        destination_mac,
        source_ip,
        destination_ip,
        expected_mac,
        checks_tunnel_key,
        oam,
    }
}

fn read_cfm(interface: &Row, reader: &mut Reader) -> Option<cfm::Settings> {
    let is_extended = reader.flag("cfm_extended").unwrap_or(false);
    let opstate = reader.choice("cfm_opstate", &[("up", false), ("down", true)]);
    let [is_on_demand, is_down] =
        [("cfm_demand", reader.flag("cfm_demand")), ("cfm_opstate", opstate)].map(
            |(key, is_on)| {
                if is_on == Some(true) && !is_extended {
                    reader.needless(key, "it needs cfm_extended");
                }
                is_on == Some(true) && is_extended
            },
        );
    let longest = if is_extended { u16::MAX.into() } else { Millis::MAX };
    let asked = reader.number("cfm_interval", 1..=longest).unwrap_or(1000);
    let standard = cfm::INTERVALS.into_iter().rfind(|it| *it <= asked).unwrap_or(cfm::INTERVALS[0]);
    let vlan =
        reader.parse("cfm_ccm_vlan", "a number from 0 to 4095, or random", |text| match text {
            "random" => Some(cfm::Vlan::Random),
            _ => text.parse().ok().filter(|vlan| *vlan < 4096).map(cfm::Vlan::Fixed),
        });
    let pcp = reader.number("cfm_ccm_pcp", 0..=7).unwrap_or(0);
    let mpid = interface.opt_int("cfm_mpid")?.cast_unsigned();
    if !is_extended && !(1..=cfm::MAX_MPID).contains(&mpid) {
        let why = format_args!("without cfm_extended it must be from 1 to {}", cfm::MAX_MPID);
        reader.notes.invalid("cfm_mpid", why);
        return None;
    }
    let (interval, vlan) =
        (if is_extended { asked } else { standard }, vlan.unwrap_or(cfm::Vlan::Fixed(0)));
    Some(cfm::Settings { mpid, interval, is_extended, is_on_demand, is_down, vlan, pcp })
}

fn read_lldp(interface: &Row, bridge: &Row, database: &Database) -> lldp::Settings {
    let attach = database.children(bridge, "auto_attach").next();
    let text = |column| Some(attach?.str(column).to_owned()).filter(|text| !text.is_empty());
    let mappings = attach.iter().flat_map(|row| row.get("mappings").iter()).filter_map(|entry| {
        Some((entry.key.as_int()? as u32, entry.value.as_ref()?.as_int()? as u16))
    });
    lldp::Settings {
        port_name: interface.str("name").to_owned(),
        system_name: text("system_name"),
        system_description: text("system_description")
            .or_else(|| Some(format!("Turnout {}", env!("CARGO_PKG_VERSION")))),
        mappings: BTreeMap::from_iter(mappings.take(lldp::MAX_MAPPINGS)),
    }
}

pub fn check_auto_attach(bridge: &Row, database: &Database, notes: &mut Notes) {
    let Some(row) = database.children(bridge, "auto_attach").next() else { return };
    if row.get("mappings").len() > lldp::MAX_MAPPINGS {
        let why = format_args!("only the lowest {} I-SIDs fit in LLDP", lldp::MAX_MAPPINGS);
        notes.invalid("auto_attach:mappings", why);
    }
    for column in ["system_name", "system_description"] {
        if row.str(column).len() > lldp::MAX_TEXT {
            let why = format_args!("only its first {} bytes fit in LLDP", lldp::MAX_TEXT);
            notes.invalid(format_args!("auto_attach:{column}"), why);
        }
    }
}

/// A port that asks for Auto Attach services trunks their VLANs, as if `trunks` listed them.
pub fn attach_vlans(mut vlans: Vlans, links: &LinkSettings, notes: &mut Notes) -> Vlans {
    let mapped = links.lldp.iter().flat_map(|lldp| lldp.mappings.values().copied());
    if !matches!(vlans.mode, VlanMode::Access | VlanMode::Dot1qTunnel) {
        vlans.trunks = vlans.trunks.iter().copied().chain(mapped).collect();
    } else if mapped.count() > 0 {
        notes.invalid("vlan_mode", "only a trunk can carry the VLANs of auto_attach");
    }
    vlans
}
