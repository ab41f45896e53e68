//! What packets have taught a bridge, and what it has counted, for a successor.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datapath::{Counts, Millis, Stage};
use flow::{PackedMatch, PortNo};
use handover::Parcels;
use openflow::{RemovalReason, RuleEvent};
use packet::DropReason;
use serde::{Deserialize, Serialize};

use super::{Bridge, BridgeMut};
use crate::bequest::parcel;
use crate::journal::RuleRecord;
use crate::mac::{MacStats, Station};
use crate::rule::{Counters, Rule};

/// Packets and bytes.
type Pair = [u64; 2];
/// A station, and unless it is gone, its port, whether it is static, and when it was last heard.
type MacRecord = (Station, Option<(u16, bool, Millis)>);
/// A rule's serial number, its counts, and when it was last used and modified.
type Usage = (u64, Pair, Millis, Millis);

#[derive(Serialize, Deserialize)]
struct Tallies {
    /// The packets that missed and matched in each table.
    tables: Vec<Pair>,
    /// For each, its own counts and then those of its buckets or bands.
    groups: Vec<(u32, Vec<Pair>)>,
    meters: Vec<(u32, Vec<Pair>)>,
    ports: Vec<PortTally>,
    macs: MacStats,
    heard: Vec<(Station, Millis)>,
}

#[derive(Serialize, Deserialize)]
struct PortTally {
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

fn put(parcels: &mut Parcels, name: String, list: &[impl Serialize]) -> io::Result<()> {
    if !list.is_empty() {
        parcels.put_bytes(name, postcard::to_stdvec(list).map_err(io::Error::other)?);
    }
    Ok(())
}

fn decode<'a, T: Deserialize<'a>>(bytes: &'a Option<Vec<u8>>) -> io::Result<Vec<T>> {
    bytes.as_ref().map_or(Ok(Vec::new()), |it| postcard::from_bytes(it).map_err(io::Error::other))
}

impl Bridge {
    /// All MAC entries count as changed at first.
    pub(crate) fn follow_changes(&mut self, is_on: bool) {
        self.unsent_rules = is_on.then(Vec::new);
        self.view.macs.edit(&mut Vec::new(), |macs| macs.follow_changes(is_on));
    }

    fn for_each_rule(&self, mut visit: impl FnMut(&Rule)) {
        for table in &self.view.tables {
            table.rules.for_each_overlapping(&PackedMatch::default(), |rule| visit(&rule.0));
        }
    }
}

impl BridgeMut<'_> {
    pub(crate) fn pack_changes(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let rules = self.bridge.unsent_rules.as_mut().map(std::mem::take).unwrap_or_default();
        let rules = rules.iter().map(|(is_present, rule)| (*is_present, RuleRecord::of(rule)));
        put(parcels, parcel("rules", &self.name), &Vec::from_iter(rules))?;
        let changed = self.edit_macs(|macs| macs.take_unsent()).into_iter();
        let macs = changed.map(|(station, entry)| -> MacRecord {
            (station, entry.map(|it| (it.port.0, it.is_static, it.heard.load(Relaxed))))
        });
        put(parcels, parcel("macs", &self.name), &Vec::from_iter(macs))
    }

    pub(crate) fn unpack_changes(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let bytes = parcels.take_bytes(&parcel("rules", &self.name));
        let read = |(is_present, record): (bool, RuleRecord)| Ok((is_present, record.to_rule()?));
        let rules: Result<Vec<_>, String> = decode(&bytes)?.into_iter().map(read).collect();
        self.replay(rules.map_err(io::Error::other)?);
        let entries: Vec<MacRecord> = decode(&parcels.take_bytes(&parcel("macs", &self.name)))?;
        self.edit_macs(|macs| {
            entries.iter().for_each(|(station, _)| macs.remove(*station));
            for (station, entry) in entries {
                entry.map(|(port, is_static, at)| macs.learn(station, PortNo(port), is_static, at));
            }
        });
        Ok(())
    }

    fn replay(&mut self, rules: Vec<(bool, Rule)>) {
        if rules.is_empty() {
            return;
        }
        _ = self.transact(&[], |transaction| {
            for (is_present, rule) in rules {
                let index = &mut transaction.index;
                index.serial = index.serial.max(rule.serial());
                match index.find(rule.table, rule.priority(), &rule.matching).cloned() {
                    Some(old) if is_present && old.rank == rule.rank => {
                        transaction.replace(old, rule, RuleEvent::Modified);
                    }
                    old => {
                        old.into_iter()
                            .for_each(|old| transaction.remove(old, RemovalReason::Delete));
                        is_present.then(|| transaction.add(rule));
                    }
                }
            }
            Ok::<_, openflow::Error>(())
        });
    }

