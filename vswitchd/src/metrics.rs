//! Gathers the switch's counters, for `top`, the console and the Prometheus endpoint.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use datapath::{Stage, ThreadReport, cycles_per_microsecond};
use inspect::network::Status;
use megaflow::Counts;
use openflow::PortState;
use packet::DropReason;
use switch::Switch;
use views::metrics::{Bridge, Drops, Metrics, Offload, Port, Thread, Traffic};

use crate::apply::Applier;
use crate::main_loop::MainLoop;
use crate::network;
use crate::prometheus::Page;

/// Reads counters that are kept anyway. Each poll-mode thread answers one question between batches.
pub async fn gather(main_loop: &MainLoop) -> Result<(Instant, Metrics), String> {
    let asked = main_loop.clone().call(|vswitch| {
        let (time, metrics) = (Instant::now(), without_threads(&mut vswitch.applier));
        let switch = vswitch.applier.switch.borrow();
        Ok((time, metrics, switch.datapath().reports(), offloaded(&switch)))
    });
    let (time, metrics, reports, offloaded) = asked.await?;
    let offload = offloaded.await;
    Ok((time, Metrics { threads: reports.await.iter().map(thread).collect(), offload, ..metrics }))
}

/// The counters, with the state of the bridges and ports just after they were read.
pub async fn status(main_loop: &MainLoop) -> Result<Status, String> {
    let (time, metrics) = gather(main_loop).await?;
    let status = main_loop.clone().call(|vswitch| Ok(network::describe(vswitch))).await?;
    Ok(Status { uptime: (time - network::STARTED.0).as_secs_f64(), metrics, ..status })
}

/// Reads the counters of the kernel's flows, on another thread since there may be many.
pub fn offloaded(switch: &Switch) -> impl Future<Output = Option<Offload>> + use<> {
    let offload = Some(switch.datapath().offload()).filter(|it| it.is_started()).cloned();
    async move {
        let offload = offload?;
        let summary = switch::off_thread(move || offload.summary()).await?;
        Some(Offload { flows: summary.flows as u64, traffic: traffic(summary.counts) })
    }
}

fn traffic(Counts { packets, bytes }: Counts) -> Traffic {
    Traffic { packets, bytes }
}

/// What the Prometheus endpoint serves.
pub fn page(main_loop: MainLoop) -> Page {
    Rc::new(move || {
        let main_loop = main_loop.clone();
        Box::pin(async move {
            let status = status(&main_loop).await?;
            in_background(move || inspect::prometheus::render(&status)).await
        })
    })
}

/// Does work that grows with the switch on another thread, where it delays no controller.
pub async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())
}

fn without_threads(Applier { switch, running, interfaces, .. }: &mut Applier) -> Metrics {
    interfaces.ports.drops.count_all();
    let switch = &*switch.borrow();
    let bridges = running.bridges.iter().filter_map(|(name, bridge)| {
        let tables = switch.bridge(bridge.id)?;
        Some(Bridge {
            name: name.clone(),
            rules: tables.rule_count() as u64,
            ports: tables.ports().map(|it| port(switch, it)).collect(),
        })
    });
    let drops = DropReason::ALL.iter().map(|&reason| Drops {
        reason: reason.name().to_owned(),
        meaning: reason.description().to_owned(),
        packets: interfaces.ports.drops.total(reason),
    });
    let datapath = switch.datapath();
    Metrics {
        bridges: bridges.collect(),
        threads: Vec::new(),
        offload: None,
        drops: drops.collect(),
        connections: datapath.conntrack().limits.count().into(),
        connection_limit: datapath.conntrack().limits.max().into(),
        megaflow_limit: datapath.settings().flow_limit as u64,
    }
}

fn port(switch: &Switch, port: &switch::Port) -> Port {
    let stats = switch.datapath().port_stats(port.datapath_port);
    let mut drops = BTreeMap::new();
    for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
        *drops.entry(reason.name()).or_default() += count;
    }
    Port {
        name: port.device.name().to_owned(),
        is_up: !port.desc.state.contains(PortState::LINK_DOWN),
        rx: traffic(stats.rx),
        tx: traffic(stats.tx),
        drops: drops.into_iter().map(|(reason, count)| (reason.to_owned(), count)).collect(),
    }
}

fn thread(ThreadReport { core, stats, flows, masks, .. }: &ThreadReport) -> Thread {
    let seconds = |cycles| cycles as f64 / (1e6 * cycles_per_microsecond() as f64);
    Thread {
        core: *core,
        packets: stats.received,
        recirculations: stats.recirculated,
        lookups: [
            stats.hits.connection,
            stats.hits.emc,
            stats.hits.smc,
            stats.hits.megaflow,
            stats.misses,
        ],
        busy_seconds: seconds(stats.busy_cycles),
        seconds: seconds(stats.total_cycles),
        megaflows: *flows as u64,
        masks: *masks as u64,
    }
}
