//! The text of `pmd-stats-show` and `pmd-perf-show`.

use datapath::{ThreadReport, ThreadStats, cycles_per_microsecond};

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

pub(super) fn describe_stats(ThreadReport { core, node, stats, .. }: &ThreadReport) -> String {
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
    if hits.connection > 0 {
        text += &format!("  connection cache hits: {}\n", hits.connection);
    }
    if hits.disagreed > 0 {
        text += &format!("  autovalidator disagreements: {}\n", hits.disagreed);
    }
    text
}

/// A line of `pmd-perf-show`: a name, a count, and a remark on it.
type Row = (&'static str, u64, String);

pub(super) fn describe_performance(report: &ThreadReport) -> String {
    let ThreadReport { core, node, stats, flows, connections, masks, subtables, .. } = report;
    let seconds = micros(stats.total_cycles) as f64 / 1e6;
    let mut text = format!(
        "\nMeasurement duration: {seconds:.3} s\n\npmd thread numa_id {node} core_id {core}:\n\n"
    );
    let cache = ("Megaflows:", *flows as u64, format!("{masks} masks in {subtables} subtables"));
    let folded = ("Connection entries:", *connections as u64, format!("{} made", stats.folds));
    for (name, count, remark) in
        time_rows(stats).into_iter().chain(packet_rows(stats)).chain([cache, folded])
    {
        text += &format!("  {name:<20}{count:>12}  ({remark})\n");
    }
    text
}

fn micros(cycles: u64) -> u64 {
    cycles / cycles_per_microsecond()
}

fn time_rows(stats: &ThreadStats) -> [Row; 6] {
    let ThreadStats { iterations, sleeps, total_cycles, .. } = *stats;
    let (used, slept) =
        (total_cycles.saturating_sub(stats.sleep_cycles), micros(stats.sleep_cycles));
    let busy_share = 100.0 * ratio(stats.busy_cycles, used).min(1.0);
    let busy = stats.rx_batches.min(iterations);
    let share = |percent: f64, whole| format!("{percent:5.1} % of {whole}");
    [
        (
            "Iterations:",
            iterations,
            format!("{:.2} us/it", ratio(micros(total_cycles), iterations)),
        ),
        ("- Used TSC cycles:", used, share(100.0 * ratio(used, total_cycles), "total cycles")),
        ("- idle iterations:", iterations - busy, share(100.0 - busy_share, "used cycles")),
        ("- busy iterations:", busy, share(busy_share, "used cycles")),
        ("- sleep iterations:", sleeps, share(100.0 * ratio(sleeps, iterations), "iterations")),
        ("Sleep time (us):", slept, format!("{:3.0} us/iteration avg.", ratio(slept, sleeps))),
    ]
}

fn packet_rows(stats: &ThreadStats) -> [Row; 10] {
    let ThreadStats { received, vectored, hits, misses, sent, tx_batches, .. } = *stats;
    let passes = received + stats.recirculated;
    let kpps = |packets: u64| 1000.0 * ratio(packets, micros(stats.total_cycles));
    let of_passes = |count: u64| format!("{:5.1} %", 100.0 * ratio(count, passes));
    let cycles = ratio(stats.busy_cycles, received);
    let lookups = format!("{:.2} subtbl lookups/hit", ratio(hits.probes, hits.megaflow));
    let upcall = ratio(micros(stats.miss_cycles), misses);
    [
        ("Rx packets:", received, format!("{:.0} Kpps, {cycles:.0} cycles/pkt", kpps(received))),
        ("Datapath passes:", passes, format!("{:.2} passes/pkt", ratio(passes, received))),
        ("- MFEX Opt hits:", vectored, of_passes(vectored)),
        ("- Connection hits:", hits.connection, of_passes(hits.connection)),
        ("- EMC hits:", hits.emc, of_passes(hits.emc)),
        ("- SMC hits:", hits.smc, of_passes(hits.smc)),
        ("- Megaflow hits:", hits.megaflow, format!("{}, {lookups}", of_passes(hits.megaflow))),
        ("- Upcalls:", misses, format!("{}, {upcall:.1} us/upcall", of_passes(misses))),
        ("Tx packets:", sent, format!("{:.0} Kpps", kpps(sent))),
        ("Tx batches:", tx_batches, format!("{:.2} pkts/batch", ratio(sent, tx_batches))),
    ]
}
