//! `ofproto/trace`: runs the real translation on a described packet, and prints its account.

use datapath::text::PortNames;
use datapath::{Counts, Translation};
use flow::text::{ActionsText, Hex, KeyText, MatchText, Names, parse_hex_bytes, parse_key};
use flow::{Key, Match, slot};
use packet::DropReason;
use runtime::unixctl::MANY;

use super::dpctl::port_names;
use super::{Answer, Registry, is_datapath_name};
use crate::event::Cookie;
use crate::rule::Rule;
use crate::translate::{Entrance, Step, Trace};
use crate::{Bridge, BridgeId, Switch};

pub(super) fn register(registry: &Registry) {
    registry.add(
        "ofproto/trace",
        "{[dp_name] odp_flow | bridge br_flow} [--names] [--generate|packet]",
        1..=MANY,
        trace,
    );
}

fn names(bridge: &Bridge) -> Names {
    let tables =
        bridge.settings().tables.iter().filter_map(|(&id, table)| Some((id, table.name.clone()?)));
    Names {
        ports: bridge.ports().map(|port| (port.desc.number, port.desc.name.clone())).collect(),
        tables: tables.collect(),
    }
}

/// Takes the input port by name too, and hides what is behind more tags than the datapath parses.
fn parse_datapath_flow(switch: &Switch, flow: &str) -> Result<Key, String> {
    let numbered = port_names(switch).iter().fold(flow.to_owned(), |flow, (number, name)| {
        flow.replace(&format!("in_port({name})"), &format!("in_port({number})"))
    });
    let key = datapath::text::parse_key(flow).or_else(|_| datapath::text::parse_key(&numbered))?;
    if switch.datapath().settings().vlan_limit > 1 || key.get(slot::VLAN[1]) == 0 {
        return Ok(key);
    }
    let mut seen = Key::ZERO;
    for slot in [slot::IN_PORT, slot::RECIRC_ID, slot::ETH_DST, slot::ETH_SRC, slot::VLAN[0]] {
        seen.set(slot, key.get(slot));
    }
    seen.set(slot::ETH_TYPE, key.get(slot::VLAN[1]) >> 16);
    Ok(seen)
}

/// The flow to trace, and its bridge if it is in OpenFlow's terms rather than the datapath's.
fn parse_flow(switch: &Switch, words: &[&str]) -> Result<(Key, Option<BridgeId>), String> {
    match *words {
        [flow] => Ok((parse_datapath_flow(switch, flow)?, None)),
        [name, flow] if is_datapath_name(name) => parse_flow(switch, &[flow]),
        [name, flow] => {
            let bridge =
                switch.bridge_named(name).ok_or_else(|| format!("{name}: unknown bridge"))?;
            let key = parse_key(flow, &names(bridge))
                .map_err(|error| format!("Bad openflow flow syntax: {flow}: {error}"))?;
            Ok((key, Some(bridge.id())))
        }
        _ => Err("Must specify bridge name and flow, or a datapath flow".to_owned()),
    }
}

fn trace(switch: &mut Switch, args: &[String]) -> Answer {
    let (options, mut words): (Vec<&str>, Vec<&str>) =
        args.iter().map(String::as_str).partition(|word| word.starts_with('-'));
    let (mut generate, mut use_names) = (false, false);
    for option in options {
        match option.trim_start_matches('-') {
            "generate" => generate = true,
            name @ ("names" | "no-names") => use_names = name == "names",
            _ => return Err(format!("{option}: unknown option")),
        }
    }
    let given = words[words.len().min(1)..]
        .last()
        .and_then(|word| parse_hex_bytes(word))
        .filter(|bytes| !bytes.is_empty());
    words.truncate(words.len() - usize::from(given.is_some()));
    let (described, bridge) = parse_flow(switch, &words)?;
    let frame = given.or_else(|| generate.then(|| packet::compose(&described, None)));

    let mut key = described;
    key.words[Key::PACKET_WORDS..].fill(0);
    if let Some(frame) = &frame {
        key = Key::ZERO;
        if !packet::extract(
            frame,
            described.get(slot::IN_PORT) as u16,
            switch.datapath().settings().vlan_limit,
            &mut key,
        ) {
            return Err("Packet data too short for Ethernet".to_owned());
        }
        for slot in [slot::PKT_MARK, slot::SKB_PRIORITY] {
            key.set(slot, described.get(slot));
        }
    }
    let entrance = bridge.map_or(Entrance::Datapath, |bridge| Entrance::Tables(bridge, &described));
    let packet = frame.map(|frame| Counts { packets: 1, bytes: frame.len() as u64 });
    let (trace, translation) =
        switch.translator().trace(&key, entrance, packet, switch.clock().now());
    switch.datapath().invalidate(&translation.changes);
    let bridge = trace
        .bridge
        .and_then(|id| switch.bridge(id))
        .ok_or("Invalid datapath flow: no such input port")?;
    let (names, ports) =
        if use_names { (names(bridge), port_names(switch)) } else { Default::default() };
    Ok(report(bridge.name(), &trace, &translation, &names, &ports))
}

