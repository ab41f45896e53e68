//! `inspect/rules` and `inspect/pipeline`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flow::text::{ActionsText, MatchText, Names};
use flow::{Action, Match, PortNo};
use inspect::tables::{
    self, Edge, EdgeKind, Order, Pipeline, PipelineQuery, Rules, RulesQuery, Table,
};
use megaflow::Millis;
use openflow::text::parse_selector;
use pipeline::rule::Rule;
use pipeline::snapshot::BridgeView;
use views::places::{Place, Way, target};

use super::Inspector;
use crate::appctl::trace_request::names;

pub async fn list(inspector: Inspector, query: RulesQuery) -> Result<Rules, String> {
    let page = inspect::page(query.offset, query.limit)?;
    let order = query.sort.unwrap_or(Order::Table);
    let listed = inspector.scan(&query.bridge, |switch, bridge| {
        let (view, names, now) = (Arc::clone(bridge.view()), names(bridge), switch.clock().now());
        let parsed = parse_selector(query.filter.as_deref().unwrap_or_default(), &names);
        let mut selector = parsed.map_err(|error| error.0)?.request;
        selector.table = query.table.unwrap_or(selector.table);
        Ok(move || {
            // The counters move, so each rule's key is read once.
            let mut found = Vec::new();
            view.for_each_selected(&selector, |rule| found.push((key(rule, order), &**rule)));
            let total = found.len();
            let rules = select(&mut found, page).iter().map(|it| describe(it.1, &names, now));
            Rules { total, rules: rules.collect() }
        })
    });
    listed.await
}

/// The rule with the lowest comes first.
fn key(rule: &Rule, order: Order) -> (u64, u8, u64) {
    let weight = match order {
        Order::Table => 0,
        Order::Packets => rule.counters.get().packets,
        Order::Bytes => rule.counters.get().bytes,
        Order::Recent if rule.counters.get().packets == 0 => 0,
        // In whole seconds, so that busy rules keep their places.
        Order::Recent => 1 + rule.counters.last_use() / 1000,
    };
    (!weight, rule.table, !rule.rank)
}

/// What `page` would hold if the entries were sorted by their keys, in linear time.
fn select<K: Ord + Copy, T>(entries: &mut [(K, T)], page: Range<usize>) -> &[(K, T)] {
    let end = page.end.min(entries.len());
    let start = page.start.min(end);
    for (within, at) in [(entries.len(), end), (end, start)] {
        if at < within {
            entries[..within].select_nth_unstable_by_key(at, |entry| entry.0);
        }
    }
    entries[start..end].sort_unstable_by_key(|entry| entry.0);
    &entries[start..end]
}

/// The text that selects just this rule in a strict deletion. A few matches print like others, and have none.
fn selector(rule: &Rule, matching: &Match) -> Option<String> {
    let mut terms = vec![MatchText(matching, Names::NONE).to_string()];
    terms.extend(matching.names_ethernet().then(|| "packet_type=(0,0)".to_owned()));
    terms.retain(|term| !term.is_empty());
    let read = parse_selector(&terms.join(","), Names::NONE).ok()?.request;
    terms.insert(0, format!("table={},priority={}", rule.table, rule.priority()));
    (read.matching == matching.pack()).then(|| terms.join(","))
}

pub fn describe(rule: &Rule, names: &Names, now: Millis) -> tables::Rule {
    let (matching, counts) = (rule.matching.unpack(), rule.counters.get());
    tables::Rule {
        id: rule.serial(),
        table: rule.table,
        priority: rule.priority(),
        cookie: format!("{:#x}", rule.cookie),
        matching: MatchText(&matching, names).to_string(),
        actions: ActionsText(&rule.actions, names).to_string(),
        packets: counts.packets,
        bytes: counts.bytes,
        idle: (counts.packets > 0).then(|| now.saturating_sub(rule.counters.last_use()) / 1000),
        selector: selector(rule, &matching).unwrap_or_default(),
    }
}

pub async fn pipeline(inspector: Inspector, query: PipelineQuery) -> Result<Pipeline, String> {
    let drawn = inspector.scan(&query.bridge, |_, bridge| {
        let (view, names) = (Arc::clone(bridge.view()), names(bridge));
        Ok(move || survey(&view, &names))
    });
    drawn.await
}

fn survey(view: &BridgeView, names: &Names) -> Pipeline {
    let mut tables = BTreeMap::<u8, Table>::new();
    let (mut edges, mut ends) = (BTreeMap::<_, u64>::new(), Vec::new());
    view.for_each_rule(|rule| {
        let (table, packets) = (tables.entry(rule.table).or_default(), rule.counters.get().packets);
        table.rules += 1;
        table.packets += packets;
        table.dropped += if rule.actions.is_empty() { packets } else { 0 };
        // A packet counts once for an edge, however many of the actions take it.
        Action::any(&rule.actions, &mut |action| {
            let end = target(action, Place::Table(rule.table)).map(edge_end);
            ends.extend(end.filter(|end| !ends.contains(end)));
            false
        });
        ends.drain(..).for_each(|end| *edges.entry((rule.table, end)).or_default() += packets);
    });
    for to in edges.keys().filter_map(|(_, (_, to))| *to) {
        tables.entry(to).or_default();
    }
    let tables = tables.into_iter().map(|(id, table)| Table {
        id,
        name: names.tables.get(&id).cloned(),
        missed: view.table_counters.0.get(usize::from(id)).map_or(0, |[it, _]| it.load(Relaxed)),
        ..table
    });
    let edges =
        edges.into_iter().map(|((from, (kind, to)), packets)| Edge { from, kind, to, packets });
    Pipeline { tables: tables.collect(), edges: edges.collect() }
}

fn edge_end(target: (Place, Way)) -> (EdgeKind, Option<u8>) {
    match target {
        (Place::Table(table), Way::Direct) => (EdgeKind::Table, Some(table)),
        (Place::Table(table), Way::Conntrack) => (EdgeKind::Ct, Some(table)),
        (Place::Table(table), Way::Learn) => (EdgeKind::Learn, Some(table)),
        (Place::Group(_) | Place::OtherGroups(_), _) => (EdgeKind::Group, None),
        (Place::Port(PortNo::NORMAL), _) => (EdgeKind::Normal, None),
        (Place::Port(PortNo::CONTROLLER), _) => (EdgeKind::Controller, None),
        (Place::Port(_) | Place::ChosenPort | Place::OtherPorts(_), _) => (EdgeKind::Output, None),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_page_is_that_of_a_full_sort() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut entries = Vec::from_iter((0..random.usize(..60)).map(|_| (random.u8(..), ())));
            let (start, len) = (random.usize(..70), random.usize(..30));
            let mut sorted = entries.clone();
            sorted.sort();
            let expected = Vec::from_iter(sorted.into_iter().skip(start).take(len));
            assert_eq!(super::select(&mut entries, start..start + len), expected);
        }
    }
}
