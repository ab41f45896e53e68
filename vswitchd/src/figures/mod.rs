//! The one gathering of figures, and its two users: `top` and the metrics endpoint.

pub mod metrics;
pub mod top;

use std::time::Instant;

use datapath::{ThreadReport, cycles_per_microsecond};
use views::figures::{Figures, Thread};

use crate::appctl::Orders;

/// Reads counters that are kept anyway. Each poll-mode thread answers one question between batches.
async fn gather(orders: &Orders) -> Result<(Instant, Figures), String> {
    let asked = orders.clone().call(|vswitch| Ok((Instant::now(), vswitch.figures())));
    let (time, (figures, reports)) = asked.await?;
    Ok((time, Figures { threads: reports.await.iter().map(thread).collect(), ..figures }))
}

fn thread(ThreadReport { core, stats, flows, masks, .. }: &ThreadReport) -> Thread {
    let seconds = |cycles| cycles as f64 / (1e6 * cycles_per_microsecond() as f64);
    Thread {
        core: *core,
        packets: stats.received,
        recirculations: stats.recirculated,
        lookups: [stats.hits.emc, stats.hits.smc, stats.hits.megaflow, stats.misses],
        busy_seconds: seconds(stats.busy_cycles),
        seconds: seconds(stats.total_cycles),
        megaflows: *flows as u64,
        masks: *masks as u64,
    }
}

/// Does work that grows with the switch where it delays no controller.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())
}
