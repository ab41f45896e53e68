//! `inspect/hosts`: the MAC tables, and the guests that the database names.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flow::PortNo;
use flow::text::Names;
use inspect::hosts::{Host, Hosts, HostsQuery};
use megaflow::Millis;
use netdev::Mac;
use pipeline::snapshot::BridgeView;

use super::Inspector;
use crate::appctl::trace_request::names;
use crate::config::parse_mac;
use crate::metrics::in_background;
use crate::vswitch::Vswitch;

/// What the control thread hands over.
struct Sources {
    bridges: Vec<BridgeSource>,
    neighbours: Arc<tunnel::Neighbours>,
    now: Millis,
}

struct BridgeSource {
    view: Arc<BridgeView>,
    names: Names,
    /// The `attached-mac` of the ports that have one.
    attached: Vec<(PortNo, Mac)>,
}

/// The order of the fields is that of the list.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Found<'a> {
    port: &'a str,
    vlan: u16,
    mac: Mac,
    bridge: &'a str,
    idle: Option<u64>,
}

pub async fn list(inspector: Inspector, query: HostsQuery) -> Result<Hosts, String> {
    let page = inspect::page(query.offset, query.limit)?;
    let _turn = inspector.turn.acquire().await;
    let sources = inspector.main_loop.clone().call(|vswitch| Ok(Sources::of(vswitch))).await?;
    in_background(move || {
        let (mut found, addresses) = sources.read(&query);
        if let Some(wanted) = query.address.as_ref().map(|text| text.to_lowercase()) {
            found.retain(|it| {
                flow::text::Mac(it.mac).to_string().contains(&wanted)
                    || addresses.get(&it.mac).is_some_and(|ip| ip.to_string().starts_with(&wanted))
            });
        }
        found.sort_unstable();
        let ports = || found.chunk_by(|a, b| a.port == b.port);
        let listed =
            ports().flat_map(|hosts| hosts.iter().take(query.per_port.unwrap_or(usize::MAX)));
        let hosts = listed.take(page.end).skip(page.start).map(|it| Host {
            mac: flow::text::Mac(it.mac).to_string(),
            ip: addresses.get(&it.mac).copied(),
            bridge: it.bridge.to_owned(),
            port: it.port.to_owned(),
            vlan: it.vlan,
            idle: it.idle,
        });
        let by_port = BTreeMap::from_iter(ports().map(|it| (it[0].port.to_owned(), it.len())));
        Hosts { total: found.len(), by_port, hosts: hosts.collect() }
    })
    .await
}

impl Sources {
    fn of(vswitch: &Vswitch) -> Self {
        let switch = vswitch.applier.switch.borrow();
        let attached = |port: &switch::Port| {
            let row = vswitch.database.replica().named("Interface", &port.desc.name)?;
            Some((port.desc.number, parse_mac(row.map_str("external_ids", "attached-mac")?)?))
        };
        let bridges = switch.bridges().map(|bridge| BridgeSource {
            view: Arc::clone(bridge.view()),
            names: names(bridge),
            attached: bridge.ports().filter_map(attached).collect(),
        });
        Self {
            bridges: bridges.collect(),
            neighbours: Arc::clone(&switch.snapshot().underlay.neighbours),
            now: switch.clock().now(),
        }
    }

    /// The hosts of the bridge and port that the query names, and the addresses that any table knows.
    fn read(&self, query: &HostsQuery) -> (Vec<Found<'_>>, HashMap<Mac, IpAddr>) {
        let neighbours = self.neighbours.list().into_iter();
        let mut addresses = HashMap::from_iter(neighbours.map(|(it, mac)| (mac, it.address)));
        let mut found = Vec::new();
        for BridgeSource { view, names, attached } in &self.bridges {
            let mut add = |number, vlan, mac, idle| {
                let Some(port) = names.ports.get(&number) else { return };
                let is_patch = || view.ports.get(&number).is_some_and(|it| it.patch.is_some());
                if query.port.as_ref().map_or_else(|| !is_patch(), |wanted| wanted == port)
                    && query.bridge.as_ref().is_none_or(|wanted| **wanted == *view.name)
                {
                    found.push(Found { port, vlan, mac, bridge: &view.name, idle });
                }
            };
            let mut unheard = HashSet::<_>::from_iter(attached.iter().copied());
            for (station, entry) in view.macs.entries() {
                let idle = self.now.saturating_sub(entry.heard.load(Relaxed)) / 1000;
                add(entry.port, station.vlan(), station.mac(), (!entry.is_static).then_some(idle));
                addresses.extend(entry.address().map(|ip| (station.mac(), IpAddr::V4(ip))));
                unheard.remove(&(entry.port, station.mac()));
            }
            for (number, mac) in unheard {
                add(number, view.ports.get(&number).map_or(0, |it| it.vlans.tag), mac, None);
            }
        }
        (found, addresses)
    }
}
