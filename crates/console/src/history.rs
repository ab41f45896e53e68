//! The points of the overview's charts.

use schemars::JsonSchema;
use serde::Serialize;
use views::metrics::LEVELS;
use views::top::Activity;

/// What happened in one second. Rates are for one second, and shares from 0 to 1.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Sample {
    /// In seconds since 1970.
    pub time: f64,
    pub rx_packets: f64,
    pub tx_packets: f64,
    pub rx_bits: f64,
    pub tx_bits: f64,
    pub drops: f64,
    pub threads: Vec<ThreadLoad>,
    /// The lookups that ended in the connection cache, the EMC, the SMC, the megaflow classifier, and
    /// in a miss.
    pub lookups: [f64; LEVELS.len()],
    /// The kernel's share of all packets. None without offload or without packets.
    pub offloaded: Option<f64>,
    pub megaflows: u64,
    pub connections: u64,
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct ThreadLoad {
    pub core: usize,
    pub load: f64,
}

impl Sample {
    /// `is_outer` is false for ports whose packets another port of the switch counts too.
    pub fn new(time: f64, activity: &Activity, is_outer: impl Fn(&str) -> bool) -> Self {
        let ports = Vec::from_iter(activity.ports.iter().filter(|port| is_outer(&port.name)));
        let mut lookups = [0.0; LEVELS.len()];
        for it in &activity.threads {
            let own = [it.connection, it.emc, it.smc, it.megaflow, it.miss];
            lookups.iter_mut().zip(own).for_each(|(sum, rate)| *sum += rate);
        }
        let threads = activity.threads.iter().map(|it| ThreadLoad { core: it.core, load: it.load });
        Self {
            time,
            rx_packets: total(ports.iter().map(|port| port.rx.packets)),
            tx_packets: total(ports.iter().map(|port| port.tx.packets)),
            rx_bits: total(ports.iter().map(|port| port.rx.bits)),
            tx_bits: total(ports.iter().map(|port| port.tx.bits)),
            drops: total(activity.drops.iter().map(|reason| reason.packets)),
            threads: threads.collect(),
            lookups,
            offloaded: activity.offload.as_ref().and_then(|offload| offload.share),
            megaflows: activity.threads.iter().map(|thread| thread.megaflows).sum(),
            connections: activity.totals.connections,
        }
    }
}

/// `sum` would make -0 of no rates, and a page would show that.
fn total(rates: impl Iterator<Item = f64>) -> f64 {
    rates.fold(0.0, |total, rate| total + rate)
}
