//! The parcel of the tunnels' routes and neighbours.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use datapath::Millis;
use handover::Parcels;
use netdev::Mac;
use serde::{Deserialize, Serialize};
use tunnel::{Neighbour, Route, Routes, SourcePorts};

use crate::Switch;
use crate::switch::Common;

const UNDERLAY: &str = "underlay";

#[derive(Serialize, Deserialize)]
struct Record {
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

pub fn pack(common: &Common, parcels: &mut Parcels) -> io::Result<()> {
    let underlay = &common.snapshot.underlay;
    let route = |&Route { prefix, mark, ref device, gateway, source }: &Route| RouteRecord {
        prefix: prefix.to_string(),
        mark,
        device: device.to_string(),
        gateway,
        source,
    };
    let neighbours = underlay.neighbours.list().into_iter();
    let record = Record {
        is_native: underlay.settings.native,
        source_ports: [underlay.settings.source_ports.min, underlay.settings.source_ports.max],
        aging: underlay.neighbours.aging(),
        neighbours: neighbours.map(|(it, mac)| (it.address, it.bridge.to_string(), mac)).collect(),
        routes: underlay.routes.iter().map(route).collect(),
    };
    parcels.put(UNDERLAY, &record)
}

/// Nothing is cached yet, so there are no megaflows to retire.
pub fn unpack(switch: &mut Switch, parcels: &mut Parcels) -> io::Result<()> {
    let Some(record) = parcels.take::<Record>(UNDERLAY)? else { return Ok(()) };
    let now = switch.clock().now();
    let underlay = switch.common.underlay();
    underlay.neighbours.set_aging(record.aging);
    for (address, bridge, mac) in record.neighbours {
        underlay.neighbours.learn(&Neighbour { address, bridge: bridge.into() }, mac, now);
    }
    let mut routes = Routes::default();
    for RouteRecord { prefix, mark, device, gateway, source } in record.routes {
        let prefix = prefix.parse().map_err(|()| io::Error::other("a route cannot be read"))?;
        routes.insert(Route { prefix, mark, device: device.into(), gateway, source });
    }
    underlay.routes = Arc::new(routes);
    let [min, max] = record.source_ports;
    switch.configure_underlay(|settings| settings.native = record.is_native);
    switch.set_source_ports(SourcePorts { min, max }).map_err(io::Error::other)
}
