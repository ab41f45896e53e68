//! The tunnels' routes and neighbours, for a successor.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use megaflow::Millis;
use netdev::Mac;
use serde::{Deserialize, Serialize};
use tunnel::{Neighbour, Route, Routes, SourcePorts};

use super::Underlay;
use super::edits::Edits;

#[derive(Serialize, Deserialize)]
pub(crate) struct UnderlayRecord {
    is_native: bool,
    source_ports: [u16; 2],
    aging: Millis,
    /// Each with its bridge.
    neighbours: Vec<(IpAddr, String, Mac)>,
    routes: Vec<RouteRecord>,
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
        let route = |&Route { prefix, mark, ref device, gateway, source }: &Route| RouteRecord {
            prefix: prefix.to_string(),
            mark,
            device: device.to_string(),
            gateway,
            source,
        };
        let neighbours = underlay.neighbours.list().into_iter();
        UnderlayRecord {
            is_native: underlay.settings.native,
            source_ports: [underlay.settings.source_ports.min, underlay.settings.source_ports.max],
            aging: underlay.neighbours.aging(),
            neighbours: neighbours
                .map(|(it, mac)| (it.address, it.bridge.to_string(), mac))
                .collect(),
            routes: underlay.routes.iter().map(route).collect(),
        }
    }

    pub(crate) fn restore(&mut self, record: UnderlayRecord, now: Millis) -> io::Result<Edits> {
        let underlay = &self.view;
        underlay.neighbours.set_aging(record.aging);
        for (address, bridge, mac) in record.neighbours {
            underlay.neighbours.learn(&Neighbour { address, bridge: bridge.into() }, mac, now);
        }
        let mut routes = Routes::default();
        for RouteRecord { prefix, mark, device, gateway, source } in record.routes {
            let prefix = prefix.parse().map_err(|()| io::Error::other("a route cannot be read"))?;
            routes.insert(Route { prefix, mark, device: device.into(), gateway, source });
        }
        let [min, max] = record.source_ports;
        let range = SourcePorts { min, max };
        self.shared.open_senders(range).map_err(io::Error::other)?;
        Ok(self.edit_all(|view| {
            view.routes = Arc::new(routes);
            (view.settings.native, view.settings.source_ports) = (record.is_native, range);
        }))
    }
}
