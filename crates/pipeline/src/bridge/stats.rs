//! Answers to statistics requests.
//!
//! The counters of rules, groups and tables lag by up to a second unless [`crate::sync`] ran first.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datapath::Stage;
use flow::PortNo;
use openflow::{
    ALL_GROUPS, ALL_METERS, ALL_TABLES, AggregateStats, Counts, Error, FlowStats, GroupDesc,
    GroupStats, MeterConfig, MeterStats, PortStats, QueueStats, Selector, TableStats,
    UNKNOWN_COUNT,
};
use packet::DropReason;

use super::index::{Referent, for_each_referent};
use super::meters::MeterEntry;
use super::{Bridge, Port, tables};
use crate::group::Group;
use crate::rule::age;
use crate::{BridgeId, Switch};

/// What OVS says of a table without a limit.
const NOMINAL_TABLE_SIZE: usize = 1_000_000;

fn counts(counts: datapath::Counts) -> Counts {
    Counts { packets: counts.packets, bytes: counts.bytes }
}

impl Bridge {
    pub fn rule_count(&self) -> usize {
        self.view.tables.iter().map(|table| table.rules.len()).sum()
    }

    /// By table and then by priority. The iterator borrows nothing, so replies can be streamed.
    pub fn flow_stats(&self, selector: &Selector) -> impl Iterator<Item = FlowStats> + use<> {
        let mut rules: Vec<_> = self.select(selector).into_iter().cloned().collect();
        rules.sort_by_cached_key(|rule| (rule.table, Reverse(rule.rank)));
        let now = self.clock.now();
        rules.into_iter().map(move |rule| rule.stats(now))
    }

    pub fn aggregate_stats(&self, selector: &Selector) -> AggregateStats {
        let mut total = AggregateStats::default();
        for Counts { packets, bytes } in self.select(selector).into_iter().map(|rule| rule.counts())
        {
            // An unknown count is the largest, so it makes the total unknown.
            total.counts.packets = total.counts.packets.saturating_add(packets);
            total.counts.bytes = total.counts.bytes.saturating_add(bytes);
            total.flows += 1;
        }
        total
    }

    /// For every table. One without a name has an empty one.
    pub fn table_stats(&self) -> impl Iterator<Item = TableStats> {
        tables(ALL_TABLES).map(|table| {
            let [missed, matches] =
                self.view.table_counters.0[usize::from(table)].each_ref().map(|n| n.load(Relaxed));
            TableStats {
                table,
                active: self.table_len(table) as u32,
                lookups: missed + matches,
                matches,
                name: self.table_name(table).into(),
                max_entries: self
                    .table_limit(table)
                    .unwrap_or(NOMINAL_TABLE_SIZE)
                    .try_into()
                    .unwrap_or(u32::MAX),
                miss: self.view.table(table).and_then(|table| table.miss),
            }
        })
    }

    fn groups(&self, id: u32) -> Vec<&Arc<Group>> {
        if id != ALL_GROUPS {
            return self.view.groups.get(&id).into_iter().collect();
        }
        let mut groups: Vec<_> = self.view.groups.values().collect();
        groups.sort_by_key(|group| group.id);
        groups
    }

    pub fn group_descs(&self, id: u32) -> Vec<GroupDesc> {
        self.groups(id).into_iter().map(|group| group.desc()).collect()
    }

    pub fn group_stats(&self, id: u32) -> Vec<GroupStats> {
        let mut chained = HashMap::<u32, usize>::new();
        for bucket in self.view.groups.values().flat_map(|group| &group.buckets) {
            for_each_referent(&bucket.actions, |referent| {
                if let Referent::Group(id) = referent {
                    *chained.entry(id).or_default() += 1;
                }
            });
        }
        let stats = |group: &Arc<Group>| GroupStats {
            id: group.id,
            references: (self.index.referrers(Referent::Group(group.id)).count()
                + chained.get(&group.id).unwrap_or(&0)) as u32,
            counts: group.counters.get(),
            duration: Some(age(group.created, self.clock.now())),
            buckets: group.buckets.iter().map(|bucket| bucket.counters.get()).collect(),
        };
        self.groups(id).into_iter().map(stats).collect()
    }

