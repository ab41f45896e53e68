//! `fdb/*`: the MAC learning table.

use std::sync::atomic::Ordering::Relaxed;

use flow::Field;
use flow::text::{Mac, Names, parse_value};
use pipeline::mac::{MacStats, Station, Writer};
use runtime::coverage::Counter;
use runtime::unixctl::{MANY, Reply};
use serde_json::{Map, Value, json};
use switch::{Bridge, SharedSwitch, Switch};

use crate::appctl::registry::{Answer, Registry, bridge, bridges_by_name};

pub(super) fn register(registry: &Registry) {
    static STATIC_NOT_MOVED: Counter =
        Counter::showing("mac_learning_static_none_move", &pipeline::mac::STATIC_NOT_MOVED);
    STATIC_NOT_MOVED.register();
    registry.add_async("fdb/show", "[bridge...]", 0..=MANY, show);
    registry.add("fdb/add", "bridge port vlan mac", 4..=4, add);
    registry.add("fdb/del", "bridge vlan mac", 3..=3, delete);
    registry.add("fdb/stats-show", "bridge", 1..=1, show_stats);
    registry.add("fdb/flush", "[bridge]", 0..=1, |switch, args| {
        edit(switch, args.first(), Writer::flush).map(|_| "table successfully flushed".to_owned())
    });
    registry.add("fdb/stats-clear", "[bridge]", 0..=1, |switch, args| {
        let cleared = edit(switch, args.first(), |macs| macs.stats = MacStats::default());
        cleared.map(|_| "statistics successfully cleared".to_owned())
    });
}

/// Edits the table of one bridge, or of all.
fn edit<R>(
    switch: &mut Switch,
    name: Option<&String>,
    edit: impl Fn(&mut Writer) -> R,
) -> Result<Vec<R>, String> {
    let ids: Vec<_> = match name {
        Some(name) => vec![bridge(switch, name)?.id()],
        None => switch.bridges().map(Bridge::id).collect(),
    };
    Ok(ids
        .into_iter()
        .filter_map(|id| Some(switch.bridge_mut(id)?.view_mut().edit_macs(&edit)))
        .collect())
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Result<Reply, String> {
    switch::sync(&switch).await;
    let switch = switch.borrow();
    let named = |name: &String| bridge(&switch, name).map_err(|error| format!("{error} {name}"));
    let bridges = match &args[..] {
        [] => bridges_by_name(&switch),
        names => names.iter().map(named).collect::<Result<_, _>>()?,
    };
    let width = bridges.iter().map(|it| it.name().len()).fold("Bridge".len(), usize::max);
    let (is_alone, mut json) = (args.len() == 1, Map::new());
    let mut text =
        if is_alone { " port".to_owned() } else { format!(" {:width$}  Port", "Bridge") };
    text += "  VLAN  MAC                Age\n";
    for bridge in bridges {
        let (lines, objects) = list(bridge, switch.clock().now());
        if lines.is_empty() && !is_alone {
            text += &format!(" {}\n", bridge.name());
        }
        // Only a bridge's first line has its name.
        for (line, name) in
            lines.iter().zip([bridge.name()].into_iter().chain(std::iter::repeat("")))
        {
            text.extend((!is_alone).then(|| format!(" {name:width$} ")));
            text += line;
        }
        json.insert(bridge.name().to_owned(), objects.into());
    }
    Ok(Reply { text, json: Some(json.into()) })
}

/// A line and an object for each entry.
fn list(bridge: &Bridge, now: megaflow::Millis) -> (Vec<String>, Vec<Value>) {
    let mut entries = bridge.view().macs.entries();
    entries.sort_by_cached_key(|(station, entry)| {
        (entry.is_static, entry.heard.load(Relaxed), entry.serial, *station)
    });
    let described = entries.iter().map(|(station, entry)| {
        let (port, vlan, mac) = (entry.port, station.vlan(), Mac(station.mac()).to_string());
        let seconds = now.saturating_sub(entry.heard.load(Relaxed)) / 1000;
        let (age, object) = match entry.is_static {
            true => (
                "static".to_owned(),
                json!({"mac": mac, "port": port.0, "static": true, "vlan": vlan}),
            ),
            false => (
                format!("{seconds:3}"),
                json!({"age": seconds, "mac": mac, "port": port.0, "vlan": vlan}),
            ),
        };
        (format!("{:>5}  {vlan:4}  {mac}  {age}\n", port.to_string()), object)
    });
    described.unzip()
}

fn station(vlan: &str, mac: &str) -> Result<Station, String> {
    let vlan =
        vlan.parse().ok().filter(|vlan| *vlan < 4096).ok_or_else(|| format!("{vlan}: bad VLAN"))?;
    let (mac, _) = parse_value(Field::EthSrc, mac, Names::NONE).map_err(|_| "bad MAC address")?;
    Ok(Station::new(mac as u64, vlan))
}

fn add(switch: &mut Switch, args: &[String]) -> Answer {
    let (station, now) = (station(&args[2], &args[3])?, switch.clock().now());
    let owner = bridge(switch, &args[0])?;
    let port = owner.ports().find(|port| port.device.name() == args[1]).ok_or("no such port")?;
    let port = owner.view().lead(port.desc.number);
    let displaced = owner.view().macs.get(station).filter(|old| old.port != port || !old.is_static);
    if edit(switch, args.first(), |macs| macs.learn(station, port, true, now).is_some())? != [true]
    {
        return Err("could not add static mac entry".to_owned());
    }
    Ok(displaced.map_or(String::new(), |old| {
        format!(
            "Overriding already existing {} entry on {}\n",
            if old.is_static { "static" } else { "dynamic" },
            old.port
        )
    }))
}

fn delete(switch: &mut Switch, args: &[String]) -> Answer {
    let station = station(&args[1], &args[2])?;
    if !bridge(switch, &args[0])?.view().macs.get(station).is_some_and(|entry| entry.is_static) {
        return Err("could not find static mac entry".to_owned());
    }
    edit(switch, args.first(), |macs| macs.remove(station)).map(|_| String::new())
}

fn show_stats(switch: &mut Switch, args: &[String]) -> Answer {
    let (name, macs) = (&args[0], &bridge(switch, &args[0])?.view().macs);
    let entries = macs.entries();
    let (len, fixed) = (entries.len(), entries.iter().filter(|(_, entry)| entry.is_static).count());
    let (limit, MacStats { learned, expired, evicted, moved }) =
        macs.edit(&mut Vec::new(), |macs| (macs.limit, macs.stats));
    Ok(format!(
        "Statistics for bridge \"{name}\":
  Current/maximum MAC entries in the table: {len}/{limit}
  Current static MAC entries in the table : {fixed}
  Total number of learned MAC entries     : {learned}
  Total number of expired MAC entries     : {expired}
  Total number of evicted MAC entries     : {evicted}
  Total number of port moved MAC entries  : {moved}
"
    ))
}
