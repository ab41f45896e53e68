//! `ovs/route/rule/*`: the rules that choose among tables of routes.

use std::sync::Arc;

use flow::text::parse_integer;
use netdev::host;
use runtime::unixctl::Reply;
use serde_json::{Value, json};
use switch::{SharedSwitch, Switch, off_thread};
use tunnel::{Prefix, RouteRule, Routes, table};

use super::routes::parse_table;
use crate::appctl::registry::{Answer, Registry};

const USAGE: &str = "[-6] [not] from=all|ip/plen [prio=num] table=local|main|default|id";

pub(super) fn register(registry: &Registry) {
    registry.add("ovs/route/rule/add", USAGE, 2..=5, add);
    registry.add("ovs/route/rule/del", USAGE, 2..=5, delete);
    registry.add_async("ovs/route/rule/show", "[-6]", 0..=1, show);
}

/// A rule, and its priority if that was given.
fn parse(args: &[String]) -> Result<(RouteRule, Option<u32>), String> {
    let has = |flag: &str| args.iter().any(|word| word == flag);
    let (mut from, mut priority, mut table) = (None, None, None);
    for word in args.iter().filter(|word| *word != "-6" && *word != "not") {
        match word.split_once('=') {
            Some(("from", "all")) => from = Some(Prefix::all(has("-6"))),
            Some(("from", text)) => {
                let prefix =
                    text.parse::<Prefix>().ok().filter(|it| it.address.is_ipv6() || !has("-6"));
                from = Some(prefix.ok_or("Invalid from=ip/plen")?.network());
            }
            Some(("prio", text)) => priority = Some(parse_integer(text).ok_or("Invalid priority")?),
            Some(("table", text)) => table = Some(parse_table(text)?),
            _ => return Err(format!("{word}: invalid argument")),
        }
    }
    let (from, table) = from.zip(table).ok_or("Not enough arguments")?;
    Ok((RouteRule { priority: 0, from, is_inverted: has("not"), table }, priority))
}

fn add(switch: &mut Switch, args: &[String]) -> Answer {
    let (rule, priority) = parse(args)?;
    let insert = |routes: &mut Routes| {
        routes
            .insert_rule(RouteRule { priority: priority.unwrap_or(routes.next_priority()), ..rule })
    };
    switch.try_edit_underlay(|it| it.edit_routes(insert).ok_or("the table of rules is full"))?;
    Ok("OK".to_owned())
}

fn delete(switch: &mut Switch, args: &[String]) -> Answer {
    let (rule, priority) = parse(args)?;
    let is_meant =
        |it: &RouteRule| *it == RouteRule { priority: priority.unwrap_or(it.priority), ..rule };
    let remove = |routes: &mut Routes| routes.remove_rule(is_meant);
    switch.try_edit_underlay(|it| {
        it.edit_routes(remove).ok_or("Failed to delete router rule: not found")
    })?;
    Ok("OK".to_owned())
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Result<Reply, String> {
    if args.iter().any(|word| word != "-6") {
        return Err("the only option is -6".into());
    }
    let (ipv6, underlay) = (!args.is_empty(), Arc::clone(switch.borrow().underlay().view()));
    let cached = match underlay.settings.follows_host {
        true => off_thread(host::source_rules).await,
        false => Ok(RouteRule::standard(ipv6).collect()),
    };
    let cached = cached.map_err(|error| format!("cannot read the host's rules ({error})"))?;
    let own = underlay.routes.rules().iter().map(|rule| (*rule, true));
    let mut all = Vec::from_iter(cached.into_iter().map(|rule| (rule, false)).chain(own));
    all.retain(|(rule, _)| rule.is_ipv6() == ipv6);
    all.sort_by_key(|(rule, _)| rule.priority);
    Ok(Reply {
        text: all.iter().map(line).collect(),
        json: Some(all.iter().map(to_json).collect()),
    })
}

fn source(from: Prefix) -> String {
    if from.len == 0 { "all".to_owned() } else { from.address.to_string() }
}

fn line(
    &(RouteRule { priority, from, is_inverted, table }, is_user): &(RouteRule, bool),
) -> String {
    let origin = if is_user { "User" } else { "Cached" };
    let not = if is_inverted { "not " } else { "" };
    let is_whole = from.len == 0 || from == Prefix::host(from.address);
    let from = if is_whole { source(from) } else { from.to_string() };
    let name = table::NAMES.iter().find(|(_, id)| *id == table);
    let table = name.map_or(table.to_string(), |(name, _)| (*name).to_owned());
    format!("{origin}: {priority}: {not}from {from} lookup {table}\n")
}

fn to_json((rule, is_user): &(RouteRule, bool)) -> Value {
    json!({
        "from": source(rule.from),
        "invert": rule.is_inverted,
        "ipv4": !rule.is_ipv6(),
        "lookup": rule.table,
        "priority": rule.priority,
        "src-prefix": rule.from.len,
        "user": is_user,
    })
}
