//! What a restart keeps, and what it must not.

use std::fs;

use system_tests::{Namespace, Run, Switch, assert_same_text, wait_for};

const PACKET: &str = "in_port(1),eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0900)";

fn restart(switch: &mut Switch) {
    switch.kill();
    switch.start("--enable-dummy");
}

fn rules(switch: &Switch) -> String {
    switch.ofctl("-O OpenFlow15 --no-stats --sort dump-flows br0")
}

fn fill(switch: &Switch) {
    for line in [
        "add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata0",
        "-O OpenFlow13 add-meter br0 meter=3,pktps,burst,bands=type=drop,rate=9,burst_size=2",
        "-O OpenFlow15 add-group br0 \
         group_id=7,type=select,selection_method=hash,fields(ip_src=255.0.0.0),bucket=weight:2,2",
        "-O OpenFlow15 add-flow br0 table=1,cookie=9,importance=4,tun_metadata0=5,actions=meter:3,group:7",
        "add-flow br0 priority=5,in_port=1,actions=mod_vlan_vid:4,2",
        "add-flow br0 priority=5,dl_type=0x0900,actions=drop",
        "add-flow br0 priority=6,in_port=2,actions=1",
        "del-flows br0 in_port=2",
        "mod-port br0 2 no-flood",
        "mod-port br0 3 down",
        "set-frags br0 drop",
        "-O OpenFlow11 mod-table br0 4 continue",
        "-O OpenFlow14 mod-table br0 5 vacancy:20,80",
        "-O OpenFlow13 mod-table br0 6 name:acl",
    ] {
        let written = || fs::read(switch.path("journal/br0.journal")).unwrap();
        let before = written();
        switch.ofctl(line);
        assert!(written() != before, "`{line}` has returned, and the journal lacks it");
    }
}

fn everything(switch: &Switch) -> String {
    let dumps = [
        "dump-tlv-map br0",
        "-O OpenFlow13 dump-meters br0",
        "-O OpenFlow15 dump-groups br0",
        "get-frags br0",
        "-O OpenFlow14 dump-table-desc br0",
    ];
    let kept = |dump: &str, words: &[&str]| {
        let text = switch.ofctl(dump);
        let lines =
            text.split_inclusive('\n').filter(|line| words.iter().any(|word| line.contains(word)));
        lines.collect::<String>()
    };
    dumps.map(|line| switch.ofctl(line)).concat()
        + &kept("dump-ports-desc br0", &["config"])
        + &kept("-O OpenFlow11 dump-tables br0", &["config", "acl"])
        + &rules(switch)
}

fn assert_is_filled(switch: &Switch) {
    let fresh = Switch::dummy(3);
    fill(&fresh);
    assert_same_text(&everything(switch), &everything(&fresh));
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    assert_eq!(switch.sent("p2").len(), 1, "of two rules of one priority, the older still wins");
}

#[test]
fn all_that_openflow_sets_survives_a_kill() {
    let mut switch = Switch::dummy(3);
    fill(&switch);
    // The first restart reads the changes, and the second what the first has rewritten.
    restart(&mut switch);
    restart(&mut switch);
    assert_is_filled(&switch);
    assert!(switch.log().contains("br0: restored 3 rules, 1 groups and 1 meters"));
}

/// `data/journal-v1` is what [`fill`] left in a bridge whose row had this UUID.
#[test]
fn a_journal_of_version_1_opens() {
    const ROW: &str = "00000000-0000-4000-8000-000000000001";
    let mut switch = Switch::dummy(3);
    let ports = switch.get("Bridge br0 ports").replace(' ', "");
    switch.vsctl(&format!(
        "-- --id={ROW} create Bridge name=br0 datapath_type=dummy fail_mode=secure ports={ports} \
         -- set Open_vSwitch . bridges={ROW}"
    ));
    switch.kill();
    fs::write(switch.path("journal/br0.journal"), include_bytes!("../data/journal-v1")).unwrap();
    switch.start("--enable-dummy");
    assert_is_filled(&switch);
}

#[test]
fn timeouts_go_on_from_where_they_were() {
    let mut switch = Switch::dummy(2);
    switch.appctl("time/stop");
    switch.ofctl("add-flow br0 table=1,hard_timeout=100,actions=drop");
    switch.ofctl("add-flow br0 table=2,idle_timeout=80,actions=drop");
    switch.ofctl("add-flow br0 table=0,idle_timeout=70,actions=2");
    switch.appctl("time/warp 60000");
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    switch.appctl("time/warp 2000");
    switch.ofctl("add-flow br0 table=3,actions=drop");
    restart(&mut switch);
    switch.appctl("time/stop");
    let left_after = |seconds: u32| {
        switch.appctl(&format!("time/warp {seconds}000"));
        rules(&switch).lines().count()
    };
    assert_eq!([10, 10, 10, 10, 20, 15].map(left_after), [4, 3, 3, 2, 2, 1]);
}

