//! `drops/show`: which packets were dropped, where and why.

mod path;
mod rules;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use datapath::{DropReport, Dropped, PacketRecord, Stage, TracePoint};
use flow::Prerequisite::{Icmpv6, Sctp, Udp};
use flow::text::{MatchText, Names};
use flow::{Key, Match, slot};
use megaflow::{DroppingRule, RuleDrop};
use packet::DropReason;
use path::{Hop, PathFinder};
pub(super) use rules::{DroppingRules, explain};
use runtime::unixctl::Reply;
use serde_json::{Value, json};
use switch::{SharedSwitch, Switch};

use super::scope::{Scope, ScopedPort};
use crate::appctl::registry::{Answer, Registry};

/// The most rules that are listed for one port and reason.
const MAX_RULES: usize = 10;
/// Of the rules that led to a drop, the text has only the last few unless it is about one port.
const SHORT_PATH: usize = 5;

pub(super) fn register(registry: &Registry) {
    let switch = registry.switch.clone();
    let handler = move |args| show(switch.clone(), args);
    registry.commands.add_async("drops/show", "[bridge|port]", 0..=1, handler);
    registry.add_async("drops/clear", "[bridge|port]", 0..=1, clear);
}

fn scope(switch: &SharedSwitch, args: &[String]) -> Result<Scope, String> {
    args.first().map_or(Ok(Scope::All), |name| Scope::named(&switch.borrow(), name, false))
}

async fn clear(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let (scope, report) = (scope(&switch, &args)?, switch.borrow().datapath().drop_report());
    let (report, mut switch) = (report.await, switch.borrow_mut());
    let ports = scope.ports(&switch).into_iter().map(|scoped| scoped.port);
    switch.datapath_mut().clear_drops(ports, &report);
    Ok(String::new())
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Result<Reply, String> {
    let (scope, report) = (scope(&switch, &args)?, switch.borrow().datapath().drop_report());
    let mut report = report.await;
    let (mut ports, search) = {
        let switch = switch.borrow();
        switch.datapath().hide_cleared(&mut report);
        let mut finder = PathFinder::new(&switch);
        let mut ports: Vec<_> = (scope.ports(&switch).into_iter())
            .map(|scoped| PortDrops::new(&switch, scoped, &report, &mut finder))
            .collect();
        ports.retain(|port| !port.counts.is_empty());
        let search = rules::search(&switch, ports.iter().flat_map(PortDrops::dropping_rules));
        (ports, search)
    };
    // The console asks again and again, and a table may have a million rules.
    let (found, switch) = (crate::metrics::in_background(search).await?, switch.borrow());
    let dropping_rules = DroppingRules::new(&switch, found);
    ports
        .iter_mut()
        .flat_map(|port| &mut port.counts)
        .for_each(|count| count.condense(&dropping_rules));
    let most_hops = if matches!(scope, Scope::Port(_)) { usize::MAX } else { SHORT_PATH };
    Ok(Reply {
        text: ports.iter().map(|port| port.text(&dropping_rules, most_hops)).collect(),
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
    recent: &'a [PacketRecord<Dropped>],
    /// The rules that led to each lookup, for the latest packet that it dropped.
    paths: BTreeMap<DroppingRule, Vec<Hop>>,
}

impl<'a> PortDrops<'a> {
    fn new(
        switch: &Switch,
        ScopedPort { name, port, .. }: ScopedPort,
        report: &'a DropReport,
        finder: &mut PathFinder,
    ) -> Self {
        let count = |(stage, reason, packets)| {
            let first =
                RuleDrop { port, reason, rule: DroppingRule { bridge: 0, table: 0, rule: None } };
            let rule_drops = report.rule_drops.range(first..).take_while(|(drop, _)| {
                (drop.port, drop.reason, stage) == (port, reason, Stage::Forward)
            });
            let shares = rule_drops.map(|(it, packets)| (it.rule, *packets)).collect();
            Count { stage, reason, packets, shares }
        };
        let mut counts = Vec::from_iter(switch.datapath().new_drops(port).into_iter().map(count));
        counts.sort_by_key(|count| Reverse(count.packets));
        let (recent, mut paths) =
            (report.recent.get(&port).map_or(&[][..], Vec::as_slice), BTreeMap::new());
        for record in recent.iter().rev() {
            if let (Some(end), Some(key)) =
                (record.point.dropping_rule(), &record.content.last_pass)
            {
                paths.entry(end).or_insert_with(|| finder.find(key, end));
            }
        }
        Self { name, counts, recent, paths }
    }

    fn path(&self, end: DroppingRule) -> &[Hop] {
        self.paths.get(&end).map_or(&[], Vec::as_slice)
    }

    /// From the last rule back to the first.
    fn path_text(&self, end: DroppingRule, most_hops: usize) -> Vec<String> {
        let line = |Hop { bridge, table, rule }: &Hop| {
            format!("after {} table {table}: {}", bridge.escape_debug(), rules::describe(rule))
        };
        let mut lines = Vec::from_iter(self.path(end).iter().rev().take(most_hops).map(line));
        let left_out = self.path(end).len() - lines.len();
        lines.extend(
            (left_out > 0).then(|| format!("after {left_out} more; name the port to see them")),
        );
        lines
    }

    fn dropping_rules(&self) -> impl Iterator<Item = DroppingRule> {
        let counted = self.counts.iter().flat_map(|count| &count.shares).map(|share| share.0);
        counted.chain(self.recent.iter().filter_map(|record| record.point.dropping_rule()))
    }

    fn text(&self, dropping_rules: &DroppingRules, most_hops: usize) -> String {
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
                for line in self.path_text(*dropping_rule, most_hops) {
                    text += &format!("  {0:width$}   {0:width$}   {line}\n", "");
                }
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
                headers(&content.headers)
            );
        }
        text
    }

    fn json(&self, dropping_rules: &DroppingRules) -> Value {
        let hop = |Hop { bridge, table, rule }: &Hop| {
            let cookie = format!("{:#x}", rule.cookie);
            json!({"bridge": &**bridge, "table": table, "rule": rules::describe(rule), "cookie": cookie})
        };
        let share = |(dropping_rule, packets): &(DroppingRule, u64)| {
            let mut share =
                json!({"packets": packets, "decided_by": dropping_rules.json(*dropping_rule)});
            if let path @ [_, ..] = self.path(*dropping_rule) {
                share["path"] = path.iter().map(hop).collect();
            }
            share
        };
        let count = |Count { stage, reason, packets, shares }: &Count| {
            json!({
                "stage": stage.name(), "reason": reason.name(), "packets": packets,
                "rules": Vec::from_iter(shares.iter().map(share)),
            })
        };
        let recent = |PacketRecord { time, point, len, content, .. }: &PacketRecord<Dropped>| {
            let TracePoint::Dropped { stage, reason, dropping_rule } = *point else { return None };
            let mut packet = json!({
                "time": seconds(*time), "stage": stage.name(), "reason": reason.name(), "length": len,
                "decided_by": dropping_rule.map(|it| dropping_rules.json(it)), "headers": headers(&content.headers),
            });
            if let Some(tunnel) = content.last_pass.as_ref().and_then(odp::tunnel_text) {
                packet["tunnel"] = tunnel.into();
            }
            Some(packet)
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
