//! The control plane's work on the connection tracker: expiry, flushing and listing.

use std::net::IpAddr;

use conntrack::{Connection, Tuple};
use openflow::{CtFlush, CtTuple};

use crate::service::ticks;
use crate::{SharedSwitch, Switch};

/// How many slices of the table one tick sweeps, not counting those in which much has expired.
const SLICES_PER_TICK: usize = 128;
const MUCH: u32 = 256;

/// Sweeps the table round and round. Never ends.
pub(crate) async fn run(switch: &SharedSwitch) {
    let (conntrack, clock) = {
        let switch = switch.borrow();
        (switch.datapath().conntrack().clone(), switch.clock().clone())
    };
    let (mut ticks, mut slices) = (ticks(), conntrack.slices());
    loop {
        ticks.tick().await;
        for (port, reason, count) in conntrack.fragments.expire(clock.now()) {
            switch.borrow_mut().common.datapath.count_drops(port, reason, count);
        }
        if slices.len() == 0 && conntrack.limits.count() > 0 {
            slices = conntrack.slices();
        }
        let mut budget = SLICES_PER_TICK;
        while let Some(slice) = (budget > 0).then(|| slices.next()).flatten() {
            budget -= usize::from(conntrack.sweep(slice, clock.now(), |_| true) < MUCH);
            tokio::task::yield_now().await;
        }
    }
}

/// Shows `visit` every live connection, and lets other tasks run in between.
pub(crate) async fn for_each(switch: &SharedSwitch, mut visit: impl FnMut(&Connection)) {
    let (conntrack, clock) = {
        let switch = switch.borrow();
        (switch.datapath().conntrack().clone(), switch.clock().clone())
    };
    let mut copies = Vec::new();
    for slice in conntrack.slices() {
        // Packets wait while a connection is locked, so it is only copied then.
        conntrack.sweep(slice, clock.now(), |connection| {
            copies.push(connection.clone());
            true
        });
        copies.drain(..).for_each(|connection| visit(&connection));
        tokio::task::yield_now().await;
    }
}

fn covers(wanted: &CtTuple, tuple: &Tuple) -> bool {
    fn is<T: PartialEq>(wanted: Option<T>, actual: T) -> bool {
        wanted.is_none_or(|wanted| wanted == actual)
    }
    let address = |wanted: Option<IpAddr>, actual| {
        is(wanted.filter(|ip| !ip.is_unspecified()), tuple.ip(actual))
    };
    let [kind, code] = tuple.icmp();
    let port = |wanted: Option<u16>, actual| is(wanted.filter(|port| *port != 0), actual);
    // A connection without ports has none of those that are asked for, and likewise for ICMP.
    let asks_for_ports = !(port(wanted.source_port, 0) && port(wanted.destination_port, 0));
    let asks_for_icmp = !port(wanted.icmp_id, 0) || wanted.icmp_type.or(wanted.icmp_code).is_some();
    address(wanted.source, tuple.source)
        && address(wanted.destination, tuple.destination)
        && if tuple.is_icmp() {
            !asks_for_ports
                && port(wanted.icmp_id, tuple.source_port)
                && is(wanted.icmp_type, kind)
                && is(wanted.icmp_code, code)
        } else {
            !asks_for_icmp
                && port(wanted.source_port, tuple.source_port)
                && port(wanted.destination_port, tuple.destination_port)
        }
}

impl Switch {
    /// Without a zone, a whole original tuple means zone 0, and anything less means every zone.
    pub fn flush_connections(&self, flush: &CtFlush) {
        let CtFlush { protocol, original, reply, .. } = flush;
        let is_whole = original.source.and(original.destination).is_some()
            && original.source_port.and(original.destination_port).or(original.icmp_id).is_some()
            && *reply == CtTuple::default();
        let (conntrack, zone) = (self.datapath().conntrack(), flush.zone.or(is_whole.then_some(0)));
        if zone.is_some_and(|zone| conntrack.limits.zone_count(zone) == 0) {
            return;
        }
        let is_meant = |connection: &Connection| {
            zone.is_none_or(|zone| zone == connection.original.zone)
                && [0, connection.original.protocol].contains(protocol)
                && covers(original, &connection.original)
                && covers(reply, &connection.reply())
        };
        for slice in conntrack.slices() {
            conntrack.sweep(slice, self.clock().now(), |connection| !is_meant(connection));
        }
    }
}
