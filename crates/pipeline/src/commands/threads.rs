//! `dpif-netdev/pmd-*`: the poll-mode threads' queues and statistics.

use std::time::Duration;

use datapath::{LOAD_PERIOD, ThreadReport, ThreadStats, cycles_per_microsecond};

use super::{Answer, Registry, check_datapath_name};
use crate::{SharedSwitch, Switch};

pub(super) fn register(registry: &Registry) {
    const USAGE: &str = "[-pmd core] [dp]";
    registry.add_async("dpif-netdev/pmd-stats-show", USAGE, 0..=3, async |switch, args| {
        Ok(reports(&switch, &args).await?.iter().map(describe_stats).collect())
    });
    registry.add_async(
        "dpif-netdev/pmd-perf-show",
        "[-nh] [-pmd core] [dp]",
        0..=4,
        async |switch, mut args| {
            // There are no histograms to leave out.
            args.retain(|word| word != "-nh");
            Ok(reports(&switch, &args).await?.iter().map(describe_performance).collect())
        },
    );
    registry.add("dpif-netdev/pmd-stats-clear", USAGE, 0..=3, |switch, args| {
        switch.datapath().clear_stats(chosen_core(switch, args)?);
        Ok(String::new())
    });
    registry.add(
        "dpif-netdev/pmd-rxq-show",
        "[--all] [-pmd core] [-secs secs] [dp]",
        0..=6,
        show_queues,
    );
    registry.add("dpif-netdev/pmd-rxq-rebalance", "[dp]", 0..=1, |switch, args| {
        chosen_core(switch, args)?;
        switch.common.datapath.rebalance();
        Ok("pmd rxq rebalance requested.\n".to_owned())
    });
}

/// Reads `[-pmd core] [dp]`.
pub(super) fn chosen_core(switch: &Switch, args: &[String]) -> Result<Option<usize>, String> {
    let (mut words, mut chosen) = (args.iter(), None);
    while let Some(word) = words.next() {
        if word != "-pmd" {
            check_datapath_name(word)?;
            continue;
        }
        let core = words.next().ok_or("-pmd needs a core number")?;
        let has_thread = |core: &usize| switch.datapath().cores().any(|used| used == *core);
        chosen = Some(
            core.parse()
                .ok()
                .filter(has_thread)
                .ok_or_else(|| format!("no PMD thread runs on core {core}"))?,
        );
    }
    Ok(chosen)
}

async fn reports(switch: &SharedSwitch, args: &[String]) -> Result<Vec<ThreadReport>, String> {
    let core = chosen_core(&switch.borrow(), args)?;
    let reports = switch.borrow().datapath().reports();
    Ok(reports
        .await
        .into_iter()
        .filter(|report| core.is_none_or(|core| core == report.core))
        .collect())
}