    fn meters(&self, id: u32) -> Result<Vec<&MeterEntry>, Error> {
        if id == ALL_METERS {
            return Ok(self.meters.values().collect());
        }
        Ok(vec![self.meters.get(&id).ok_or(Error::OFPMMFC_UNKNOWN_METER)?])
    }

    pub fn meter_configs(&self, id: u32) -> Result<Vec<MeterConfig>, Error> {
        Ok(self.meters(id)?.into_iter().map(|entry| entry.config.clone()).collect())
    }

    pub fn meter_stats(&self, id: u32) -> Result<Vec<MeterStats>, Error> {
        let stats = |entry: &MeterEntry| {
            let (seen, bands) = entry.meter.counts();
            MeterStats {
                id: entry.config.id,
                flows: self.index.referrers(Referent::Meter(entry.config.id)).count() as u32,
                counts: counts(seen),
                duration: age(entry.created, self.clock.now()),
                bands: bands.into_iter().map(counts).collect(),
            }
        };
        Ok(self.meters(id)?.into_iter().map(stats).collect())
    }
}

impl Switch {
    /// Always up to date. Packets that the tables drop are not a port's losses.
    pub fn port_stats(&self, bridge: BridgeId, number: PortNo) -> Option<PortStats> {
        let port = self.bridge(bridge)?.port(number)?;
        let stats = self.datapath().port_stats(port.datapath_port);
        let errors = |stage| -> u64 {
            let faults = [
                DropReason::Runt,
                DropReason::TooLong,
                DropReason::BadOffload,
                DropReason::DeviceError,
            ];
            stats
                .drops(stage)
                .filter(|(reason, _)| faults.contains(reason))
                .map(|(_, count)| count)
                .sum()
        };
        // As in OVS, a dummy port has no counters of losses; they appear with the first.
        let is_lossless = stats.dropped(Stage::Receive) + stats.dropped(Stage::Transmit) == 0;
        // Nor has a tunnel, whose losses count on the port that it shares.
        let is_tunnel = netdev::Tunnel::of(&*port.device).is_some();
        let loss = |count| {
            if is_lossless && (is_dummy(port) || is_tunnel) { UNKNOWN_COUNT } else { count }
        };
        Some(PortStats {
            port: number,
            rx: counts(stats.rx),
            tx: counts(stats.tx),
            rx_dropped: loss(stats.dropped(Stage::Receive)),
            tx_dropped: loss(stats.dropped(Stage::Transmit)),
            rx_errors: loss(errors(Stage::Receive)),
            tx_errors: loss(errors(Stage::Transmit)),
            rx_frame_errors: UNKNOWN_COUNT,
            rx_overruns: UNKNOWN_COUNT,
            rx_crc_errors: UNKNOWN_COUNT,
            collisions: UNKNOWN_COUNT,
            duration: Some(age(port.created, self.clock().now())),
            rfc2819: None,
            custom: port.device.statistics().into_iter().collect(),
        })
    }

    pub fn queue_stats(&self, port: &Port) -> Vec<QueueStats> {
        let blank = QueueStats { port: port.desc.number, ..QueueStats::default() };
        match self.datapath().qos(port.datapath_port) {
            Some(qos) => (qos.queues.iter())
                .map(|queue| QueueStats {
                    queue: queue.id,
                    tx: Counts { packets: queue.tx.packets, bytes: queue.tx.bytes },
                    tx_errors: queue.dropped,
                    duration: Some(queue.age),
                    ..blank
                })
                .collect(),
            // As in OVS, it has one queue, which counts nothing.
            None if is_dummy(port) => {
                let tx = Counts { packets: UNKNOWN_COUNT, bytes: UNKNOWN_COUNT };
                vec![QueueStats { tx, tx_errors: UNKNOWN_COUNT, ..blank }]
            }
            None => Vec::new(),
        }
    }
}

fn is_dummy(port: &Port) -> bool {
    port.device.kind().starts_with("dummy")
}
