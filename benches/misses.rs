//! What it costs a poll-mode thread to learn a pipeline's traffic from cold: the time of a miss, the
//! number of megaflows, and their memory.
//!
//! `cargo bench -p benchmarks --bench misses -- [CASE]...` runs each case in a process of its own. A case
//! is one of [`BUILT_IN`], or a folder with `rules.txt`, `groups.txt` and `trace.pcap`.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use allocator as _;
use benchmarks::rig::Rig;
use benchmarks::{neutron, workload};
use flow::text::Names;
use openflow::text::{parse_flow_mod, parse_group_mod};
use openflow::{Change, FlowCommand};

const BUILT_IN: [&str; 3] = ["neutron", "firewall", "ten-tables"];

fn resident_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    1024 * line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok()).unwrap_or(0)
}

fn load_folder(rig: &Rig, folder: &Path) {
    let lines = |name| {
        let text = std::fs::read_to_string(folder.join(name)).expect("a workload's folder");
        Vec::from_iter(text.lines().filter(|line| !line.is_empty()).map(String::from))
    };
    rig.apply(lines("groups.txt").iter().map(|group| {
        let group = parse_group_mod(&format!("add {group}"), None, Names::NONE);
        Change::Group(group.expect("a valid group").request)
    }));
    rig.apply(lines("rules.txt").iter().map(|rule| {
        let rule = parse_flow_mod(rule, Some(FlowCommand::Add), Names::NONE);
        Change::Flow(rule.expect("a valid rule").request)
    }));
}

fn measure(case: &str) {
    let rig = Rig::default();
    let workload = match case {
        "neutron" => Some(neutron::pipeline(5, 20_000)),
        "firewall" => Some(workload::firewall(5000, 50_000)),
        "ten-tables" => Some(workload::many_tables(200_000, 20_000)),
        _ => None,
    };
    match &workload {
        Some(workload) => rig.load(workload.rules.clone()),
        None => load_folder(&rig, case.as_ref()),
    }
    // The allocator gives back what loading has freed, so that megaflows cannot hide in it.
    allocator::start_purging().expect("a thread");
    std::thread::sleep(Duration::from_millis(1500));
    let before = resident_bytes();
    match &workload {
        Some(workload) => rig.replay(1, workload),
        None => rig.replay_file(1, &Path::new(case).join("trace.pcap")),
    }
    let mut misses = 0;
    let report = loop {
        std::thread::sleep(Duration::from_millis(500));
        let report = rig.reports().remove(0);
        if std::mem::replace(&mut misses, report.stats.misses) == report.stats.misses {
            break report;
        }
    };
    let micros = report.stats.miss_cycles as f64 / datapath::cycles_per_microsecond() as f64;
    let bytes = resident_bytes().saturating_sub(before);
    println!(
        "{case:<24}{:6.2} µs a miss, {:5.0} ms in all, {:6} megaflows, {:4} masks, {:4} MiB, {:5} bytes each",
        micros / misses as f64,
        micros / 1000.0,
        report.flows,
        report.masks,
        bytes >> 20,
        bytes / report.flows.max(1),
    );
}

fn main() {
    let mut cases = Vec::from_iter(std::env::args().skip(1).filter(|it| it != "--bench"));
    match &cases[..] {
        [case] => return measure(case),
        [] => cases.extend(BUILT_IN.map(String::from)),
        _ => {}
    }
    let program = std::env::current_exe().expect("Linux knows the program");
    for case in cases {
        assert!(Command::new(&program).arg(case).status().is_ok_and(|status| status.success()));
    }
}
