//! `drops/show`: which packets were dropped, where and why.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use datapath::{DropReport, PacketRecord, Stage, TracePoint};
use flow::Prerequisite::{Icmpv6, Sctp, Udp};
use flow::text::{Hex, MatchText, Names};
use flow::{Key, Match, slot};
use megaflow::{DroppingRule, RuleDrop};
use packet::DropReason;
use pipeline::rule::Rule;
use runtime::unixctl::Reply;
use serde_json::{Value, json};
use switch::{BridgeId, SharedSwitch, Switch};

use super::scope::{Scope, ScopedPort};
use crate::appctl::registry::Registry;

/// The most rules that are listed for one port and reason.
const MAX_RULES: usize = 10;

pub(super) fn register(registry: &Registry) {
    let switch = registry.switch.clone();
    let handler = move |args| show(switch.clone(), args);
    registry.commands.add_async("drops/show", "[bridge|port]", 0..=1, handler);
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Result<Reply, String> {
    let scope = match args.first() {
        Some(name) => Scope::named(&switch.borrow(), name, false)?,
        None => Scope::All,
    };
    let report = switch.borrow().datapath().drop_report();
    let (report, switch) = (report.await, switch.borrow());
    let mut ports: Vec<_> = (scope.ports(&switch).into_iter())
        .map(|scoped| PortDrops::new(&switch, scoped, &report))
        .collect();
    ports.retain(|port| !port.counts.is_empty());
    let dropping_rules =
        DroppingRules::find(&switch, ports.iter().flat_map(PortDrops::dropping_rules));
    ports
        .iter_mut()
        .flat_map(|port| &mut port.counts)
        .for_each(|count| count.condense(&dropping_rules));
    Ok(Reply {
        text: ports.iter().map(|port| port.text(&dropping_rules)).collect(),
        json: Some(ports.iter().map(|port| port.json(&dropping_rules)).collect()),
    })
}

struct Count {
    stage: Stage,
    reason: DropReason,
    packets: u64,
    /// The lookups that decided on them.
    shares: Vec<(DroppingRule, u64)>,
}

impl Count {
    /// Adds up the shares that would read the same, and keeps the largest.
    fn condense(&mut self, dropping_rules: &DroppingRules) {
        let mut sums = BTreeMap::new();
        for &(dropping_rule, packets) in &self.shares {
            sums.entry(dropping_rules.likeness(dropping_rule)).or_insert((dropping_rule, 0)).1 +=
                packets;
        }
        self.shares = sums.into_values().collect();
        self.shares.sort_by_key(|&(dropping_rule, packets)| (Reverse(packets), dropping_rule));
        self.shares.truncate(MAX_RULES);
    }
}

struct PortDrops<'a> {
    name: String,
    counts: Vec<Count>,
    recent: &'a [PacketRecord<Key>],
}

impl<'a> PortDrops<'a> {
    fn new(
        switch: &Switch,
        ScopedPort { name, port, .. }: ScopedPort,
        report: &'a DropReport,
    ) -> Self {
        let count = |stage, (reason, packets)| {
            let first =
                RuleDrop { port, reason, rule: DroppingRule { bridge: 0, table: 0, rule: None } };
            let rule_drops = report.rule_drops.range(first..).take_while(|(drop, _)| {
                (drop.port, drop.reason, stage) == (port, reason, Stage::Forward)
            });
            let shares = rule_drops.map(|(it, packets)| (it.rule, *packets)).collect();
            Count { stage, reason, packets, shares }
        };
        let stats = &switch.datapath().port_stats(port);
        let mut counts: Vec<_> = (Stage::ALL.into_iter())
            .flat_map(|stage| stats.drops(stage).map(move |drops| count(stage, drops)))
            .collect();
        counts.sort_by_key(|count| Reverse(count.packets));
        Self { name, counts, recent: report.recent.get(&port).map_or(&[], Vec::as_slice) }
    }

    fn dropping_rules(&self) -> impl Iterator<Item = DroppingRule> {
        let counted = self.counts.iter().flat_map(|count| &count.shares).map(|share| share.0);
        counted.chain(self.recent.iter().filter_map(|record| record.point.dropping_rule()))
    }

    fn text(&self, dropping_rules: &DroppingRules) -> String {
        let total: u64 = self.counts.iter().map(|count| count.packets).sum();
        let width = total.to_string().len();
        let mut text = format!("{}: {total} dropped\n", self.name.escape_debug());
        for Count { stage, reason, packets, shares } in &self.counts {
            text += &format!("  {packets:width$} {} {} ({reason})\n", stage.name(), reason.name());
            for (dropping_rule, packets) in shares {
                text += &format!(
                    "  {:width$}   {packets:width$} {}\n",
                    "",
                    dropping_rules.text(*dropping_rule)
                );
            }
        }
        text += if self.recent.is_empty() { "" } else { "  last dropped:\n" };
        for PacketRecord { time, point, len, content, .. } in self.recent {
            let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
            let clock = runtime::format_time("%Y-%m-%d %H:%M:%S", since.as_secs(), false);
            let (millis, why) =
                (since.subsec_millis(), dropping_rules.explain(*point).unwrap_or_default());
            text += &format!(
                "    {clock}.{millis:03} {len} bytes, {why}\n      {}\n",
                headers(content)
            );
        }
        text
    }

