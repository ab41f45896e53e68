//! Commands that change the settings of the switch, a port or a table.

use flow::Version;
use flow::text::{Names, parse_number};
use openflow::text::{parse_ct_flush, parse_tlv_mappings};
use openflow::*;

use crate::context::Context;
use crate::options::Format;
use crate::session::Session;
use crate::{Result, json};

/// Each word of `mod-port`, its bit, and whether the word sets the bit. `no-` reverses that.
const PORT_SETTINGS: [(&str, PortConfig, bool); 8] = [
    ("up", PortConfig::PORT_DOWN, false),
    ("down", PortConfig::PORT_DOWN, true),
    ("stp", PortConfig::NO_STP, false),
    ("receive", PortConfig::NO_RECV, false),
    ("receive-stp", PortConfig::NO_RECV_STP, false),
    ("flood", PortConfig::NO_FLOOD, false),
    ("forward", PortConfig::NO_FWD, false),
    ("packet-in", PortConfig::NO_PACKET_IN, false),
];

pub fn mod_port(context: &Context, arguments: &[String]) -> Result {
    let (switch, name, word) = (&arguments[0], &arguments[1], arguments[2].to_lowercase());
    let negated = word.strip_prefix("no-").or(word.strip_prefix("no"));
    let &(_, mask, sets) = (PORT_SETTINGS.iter().find(|row| row.0 == negated.unwrap_or(&word)))
        .ok_or(format!("unknown mod-port command '{}'", arguments[2]))?;
    let mut session = Session::open(context, switch)?;
    if PortConfig::ONLY_10.contains(mask) && session.protocol.version != Version::V10 {
        return Err(format!("only OpenFlow 1.0 has '{word}' (use -O OpenFlow10)").into());
    }
    let number = Names::NONE.parse_port(name);
    let is_wanted =
        |port: &PortDesc| number.map_or(port.name == *name, |number| port.number == number);
    let port = (session.ports()?.into_iter().find(is_wanted))
        .ok_or(format!("{switch}: couldn't find port `{name}'"))?;
    let config = if sets != negated.is_some() { mask } else { PortConfig::empty() };
    session.command(Message::PortMod(PortMod {
        port: port.number,
        mac: port.mac,
        config,
        mask,
        ..PortMod::default()
    }))
}

enum TableSetting<'a> {
    Miss(TableMiss),
    Name(&'a str),
    Eviction(bool),
    Vacancy(Option<Vacancy>),
}

impl<'a> TableSetting<'a> {
    fn parse(word: &'a str) -> Result<Self> {
        Ok(match (word, word.split_once(':')) {
            _ if let Some(miss) = TableMiss::from_name(word) => Self::Miss(miss),
            ("evict" | "noevict", _) => Self::Eviction(word == "evict"),
            ("novacancy", _) => Self::Vacancy(None),
            (_, Some(("vacancy", range))) => Self::Vacancy(Some(parse_vacancy(range)?)),
            (_, Some(("name", name))) if name.len() <= MAX_TABLE_NAME => Self::Name(name),
            (_, Some(("name", _))) => {
                return Err(format!("a table's name has at most {MAX_TABLE_NAME} bytes").into());
            }
            _ => return Err(format!("invalid table_mod setting {word}").into()),
        })
    }

    fn formats(&self) -> Formats {
        match self {
            Self::Miss(_) => Formats::OF11 | Formats::OF12,
            Self::Name(_) => Formats::since(Version::V13),
            Self::Eviction(_) | Self::Vacancy(_) => Formats::since(Version::V14),
        }
    }
}

fn parse_vacancy(range: &str) -> Result<Vacancy> {
    let (down, up) = range.split_once(',').ok_or("Vacancy up value missing")?;
    let percent = |text: &str, side| {
        text.parse()
            .ok()
            .filter(|percent| *percent <= 100)
            .ok_or(format!("Invalid vacancy {side} value \"{text}\""))
    };
    let (down, up) = (percent(down, "down")?, percent(up, "up")?);
    if down > up {
        return Err("Invalid vacancy range, vacancy up should be greater than vacancy down (OFPBPC_BAD_VALUE)".into());
    }
    Ok(Vacancy { down, up, now: 0 })
}