    pub(crate) fn pack_counters(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let mut usage = Vec::<Usage>::with_capacity(self.rule_count());
        self.for_each_rule(|rule| {
            let (used, modified) = (rule.counters.last_use(), rule.modified.get());
            usage.push((rule.serial(), total(&rule.counters), used, modified));
        });
        put(parcels, parcel("usage", &self.name), &usage)?;
        let macs = self.edit_macs(|macs| macs.stats);
        let view = &self.view;
        let groups = view.groups.values().map(|group| {
            let buckets = group.buckets.iter().map(|bucket| total(&bucket.counters));
            (group.id, [total(&group.counters)].into_iter().chain(buckets).collect())
        });
        let meters = view.meters.values().map(|meter| {
            let (seen, bands) = meter.counts();
            (meter.id, [seen].into_iter().chain(bands).map(pair).collect())
        });
        let ports = self.ports().map(|port| {
            let stats = self.common.datapath.port_stats(port.datapath_port);
            let named = |(reason, count): (DropReason, _)| (reason.name().to_owned(), count);
            PortTally {
                number: port.desc.number.0,
                created: port.created,
                rx: pair(stats.rx),
                tx: pair(stats.tx),
                drops: Stage::ALL.map(|stage| stats.drops(stage).map(named).collect()),
            }
        });
        let tables =
            view.table_counters.0.iter().map(|it| it.each_ref().map(|it| it.load(Relaxed)));
        let heard = view.macs.entries().into_iter().map(|(at, it)| (at, it.heard.load(Relaxed)));
        let tallies = Tallies {
            tables: tables.collect(),
            groups: groups.collect(),
            meters: meters.collect(),
            ports: ports.collect(),
            macs,
            heard: heard.collect(),
        };
        parcels.put(parcel("counters", &self.name), &tallies)
    }

    pub(crate) fn unpack_counters(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let usage: Vec<Usage> = decode(&parcels.take_bytes(&parcel("usage", &self.name)))?;
        let usage: HashMap<_, _, ahash::RandomState> = usage.iter().map(|it| (it.0, it)).collect();
        self.for_each_rule(|rule| {
            if let Some(&&(_, earlier, used, modified)) = usage.get(&rule.serial()) {
                rule.counters.inherit(counts(earlier), used);
                rule.modified.advance(modified);
            }
        });
        let Some(tallies) = parcels.take::<Tallies>(&parcel("counters", &self.name))? else {
            return Ok(());
        };
        let view = Arc::clone(&self.view);
        let tables = view.table_counters.0.as_flattened().iter().zip(tallies.tables.as_flattened());
        tables.for_each(|(own, earlier)| _ = own.fetch_add(*earlier, Relaxed));
        for (id, earlier) in tallies.groups {
            let Some(group) = view.groups.get(&id) else { continue };
            let own =
                [&group.counters].into_iter().chain(group.buckets.iter().map(|it| &it.counters));
            own.zip(earlier).for_each(|(own, earlier)| own.inherit(counts(earlier), 0));
        }
        for (id, earlier) in tallies.meters {
            view.meters.get(&id).inspect(|meter| meter.inherit(earlier.into_iter().map(counts)));
        }
        for (station, heard) in tallies.heard {
            view.macs.get(station).map(|entry| entry.heard.fetch_max(heard, Relaxed));
        }
        self.edit_macs(|macs| macs.stats = tallies.macs);
        tallies.ports.into_iter().for_each(|tally| self.credit_port(tally));
        Ok(())
    }

    fn credit_port(&mut self, PortTally { number, created, rx, tx, drops }: PortTally) {
        let Some(port) = self.bridge.ports.get_mut(&PortNo(number)) else { return };
        port.created = created;
        let datapath = &mut self.common.datapath;
        datapath.credit(port.datapath_port, counts(rx), counts(tx));
        for (stage, drops) in Stage::ALL.into_iter().zip(drops) {
            for (name, count) in drops {
                if let Some(reason) = DropReason::ALL.iter().find(|it| it.name() == name) {
                    datapath.credit_drops(port.datapath_port, stage, *reason, count);
                }
            }
        }
    }
}