    fn json(&self, dropping_rules: &DroppingRules) -> Value {
        let share = |(dropping_rule, packets): &(DroppingRule, u64)| json!({"packets": packets, "decided_by": dropping_rules.json(*dropping_rule)});
        let count = |Count { stage, reason, packets, shares }: &Count| {
            json!({
                "stage": stage.name(), "reason": reason.name(), "packets": packets,
                "rules": Vec::from_iter(shares.iter().map(share)),
            })
        };
        let recent = |PacketRecord { time, point, len, content, .. }: &PacketRecord<Key>| {
            let TracePoint::Dropped { stage, reason, dropping_rule } = *point else { return None };
            Some(json!({
                "time": seconds(*time), "stage": stage.name(), "reason": reason.name(), "length": len,
                "decided_by": dropping_rule.map(|it| dropping_rules.json(it)), "headers": headers(content),
            }))
        };
        json!({
            "port": self.name,
            "drops": Vec::from_iter(self.counts.iter().map(count)),
            "recent": Vec::from_iter(self.recent.iter().filter_map(recent)),
        })
    }
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

/// In the words that `ofproto/trace` takes.
fn headers(key: &Key) -> String {
    let mut headers = Match::of_packet(key);
    headers.mask.set(slot::IN_PORT, 0u16);
    if key.get(slot::VLAN[1]) == 0 {
        headers.mask.set(slot::VLAN[1], 0u16);
    }
    headers.normalize();
    let text = MatchText(&headers, Names::NONE).to_string();
    // A trace takes the plain names for those of TCP and of ICMP for IPv4.
    let renamings =
        [(Udp, ",tp_", ",udp_"), (Sctp, ",tp_", ",sctp_"), (Icmpv6, ",icmp_", ",icmpv6_")];
    let renaming = renamings.into_iter().find(|(protocol, ..)| protocol.holds(key));
    renaming.map(|(_, plain, own)| text.replace(plain, own)).unwrap_or(text)
}

/// The rules of some lookups, as far as those still exist.
pub(super) struct DroppingRules<'a> {
    switch: &'a Switch,
    rules: BTreeMap<DroppingRule, Arc<Rule>>,
}

impl<'a> DroppingRules<'a> {
    /// Looks through each table once.
    pub fn find(switch: &'a Switch, wanted: impl Iterator<Item = DroppingRule>) -> Self {
        let wanted = BTreeSet::from_iter(wanted.filter(|it| it.rule.is_some()));
        let mut rules = BTreeMap::new();
        for (bridge, table) in BTreeSet::from_iter(wanted.iter().map(|it| (it.bridge, it.table))) {
            let found = switch.bridge(BridgeId(bridge)).and_then(|it| it.view().table(table));
            let Some(found) = found else { continue };
            found.rules.for_each_overlapping(&Default::default(), |rule| {
                let dropping_rule =
                    DroppingRule { bridge, table, rule: rule.0.rank.try_into().ok() };
                if wanted.contains(&dropping_rule) {
                    rules.insert(dropping_rule, Arc::clone(&rule.0));
                }
            });
        }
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
    fn likeness(&self, dropping_rule: DroppingRule) -> impl Ord {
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

    fn json(&self, dropping_rule: DroppingRule) -> Value {
        json!({"bridge": self.bridge(dropping_rule), "table": dropping_rule.table, "rule": self.rule(dropping_rule)})
    }

    fn explain(&self, point: TracePoint) -> Option<String> {
        explain(point, |dropping_rule| self.text(dropping_rule))
    }
}

/// Why a packet was dropped, if it was.
pub(super) fn explain(
    point: TracePoint,
    describe: impl FnOnce(DroppingRule) -> String,
) -> Option<String> {
    let TracePoint::Dropped { reason, dropping_rule, .. } = point else { return None };
    let place = dropping_rule.map(|dropping_rule| format!(" in {}", describe(dropping_rule)));
    Some(format!("{}{}", reason.name(), place.unwrap_or_default()))
}

fn describe(rule: &Rule) -> String {
    let cookie = (rule.cookie != 0).then(|| format!("cookie={},", Hex(rule.cookie)));
    let matching = MatchText(&rule.matching.unpack(), Names::NONE).to_string();
    let text = format!("{}priority={},{matching}", cookie.unwrap_or_default(), rule.priority());
    text.trim_end_matches(',').to_owned()
}

#[cfg(test)]
mod tests {
    use flow::text::parse_key;

    use super::*;

    #[test]
    fn a_trace_reads_the_headers_back() {
        for flow in [
            "tcp,dl_vlan=7,tcp_dst=1,tcp_flags=2",
            "udp,udp_dst=1",
            "udp,nw_frag=later",
            "sctp6,sctp_src=1",
            "icmp,icmp_type=8",
            "icmp6,icmpv6_type=135,nd_target=::1,nd_sll=02:00:00:00:00:01",
            "arp,arp_op=2,arp_spa=10.0.0.1",
            "mpls,mpls_label=5,mpls_bos=1",
            "dl_type=0x88b5",
        ] {
            let (frame, mut key) =
                (packet::compose(&parse_key(flow, Names::NONE).unwrap(), None), Key::ZERO);
            packet::extract(&frame, 0, 2, &mut key);
            let read =
                parse_key(&headers(&key), Names::NONE).map(|key| packet::compose(&key, None));
            assert_eq!(read, Ok(frame), "{}", headers(&key));
        }
    }
}
