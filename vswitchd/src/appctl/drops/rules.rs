//! Puts names to the rules that have dropped packets.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datapath::TracePoint;
use flow::text::{Hex, MatchText, Names};
use megaflow::DroppingRule;
use pipeline::rule::Rule;
use serde_json::{Value, json};
use switch::{BridgeId, Switch};

type Found = BTreeMap<DroppingRule, Arc<Rule>>;

/// The work of finding the `wanted` rules, which any thread may do. It looks through each table once.
pub fn search(
    switch: &Switch,
    wanted: impl Iterator<Item = DroppingRule>,
) -> Box<dyn FnOnce() -> Found + Send> {
    let wanted = BTreeSet::from_iter(wanted.filter(|it| it.rule.is_some()));
    let bridges = switch.snapshot().bridges.clone();
    Box::new(move || {
        let mut rules = Found::new();
        for (bridge, table) in BTreeSet::from_iter(wanted.iter().map(|it| (it.bridge, it.table))) {
            let Some(found) = bridges.get(&BridgeId(bridge)).and_then(|it| it.table(table)) else {
                continue;
            };
            found.rules.for_each_overlapping(&Default::default(), |rule| {
                let dropping_rule =
                    DroppingRule { bridge, table, rule: rule.0.rank.try_into().ok() };
                if wanted.contains(&dropping_rule) {
                    rules.insert(dropping_rule, Arc::clone(&rule.0));
                }
            });
        }
        rules
    })
}

/// The rules of some lookups, as far as those still exist.
pub struct DroppingRules<'a> {
    switch: &'a Switch,
    rules: Found,
}

impl<'a> DroppingRules<'a> {
    pub fn find(switch: &'a Switch, wanted: impl Iterator<Item = DroppingRule>) -> Self {
        Self::new(switch, search(switch, wanted)())
    }

    /// From what [`search`] has found.
    pub fn new(switch: &'a Switch, rules: Found) -> Self {
        Self { switch, rules }
    }

    fn bridge(&self, dropping_rule: DroppingRule) -> &str {
        self.switch
            .bridge(BridgeId(dropping_rule.bridge))
            .map_or("(deleted)", |bridge| bridge.name())
    }

    fn rule(&self, dropping_rule: DroppingRule) -> Option<String> {
        let priority = Rule::priority_of(dropping_rule.rule?.get());
        let known = self.rules.get(&dropping_rule).map(|rule| describe(rule));
        Some(known.unwrap_or(format!("priority={priority} (deleted)")))
    }

    /// Equal for lookups with the same text. Of a deleted rule only the priority is known.
    pub fn likeness(&self, dropping_rule: DroppingRule) -> impl Ord {
        let priority = dropping_rule.rule.map(|rank| Rule::priority_of(rank.get()));
        let existing = dropping_rule.rule.filter(|_| self.rules.contains_key(&dropping_rule));
        (self.bridge(dropping_rule), dropping_rule.table, priority, existing)
    }

    pub fn text(&self, dropping_rule: DroppingRule) -> String {
        let rule = self.rule(dropping_rule).unwrap_or("no match".to_owned());
        format!(
            "{} table {}: {rule}",
            self.bridge(dropping_rule).escape_debug(),
            dropping_rule.table
        )
    }

    pub fn json(&self, dropping_rule: DroppingRule) -> Value {
        json!({"bridge": self.bridge(dropping_rule), "table": dropping_rule.table, "rule": self.rule(dropping_rule)})
    }

    pub fn explain(&self, point: TracePoint) -> Option<String> {
        explain(point, |dropping_rule| self.text(dropping_rule))
    }
}

/// Why a packet was dropped, if it was.
pub fn explain(point: TracePoint, describe: impl FnOnce(DroppingRule) -> String) -> Option<String> {
    let TracePoint::Dropped { reason, dropping_rule, .. } = point else { return None };
    let place = dropping_rule.map(|dropping_rule| format!(" in {}", describe(dropping_rule)));
    Some(format!("{}{}", reason.name(), place.unwrap_or_default()))
}

pub fn describe(rule: &Rule) -> String {
    let cookie = (rule.cookie != 0).then(|| format!("cookie={},", Hex(rule.cookie)));
    let matching = MatchText(&rule.matching.unpack(), Names::NONE).to_string();
    let text = format!("{}priority={},{matching}", cookie.unwrap_or_default(), rule.priority());
    text.trim_end_matches(',').to_owned()
}
