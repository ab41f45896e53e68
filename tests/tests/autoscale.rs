//! With no mask, the poll-mode threads follow the load.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use system_tests::{Background, Switch, wait_for};

/// The poll-mode threads' names, each with the core that it last ran on.
fn threads(switch: &Switch) -> BTreeMap<String, i64> {
    let tasks = fs::read_dir(format!("/proc/{}/task", switch.pid())).unwrap().flatten();
    let stats = tasks.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
    let thread = |stat: String| {
        let (name, rest) = stat.split_once("(pmd-")?.1.split_once(") ")?;
        Some((name.to_owned(), rest.split(' ').nth(36)?.parse().ok()?))
    };
    stats.filter_map(thread).collect()
}

/// The cores that the threads are on, once their names and `pmd-rxq-show` agree with that.
fn cores(switch: &Switch) -> Vec<i64> {
    // Asking without a pause would itself saturate a core.
    thread::sleep(Duration::from_millis(300));
    let (listing, threads) = (switch.appctl("dpif-netdev/pmd-rxq-show"), threads(switch));
    let agree = listing.matches("core_id").count() == threads.len()
        && threads.iter().all(|(name, core)| {
            *name == format!("c{core:02}") && listing.contains(&format!("core_id {core}:"))
        });
    threads.into_values().filter(|_| agree).collect()
}

fn hog(core: usize) -> Background {
    let core = core.to_string();
    Background::start(Command::new("taskset").args([
        "-c",
        &core,
        "sh",
        "-c",
        "while :; do :; done",
    ]))
}

fn hits(switch: &Switch) -> u64 {
    let listing = switch.appctl("dpif/show");
    listing.split("hit:").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs idle cores, so scripts/test runs it alone"]
fn threads_come_with_load_avoid_busy_programs_and_go() {
    let mut switch = Switch::stopped();
    switch.start_under("taskset -c 0,1", "--enable-dummy");
    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy fail_mode=secure");
    let mut writer = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    writer
        .write_packet(&pcap_file::pcap::PcapPacket::new(Default::default(), 60, &[2; 60]))
        .unwrap();
    fs::write(switch.path("one.pcap"), writer.into_writer()).unwrap();
    assert_eq!(cores(&switch), [1]);

    let busy = hog(1);
    wait_for("the thread to leave core 1", || cores(&switch) == [0]);
    for port in ["a", "b"] {
        let source = "type=pcap options:rx_pcap=one.pcap options:loop=true";
        switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} {source}"));
    }
    drop(busy);
    wait_for("a second thread", || cores(&switch) == [0, 1]);
    let listing = switch.appctl("dpif-netdev/pmd-rxq-show --all");
    let has_a_source = |thread: &str| thread.contains("port: a ") != thread.contains("port: b ");
    assert!(listing.split("pmd thread").skip(1).all(has_a_source), "{listing}");

    // No other setting ends a thread, and a thread that ends leaves its counts.
    switch.vsctl("set Open_vSwitch . other_config:max-idle=9000");
    assert_eq!(threads(&switch).len(), 2);
    switch.vsctl("del-port a -- del-port b");
    let before = hits(&switch);
    wait_for("the second thread to go", || cores(&switch).len() == 1);
    assert!(before > 0 && hits(&switch) == before);
}

#[test]
fn a_thread_has_a_short_time_slice() {
    let switch = Switch::dummy(0);
    switch.appctl("dpif-netdev/pmd-stats-show");
    let tasks = fs::read_dir(format!("/proc/{}/task", switch.pid())).unwrap().flatten();
    let mut reports = tasks.filter_map(|task| fs::read_to_string(task.path().join("sched")).ok());
    let report = reports.find(|report| report.starts_with("pmd-")).unwrap_or_default();
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version = release.split(['.', '-']).map_while(|number| number.parse::<u32>().ok());
    let has_slices = version.ge([6, 12]);
    match report.lines().find(|line| has_slices && line.starts_with("se.slice")) {
        Some(line) => assert!(line.ends_with(" 100000"), "{line}"),
        None => system_tests::skip("the kernel gives or shows no time slices"),
    }
}