pub fn mod_table(context: &Context, arguments: &[String]) -> Result {
    let (switch, name, word) = (&arguments[0], &arguments[1], arguments[2].as_str());
    let setting = TableSetting::parse(word)?;
    let usable = setting.formats();
    if !usable.intersects(context.formats) {
        let versions = usable.iter().filter_map(Formats::protocol).map(|it| it.version.to_string());
        let versions = versions.collect::<Vec<_>>().join(", ");
        return Err(
            format!("table_mod '{word}' requires one of the OpenFlow versions {versions}").into()
        );
    }
    let mut names = Names::default();
    if !context.options.no_names {
        names.tables = Session::open(context, switch)?.table_names()?;
    }
    let table =
        if name.eq_ignore_ascii_case("all") { Some(ALL_TABLES) } else { names.parse_table(name) };
    let table = table.ok_or(format!("unknown table \"{name}\""))?;
    let session = &mut Session::open_for(context, switch, usable)?;
    match setting {
        TableSetting::Miss(miss) => session.command(Message::TableMod(TableMod {
            table,
            miss: Some(miss),
            ..TableMod::default()
        })),
        TableSetting::Name(name) => rename_table(session, table, name),
        TableSetting::Eviction(on) => edit_tables(session, table, TableConfig::EVICTION, on, None),
        TableSetting::Vacancy(range) => {
            edit_tables(session, table, TableConfig::VACANCY_EVENTS, range.is_some(), range)
        }
    }
}

/// A table-mod holds all of a table's settings, so the others are fetched and sent back.
fn edit_tables(
    session: &mut Session,
    table: u8,
    setting: TableConfig,
    on: bool,
    range: Option<Vacancy>,
) -> Result {
    let parts = session.query(Message::TableDescRequest)?.into_iter();
    let all = parts.flat_map(|part| {
        if let Message::TableDescReply(tables) = part { tables } else { Vec::new() }
    });
    let mut tables: Vec<_> = all.filter(|it| table == ALL_TABLES || it.table == table).collect();
    if tables.is_empty() {
        tables.push(TableMod { table, ..TableMod::default() });
    }
    tables.into_iter().try_for_each(|mut request| {
        request.config.get_or_insert_default().set(setting, on);
        request.vacancy = range.unwrap_or(Vacancy { now: 0, ..request.vacancy });
        session.command(Message::TableMod(TableMod { eviction_flags: None, ..request }))
    })
}

fn rename_table(session: &mut Session, table: u8, name: &str) -> Result {
    let mut tables = session.table_features()?;
    let renamed = tables
        .iter_mut()
        .find(|it| it.stats.table == table)
        .ok_or(format!("switch does not have table {table}"))?;
    renamed.stats.name = name.into();
    // Before OpenFlow 1.5, a request replaces all tables.
    if session.protocol.version >= Version::V15 {
        tables = vec![TableReport { command: TableCommand::Modify, ..renamed.clone() }];
    }
    session.query(Message::TableFeaturesRequest(tables)).map(drop)
}

pub fn map_tlvs(context: &Context, arguments: &[String], command: TlvCommand) -> Result {
    let request = match arguments.get(1) {
        Some(text) => TlvMod { command, mappings: parse_tlv_mappings(text)? },
        None => TlvMod { command: TlvCommand::Clear, mappings: Vec::new() },
    };
    Session::open(context, &arguments[0])?.command(Message::TlvMod(request))
}

pub fn ct_flush(context: &Context, arguments: &[String]) -> Result {
    let request = Message::CtFlush(Box::new(parse_ct_flush(&arguments[1..])?));
    Session::open(context, &arguments[0])?.command(request)
}

pub fn ct_flush_zone(context: &Context, arguments: &[String]) -> Result {
    let request = Message::CtFlushZone(parse_number(&arguments[1], "zone_id")?);
    Session::open(context, &arguments[0])?.command(request)
}

pub fn fetch_config(session: &mut Session) -> Result<SwitchConfig> {
    match session.query(Message::GetConfigRequest)?[..] {
        [Message::GetConfigReply(config)] => Ok(config),
        _ => Err(session.broken("bad reply to config request")),
    }
}

pub fn get_frags(context: &Context, arguments: &[String]) -> Result {
    let config = fetch_config(&mut Session::open(context, &arguments[0])?)?;
    match context.options.format {
        Format::Text => runtime::print(&format!("{}\n", config.frags.name())),
        Format::Json => json::print([Message::GetConfigReply(config)], Names::NONE),
    }
    Ok(())
}

pub fn set_frags(context: &Context, arguments: &[String]) -> Result {
    let (switch, mode) = (&arguments[0], &arguments[1]);
    let frags =
        FragHandling::from_name(mode).ok_or(format!("{mode}: unknown fragment handling mode"))?;
    let mut session = Session::open(context, switch)?;
    let config = fetch_config(&mut session)?;
    session.try_command(Message::SetConfig(SwitchConfig { frags, ..config }))?;
    if fetch_config(&mut session)?.frags != frags {
        return Err(format!(
            "{switch}: setting fragment handling mode failed (this switch probably doesn't \
             support mode \"{mode}\")"
        )
        .into());
    }
    Ok(())
}
