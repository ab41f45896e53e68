//! `ofproto/detrace`: the rules and groups that a megaflow comes from.
//!
//! A megaflow does not keep them. But every packet that it matches takes the same way through the
//! tables, so a trace of one finds them again.

use flow::text::{ActionsText, Names};
use flow::{Action, Block};
use megaflow::Millis;
use pipeline::group::Group;
use pipeline::rule::Rule;
use pipeline::translate::{EntryPoint, Event, Trace};
use switch::SharedSwitch;

use super::megaflows::match_of;
use crate::appctl::registry::{Answer, datapath_name};
use crate::appctl::upcall::rule_line;

pub(super) async fn run(switch: SharedSwitch, args: Vec<String>) -> Answer {
    if args[0].strip_prefix("ufid:").and_then(ovsdb::parse_uuid).is_none() {
        return Err("failed to parse ufid".into());
    }
    let core = args.get(1).map(|word| word.strip_prefix("pmd=").and_then(|core| core.parse().ok()));
    let core = core
        .map(|core| core.ok_or("Invalid pmd argument format. Expecting 'pmd=PMD-ID'"))
        .transpose()?;
    switch::sync(&switch).await;
    let found = match_of(&switch, &args[0], core).await;
    let switch = switch.borrow();
    let Some(matching) = found else {
        return Ok(format!("UFID was not found for {}\n", datapath_name(&switch)));
    };
    let (mut key, mut trace, now) =
        (matching.unpack().value, Trace::new(false), switch.clock().now());
    Block::ALL.into_iter().for_each(|block| key.note_block(block));
    switch.translator().trace(&key, EntryPoint::Datapath, now, &mut trace);

    // The bridges that the packet is in, each with the depth of its step.
    let (mut text, mut bridges, mut named) = (String::new(), Vec::new(), None);
    for step in &trace.steps {
        bridges.retain(|(depth, _)| *depth < step.depth);
        if let Event::Bridge(name) = &step.event {
            bridges.push((step.depth, &**name));
        }
        let bridge = bridges.last().and_then(|(_, name)| switch.bridge_named(name));
        let line = match (&step.event, bridge) {
            (Event::Lookup { rule: Some(rule), .. }, _) => describe_rule(rule, now),
            (Event::Clause(rule), _) => describe_rule(rule, now),
            (Event::Lookup { table, .. }, _) => format!("table_id={table}, no match\n"),
            (Event::Action(Action::Group(id)), Some(bridge)) => {
                bridge.view().groups.get(id).map(|group| describe_group(group)).unwrap_or_default()
            }
            _ => continue,
        };
        let name = bridge.map(|bridge| bridge.name());
        if std::mem::replace(&mut named, name) != name {
            text += &format!("{}\n", name.unwrap_or_default());
        }
        text.extend(line.lines().map(|line| format!("  {line}\n")));
    }
    Ok(text)
}

fn describe_rule(rule: &Rule, now: Millis) -> String {
    let cookie = (rule.cookie != 0).then(|| format!("cookie={:#x}, ", rule.cookie));
    let table = (rule.table != 0).then(|| format!("table_id={}, ", rule.table));
    let (seconds, counts) = (now.saturating_sub(rule.created) / 1000, rule.counters.get());
    let rest =
        rule_line(seconds, counts, rule.priority().into(), rule.matching.unpack(), &rule.actions);
    [cookie, table, Some(rest)].into_iter().flatten().collect()
}

fn describe_group(group: &Group) -> String {
    let buckets = group.buckets.iter().map(|bucket| {
        let actions = ActionsText(&bucket.desc.actions, Names::NONE);
        format!(",bucket=bucket_id:{},actions={actions}", bucket.desc.id)
    });
    format!("group_id={},type={}{}\n", group.id, group.kind.name(), buckets.collect::<String>())
}
