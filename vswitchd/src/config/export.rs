//! The sFlow, NetFlow, IPFIX and Flow_Sample_Collector_Set tables. What is wrong with a row goes to
//! its bridge's notes.

use std::net::{IpAddr, SocketAddr};

use ovsdb::{Database, Row};
use protocols::export::{ipfix, sflow};
use switch::{
    AgentAddress, BridgeSampling, ExportSettings, IpfixSettings, NetFlowSettings, SFlowSettings,
};

use super::reader::{Notes, Reader};

const SFLOW_PORT: u16 = 6343;
const IPFIX_PORT: u16 = 4739;
const DEFAULT_SAMPLING: u32 = 400;
/// The most collectors of one exporter.
const MAX_TARGETS: usize = 64;
const NO_LOCAL_SAMPLING: &str = "only the kernel can send samples to psample; use IPFIX";
/// What only a bridge's own IPFIX exporter uses.
const SAMPLING_COLUMNS: [&str; 3] = ["sampling", "obs_domain_id", "obs_point_id"];
const SAMPLING_KEYS: [&str; 2] = ["enable-input-sampling", "enable-output-sampling"];

pub fn read_exports(bridge: &Row, database: &Database, notes: &mut Notes) -> ExportSettings {
    let child = |column| database.children(bridge, column).next();
    let local_ip =
        database.children(bridge, "controller").find_map(|row| row.str("local_ip").parse().ok());
    let mut settings = ExportSettings {
        sflow: child("sflow")
            .and_then(|row| under("sflow", notes, |notes| read_sflow(row, local_ip, notes))),
        netflow: child("netflow")
            .and_then(|row| under("netflow", notes, |notes| read_netflow(row, notes))),
        ipfix: child("ipfix")
            .and_then(|row| under("ipfix", notes, |notes| read_ipfix(row, read_sampling, notes))),
        ..ExportSettings::default()
    };
    for set in database.parents(bridge, "Flow_Sample_Collector_Set") {
        let (id, row) = (set.int("id") as u32, database.children(set, "ipfix").next());
        let read = |notes: &mut Notes| {
            notes.lacking_column(set, "local_group_id", NO_LOCAL_SAMPLING);
            read_ipfix(row?, refuse_sampling, notes)
        };
        let exporter = under(&format!("collector_set:{id}"), notes, read);
        settings.collector_sets.extend(exporter.map(|(exporter, ())| (id, exporter)));
    }
    settings
}

fn under<T>(setting: &str, notes: &mut Notes, read: impl FnOnce(&mut Notes) -> T) -> T {
    let mut own = Notes::default();
    let result = read(&mut own);
    notes.adopt(setting, own);
    result
}

/// None if there is no valid one.
fn read_targets(
    row: &Row,
    default_port: Option<u16>,
    notes: &mut Notes,
) -> Option<Vec<SocketAddr>> {
    let mut targets = Vec::new();
    for text in row.strs("targets") {
        let host = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let with_default = || Some(SocketAddr::new(host.parse().ok()?, default_port?));
        match text.parse().ok().or_else(with_default).filter(|it: &SocketAddr| it.port() != 0) {
            Some(_) if targets.len() == MAX_TARGETS => {
                notes.invalid("targets", format_args!("only the first {MAX_TARGETS} are used"));
            }
            Some(target) => targets.push(target),
            None => notes.invalid("targets", format_args!("'{text}' is not IP:PORT")),
        }
    }
    if row.get("targets").is_empty() {
        notes.no_effect("targets", "there are no collectors");
    }
    Some(targets).filter(|targets| !targets.is_empty())
}

/// For a column whose range the schema does not limit.
fn number(row: &Row, column: &str, most: u32, default: u32, notes: &mut Notes) -> u32 {
    let value = row.opt_int(column).unwrap_or(default.into());
    u32::try_from(value).ok().filter(|value| *value <= most).unwrap_or_else(|| {
        notes.invalid(
            column,
            format_args!("{value} is not from 0 to {most}; {default} is in force"),
        );
        default
    })
}