fn show_queues(switch: &mut Switch, args: &[String]) -> Answer {
    let (mut args, mut seconds) = (args.to_vec(), LOAD_PERIOD.as_secs());
    let all = args.extract_if(.., |word| word == "--all").count() > 0;
    if let Some(at) = args.iter().position(|word| word == "-secs") {
        let wanted: i64 =
            args.get(at + 1).and_then(|word| word.parse().ok()).ok_or("-secs needs a number")?;
        // Loads are sampled every five seconds.
        seconds = if wanted > 0 {
            wanted.unsigned_abs().next_multiple_of(5).min(seconds)
        } else {
            seconds
        };
        args.drain(at..at + 2);
    }
    let core = chosen_core(switch, &args)?;
    let mut text = format!("Displaying last {seconds} seconds pmd usage %\n");
    let threads = switch.datapath().threads(Duration::from_secs(seconds));
    for thread in threads.iter().filter(|thread| core.is_none_or(|core| core == thread.core)) {
        text += &format!(
            "pmd thread numa_id {} core_id {}:\n  isolated : {}\n",
            thread.node, thread.core, thread.isolated
        );
        // OVS serves minor queues from its main thread, so scripts do not expect them here.
        let shown = thread.queues.iter().filter(|queue| all || !queue.minor || queue.usage > 0);
        text.extend(shown.map(|queue| {
            format!(
                "  port: {:<16}  queue-id: {:2} (enabled)   pmd usage: {:2} %\n",
                queue.port, queue.index, queue.usage
            )
        }));
    }
    Ok(text)
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

fn describe_stats(ThreadReport { core, node, stats, .. }: &ThreadReport) -> String {
    let ThreadStats {
        received,
        recirculated,
        vectored,
        hits,
        misses,
        busy_cycles: busy,
        total_cycles: total,
        ..
    } = *stats;
    let idle = total.saturating_sub(busy);
    let mut text = format!(
        "pmd thread numa_id {node} core_id {core}:
  packets received: {received}
  packet recirculations: {recirculated}
  avg. datapath passes per packet: {:.2}
  phwol hits: 0
  mfex opt hits: {vectored}
  simple match hits: 0
  emc hits: {}
  smc hits: {}
  megaflow hits: {}
  avg. subtable lookups per megaflow hit: {:.2}
  miss with success upcall: {misses}
  miss with failed upcall: 0
  avg. packets per output batch: {:.2}
  idle cycles: {idle} ({:.2}%)
  processing cycles: {busy} ({:.2}%)
",
        ratio(received + recirculated, received),
        hits.emc,
        hits.smc,
        hits.megaflow,
        ratio(hits.probes, hits.megaflow),
        ratio(stats.sent, stats.tx_batches),
        100.0 * ratio(idle, total),
        100.0 * ratio(busy, total),
    );
    for (what, cycles) in [("", total), ("processing ", busy)].into_iter().filter(|_| received > 0)
    {
        text += &format!(
            "  avg {what}cycles per packet: {:.2} ({cycles}/{received})\n",
            ratio(cycles, received)
        );
    }
    if hits.disagreed > 0 {
        text += &format!("  autovalidator disagreements: {}\n", hits.disagreed);
    }
    text
}

fn describe_performance(
    ThreadReport { core, node, stats, flows, masks, subtables, .. }: &ThreadReport,
) -> String {
    let micros = |cycles: u64| cycles / cycles_per_microsecond();
    let kpps = |packets: u64| 1000.0 * ratio(packets, micros(stats.total_cycles));
    let (passes, hits) = (stats.received + stats.recirculated, stats.hits);
    let of_passes = |count: u64| format!("{:5.1} %", 100.0 * ratio(count, passes));
    let used = stats.total_cycles.saturating_sub(stats.sleep_cycles);
    let busy = ratio(stats.busy_cycles, used).min(1.0);
    let busy_iterations = stats.rx_batches.min(stats.iterations);
    let rows = [
        (
            "Iterations:",
            stats.iterations,
            format!("{:.2} us/it", ratio(micros(stats.total_cycles), stats.iterations)),
        ),
        (
            "- Used TSC cycles:",
            used,
            format!("{:5.1} % of total cycles", 100.0 * ratio(used, stats.total_cycles)),
        ),
        (
            "- idle iterations:",
            stats.iterations - busy_iterations,
            format!("{:5.1} % of used cycles", 100.0 - 100.0 * busy),
        ),
        ("- busy iterations:", busy_iterations, format!("{:5.1} % of used cycles", 100.0 * busy)),
        (
            "- sleep iterations:",
            stats.sleeps,
            format!("{:5.1} % of iterations", 100.0 * ratio(stats.sleeps, stats.iterations)),
        ),
        (
            "Sleep time (us):",
            micros(stats.sleep_cycles),
            format!("{:3.0} us/iteration avg.", ratio(micros(stats.sleep_cycles), stats.sleeps)),
        ),
        (
            "Rx packets:",
            stats.received,
            format!(
                "{:.0} Kpps, {:.0} cycles/pkt",
                kpps(stats.received),
                ratio(stats.busy_cycles, stats.received)
            ),
        ),
        ("Datapath passes:", passes, format!("{:.2} passes/pkt", ratio(passes, stats.received))),
        ("- MFEX Opt hits:", stats.vectored, of_passes(stats.vectored)),
        ("- EMC hits:", hits.emc, of_passes(hits.emc)),
        ("- SMC hits:", hits.smc, of_passes(hits.smc)),
        (
            "- Megaflow hits:",
            hits.megaflow,
            format!(
                "{}, {:.2} subtbl lookups/hit",
                of_passes(hits.megaflow),
                ratio(hits.probes, hits.megaflow)
            ),
        ),
        (
            "- Upcalls:",
            stats.misses,
            format!(
                "{}, {:.1} us/upcall",
                of_passes(stats.misses),
                ratio(micros(stats.miss_cycles), stats.misses)
            ),
        ),
        ("Tx packets:", stats.sent, format!("{:.0} Kpps", kpps(stats.sent))),
        (
            "Tx batches:",
            stats.tx_batches,
            format!("{:.2} pkts/batch", ratio(stats.sent, stats.tx_batches)),
        ),
        ("Megaflows:", *flows as u64, format!("{masks} masks in {subtables} subtables")),
    ];
    let rows: String = rows
        .iter()
        .map(|(name, count, more)| format!("  {name:<20}{count:>12}  ({more})\n"))
        .collect();
    let seconds = micros(stats.total_cycles) as f64 / 1e6;
    format!(
        "\nMeasurement duration: {seconds:.3} s\n\npmd thread numa_id {node} core_id {core}:\n\n{rows}"
    )
}