#[test]
fn tables_that_were_given_up_stay_gone() {
    let mut switch = Switch::dummy(1);
    let rule = "add-flow br0 in_port=1,actions=drop";
    let survives = |switch: &mut Switch| {
        restart(switch);
        rules(switch).contains("in_port=1")
    };
    switch.ofctl(rule);
    switch.exit("");
    assert!(survives(&mut switch));
    switch.exit("--cleanup");
    assert!(!survives(&mut switch));

    switch.ofctl(rule);
    switch.vsctl("del-br br0");
    wait_for("the file to go", || !switch.path("journal/br0.journal").exists());
    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy");
    assert!(!survives(&mut switch));
    assert_eq!(rules(&switch), " priority=0 actions=NORMAL\n");

    switch.ofctl(rule);
    switch.vsctl("set Open_vSwitch . other_config:journal=false");
    switch.ofctl(rule);
    assert_eq!(switch.appctl("journal/show"), "the journal is off\n");
    assert!(!survives(&mut switch));
    switch.ofctl(rule);
    switch.vsctl("set Open_vSwitch . other_config:journal=true");
    switch.ofctl("add-flow br0 in_port=2,actions=drop");
    assert!(survives(&mut switch));

    switch.vsctl("set-controller br0 unix:absent.sock");
    assert!(!survives(&mut switch));
    switch.ofctl(rule);
    assert!(survives(&mut switch), "a controller's rules stay until it comes back");
}

#[test]
fn a_damaged_journal_is_set_aside() {
    let mut switch = Switch::dummy(1);
    switch.vsctl("set-fail-mode br0 standalone");
    switch.ofctl("add-flow br0 in_port=1,actions=drop");
    switch.kill();
    let path = switch.path("journal/br0.journal");
    let mut bytes = fs::read(&path).unwrap();
    bytes[30] ^= 1;
    fs::write(&path, &bytes).unwrap();
    switch.start("--enable-dummy");
    assert_eq!(rules(&switch), " priority=0 actions=NORMAL\n");
    assert_eq!(fs::read(switch.path("journal/br0.journal.damaged")).unwrap(), bytes);
    assert!(switch.log().contains("|journal|WARN|"));
}

#[test]
fn a_full_disk_is_reported_and_forwarding_goes_on() {
    if Namespace::new().is_none() {
        return;
    }
    // The mount is this thread's and its daemon's alone.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mut switch = Switch::dummy(2);
    switch.kill();
    switch.command("mount --make-rprivate /").succeed();
    switch.command("mount -t tmpfs -o size=64k tmpfs journal").succeed();
    switch.start("--enable-dummy");
    assert!(fs::write(switch.path("journal/ballast"), [0; 1 << 17]).is_err());
    let many: String = (0..500).map(|n| format!("table=1,reg0={n},actions=drop\n")).collect();
    fs::write(switch.path("rules"), many + "in_port=1,actions=2").unwrap();
    switch.ofctl("--bundle add-flows br0 rules");
    assert!(switch.appctl("journal/show").contains("No space left on device"));
    assert_eq!(switch.log().matches("|ERR|br0: cannot write to").count(), 1);
    assert!(!switch.path("journal/br0.journal").exists(), "old rules must not come back");
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    assert_eq!(switch.sent("p2").len(), 1);

    fs::remove_file(switch.path("journal/ballast")).unwrap();
    switch.appctl("time/warp 5000");
    wait_for("another try", || switch.log().contains("the tables are on disk again"));
    restart(&mut switch);
    assert_eq!(rules(&switch).lines().count(), 501);
    switch.kill();
    switch.command("umount journal").succeed();
}

#[test]
fn the_log_says_why_the_daemon_last_stopped() {
    let mut switch = Switch::dummy(0);
    let last_word = |switch: &mut Switch| {
        switch.kill();
        switch.start("--enable-dummy");
        let log = switch.log();
        log.rsplit_once("the last run").unwrap().1.lines().next().unwrap().to_owned()
    };
    assert!(last_word(&mut switch).contains("was killed or crashed"));
    switch.exit("");
    assert!(last_word(&mut switch).contains("appctl exit"));
    switch.command(&format!("kill {}", switch.pid())).succeed();
    wait_for("its end", || !switch.path("ovs-vswitchd.pid").exists());
    assert!(last_word(&mut switch).contains("SIGTERM"));
}
