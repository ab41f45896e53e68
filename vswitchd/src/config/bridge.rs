//! The settings of a bridge and its controllers.

use std::path::{Component, Path};
use std::time::Duration;

use agent::{ControllerSettings, FailMode, RateLimit};
use conntrack::Dialect;
use flow::text::parse_subfield;
use flow::{Version, Versions};
use netdev::Mac;
use ovsdb::{Database, Row, Uuid};
use switch::{BridgeSettings, ExportSettings, TableSettings};
use transport::Target;

use super::export::read_exports;
use super::in_band::InBandConfig;
use super::mirrors::{MirrorConfig, read_mirrors};
use super::reader::{Notes, Reader};
use crate::options::Dummies;

pub struct BridgeConfig {
    pub row: Uuid,
    /// Its internal ports are dummies.
    pub is_dummy: bool,
    /// Its type means the kernel's datapath in Open vSwitch, so it tracks connections as that does,
    /// and its tunnels pass the host's firewall.
    pub is_kernel_like: bool,
    pub mac: Option<Mac>,
    pub datapath_id: Option<u64>,
    /// This and `agent` lack the datapath ID and `awaits_flows`, which are filled in when applied.
    pub pipeline: BridgeSettings,
    pub agent: agent::Settings,
    pub controllers: Vec<ControllerConfig>,
    pub in_band: InBandConfig,
    pub mirrors: Vec<MirrorConfig>,
    pub exports: ExportSettings,
    pub notes: Notes,
}

pub struct ControllerConfig {
    pub row: Uuid,
    pub target: String,
    pub notes: Notes,
}

pub fn datapath_types(dummies: Dummies) -> impl Iterator<Item = &'static str> {
    ["dummy", "netdev", "system"].into_iter().skip(usize::from(dummies == Dummies::Off))
}

/// Whether the bridge is a dummy; an error if there cannot be such a bridge.
pub(super) fn classify(bridge: &Row, dummies: Dummies) -> Result<bool, String> {
    let name = bridge.str("name");
    // The name becomes part of the paths of its sockets.
    if name.is_empty() || name.contains(['/', '\\', '\0']) {
        return Err(format!("ignoring bridge with invalid name \"{}\"", name.escape_debug()));
    }
    match bridge.str("datapath_type") {
        "" | "system" => Ok(dummies >= Dummies::System),
        "netdev" => Ok(dummies == Dummies::Override),
        "dummy" if dummies != Dummies::Off => Ok(true),
        other => {
            let known = Vec::from_iter(datapath_types(dummies)).join(", ");
            Err(format!(
                "failed to create bridge {name}: datapath type {other} is not one of {known}"
            ))
        }
    }
}

impl BridgeConfig {
    pub fn read(
        row: &Row,
        database: &Database,
        dummies: Dummies,
        run_dir: &Path,
    ) -> Result<Self, String> {
        let is_dummy = classify(row, dummies)?;
        let is_kernel_like = !is_dummy && matches!(row.str("datapath_type"), "" | "system");
        let mut reader = Reader::new(row);
        let mut in_band = InBandConfig::read(&mut reader);
        let queue_size = reader.number("controller-queue-size", 1..=512);
        let (controllers, usable): (_, Vec<_>) = (database.children(row, "controller"))
            .map(|controller| {
                read_controller(controller, row.str("name"), queue_size, &mut in_band, run_dir)
            })
            .unzip();
        let versions: Versions = row.strs("protocols").filter_map(Version::from_name).collect();
        let agent = agent::Settings {
            datapath_id: 0,
            description: reader.text("dp-desc").unwrap_or("None").to_owned(),
            serial_number: reader.text("dp-sn").unwrap_or_default().to_owned(),
            versions: if versions.iter().next().is_some() { versions } else { Versions::ALL },
            fail_mode: if row.str("fail_mode") == "secure" {
                FailMode::Secure
            } else {
                FailMode::Standalone
            },
            controllers: usable.into_iter().flatten().collect(),
            awaits_flows: false,
        };
        Ok(Self {
            row: row.uuid(),
            is_dummy,
            is_kernel_like,
            mac: reader.mac("hwaddr"),
            datapath_id: read_datapath_id(&mut reader),
            pipeline: BridgeSettings {
                ct_dialect: if is_kernel_like { Dialect::Kernel } else { Dialect::Userspace },
                ..read_pipeline(row, database, &mut reader)
            },
            agent,
            controllers,
            in_band,
            mirrors: read_mirrors(row, database, &mut reader.notes),
            exports: read_exports(row, database, &mut reader.notes),
            notes: reader.finish(),
        })
    }

    /// The address of a bridge that has no better one. Open vSwitch derives the same from the row,
    /// so the datapath ID survives a change of switch as well as a restart.
    pub fn fallback_mac(&self) -> Mac {
        let [a, b, c, d, _, _, e, f, ..] = *self.row.as_bytes();
        [d & !1 | 2, c, b, a, f, e]
    }
}

fn read_datapath_id(reader: &mut Reader) -> Option<u64> {
    let is_short = |text: &str| text.len() < 16 && text.bytes().all(|it| it.is_ascii_hexdigit());
    if reader.text("datapath-id").is_some_and(is_short) {
        reader.needless("datapath-id", "without 0x, an ID of fewer than 16 digits is not used");
        return None;
    }
    let expected = "16 hexadecimal digits, or fewer after 0x";
    let id = reader.parse("datapath-id", expected, parse_datapath_id)?;
    if id == 0 {
        reader.needless("datapath-id", "an ID cannot be zero");
    }
    (id != 0).then_some(id)
}

