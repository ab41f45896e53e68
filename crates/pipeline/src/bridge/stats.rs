//! Answers to statistics requests.
//!
//! The counters of rules, groups and tables lag by up to a second unless [`crate::sync`] ran first.

use std::sync::atomic::Ordering::Relaxed;

use datapath::Stage;
use flow::PortNo;
use openflow::{
    ALL_METERS, ALL_TABLES, Counts, Error, FlowStats, MeterConfig, MeterStats, PortStats,
    QueueStats, Selector, TableStats, UNKNOWN_COUNT,
};
use packet::DropReason;

use super::dumps::{dump, in_dump_order};
use super::index::Referent;
use super::jobs::GONE;
use super::meters::MeterEntry;
use super::{Bridge, Port, tables};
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

    /// As [`crate::FlowTables::flow_stats`], but by a plain search on this thread.
    pub fn flow_stats(&self, selector: &Selector) -> impl Iterator<Item = FlowStats> + use<> {
        dump(in_dump_order(self.view.scan(selector)), self.clock.now())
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

    fn meters(&self, id: u32) -> Result<Vec<&MeterEntry>, Error> {
        if id == ALL_METERS {
            return Ok(self.meters.values().collect());
        }
        Ok(vec![self.meters.get(&id).ok_or(Error::OFPMMFC_UNKNOWN_METER)?])
    }

    pub fn meter_configs(&self, id: u32) -> Result<Vec<MeterConfig>, Error> {
        Ok(self.meters(id)?.into_iter().map(|entry| entry.config.clone()).collect())
    }

    /// No transaction may be under way.
    pub fn meter_stats(&self, id: u32) -> Result<Vec<MeterStats>, Error> {
        let index = self.index.as_ref().ok_or(GONE)?;
        let stats = |entry: &MeterEntry| {
            let (seen, bands) = entry.meter.counts();
            MeterStats {
                id: entry.config.id,
                flows: index.rule_uses(Referent::Meter(entry.config.id)) as u32,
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
