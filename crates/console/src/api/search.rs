//! Finds whatever has a name, an address or a cookie.

use std::net::IpAddr;

use inspect::connections::ConnectionsQuery;
use inspect::hosts::{Host, HostsQuery};
use inspect::network::{Port, Status};
use inspect::tables::RulesQuery;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use views::text::counted;

use super::{Answer, Shared, hosts};

/// The most hits of one kind, and the most bridges whose rules are searched.
const MAX_HITS: usize = 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SearchQuery {
    /// Any part of a name, an iface-id or a MAC address, or the start of an IP address. A whole
    /// address, or a cookie in hexadecimal, also finds rules.
    q: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Hit {
    kind: HitKind,
    title: String,
    detail: String,
    bridge: Option<String>,
    port: Option<String>,
    /// The `filter` that lists these rules, or the `address` that lists these connections.
    filter: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum HitKind {
    Bridge,
    Port,
    Host,
    Rules,
    Connections,
}

impl Hit {
    fn new(kind: HitKind, title: String, detail: String) -> Self {
        Self { kind, title, detail, bridge: None, port: None, filter: None }
    }
}

pub async fn find(console: Shared, SearchQuery { q }: SearchQuery) -> Answer<Vec<Hit>> {
    let (wanted, snapshot) = (q.trim().to_lowercase(), console.monitor.snapshot()?);
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let mut hits = named(&snapshot.status, &wanted);
    if wanted.chars().all(|c| c.is_ascii_hexdigit() || ".:".contains(c)) {
        let query = HostsQuery {
            address: Some(wanted.clone()),
            limit: Some(MAX_HITS),
            ..Default::default()
        };
        hits.extend(hosts::list(console.clone(), query).await?.hosts.into_iter().map(host));
    }
    for bridge in bridges_with_rules(&snapshot.status) {
        for filter in rule_filters(&wanted) {
            let (bridge, filter) = (bridge.clone(), Some(filter));
            let query = RulesQuery { bridge, filter, limit: Some(0), ..Default::default() };
            if let total @ 1.. = console.client.ask(&query).await?.total {
                let RulesQuery { bridge, filter, .. } = query;
                let title = format!("{} in {bridge}", counted(total as u64, "rule"));
                let hit = Hit::new(HitKind::Rules, title, filter.clone().unwrap_or_default());
                hits.push(Hit { bridge: Some(bridge), filter, ..hit });
            }
        }
    }
    if let Ok(address) = wanted.parse() {
        let query =
            ConnectionsQuery { address: Some(address), limit: Some(0), ..Default::default() };
        if let total @ 1.. = console.client.ask(&query).await?.total {
            let (title, detail) =
                (counted(total as u64, "connection"), format!("from or to {address}"));
            hits.push(Hit {
                filter: Some(wanted),
                ..Hit::new(HitKind::Connections, title, detail)
            });
        }
    }
    Ok(hits)
}

/// The names of those whose rules are searched.
pub fn bridges_with_rules(status: &Status) -> Vec<String> {
    let bridges = status.bridges.iter().filter(|it| it.rules > 0);
    bridges.take(MAX_HITS).map(|it| it.name.clone()).collect()
}

fn named(status: &Status, wanted: &str) -> Vec<Hit> {
    let has = |text: &str| text.to_lowercase().contains(wanted);
    let bridges = status.bridges.iter().filter(|it| has(&it.name)).take(MAX_HITS).map(|it| Hit {
        bridge: Some(it.name.clone()),
        ..Hit::new(HitKind::Bridge, it.name.clone(), counted(it.rules, "rule"))
    });
    let port = |port: &Port| {
        let facts = [
            ("iface-id", &port.iface_id),
            ("member of", &port.bond),
            ("tunnel to", &port.remote),
            // Nearly every address has some short run of digits.
            ("MAC", &port.mac.clone().filter(|_| wanted.contains(':'))),
        ];
        let mut facts = facts.into_iter().filter_map(|(label, it)| Some((label, it.as_deref()?)));
        let fact =
            facts.find(|(_, text)| has(text)).map(|(label, text)| format!(", {label} {text}"));
        let is_hit = has(&port.name) || fact.is_some();
        let detail = format!("{} port of {}{}", port.kind, port.bridge, fact.unwrap_or_default());
        is_hit.then(|| Hit {
            bridge: Some(port.bridge.clone()),
            port: Some(port.name.clone()),
            ..Hit::new(HitKind::Port, port.name.clone(), detail)
        })
    };
    let mut ports = Vec::from_iter(status.ports.iter().filter_map(port));
    // The name that is closest to what was typed comes first.
    ports.sort_by_key(|hit| (!has(&hit.title), hit.title.len()));
    bridges.chain(ports.into_iter().take(MAX_HITS)).collect()
}

fn host(Host { mac, ip, bridge, port, vlan, .. }: Host) -> Hit {
    let title = ip.map_or(mac.clone(), |ip| format!("{ip} ({mac})"));
    let vlan = if vlan == 0 { String::new() } else { format!(", VLAN {vlan}") };
    let hit = Hit::new(HitKind::Host, title, format!("behind {port} of {bridge}{vlan}"));
    Hit { bridge: Some(bridge), port: Some(port), ..hit }
}

/// Those that select the rules which name `wanted`.
fn rule_filters(wanted: &str) -> Vec<String> {
    let is_hex = |text: &str, most| {
        (1..=most).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_hexdigit())
    };
    let cookie = wanted.strip_prefix("0x").unwrap_or(wanted);
    let fields: &[_] = match wanted.parse() {
        Ok(IpAddr::V4(_)) => &["ip,nw_src", "ip,nw_dst"],
        Ok(IpAddr::V6(_)) => &["ipv6,ipv6_src", "ipv6,ipv6_dst"],
        _ if wanted.split(':').count() == 6 && wanted.split(':').all(|it| is_hex(it, 2)) => {
            &["dl_src", "dl_dst"]
        }
        _ if is_hex(cookie, 16) => return vec![format!("cookie=0x{cookie}/-1")],
        _ => &[],
    };
    fields.iter().map(|field| format!("{field}={wanted}")).collect()
}