fn parse_datapath_id(text: &str) -> Option<u64> {
    let digits = text.strip_prefix("0x").or(Some(text).filter(|text| text.len() == 16))?;
    u64::from_str_radix(digits, 16).ok()
}

fn read_pipeline(row: &Row, database: &Database, reader: &mut Reader) -> BridgeSettings {
    let mut settings = BridgeSettings {
        forward_bpdu: reader.flag("forward-bpdu").unwrap_or(false),
        flood_vlans: row.ints("flood_vlans").map(|vlan| vlan as u16).collect(),
        snooping: super::snooping::read_bridge(row, reader),
        ..BridgeSettings::default()
    };
    if let Some(seconds) = reader.number("mac-aging-time", 1..=u32::MAX) {
        settings.mac_aging = 1000 * u64::from(seconds.clamp(15, 3600));
    }
    if let Some(size) = reader.number("mac-table-size", 1..=u32::MAX) {
        settings.mac_limit = size.clamp(10, 1_000_000) as usize;
    }
    super::tree::read_tree(row, reader, &mut settings);
    super::links::check_auto_attach(row, database, &mut reader.notes);
    let tables = row.get("flow_tables").iter().filter_map(|entry| {
        let table = database.row("Flow_Table", entry.value.as_ref()?.as_uuid()?)?;
        Some((entry.key.as_int()? as u8, table))
    });
    for (id, table) in tables {
        settings.tables.insert(id, read_table(id, table, &mut reader.notes));
    }
    settings
}

fn read_table(id: u8, row: &Row, notes: &mut Notes) -> TableSettings {
    let mut own = Notes::default();
    own.needless_column(row, "prefixes", "lookups track the prefixes of every field");
    notes.adopt(&format!("flow_tables:{id}"), own);
    let group = |text| {
        let parsed = parse_subfield(text).and_then(|part| match part.field.tlv_index() {
            Some(_) => Err(flow::parse_error!("{text}: rules cannot be grouped by tun_metadata")),
            None => Ok(part),
        });
        parsed.map_err(|error| notes.invalid(format_args!("flow_tables:{id}:groups"), error)).ok()
    };
    TableSettings {
        name: row.opt_str("name").map(String::from),
        limit: row.opt_int("flow_limit").map(|limit| limit as usize),
        evicts: row.str("overflow_policy") == "evict",
        groups: row.strs("groups").filter_map(group).collect(),
    }
}

fn read_rate_limit(row: &Row, notes: &mut Notes) -> Option<RateLimit> {
    let number = |column| Some(row.opt_int(column)?.clamp(1, i32::MAX.into()) as u32);
    let (rate, burst) = (number("controller_rate_limit"), number("controller_burst_limit"));
    if rate.is_none() && burst.is_some() {
        notes.no_effect("controller_burst_limit", "it needs controller_rate_limit");
    }
    rate.map(|rate| RateLimit { rate, burst: burst.unwrap_or(rate.div_ceil(4)) })
}

fn read_controller(
    row: &Row,
    bridge: &str,
    queue_size: Option<usize>,
    in_band: &mut InBandConfig,
    run_dir: &Path,
) -> (ControllerConfig, Option<ControllerSettings>) {
    let (mut reader, target) = (Reader::new(row), row.str("target"));
    let rate_limit = read_rate_limit(row, &mut reader.notes);
    in_band.add_controller(row, &mut reader.notes);
    let dscp = reader.number("dscp", 0..=Target::MAX_DSCP).unwrap_or(Target::DEFAULT_DSCP);
    let mut millis = |column| {
        let millis = u64::try_from(row.opt_int(column)?);
        millis
            .map_err(|_| reader.notes.invalid(column, "it is negative"))
            .ok()
            .map(Duration::from_millis)
    };
    let settings = ControllerSettings {
        target: target.to_owned(),
        dscp,
        max_backoff: millis("max_backoff"),
        probe_interval: millis("inactivity_probe"),
        async_messages: row.opt_bool("enable_async_messages").unwrap_or(true),
        is_service: row.opt_str("type").map(|kind| kind == "service"),
        rate_limit,
        queue_size: row.opt_int("controller_queue_size").map(|size| size as usize).or(queue_size),
    };
    let checked = check_socket_path(target, bridge, run_dir);
    if let Err(why) = &checked {
        reader.notes.refuse("target", why);
    }
    let config =
        ControllerConfig { row: row.uuid(), target: target.to_owned(), notes: reader.finish() };
    (config, checked.ok().map(|()| settings))
}

/// Whoever can write to the database must not thereby reach other sockets, or replace files.
fn check_socket_path(target: &str, bridge: &str, run_dir: &Path) -> Result<(), String> {
    let Some((kind @ ("unix" | "punix"), path)) = target.split_once(':') else { return Ok(()) };
    let path = run_dir.join(path);
    let inside = path.strip_prefix(run_dir).ok();
    let inside =
        inside.filter(|rest| rest.components().all(|part| matches!(part, Component::Normal(_))));
    let (folder, own) = (run_dir.display(), format!("{bridge}."));
    let is_own = |rest: &str| rest.starts_with(&own) && !rest.contains('/');
    match (kind, inside.and_then(Path::to_str)) {
        ("unix", Some(_)) => Ok(()),
        ("unix", None) => {
            Err(format!("Not connecting to Unix domain socket controller outside {folder}"))
        }
        (_, Some(rest)) if is_own(rest) => Ok(()),
        _ => Err(format!(
            "Not adding Unix domain socket controller unless its path is {folder}/{own}*"
        )),
    }
}
