//! What a small machine can show of how the switch behaves on a large one.
//!
//! `cargo bench -p benchmarks --bench scaling -- [PART [SCENARIO...]]` runs one of these parts, by
//! default all. A scenario is chosen by a word of its name.
//!
//! - `sharing` counts, for each packet of two threads, the locked instructions and the writes to cache
//!   lines that the other thread has used. It needs x86-64, and permission to trace a child process.
//! - `rates` times the same traffic on one thread and on two.
//! - `threads` gives the memory of an idle thread and the cost of a flow-mod, with up to 64 threads.

mod scenario;
#[cfg(target_arch = "x86_64")]
mod sharing;
mod source;

use std::time::Duration;

use allocator as _;
use benchmarks::rig::Rig;
use benchmarks::workload::Workload;
use datapath::Topology;
use nix::time::{ClockId, clock_gettime};

use scenario::{SCENARIOS, Scenario, Traffic};

fn rates(scenarios: &[&Scenario]) {
    println!("{:<28}{:>12}{:>12}", "Mpps", "1 thread", "2 threads");
    // New connections would fill the table. The benchmark `connections` times them.
    for scenario in scenarios.iter().filter(|it| it.traffic != Traffic::NewConnections) {
        let [one, two] = [1, 2].map(|threads| {
            let rig = scenario.start(Topology::detect(), threads);
            let received = || rig.switch().datapath().port_stats(1).rx.packets;
            std::thread::sleep(Duration::from_millis(300));
            let (before, start) = (received(), std::time::Instant::now());
            std::thread::sleep(Duration::from_millis(700));
            (received() - before) as f64 / start.elapsed().as_secs_f64() / 1e6
        });
        println!("{:<28}{one:>12.1}{two:>12.1}", scenario.name);
    }
}

fn resident_kib() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok()).expect("a size")
}

/// Adds rules one by one. Returns, for each, the processor time of the control thread and of the whole
/// process in microseconds, and how often a poll-mode thread woke.
fn flow_mod_cost(rig: &Rig) -> [f64; 3] {
    const RULES: u32 = 20_000;
    let text = |n| format!("ip,nw_dst=10.0.{}.{},actions=2", n / 256, n % 256);
    let rules = Workload::new((0..RULES).map(text), Vec::new()).rules;
    let micros = |clock| Duration::from(clock_gettime(clock).expect("a clock")).as_secs_f64() * 1e6;
    let sleeps = || rig.reports().iter().map(|report| report.stats.sleeps).sum::<u64>() as f64;
    let times =
        || [ClockId::CLOCK_THREAD_CPUTIME_ID, ClockId::CLOCK_PROCESS_CPUTIME_ID].map(micros);
    let (sleeps_before, before) = (sleeps(), times());
    rules.into_iter().for_each(|rule| rig.load(vec![rule]));
    // Asking makes every thread catch up.
    let (wakes, after) = (sleeps() - sleeps_before, times());
    [after[0] - before[0], after[1] - before[1], wakes].map(|total| total / f64::from(RULES))
}

fn threads() {
    let start = || Rig::on(Topology::imagined(&[0; 64]));
    let run_on = |rig: &Rig, threads: usize| {
        rig.switch().configure(|it| it.cores = (0..threads).collect()).expect("the threads");
        rig.reports();
    };
    let rig = start();
    run_on(&rig, 1);
    let before = resident_kib();
    run_on(&rig, 64);
    println!("An idle thread takes {:.0} KiB", (resident_kib() - before) / 63.0);
    drop(rig);

    println!("{:<12}{:>20}{:>20}{:>12}", "A flow-mod", "control thread, µs", "all, µs", "wake-ups");
    for threads in [1, 8, 64] {
        let rig = start();
        run_on(&rig, threads);
        let [control, all, wakes] = flow_mod_cost(&rig);
        println!("{threads:>2} threads  {control:>20.2}{all:>20.2}{wakes:>12.4}");
    }
}

fn main() {
    let parts = Vec::from_iter(std::env::args().skip(1).filter(|arg| !arg.starts_with('-')));
    let wants = |part: &str| parts.first().is_none_or(|first| first == part);
    let is_chosen =
        |it: &&Scenario| parts.len() < 2 || parts[1..].iter().any(|w| it.name.contains(w));
    let scenarios = Vec::from_iter(SCENARIOS.iter().filter(is_chosen));
    #[cfg(target_arch = "x86_64")]
    match &parts[..] {
        [word, name] if word == sharing::CHILD => sharing::forward_for_ever(name),
        _ if wants("sharing") => sharing::report(&scenarios),
        _ => {}
    }
    if wants("threads") {
        threads();
    }
    if wants("rates") {
        rates(&scenarios);
    }
}