fn read_sflow(row: &Row, local_ip: Option<IpAddr>, notes: &mut Notes) -> Option<SFlowSettings> {
    let polling = number(row, "polling", u32::MAX, 30, notes);
    Some(SFlowSettings {
        agent: match row.str("agent") {
            "" => AgentAddress::Routed(local_ip),
            text => text.parse().map_or(AgentAddress::OfDevice(text.into()), AgentAddress::Fixed),
        },
        sampling: number(row, "sampling", u32::MAX, DEFAULT_SAMPLING, notes),
        header: number(row, "header", sflow::MAX_HEADER as u32, 128, notes) as usize,
        polling: (polling > 0).then_some(1000 * u64::from(polling)),
        targets: read_targets(row, Some(SFLOW_PORT), notes)?,
    })
}

fn read_netflow(row: &Row, notes: &mut Notes) -> Option<NetFlowSettings> {
    let [engine_type, engine_id] =
        ["engine_type", "engine_id"].map(|column| row.opt_int(column).map(|number| number as u8));
    Some(NetFlowSettings {
        engine_type,
        engine_id,
        active_timeout: match row.int("active_timeout") {
            ..0 => None,
            0 => Some(600_000),
            seconds => Some(1000 * seconds.min(u32::MAX.into()) as u64),
        },
        marks_interfaces: row.bool("add_id_to_interface"),
        targets: read_targets(row, None, notes)?,
    })
}

fn read_ipfix<T>(
    row: &Row,
    read_rest: fn(&Row, &mut Reader) -> T,
    notes: &mut Notes,
) -> Option<(IpfixSettings, T)> {
    let mut reader = Reader::new(row);
    let expected = format_args!("a text of at most {} bytes", ipfix::MAX_LABEL);
    let interval = |column, default| row.opt_int(column).map_or(default, |it| 1000 * it as u64);
    let records = ipfix::Settings {
        active_timeout: 1000 * row.int("cache_active_timeout") as u64,
        max_flows: row.int("cache_max_flows") as usize,
        template_interval: interval("template_interval", ipfix::TEMPLATE_INTERVAL),
        statistics_interval: interval("stats_interval", ipfix::STATISTICS_INTERVAL),
        label: reader.parse("virtual_obs_id", expected, |text| {
            (text.len() <= ipfix::MAX_LABEL).then(|| text.to_owned())
        }),
    };
    if records.max_flows > ipfix::MAX_FLOWS {
        let why = format_args!("it is too large; {} is in force", ipfix::MAX_FLOWS);
        notes.invalid("cache_max_flows", why);
    }
    let describes_tunnels = reader.flag("enable-tunnel-sampling").unwrap_or(true);
    let rest = read_rest(row, &mut reader);
    notes.merge(reader.finish());
    let targets = read_targets(row, Some(IPFIX_PORT), notes)?;
    Some((IpfixSettings { targets, records, describes_tunnels }, rest))
}

fn read_sampling(row: &Row, reader: &mut Reader) -> BridgeSampling {
    let [rate, domain, point] =
        SAMPLING_COLUMNS.map(|column| row.opt_int(column).map(|number| number as u32));
    let [at_input, at_output] = SAMPLING_KEYS.map(|key| reader.flag(key).unwrap_or(true));
    BridgeSampling {
        rate: rate.unwrap_or(DEFAULT_SAMPLING),
        domain: domain.unwrap_or(0),
        point: point.unwrap_or(0),
        at_input,
        at_output,
    }
}

fn refuse_sampling(row: &Row, reader: &mut Reader) {
    const WHY: &str = "for a collector set, the sample action decides";
    for column in SAMPLING_COLUMNS.into_iter().filter(|column| row.opt_int(column).is_some()) {
        reader.notes.no_effect(column, WHY);
    }
    SAMPLING_KEYS.into_iter().for_each(|key| reader.needless(key, WHY));
}
