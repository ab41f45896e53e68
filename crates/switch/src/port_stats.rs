//! A port's counters, in OpenFlow's terms.

use datapath::Stage;
use datapath::qos::QosReport;
use megaflow::Millis;
use openflow::{Counts, PortStats, QueueStats, UNKNOWN_COUNT};
use packet::DropReason;
use pipeline::rule::age;

use crate::port::Port;

pub(crate) fn counts(counts: megaflow::Counts) -> Counts {
    Counts { packets: counts.packets, bytes: counts.bytes }
}

impl Port {
    /// Packets that the tables drop are not a port's losses.
    pub(crate) fn stats(&self, stats: &datapath::PortStats, now: Millis) -> PortStats {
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
        let is_tunnel = netdev::Tunnel::of(&*self.device).is_some();
        let loss = |count| {
            if is_lossless && (is_dummy(self) || is_tunnel) { UNKNOWN_COUNT } else { count }
        };
        PortStats {
            port: self.desc.number,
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
            duration: Some(age(self.created, now)),
            rfc2819: None,
            custom: self.device.statistics().into_iter().collect(),
        }
    }

    pub(crate) fn queue_stats(&self, qos: Option<QosReport>) -> Vec<QueueStats> {
        let blank = QueueStats { port: self.desc.number, ..QueueStats::default() };
        match qos {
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
            None if is_dummy(self) => {
                let tx = Counts { packets: UNKNOWN_COUNT, bytes: UNKNOWN_COUNT };
                vec![QueueStats { tx, tx_errors: UNKNOWN_COUNT, ..blank }]
            }
            None => Vec::new(),
        }
    }
}

fn is_dummy(port: &Port) -> bool {
    port.device.kind().is_dummy()
}
