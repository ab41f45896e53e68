//! The control plane's work on the connection tracker: expiry, flushing and listing.

use std::net::IpAddr;
use std::sync::Arc;

use conntrack::{Connection, Conntrack, Scope, Tuple};
use flow::field::ip_proto;
use megaflow::Millis;
use openflow::{CtFlush, CtTuple};
use tokio::sync::oneshot;
use tokio::time::Interval;

use crate::switch::{SharedSwitch, Switch};

/// How many slots are swept between two chances for other tasks.
const SLICE: u32 = 1024;
/// How many slices one tick sweeps, not counting those in which much has expired.
const SLICES_PER_TICK: usize = 256;
const MUCH: u32 = SLICE / 8;
/// Work on more slots than this is done by another thread.
const MAX_INLINE_SLOTS: usize = 4096;

/// Sweeps the table round and round, and gives back the memory that it no longer needs. Never ends.
pub(crate) async fn sweep(switch: &SharedSwitch, mut ticks: Interval) {
    let (conntrack, clock) = {
        let switch = switch.borrow();
        (switch.datapath().conntrack().clone(), switch.clock().clone())
    };
    let mut slices = (0..0).step_by(SLICE as usize);
    loop {
        ticks.tick().await;
        for (port, reason, count) in conntrack.fragments.expire(clock.now()) {
            switch.borrow_mut().datapath_mut().count_drops(port, reason, count);
        }
        if slices.len() == 0 && conntrack.limits.count() > 0 {
            slices = (0..conntrack.slots()).step_by(SLICE as usize);
        }
        let mut budget = SLICES_PER_TICK;
        while let Some(start) = (budget > 0).then(|| slices.next()).flatten() {
            let expired = conntrack.sweep(start..start + SLICE, clock.now(), |_| true);
            budget -= usize::from(expired < MUCH);
            tokio::task::yield_now().await;
        }
        while conntrack.shrink() {
            tokio::task::yield_now().await;
        }
    }
}

/// Starts `work` on a scope of the table at once, and finishes it even if the result is not awaited.
/// A large scope gets a thread of its own, so that the control thread goes on serving everyone else.
fn work_on<R, W>(switch: &Switch, scope: Scope, work: W) -> impl Future<Output = R> + use<R, W>
where
    R: Default + Send + 'static,
    W: FnOnce(&Conntrack, Scope, Millis) -> R + Send + 'static,
{
    let (conntrack, now) = (Arc::clone(switch.datapath().conntrack()), switch.clock().now());
    let (answer, answered) = oneshot::channel();
    let is_large = conntrack.extent(&scope) > MAX_INLINE_SLOTS;
    let job = Arc::new(parking_lot::Mutex::new(Some(move || {
        _ = answer.send(work(&conntrack, scope, now));
    })));
    let run = move || job.lock().take().map(|job| job());
    // A host that is out of threads gets a stall rather than a wrong answer.
    if !is_large || std::thread::Builder::new().name("ct-scan".into()).spawn(run.clone()).is_err() {
        run();
    }
    async { answered.await.unwrap_or_default() }
}

/// Shows `visit` every live connection of a zone, or of all, and returns what it has made of them.
pub fn fold<R, V>(
    switch: &Switch,
    zone: Option<u16>,
    mut visit: V,
) -> impl Future<Output = R> + use<R, V>
where
    R: Default + Send + 'static,
    V: FnMut(&mut R, &Connection) + Send + 'static,
{
    // The packets that the kernel has forwarded renew their connections when they are counted.
    switch.datapath().offload().sync_counters();
    work_on(switch, zone.map_or(Scope::All, Scope::Zone), move |conntrack, scope, now| {
        let (mut result, mut copies) = (R::default(), Vec::new());
        for slots in conntrack.scan(scope, now) {
            // Packets wait while a connection is locked, so it is only copied then.
            conntrack.sweep(slots, now, |connection| {
                let is_wanted = zone.is_none_or(|zone| zone == connection.original.zone);
                copies.extend((is_wanted && !connection.is_over()).then(|| connection.clone()));
                true
            });
            copies.drain(..).for_each(|connection| visit(&mut result, &connection));
        }
        result
    })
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

/// The tuples in zone 0 that `wanted` can mean, if it leaves nothing open but an ICMP type.
fn whole_tuples(wanted: &CtTuple, protocol: u8) -> Option<Vec<Tuple>> {
    let known = |address: Option<IpAddr>| address.filter(|address| !address.is_unspecified());
    let port = |port: Option<u16>| port.filter(|port| *port != 0);
    let (source, destination) = known(wanted.source).zip(known(wanted.destination))?;
    let icmp = if source.is_ipv6() { ip_proto::ICMPV6 } else { ip_proto::ICMP };
    let hosts = Tuple {
        source: source.into(),
        destination: destination.into(),
        protocol: if protocol == 0 { icmp } else { protocol },
        ipv6: source.is_ipv6(),
        ..Tuple::default()
    };
    if hosts.is_icmp() {
        let (source_port, code) = (port(wanted.icmp_id)?, wanted.icmp_code.unwrap_or(0));
        let of_type = |kind| Tuple {
            source_port,
            destination_port: u16::from_be_bytes([kind, code]),
            ..hosts
        };
        Some(hosts.icmp_types().map(of_type).collect())
    } else if hosts.has_ports() {
        let (source_port, destination_port) =
            (port(wanted.source_port)?, port(wanted.destination_port)?);
        Some(vec![Tuple { source_port, destination_port, ..hosts }])
    } else {
        Some(vec![hosts])
    }
}

impl Switch {
    /// Forgets the connections that match, and ends when they are gone. The cost is that of looking
    /// a tuple up if either is whole, or else that of the zone's connections.
    ///
    /// A whole tuple with ports or an ICMP identifier that stands alone names one connection, by either
    /// of its directions, and without a zone means zone 0. Anything else means every zone.
    pub fn flush_connections(&self, flush: &CtFlush) -> impl Future<Output = ()> + use<> {
        let CtFlush { protocol, original, reply, zone, mark, label } = *flush;
        let tuples = whole_tuples(&original, protocol);
        let names_one = reply == CtTuple::default()
            && tuples.iter().flatten().any(|tuple| tuple.source_port != 0);
        let zone = zone.or(names_one.then_some(0));
        let scope = match (tuples.or_else(|| whole_tuples(&reply, protocol)), zone) {
            (None, None) => Scope::All,
            (None, Some(zone)) => Scope::Zone(zone),
            (Some(tuples), _) => {
                let limits = &self.datapath().conntrack().limits;
                let zones = zone.map_or_else(|| limits.zones_in_use().collect(), |zone| vec![zone]);
                let in_zone = |zone| tuples.iter().map(move |tuple| Tuple { zone, ..*tuple });
                Scope::Tuples(zones.into_iter().flat_map(in_zone).collect())
            }
        };
        let is_meant = move |connection: &Connection| {
            let (there, back) = (connection.original, connection.reply());
            zone.is_none_or(|zone| zone == there.zone)
                && [0, there.protocol].contains(&protocol)
                && mark.covers(connection.mark.into())
                && label.covers(connection.label())
                && (covers(&original, &there) && covers(&reply, &back)
                    || names_one && covers(&original, &back))
        };
        let check_file = self.connection_keeper.flush_guard();
        work_on(self, scope, move |conntrack, scope, now| {
            for slots in conntrack.scan(scope, now) {
                conntrack.sweep(slots, now, |connection| !is_meant(connection));
            }
            check_file();
        })
    }
}
