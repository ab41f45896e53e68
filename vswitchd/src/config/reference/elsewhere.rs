//! The settings that the readers in `config` never see.

use std::fs;
use std::path::Path;

use ovsdb::schema;

use super::Entries;
use crate::config::declared::State::{self, ForOthers, Reported, Works};
use crate::config::declared::setting;

/// By table, each with columns or `COLUMN:KEY`s that share a state and a remark.
const ELSEWHERE: &[(&str, &str, State, &str)] = &[
    ("Bridge", "ports", Works, ""),
    ("Bridge", "datapath_id datapath_version rstp_status status", Reported, ""),
    ("Controller", "is_connected role status", Reported, ""),
    ("Datapath", "capabilities datapath_version", Reported, ""),
    ("Flow_Sample_Collector_Set", "bridge", Works, ""),
    (
        "Interface",
        "admin_state duplex error ifindex link_resets link_speed link_state",
        Reported,
        "",
    ),
    ("Interface", "mac_in_use mtu ofport statistics status bfd_status", Reported, ""),
    ("Interface", "cfm_fault cfm_fault_status cfm_flap_count cfm_health", Reported, ""),
    ("Interface", "cfm_remote_mpids cfm_remote_opstate lacp_current", Reported, ""),
    ("Port", "bond_active_slave", Reported, "it is read again after a restart"),
    ("Manager", "inactivity_probe max_backoff other_config:dscp", Works, SERVER),
    ("Manager", "is_connected status", Reported, SERVER),
    ("Mirror", "statistics", Reported, ""),
    ("Open_vSwitch", "bridges datapaths next_cfg ssl", Works, ""),
    (
        "Open_vSwitch",
        "cur_cfg datapath_types iface_types dpdk_initialized dpdk_version",
        Reported,
        "",
    ),
    ("Open_vSwitch", "statistics", Reported, "with `other_config:enable-statistics`"),
    (
        "Open_vSwitch",
        "db_version ovs_version system_type system_version",
        Reported,
        "at start-up, in the daemon's own database",
    ),
    ("Port", "fake_bridge", Works, ""),
    ("Port", "other_config:transient", ForOthers, "start-up scripts use it"),
    ("Port", "rstp_statistics rstp_status statistics status", Reported, ""),
];
const SERVER: &str = "by the database server";

/// The source code that is to name what works or is reported, and what names rows only as a whole.
const SOURCES: [&str; 2] = ["src", "../crates/ovsdb/src/server"];
const FOUND_BY_TABLE: [&str; 1] = ["datapaths"];

fn listed() -> impl Iterator<Item = (&'static str, &'static str, State, &'static str)> {
    ELSEWHERE.iter().flat_map(|&(table, names, state, remark)| {
        names.split(' ').map(move |name| (table, name, state, remark))
    })
}

pub fn entries() -> Entries {
    let tables = schema::vswitch().tables.iter();
    let notes = tables.map(|table| (table.name.as_str(), "external_ids", ForOthers, ""));
    let entry = |(table, name, state, remark): (&str, &str, State, &str)| {
        let (column, key) = name.split_once(':').map_or((name, None), |(it, key)| (it, Some(key)));
        (setting(table, column, key), (state, remark.to_owned()))
    };
    listed().map(entry).chain(notes.map(entry)).collect()
}

fn source_text(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(_) if path.ends_with("reference") => String::new(),
        Ok(files) => files.map(|file| source_text(&file.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn what_is_listed_by_hand_is_in_the_schema_and_in_the_code() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let source = SOURCES.map(|folder| source_text(&root.join(folder))).concat();
    for (table, name, state, _) in listed() {
        let column = name.split(':').next().unwrap();
        assert!(schema::vswitch().table(table).unwrap().column(column).is_some(), "{table}.{name}");
        let is_named = name.split(':').all(|part| source.contains(&format!("\"{part}\"")));
        assert!(is_named || state == ForOthers || FOUND_BY_TABLE.contains(&name), "{table}.{name}");
    }
}
