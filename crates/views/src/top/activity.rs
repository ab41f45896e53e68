//! What happened between two sets of metrics.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::metrics::{LEVELS, Metrics, Offload, Port, Thread, Traffic};

/// Rates are for one second. Ports, rules and drops are listed from the busiest down.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    pub seconds: f64,
    pub totals: Totals,
    /// None unless the switch has loaded its program into the kernel.
    pub offload: Option<OffloadRate>,
    pub threads: Vec<ThreadLoad>,
    pub ports: Vec<PortRate>,
    pub rules: Vec<RuleRate>,
    pub drops: Vec<DropRate>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub bridges: u64,
    pub ports: u64,
    pub rules: u64,
    pub connections: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rate {
    pub packets: f64,
    pub bits: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OffloadRate {
    pub flows: u64,
    #[serde(flatten)]
    pub rate: Rate,
    /// Of all packets, from 0 to 1. None if there were none.
    pub share: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ThreadLoad {
    pub core: usize,
    /// From 0 to 1.
    pub load: f64,
    pub packets: f64,
    pub connection: f64,
    pub emc: f64,
    pub smc: f64,
    pub megaflow: f64,
    pub miss: f64,
    pub megaflows: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortRate {
    pub bridge: String,
    pub name: String,
    pub up: bool,
    pub rx: Rate,
    pub tx: Rate,
    pub drops: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleRate {
    pub bridge: String,
    pub table: u8,
    pub rule: String,
    #[serde(flatten)]
    pub rate: Rate,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropRate {
    pub reason: String,
    pub meaning: String,
    pub packets: f64,
    /// Since the daemon started.
    pub total: u64,
}

/// A counter that has fallen has started again.
fn growth(before: u64, after: u64) -> u64 {
    after.checked_sub(before).unwrap_or(after)
}

impl Rate {
    pub fn between(before: Traffic, after: Traffic, seconds: f64) -> Self {
        Self {
            packets: growth(before.packets, after.packets) as f64 / seconds,
            bits: 8.0 * growth(before.bytes, after.bytes) as f64 / seconds,
        }
    }
}

impl Activity {
    /// With at most `rows` ports and reasons. The rules are left to the caller.
    pub fn between(before: &Metrics, after: &Metrics, seconds: f64, rows: usize) -> Self {
        let load = |now: &Thread| {
            let is_same = |then: &&Thread| then.core == now.core && then.seconds <= now.seconds;
            let then = before.threads.iter().find(is_same).cloned().unwrap_or_default();
            ThreadLoad::between(&then, now)
        };
        let threads = Vec::from_iter(after.threads.iter().map(load));
        let offloaded = |now: Offload| {
            let then = before.offload.unwrap_or_default();
            let rate = Rate::between(then.traffic, now.traffic, seconds);
            let all = rate.packets + threads.iter().map(|thread| thread.packets).sum::<f64>();
            OffloadRate { flows: now.flows, rate, share: (all > 0.0).then(|| rate.packets / all) }
        };
        Self {
            seconds,
            totals: Totals {
                bridges: after.bridges.len() as u64,
                ports: after.ports().count() as u64,
                rules: after.bridges.iter().map(|bridge| bridge.rules).sum(),
                connections: after.connections,
            },
            offload: after.offload.map(offloaded),
            threads,
            ports: busiest_ports(before, after, seconds, rows),
            rules: Vec::new(),
            drops: leading_drops(before, after, seconds, rows),
        }
    }
}

impl ThreadLoad {
    /// By the thread's own clock.
    fn between(then: &Thread, now: &Thread) -> Self {
        let seconds = (now.seconds - then.seconds).max(f64::EPSILON);
        let rate = |before, after| growth(before, after) as f64 / seconds;
        let [connection, emc, smc, megaflow, miss]: [f64; LEVELS.len()] =
            std::array::from_fn(|level| rate(then.lookups[level], now.lookups[level]));
        Self {
            core: now.core,
            load: ((now.busy_seconds - then.busy_seconds) / seconds).clamp(0.0, 1.0),
            packets: rate(then.packets, now.packets),
            connection,
            emc,
            smc,
            megaflow,
            miss,
            megaflows: now.megaflows,
        }
    }
}

fn busiest_ports(before: &Metrics, after: &Metrics, seconds: f64, rows: usize) -> Vec<PortRate> {
    let earlier: HashMap<_, _> = before.ports().map(|(_, port)| (&port.name, port)).collect();
    let (new, events) = (Port::default(), |it: &Port| it.rx.packets + it.tx.packets + it.dropped());
    let mut ports = Vec::from_iter(after.ports().map(|(bridge, now)| {
        let then = earlier.get(&now.name).copied().unwrap_or(&new);
        (growth(events(then), events(now)), bridge, then, now)
    }));
    ports.sort_by_key(|port| Reverse(port.0));
    let rates = ports.into_iter().take(rows).map(|(_, bridge, then, now)| PortRate {
        bridge: bridge.name.clone(),
        name: now.name.clone(),
        up: now.is_up,
        rx: Rate::between(then.rx, now.rx, seconds),
        tx: Rate::between(then.tx, now.tx, seconds),
        drops: growth(then.dropped(), now.dropped()) as f64 / seconds,
    });
    rates.collect()
}

fn leading_drops(before: &Metrics, after: &Metrics, seconds: f64, rows: usize) -> Vec<DropRate> {
    let occurred = before.drops.iter().zip(&after.drops).filter(|(_, now)| now.packets > 0);
    let mut drops = Vec::from_iter(occurred.map(|(then, now)| DropRate {
        reason: now.reason.clone(),
        meaning: now.meaning.clone(),
        packets: growth(then.packets, now.packets) as f64 / seconds,
        total: now.packets,
    }));
    drops.sort_by(|a, b| b.packets.total_cmp(&a.packets).then(b.total.cmp(&a.total)));
    drops.truncate(rows);
    drops
}
