//! Comparing two sets of rules.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use flow::Version;
use flow::text::{ActionsText, MatchText, Names};
use openflow::text::{Parsed, Printer, parse_flow_mod};
use openflow::*;

use crate::context::Context;
use crate::session::{Session, decode};
use crate::{Failure, Result, changes, dumps, input};

/// The exit status of `diff-flows` when the rules differ.
const DIFFERENT: u8 = 2;

/// Additions, by table, priority, match, and whether that names Ethernet, which its text leaves out.
type Rules = BTreeMap<(u8, Reverse<u16>, String, bool), FlowMod>;

fn index(rules: impl IntoIterator<Item = FlowMod>) -> Rules {
    let entry = |mut rule: FlowMod| {
        if rule.selector.table == ALL_TABLES {
            rule.selector.table = 0;
        }
        let mut matching = rule.selector.matching.unpack();
        if matching.normalize() {
            rule.selector.matching = matching.pack();
        }
        let text = MatchText(&matching, Names::NONE).to_string();
        ((rule.selector.table, Reverse(rule.priority), text, matching.names_ethernet()), rule)
    };
    rules.into_iter().map(entry).collect()
}

fn read_file(context: &Context, switch: Option<&str>, path: &str) -> Result<Vec<Parsed<FlowMod>>> {
    input::parse_lines(context, switch, path, |text, names| {
        parse_flow_mod(text, Some(FlowCommand::Add), names)
    })
}

fn read_switch(session: &mut Session) -> Result<Rules> {
    let addition = |rule: FlowStats| FlowMod {
        selector: Selector { table: rule.table, matching: rule.matching, ..Selector::default() },
        priority: rule.priority,
        new_cookie: Some(rule.cookie),
        idle_timeout: rule.idle_timeout,
        hard_timeout: rule.hard_timeout,
        importance: rule.importance,
        actions: rule.actions,
        ..FlowMod::default()
    };
    Ok(index(dumps::fetch_rules(session, Selector::default())?.into_iter().map(addition)))
}

/// All that counts when two rules are compared.
fn describe(printer: &Printer, rule: &FlowMod) -> String {
    let (table, cookie) = (rule.selector.table, rule.new_cookie.unwrap_or(0));
    let number = |name, value: u16| (value != 0).then(|| format!("{name}={value}"));
    let parts = [
        (table != 0).then(|| format!("table={}", printer.names.table(table))),
        Some(printer.rule_match(&rule.selector.matching, rule.priority)),
        (cookie != 0).then(|| format!("cookie={cookie:#x}")),
        number("idle_timeout", rule.idle_timeout),
        number("hard_timeout", rule.hard_timeout),
        number("importance", rule.importance),
        Some(format!("actions={}", ActionsText(&rule.actions, printer.names))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

pub fn replace(context: &Context, arguments: &[String]) -> Result {
    let (switch, options) = (&arguments[0], context.options);
    let parsed = read_file(context, Some(switch), &arguments[1])?;
    let mut usable = changes::common_formats(&parsed) & Formats::TABLES;
    if options.bundle {
        usable &= Formats::since(Version::V13);
    }
    let mut session = dumps::open_for_dump(context, switch, usable)?;
    // The switch reports a rule in the spelling of the connection's version.
    let respell = |rule: FlowMod| match Message::FlowMod(rule.clone())
        .to_bytes(session.protocol, 0)
        .and_then(|it| decode(&it))
    {
        Ok(Message::FlowMod(respelt)) => respelt,
        _ => rule,
    };
    let wanted = index(parsed.into_iter().map(|parsed| respell(parsed.request)));
    let present = read_switch(&mut session)?;
    let printer = context.offline_printer(0);
    let deletions =
        present.iter().filter(|(key, _)| !wanted.contains_key(key)).map(|(_, rule)| FlowMod {
            selector: rule.selector.clone(),
            priority: rule.priority,
            ..FlowMod::new(FlowCommand::DeleteStrict)
        });
    let additions = wanted.iter().filter(|(key, rule)| {
        options.readd
            || present
                .get(key)
                .is_none_or(|old| describe(&printer, old) != describe(&printer, rule))
    });
    let mut requests: Vec<_> = deletions.chain(additions.map(|(_, rule)| rule.clone())).collect();
    requests.sort_by_key(|request| request.selector.table);
    changes::send(context, &mut session, requests.into_iter().map(Change::Flow).collect())
}

fn is_file(source: &str) -> bool {
    source.starts_with(['/', '.']) || !source.contains(':') && Path::new(source).is_file()
}

pub fn diff(context: &Context, arguments: &[String]) -> Result {
    let switch = arguments.iter().map(String::as_str).find(|source| !is_file(source));
    let read = |source: &str| match is_file(source) {
        true => {
            Ok(index(read_file(context, switch, source)?.into_iter().map(|parsed| parsed.request)))
        }
        false => read_switch(&mut dumps::open_for_dump(context, source, Formats::all())?),
    };
    let (old, new) = (read(&arguments[0])?, read(&arguments[1])?);
    let printer =
        switch.map_or(Ok(context.offline_printer(0)), |switch| context.printer(switch, 0))?;
    let mut report = String::new();
    for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let [before, after] =
            [&old, &new].map(|rules| rules.get(key).map(|rule| describe(&printer, rule)));
        if before != after {
            report.extend(before.map(|rule| format!("-{rule}\n")));
            report.extend(after.map(|rule| format!("+{rule}\n")));
        }
    }
    runtime::print(&report);
    if report.is_empty() { Ok(()) } else { Err(Failure::Status(DIFFERENT)) }
}
