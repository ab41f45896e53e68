//! What a restart keeps, and what it must not.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Duration, SystemTime};

use system_tests::pulse::Path;
use system_tests::{Namespace, Run, Switch, assert_same_text, wait_for};

pub const PACKET: &str =
    "in_port(1),eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0900)";

pub fn restart(switch: &mut Switch) {
    switch.kill();
    switch.start("--enable-dummy");
}

pub fn rules(switch: &Switch) -> String {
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

/// A stopped switch with this journal, of a bridge whose row had the UUID in the samples.
fn with_journal(bytes: &[u8]) -> Switch {
    const ROW: &str = "00000000-0000-4000-8000-000000000001";
    let mut switch = Switch::dummy(3);
    let ports = switch.get("Bridge br0 ports").replace(' ', "");
    switch.vsctl(&format!(
        "-- --id={ROW} create Bridge name=br0 datapath_type=dummy fail_mode=secure ports={ports} \
         -- set Open_vSwitch . bridges={ROW}"
    ));
    switch.kill();
    fs::write(switch.path("journal/br0.journal"), bytes).unwrap();
    switch
}

/// `data/journal-v1` is what [`fill`] left.
#[test]
fn a_journal_of_version_1_opens() {
    let mut switch = with_journal(include_bytes!("../data/journal-v1"));
    switch.start("--enable-dummy");
    assert_is_filled(&switch);
}

/// The sample has a rule with a hard timeout of an hour, one with such an idle timeout, and one
/// that the release which wrote it could not read back.
#[test]
fn a_week_old_journal_of_version_1_opens_without_its_expired_rule() {
    let mut switch = with_journal(include_bytes!("../data/journal-v1-timeouts"));
    let week_ago = SystemTime::now() - Duration::from_secs(7 * 86_400);
    File::open(switch.path("journal/br0.journal")).unwrap().set_modified(week_ago).unwrap();
    for _ in 0..2 {
        restart(&mut switch);
        let rules = rules(&switch);
        assert_eq!(rules.lines().count(), 2, "{rules}");
        assert!(rules.contains("idle_timeout=3600") && rules.contains("encap(mpls(md_type=1))"));
    }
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

/// With so many, the journal's thread looks for those that were used.
#[test]
fn many_rules_with_timeouts_cost_the_journal_only_when_they_are_used() {
    let mut switch = Switch::dummy(2);
    switch.appctl("time/stop");
    let many: String = (0..5000).map(|n| format!("idle_timeout=50,reg0={n},actions=2\n")).collect();
    fs::write(switch.path("rules"), many).unwrap();
    switch.ofctl("--bundle replace-flows br0 rules");
    // An open file keeps its number, so a rewritten journal would have another.
    let (path, number) = (switch.path("journal/br0.journal"), |it: fs::Metadata| it.ino());
    let first = File::open(&path).unwrap();
    (0..30).for_each(|_| _ = switch.appctl("time/warp 1000"));
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    switch.appctl("time/warp 2000");
    switch.ofctl("add-flow br0 table=3,actions=drop");
    assert_eq!(number(fs::metadata(&path).unwrap()), number(first.metadata().unwrap()));
    restart(&mut switch);
    switch.appctl("time/stop");
    switch.appctl("time/warp 30000");
    let left = " idle_timeout=50, reg0=0 actions=output:2\n table=3, reset_counts actions=drop\n";
    assert_eq!(rules(&switch), left);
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
fn learned_and_odd_rules_survive() {
    let mut switch = Switch::dummy(2);
    for actions in [
        "set_field:0/0->tun_flags",
        "load:1->NXM_OF_IN_PORT[0..3]",
        "learn(table=2,dl_type=0x800,nw_frag=later)",
    ] {
        switch.ofctl(&format!("-O OpenFlow15 add-flow br0 in_port=1,actions={actions}"));
        switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
        switch.appctl("revalidator/wait");
        switch.ofctl("add-flow br0 in_port=2,actions=resubmit:in_port");
        let before = rules(&switch);
        restart(&mut switch);
        assert_same_text(&rules(&switch), &before);
    }
    assert!(rules(&switch).contains("table=2, ip,nw_frag=later"));
}

#[test]
fn rules_and_port_mods_wait_for_their_own_devices() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    let plug = |name: &str| lab.run(&format!("ip link add {name} type veth peer name {name}p"));
    let number = |switch: &Switch, name| switch.get(&format!("Interface {name} ofport"));
    for name in ["w1", "w2", "w3"] {
        plug(name);
        switch.vsctl(&format!("add-port br0 {name}"));
    }
    switch.ofctl("mod-port br0 w1 no-forward");
    switch.vsctl("del-port w3");
    switch.kill();
    lab.run("ip link del w1");
    lab.run("ip link del w2");
    // The first run leaves no numbers in the database.
    lab.enter(|| switch.start(""));
    switch.await_value("Interface w2 ofport", "-1");
    switch.kill();
    lab.enter(|| switch.start(""));

    plug("w4");
    switch.vsctl("add-port br0 w4");
    assert_eq!(number(&switch, "w4"), "4", "rules for the others must not apply to it");
    for (name, old) in [("w2", "2"), ("w1", "1")] {
        plug(name);
        switch.await_value(&format!("Interface {name} ofport"), old);
    }
    assert!(switch.ofctl("dump-ports-desc br0").contains("NO_FWD"));
}

#[test]
fn a_bridge_that_cannot_start_keeps_its_journal() {
    let mut switch = Switch::dummy(1);
    switch.ofctl("add-flow br0 in_port=1,actions=drop");
    switch.kill();
    fs::remove_file(switch.path("br0.mgmt")).unwrap();
    fs::create_dir(switch.path("br0.mgmt")).unwrap();
    switch.start("--enable-dummy");
    switch.await_part("Bridge br0 status", "failed to create bridge");
    fs::remove_dir(switch.path("br0.mgmt")).unwrap();
    restart(&mut switch);
    assert_eq!(rules(&switch), " reset_counts in_port=1 actions=drop\n");
}

#[test]
fn a_bridge_that_has_failed_open_stays_so() {
    let mut switch = Switch::dummy(2);
    switch.vsctl("set-fail-mode br0 standalone -- set-controller br0 unix:absent.sock");
    switch.appctl("time/warp 20000");
    wait_for("the bridge to fail open", || switch.log().contains("failing open"));
    switch.ofctl("add-flow br0 table=1,actions=drop");
    restart(&mut switch);
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    assert_eq!(switch.sent("p2").len(), 1);
    switch.appctl("time/warp 20000");
    assert_eq!(rules(&switch).lines().count(), 1, "failing open again would empty the tables");
}

#[test]
fn a_crash_while_large_tables_change_hands_does_not_bring_the_old_rules_back() {
    const FRAME_HEADER: usize = 12;
    let mut switch = Switch::dummy(1);
    // So many are deleted on another thread, after the fail mode has changed.
    let many: String = (0..3000).map(|n| format!("reg0={n},actions=drop\n")).collect();
    fs::write(switch.path("rules"), many).unwrap();
    switch.ofctl("--bundle replace-flows br0 rules");
    let path = switch.path("journal/br0.journal");
    let mut end = fs::read(&path).unwrap().len();
    switch.vsctl("set-fail-mode br0 standalone");
    let whole = fs::read(&path).unwrap();
    // Crash after each of the first frames that the change has written.
    for _ in 0..4 {
        let len = u32::from_le_bytes(whole[end..end + 4].try_into().unwrap());
        end += FRAME_HEADER + len as usize;
        switch.kill();
        fs::write(&path, &whole[..end]).unwrap();
        switch.start("--enable-dummy");
        let rules = rules(&switch);
        assert!(rules == " priority=0 actions=NORMAL\n", "{} rules", rules.lines().count());
    }
}

#[test]
fn no_packet_meets_a_part_of_the_tables() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::inside(&lab);
    switch.vsctl("set-fail-mode br0 secure");
    let path = Path::between_hosts(&lab, &switch, 1, "type=system");
    // Whichever end the tables were filled from, a part of them would lead to table 1.
    let filler: String = (0..5000).map(|n| format!("table=2,reg0={n},actions=drop\n")).collect();
    let [first, last] = [1, 2].map(|it| format!("priority={it},actions=goto_table:1\n"));
    let all = [&first, &filler, "priority=3,actions=normal\n", &last];
    fs::write(switch.path("rules"), all.concat()).unwrap();
    switch.ofctl("--bundle replace-flows br0 rules");
    let pulse = path.start(u32::MAX);
    switch.kill();
    lab.enter(|| switch.start(""));
    pulse.await_traffic();
    let drops = switch.appctl("drops/show");
    assert!(!drops.contains("table"), "{drops}");
}

#[test]
fn a_hard_timeout_counts_the_time_without_a_daemon_and_an_idle_one_does_not() {
    let mut switch = Switch::dummy(1);
    switch.appctl("time/stop");
    let teacher = "hard_timeout=2,actions=learn(table=3,delete_learned)";
    for rule in [teacher, "table=1,hard_timeout=100,actions=", "table=2,idle_timeout=60,actions="] {
        switch.ofctl(&format!("add-flow br0 {rule}"));
    }
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    switch.appctl("time/warp 1000");
    assert_eq!(rules(&switch).lines().count(), 4);
    switch.exit("");
    thread::sleep(Duration::from_millis(1100));
    switch.start("--enable-dummy");
    assert_eq!(rules(&switch).lines().count(), 2);
}

#[test]
fn the_first_addition_of_what_was_only_restored_succeeds() {
    let mut switch = Switch::dummy(3);
    fill(&switch);
    let additions = [
        "add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata0",
        "-O OpenFlow13 add-meter br0 meter=3,pktps,bands=type=drop,rate=77",
        "-O OpenFlow15 add-group br0 group_id=7,type=all,bucket=output:3",
    ];
    let refuse_all = |switch: &Switch| {
        additions.iter().for_each(|line| _ = switch.command(&format!("ofctl {line}")).fail());
    };
    switch.take_over("--enable-dummy");
    refuse_all(&switch);
    restart(&mut switch);
    switch.take_over("--enable-dummy");
    let before = rules(&switch);
    additions.iter().for_each(|line| _ = switch.ofctl(line));
    refuse_all(&switch);
    restart(&mut switch);
    let after = everything(&switch);
    assert!(after.contains("rate=77") && after.contains("group_id=7,type=all"), "{after}");
    assert_eq!(rules(&switch), before);

    // The option moves to another field, and the rule for the old one cannot stay.
    switch.ofctl("add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata1");
    let after = everything(&switch);
    assert!(after.contains("tun_metadata1") && !after.contains("tun_metadata0"), "{after}");
    assert_eq!(rules(&switch).lines().count(), 2);
}

#[test]
fn damage_costs_only_the_rule_that_it_touches() {
    let mut switch = Switch::dummy(1);
    let many: String = (0..500).map(|n| format!("reg0={n},actions=drop\n")).collect();
    fs::write(switch.path("rules"), many).unwrap();
    switch.ofctl("--bundle add-flows br0 rules");
    switch.kill();
    let path = switch.path("journal/br0.journal");
    let mut bytes = fs::read(&path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&path, &bytes).unwrap();
    for _ in 0..2 {
        restart(&mut switch);
        assert_eq!(rules(&switch).lines().count(), 499);
    }
    assert!(switch.path("journal/br0.journal.damaged").exists());
    assert!(switch.log().contains("|journal|WARN|"));
}

#[test]
fn a_file_that_is_no_journal_is_set_aside() {
    let mut switch = Switch::dummy(1);
    switch.vsctl("set-fail-mode br0 standalone");
    switch.kill();
    fs::write(switch.path("journal/br0.journal"), [7; 100]).unwrap();
    switch.start("--enable-dummy");
    assert_eq!(rules(&switch), " priority=0 actions=NORMAL\n");
    assert_eq!(fs::read(switch.path("journal/br0.journal.damaged")).unwrap(), [7; 100]);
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
