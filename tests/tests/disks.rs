//! Disks that are full or read-only, or that lose their power.

use std::time::Duration;
use std::{fs, thread};

use system_tests::{Namespace, Run, Switch, have, wait_for};

use crate::journal::{PACKET, restart, rules};

/// A switch whose database and journals are on a file system of their own, as `disk`. The mount is
/// this thread's and its children's alone.
pub struct OnDisk(pub Switch);

impl OnDisk {
    fn new(prepare: &[&str]) -> Option<Self> {
        Namespace::new()?;
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
        let mut switch = Switch::dummy(2);
        switch.exit("");
        let mount = ["mount --make-rprivate /", "mkdir disk"].iter().chain(prepare);
        let relink =
            ["mv conf.db journal disk", "ln -s disk/conf.db disk/journal .", "sync -f disk"];
        mount.chain(&relink).for_each(|line| _ = switch.command(line).succeed());
        switch.start("--enable-dummy");
        Some(Self(switch))
    }

    fn small() -> Option<Self> {
        Self::new(&["mount -t tmpfs -o size=1m tmpfs disk"])
    }

    /// Nothing reaches the file `image` unless it is synced, within the time that a test takes.
    pub fn with_image() -> Option<Self> {
        have(&["mkfs.ext4"]).then_some(())?;
        Self::new(&["truncate -s 64M image", "mkfs.ext4 -q -b 4096 image", Self::MOUNT])
    }

    const MOUNT: &str = "mount -o loop,commit=600 image disk";

    /// Kills the daemon, and drops the writes that have not reached the disk.
    pub fn cut_power(&mut self) {
        self.0.kill();
        for line in ["cp image survivor", "umount disk", "mv survivor image", Self::MOUNT] {
            self.0.command(line).succeed();
        }
    }

    fn fill(&self, leaving: u64) {
        let disk = nix::sys::statvfs::statvfs(&self.0.path("disk")).unwrap();
        let free = disk.blocks_available() * disk.fragment_size();
        fs::write(self.0.path("disk/ballast"), vec![0; (free - leaving) as usize]).unwrap();
    }

    fn add_rules(&self, table: u8, count: usize) {
        let rule = |n| format!("table={table},reg0={n},actions=drop\n");
        fs::write(self.0.path("rules"), String::from_iter((0..count).map(rule))).unwrap();
        self.0.ofctl("--bundle add-flows br0 rules");
    }

    fn count_after_a_crash(&mut self) -> usize {
        restart(&mut self.0);
        rules(&self.0).lines().count()
    }
}

impl Drop for OnDisk {
    fn drop(&mut self) {
        self.0.kill();
        self.0.command("umount disk").outcome();
    }
}

#[test]
fn a_journal_that_cannot_be_written_afresh_goes_on_taking_changes() {
    let Some(mut disk) = OnDisk::small() else { return };
    disk.add_rules(1, 2000);
    disk.fill(0);
    disk.0.take_over("--enable-dummy");
    for table in 2..5 {
        let is_noted = || disk.0.appctl("journal/show").contains("cannot be compacted: No space");
        wait_for("the rewrite to fail", is_noted);
        disk.add_rules(table, 1);
        assert_eq!(disk.count_after_a_crash(), 1999 + usize::from(table));
    }
}

#[test]
fn a_journal_outlasts_a_lack_of_descriptors() {
    let mut switch = Switch::dummy(1);
    let rules = String::from_iter((0..20_000).map(|n| format!("actions=set_queue:{n}\n")));
    fs::write(switch.path("rules"), rules).unwrap();
    // The client takes the one that is left.
    let is_free = |fd: &u32| fs::read_link(format!("/proc/{}/fd/{fd}", switch.pid())).is_err();
    switch.await_idleness();
    let limit = (0..).find(is_free).unwrap() + 1;
    switch.command(&format!("prlimit --pid {} --nofile={limit}", switch.pid())).succeed();
    switch.ofctl("--no-names --bundle add-flows br0 rules");
    assert!(switch.log().contains("cannot compact the journal: Too many open files"));
    restart(&mut switch);
    assert!(switch.ofctl("dump-flows br0").contains("set_queue:19999"));
}

