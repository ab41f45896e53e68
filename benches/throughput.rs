//! Forwarding rates of a whole switch, from traces in memory to null ports.
//!
//! `cargo bench -p benchmarks --bench throughput -- [SCENARIO...]` runs `wire`, `scale`, `masks`,
//! `threads`, `export` or `plot`; by default all but `plot`, which rewrites `docs/throughput.svg`.

use std::net::UdpSocket;
use std::process::ExitCode;
use std::time::Duration;

use benchmarks::rig::Rig;
use benchmarks::workload::{self, Workload};
use switch::{AgentAddress, ExportSettings, NetFlowSettings, SFlowSettings};

fn loaded(workload: &Workload) -> Rig {
    let rig = Rig::default();
    rig.load(workload.rules.clone());
    rig.replay(1, workload);
    rig
}

fn measure(name: &str, rig: &Rig) -> f64 {
    let rate = rig.rate();
    let report = &rig.reports()[0];
    let (hits, share) = (report.stats.hits, |count: u64| {
        100.0 * count as f64 / report.stats.received.max(1) as f64
    });
    println!(
        "{name:<44}{rate:7.2} Mpps   EMC {:3.0}%  SMC {:3.0}%  classifier {:3.0}%  miss {:4.1}%   {} megaflows, {} masks, {} subtables",
        share(hits.emc),
        share(hits.smc),
        share(hits.megaflow),
        share(report.stats.misses),
        report.flows,
        report.masks,
        report.subtables,
    );
    rate
}

fn firewall(rules: usize, flows: usize) -> f64 {
    measure(
        &format!("firewall, {rules} rules, {flows} flows"),
        &loaded(&workload::firewall(rules, flows)),
    )
}

fn wire() {
    for flows in [1, 100_000] {
        measure(&format!("one rule, {flows} flows"), &loaded(&workload::wire(flows)));
    }
    measure("routing, 100000 rules, 100000 flows", &loaded(&workload::routing(100_000, 100_000)));
    measure(
        "ten tables, 20000 rules, 100000 flows",
        &loaded(&workload::many_tables(20_000, 100_000)),
    );
}

fn scale() {
    let base = firewall(5000, 50_000);
    println!(
        "ten times the rules and flows keep {:.0}% of the rate",
        100.0 * firewall(50_000, 500_000) / base
    );
}

fn masks() {
    for (name, victim) in
        [("one rule", workload::wire(1)), ("firewall", workload::firewall(5000, 50_000))]
    {
        for flows in [10_000, 1_000_000] {
            let (rig, attack) = (loaded(&victim), workload::mask_explosion(4, flows));
            rig.load(attack.rules.clone());
            let alone = measure(&format!("{name}, alone"), &rig);
            rig.replay(4, &attack);
            let attacked = measure(&format!("{name}, beside {flows} hostile flows"), &rig);
            println!("the other port keeps {:.0}% of its rate", 100.0 * attacked / alone);
        }
    }
}

fn threads() {
    for (name, workload) in
        [("one rule", workload::wire(100_000)), ("firewall", workload::firewall(5000, 50_000))]
    {
        let rig = loaded(&workload);
        rig.replay(4, &workload);
        let one = measure(&format!("{name}, two ports, one thread"), &rig);
        rig.switch().configure(|settings| settings.cores = vec![0, 1]).expect("cores 0 and 1");
        println!(
            "two threads forward {:.2} times as much",
            measure(&format!("{name}, two ports, two threads"), &rig) / one
        );
    }
}

/// The collector's socket is never read. A loss is the median of many short pairs of measurements,
/// since the machine's speed drifts by more than sFlow costs.
fn export() {
    let collector = UdpSocket::bind("127.0.0.1:0").expect("a loopback socket");
    let targets = vec![collector.local_addr().expect("its address")];
    let sflow = SFlowSettings {
        agent: AgentAddress::Fixed(targets[0].ip()),
        targets: targets.clone(),
        sampling: 1000,
        header: 128,
        polling: None,
    };
    let netflow = NetFlowSettings {
        targets,
        engine_type: None,
        engine_id: None,
        active_timeout: None,
        marks_interfaces: false,
    };
    let off = ExportSettings::default();
    let exporters = [
        ("sFlow at one in 1,000", ExportSettings { sflow: Some(sflow), ..off.clone() }, 51),
        ("NetFlow", ExportSettings { netflow: Some(netflow), ..off.clone() }, 5),
    ];
    for (name, workload) in [
        ("one rule, 1 flow", workload::wire(1)),
        ("one rule, 100000 flows", workload::wire(100_000)),
        ("firewall", workload::firewall(5000, 50_000)),
    ] {
        let rig = loaded(&workload);
        let rate = |settings| {
            rig.set_exports(settings);
            rig.rate_after(Duration::from_millis(150), Duration::from_millis(100))
        };
        for (exporter, settings, pairs) in &exporters {
            let mut rates: Vec<_> = (0..*pairs).map(|_| (rate(&off), rate(settings))).collect();
            rates.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
            let (without, with) = rates[pairs / 2];
            let loss = 100.0 * (1.0 - with / without);
            println!(
                "{name:<24}{without:7.2} Mpps; with {exporter:<22}{with:7.2} Mpps, a loss of {loss:.1}%"
            );
        }
    }
}

fn plot() {
    let flows = [1, 100, 10_000, 100_000, 1_000_000];
    let series = [10, 1000, 10_000, 200_000]
        .map(|rules| (rules, flows.map(|flows| firewall(rules, flows)).to_vec()));
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/throughput.svg");
    std::fs::write(path, benchmarks::plot::svg(&flows, &series)).expect("a writable docs folder");
}

fn main() -> ExitCode {
    let scenarios: [(&str, fn()); 6] = [
        ("wire", wire),
        ("scale", scale),
        ("masks", masks),
        ("threads", threads),
        ("export", export),
        ("plot", plot),
    ];
    let mut names: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if names.is_empty() {
        names.extend(
            scenarios.iter().map(|(name, _)| name.to_string()).filter(|name| name != "plot"),
        );
    }
    for name in names {
        let Some((_, run)) = scenarios.iter().find(|(known, _)| *known == name) else {
            eprintln!("throughput: there is no scenario {name}");
            return ExitCode::FAILURE;
        };
        run();
    }
    ExitCode::SUCCESS
}
