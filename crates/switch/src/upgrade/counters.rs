//! What a bridge has counted, for a successor to add to its own counts.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datapath::Stage;
use flow::PortNo;
use megaflow::{Counts, Millis};
use packet::DropReason;
use pipeline::mac::{MacStats, Station};
use pipeline::rule::Counters;
use serde::{Deserialize, Serialize};
use takeover::SavedState;

use super::section::{decode_list, put_list, section};
use crate::ports::PortsMut;

/// Packets and bytes.
type Pair = [u64; 2];
/// A rule's serial number, its counts, and when it was last used and modified.
type Usage = (u64, Pair, Millis, Millis);

#[derive(Serialize, Deserialize)]
struct BridgeCounters {
    /// The packets that missed and matched in each table.
    tables: Vec<Pair>,
    /// For each, its own counts and then those of its buckets or bands.
    groups: Vec<(u32, Vec<Pair>)>,
    meters: Vec<(u32, Vec<Pair>)>,
    ports: Vec<PortCounters>,
    macs: MacStats,
    heard: Vec<(Station, Millis)>,
}

#[derive(Serialize, Deserialize)]
struct PortCounters {
    number: u16,
    created: Millis,
    rx: Pair,
    tx: Pair,
    /// For receiving, forwarding and sending, by the reason's name.
    drops: [Vec<(String, u64)>; 3],
}

fn pair(Counts { packets, bytes }: Counts) -> Pair {
    [packets, bytes]
}

fn counts([packets, bytes]: Pair) -> Counts {
    Counts { packets, bytes }
}

fn total(counters: &Counters) -> Pair {
    let counts = counters.get();
    [counts.packets, counts.bytes]
}

pub(super) fn save(mut bridge: PortsMut, state: &mut SavedState) -> io::Result<()> {
    let mut usage = Vec::<Usage>::with_capacity(bridge.view.rule_count());
    bridge.view.for_each_rule(|rule| {
        let (used, modified) = (rule.counters.last_use(), rule.modified.get());
        usage.push((rule.serial(), total(&rule.counters), used, modified));
    });
    put_list(state, section("usage", &bridge.view.name), &usage)?;
    let macs = bridge.view.edit_macs(|macs| macs.stats);
    let view = &bridge.view;
    let groups = view.groups.values().map(|group| {
        let buckets = group.buckets.iter().map(|bucket| total(&bucket.counters));
        (group.id, [total(&group.counters)].into_iter().chain(buckets).collect())
    });
    let meters = view.meters.values().map(|meter| {
        let (seen, bands) = meter.counts();
        (meter.id, [seen].into_iter().chain(bands).map(pair).collect())
    });
    let ports = bridge.ports.values().map(|port| {
        let stats = bridge.view.dataplane.datapath.port_stats(port.datapath_port);
        let named = |(reason, count): (DropReason, _)| (reason.name().to_owned(), count);
        PortCounters {
            number: port.desc.number.0,
            created: port.created,
            rx: pair(stats.rx),
            tx: pair(stats.tx),
            drops: Stage::ALL.map(|stage| stats.drops(stage).map(named).collect()),
        }
    });
    let tables = view.table_counters.0.iter().map(|it| it.each_ref().map(|it| it.load(Relaxed)));
    let heard = view.macs.entries().into_iter().map(|(at, it)| (at, it.heard.load(Relaxed)));
    let saved = BridgeCounters {
        tables: tables.collect(),
        groups: groups.collect(),
        meters: meters.collect(),
        ports: ports.collect(),
        macs,
        heard: heard.collect(),
    };
    state.put(section("counters", &bridge.view.name), &saved)
}

pub(super) fn restore(mut bridge: PortsMut, state: &mut SavedState) -> io::Result<()> {
    let usage: Vec<Usage> = decode_list(&state.take_bytes(&section("usage", &bridge.view.name)))?;
    let usage: HashMap<_, _, ahash::RandomState> = usage.iter().map(|it| (it.0, it)).collect();
    bridge.view.for_each_rule(|rule| {
        if let Some(&&(_, earlier, used, modified)) = usage.get(&rule.serial()) {
            rule.counters.inherit(counts(earlier), used);
            rule.modified.advance(modified);
        }
    });
    let Some(saved) = state.take::<BridgeCounters>(&section("counters", &bridge.view.name))? else {
        return Ok(());
    };
    let view = Arc::clone(bridge.view.shared);
    let tables = view.table_counters.0.as_flattened().iter().zip(saved.tables.as_flattened());
    tables.for_each(|(own, earlier)| _ = own.fetch_add(*earlier, Relaxed));
    for (id, earlier) in saved.groups {
        let Some(group) = view.groups.get(&id) else { continue };
        let own = [&group.counters].into_iter().chain(group.buckets.iter().map(|it| &it.counters));
        own.zip(earlier).for_each(|(own, earlier)| own.inherit(counts(earlier), 0));
    }
    for (id, earlier) in saved.meters {
        view.meters.get(&id).inspect(|meter| meter.inherit(earlier.into_iter().map(counts)));
    }
    for (station, heard) in saved.heard {
        view.macs.get(station).map(|entry| entry.heard.fetch_max(heard, Relaxed));
    }
    bridge.view.edit_macs(|macs| macs.stats = saved.macs);
    saved.ports.into_iter().for_each(|port| add_to_port(&mut bridge, port));
    Ok(())
}

fn add_to_port(
    bridge: &mut PortsMut,
    PortCounters { number, created, rx, tx, drops }: PortCounters,
) {
    let Some(port) = bridge.ports.get_mut(&PortNo(number)) else { return };
    port.created = created;
    let datapath = &mut bridge.view.dataplane.datapath;
    datapath.add_port_counts(port.datapath_port, counts(rx), counts(tx));
    for (stage, drops) in Stage::ALL.into_iter().zip(drops) {
        for (name, count) in drops {
            if let Some(reason) = DropReason::ALL.iter().find(|it| it.name() == name) {
                datapath.add_port_drops(port.datapath_port, stage, *reason, count);
            }
        }
    }
}