#[test]
fn a_full_disk_keeps_the_last_state_that_it_had_room_for() {
    let Some(mut disk) = OnDisk::small() else { return };
    disk.0.ofctl("add-flow br0 in_port=1,actions=2");
    disk.fill(0);
    disk.add_rules(1, 8000);
    assert!(disk.0.appctl("journal/show").contains("No space left on device"));
    assert_eq!(disk.0.log().matches("|ERR|br0: cannot write to").count(), 1);
    disk.0.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    assert_eq!(disk.0.sent("p2").len(), 1);
    assert_eq!(disk.count_after_a_crash(), 1);

    disk.add_rules(1, 8000);
    fs::remove_file(disk.0.path("disk/ballast")).unwrap();
    wait_for("another try", || disk.0.log().contains("the tables are on disk again"));
    assert_eq!(disk.count_after_a_crash(), 8001);
}

#[test]
fn a_switch_starts_from_a_read_only_disk_and_writes_once_it_can() {
    let Some(mut disk) = OnDisk::small() else { return };
    let switch = &mut disk.0;
    switch.ofctl("add-flow br0 in_port=1,actions=2");
    switch.kill();
    switch.command("mount -o remount,ro disk").succeed();
    switch.start("--enable-dummy");
    switch.take_over("--enable-dummy");
    switch.appctl(&format!("netdev-dummy/receive p1 {PACKET}"));
    assert_eq!(switch.sent("p2").len(), 1);
    assert!(switch.command("vsctl del-port p2").fail().contains("Read-only file system"));
    switch.ofctl("add-flow br0 in_port=2,actions=1");
    assert!(switch.log().contains("a restart would bring back outdated tables"));

    switch.command("mount -o remount,rw disk").succeed();
    switch.vsctl("del-port p2");
    switch.appctl("time/warp 5000");
    wait_for("another try", || switch.log().contains("the tables are on disk again"));
    assert_eq!(disk.count_after_a_crash(), 2);
    assert_eq!(disk.0.vsctl("list-ports br0"), "p1\n");
}

#[test]
fn a_log_file_on_a_read_only_disk_is_no_reason_to_stop() {
    let Some(OnDisk(switch)) = &mut OnDisk::small() else { return };
    switch.kill();
    switch.command("mount -o remount,ro disk").succeed();
    switch.command("vswitchd --enable-dummy --detach --pidfile --log-file=disk/log").succeed();
    switch.appctl("exit");
    wait_for("its end", || !switch.path("ovs-vswitchd.pid").exists());
}

#[test]
fn a_power_cut_loses_only_the_last_moment() {
    let Some(mut disk) = OnDisk::with_image() else { return };
    disk.add_rules(1, 500);
    disk.0.vsctl("br-set-external-id br0 key kept");
    // The promise is a second; the rest is for a loaded machine. Linux itself would wait for thirty.
    thread::sleep(Duration::from_secs(4));
    fs::write(disk.0.path("disk/unsynced"), "lost").unwrap();
    disk.cut_power();
    assert_eq!(disk.count_after_a_crash(), 500);
    assert_eq!(disk.0.vsctl("br-get-external-id br0 key"), "kept\n");
    assert!(fs::read(disk.0.path("disk/unsynced")).unwrap_or_default().is_empty());
}

#[test]
fn a_power_cut_never_brings_a_bridge_back_without_its_rules() {
    let Some(mut disk) = OnDisk::with_image() else { return };
    disk.0.vsctl("del-br br0");
    disk.0.command("sync disk/journal").succeed();
    disk.cut_power();
    disk.0.start("--enable-dummy");
    assert_eq!(disk.0.vsctl("list-br"), "");
}
