//! The tunnels' routes and neighbours, for a successor.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use megaflow::Millis;
use netdev::Mac;
use serde::{Deserialize, Serialize};
use tunnel::{Neighbour, Route, RouteRule, Routes, SourcePorts, table};

use super::Underlay;
use super::edits::Edits;

#[derive(Serialize, Deserialize)]
pub(crate) struct UnderlayRecord {
    is_native: bool,
    source_ports: [u16; 2],
    aging: Millis,
    /// Each with its bridge.
    neighbours: Vec<(IpAddr, String, Mac)>,
    /// Those of the main table. The others are apart, so that a release without tables does not take
    /// them for these.
    routes: Vec<RouteRecord>,
    #[serde(default)]
    other_routes: Vec<(u32, RouteRecord)>,
    #[serde(default)]
    rules: Vec<RuleRecord>,
    #[serde(default)]
    solicit_interval: Option<Millis>,
}

#[derive(Serialize, Deserialize)]
struct RuleRecord {
    priority: u32,
    from: String,
    is_inverted: bool,
    table: u32,
}

#[derive(Serialize, Deserialize)]
struct RouteRecord {
    prefix: String,
    mark: u32,
    device: String,
    gateway: Option<IpAddr>,
    source: IpAddr,
}

impl Underlay {
    pub(crate) fn save(&self) -> UnderlayRecord {
        let underlay = &self.view;
        let route =
            |&Route { prefix, mark, ref device, gateway, source, .. }: &Route| RouteRecord {
                prefix: prefix.to_string(),
                mark,
                device: device.to_string(),
                gateway,
                source,
            };
        let rule = |&RouteRule { priority, from, is_inverted, table }: &RouteRule| RuleRecord {
            priority,
            from: from.to_string(),
            is_inverted,
            table,
        };
        let (main, others): (Vec<_>, Vec<_>) =
            underlay.routes.iter().partition(|it| it.table == table::MAIN);
        let neighbours = underlay.neighbours.list().into_iter();
        UnderlayRecord {
            is_native: underlay.settings.native,
            source_ports: [underlay.settings.source_ports.min, underlay.settings.source_ports.max],
            aging: underlay.neighbours.aging(),
            neighbours: neighbours
                .map(|(it, mac)| (it.address, it.bridge.to_string(), mac))
                .collect(),
            routes: main.into_iter().map(route).collect(),
            other_routes: others.into_iter().map(|it| (it.table, route(it))).collect(),
            rules: underlay.routes.rules().iter().map(rule).collect(),
            solicit_interval: Some(underlay.unresolved.solicit_interval()),
        }
    }

    pub(crate) fn restore(&mut self, record: UnderlayRecord, now: Millis) -> io::Result<Edits> {
        let underlay = &self.view;
        underlay.neighbours.set_aging(record.aging);
        for (address, bridge, mac) in record.neighbours {
            underlay.neighbours.learn(&Neighbour { address, bridge: bridge.into() }, mac, now);
        }
        let mut routes = Routes::default();
        let parse =
            |prefix: &str| prefix.parse().map_err(|()| io::Error::other("a route cannot be read"));
        let main = record.routes.into_iter().map(|route| (table::MAIN, route));
        for (table, RouteRecord { prefix, mark, device, gateway, source }) in
            main.chain(record.other_routes)
        {
            routes.insert(Route {
                table,
                prefix: parse(&prefix)?,
                mark,
                device: device.into(),
                gateway,
                source,
            });
        }
        for RuleRecord { priority, from, is_inverted, table } in record.rules {
            routes.insert_rule(RouteRule { priority, from: parse(&from)?, is_inverted, table });
        }
        record
            .solicit_interval
            .inspect(|interval| underlay.unresolved.set_solicit_interval(*interval));
        let [min, max] = record.source_ports;
        let range = SourcePorts { min, max };
        self.shared.open_senders(range).map_err(io::Error::other)?;
        Ok(self.edit_all(|view| {
            view.routes = Arc::new(routes);
            (view.settings.native, view.settings.source_ports) = (record.is_native, range);
        }))
    }
}
