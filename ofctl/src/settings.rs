//! Commands that change the settings of the switch, a port or a table.

use flow::text::Names;
use flow::{Version, parse_error};
use openflow::*;

use crate::session::Session;
use crate::{Context, Result};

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

pub fn mod_table(context: &Context, arguments: &[String]) -> Result {
    let (switch, name, word) = (&arguments[0], &arguments[1], arguments[2].as_str());
    let table = context.parse(switch, |names| {
        let table = if name.eq_ignore_ascii_case("all") {
            Some(ALL_TABLES)
        } else {
            names.parse_table(name)
        };
        table.ok_or_else(|| parse_error!("unknown table \"{name}\""))
    })?;
    let mut request = TableMod { table, miss: TableMiss::from_name(word), ..TableMod::default() };
    let usable = match word {
        _ if request.miss.is_some() => Formats::OF11 | Formats::OF12,
        "evict" | "noevict" => {
            request.config =
                Some(if word == "evict" { TableConfig::EVICTION } else { TableConfig::empty() });
            Formats::since(Version::V14)
        }
        _ => return Err(format!("invalid table_mod setting {word}").into()),
    };
    if !usable.intersects(context.formats) {
        let versions = usable.iter().filter_map(Formats::protocol).map(|it| it.version.to_string());
        let versions = versions.collect::<Vec<_>>().join(", ");
        return Err(
            format!("table_mod '{word}' requires one of the OpenFlow versions {versions}").into()
        );
    }
    Session::open_for(context, switch, usable)?.command(Message::TableMod(request))
}

pub fn fetch_config(session: &mut Session) -> Result<SwitchConfig> {
    match session.query(Message::GetConfigRequest)?[..] {
        [Message::GetConfigReply(config)] => Ok(config),
        _ => Err(session.broken("bad reply to config request")),
    }
}

pub fn get_frags(context: &Context, arguments: &[String]) -> Result {
    let config = fetch_config(&mut Session::open(context, &arguments[0])?)?;
    runtime::print(&format!("{}\n", config.frags.name()));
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