fn report(
    bridge: &str,
    trace: &Trace,
    translation: &Translation,
    names: &Names,
    ports: &PortNames,
) -> String {
    let shown = |key: &Key| {
        let mut key = *key;
        key.set(slot::ACTSET_OUTPUT, 0u16);
        KeyText(&key, names).to_string()
    };
    let (first, last) = (shown(&trace.first), shown(&trace.last));
    let last = if first == last { "unchanged" } else { &last };
    let mut mask = translation.mask;
    mask.fill(slot::IN_PORT);
    let megaflow = MatchText(&Match::new(&trace.first, &mask), names).to_string();
    let failure = trace.failure.map_or(String::new(), |reason| {
        let why =
            if reason == DropReason::TooDeep { "Recursion too deep" } else { "Too many resubmits" };
        format!("Translation failed ({why}), packet is dropped.\n")
    });
    let title = format!("bridge(\"{bridge}\")");
    format!(
        "Flow: {first}\n\n{title}\n{}\n{}\nFinal flow: {last}\nMegaflow: recirc_id=0,eth,{megaflow}\nDatapath actions: {}\n{failure}",
        "-".repeat(title.len()),
        steps(&trace.steps, names),
        datapath::text::ActionsText(&translation.actions, ports, Cookie::describe),
    )
}

/// Deeper steps are indented no further.
const MAX_COLUMN: usize = 164;

fn steps(steps: &[(usize, Step)], names: &Names) -> String {
    // By depth, the column in which actions start.
    let (mut columns, mut text) = (vec![4], String::new());
    // The least depth among the last step, among the last two, and so on.
    let mut floor = usize::MAX;
    let floors = steps.iter().rev().map(|step| {
        floor = floor.min(step.0);
        floor
    });
    let floors: Vec<_> = floors.collect();
    for (index, (depth, step)) in steps.iter().enumerate() {
        let outer = columns[depth.saturating_sub(1).min(columns.len() - 1)];
        if let Step::Lookup(..) | Step::Bucket(_) = step {
            // A lookup that ends its rule continues the pipeline rather than branching from it.
            let is_last = floors[steps.len() - 1 - index] == *depth;
            let continues = matches!(step, Step::Lookup(..)) && (is_last || *depth == 1);
            columns.resize(*depth, outer);
            columns.push(if continues { outer } else { MAX_COLUMN.min(outer + 8) });
        }
        let column = columns[(*depth).min(columns.len() - 1)];
        let (indent, line) = match step {
            Step::Lookup(table, rule) => {
                let nothing = rule.as_ref().is_none_or(|rule| rule.actions.is_empty())
                    && steps.get(index + 1).is_none_or(|next| {
                        next.0 < *depth || (next.0 == *depth && matches!(next.1, Step::Lookup(..)))
                    });
                let drop = if nothing { format!("\n{:column$}drop", "") } else { String::new() };
                let table = names.table(*table).to_string();
                (
                    column - if column == outer { 4 } else { 8 },
                    format!("{table:>2}. {}{drop}", describe_rule(rule.as_deref(), names)),
                )
            }
            Step::Fragment(table) => (
                column - 4,
                format!(
                    "{table:>2}. Packets are IP fragments and the fragment handling mode is \"drop\"."
                ),
            ),
            Step::Bucket(id) => (outer, format!("bucket {id}")),
            Step::ActionSet => (0, "--. Executing action set:".to_owned()),
            Step::Action(action) => {
                (column, ActionsText(std::slice::from_ref(action), names).to_string())
            }
            Step::Detail(detail) => (column, format!(" -> {detail}")),
            Step::Warning(warning) => (column, format!(" >> {warning}")),
        };
        text += &format!("{:indent$}{line}\n", "");
    }
    text
}

fn describe_rule(rule: Option<&Rule>, names: &Names) -> String {
    let Some(rule) = rule else { return "No match.".to_owned() };
    let matching = MatchText(&rule.matching.unpack(), names).to_string();
    let cookie =
        if rule.cookie == 0 { String::new() } else { format!(", cookie {}", Hex(rule.cookie)) };
    format!(
        "{matching}{}priority {}{cookie}",
        if matching.is_empty() { "" } else { ", " },
        rule.priority()
    )
}
