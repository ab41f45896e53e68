//! vhost-user ports of the real daemon, with a front end in place of QEMU.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use system_tests::front_end::*;
use system_tests::{Switch, wait_for};

const HEADER: usize = 12;
const PAGE: u64 = 4096;

/// A daemon that sends what comes from the port `vm` to the dummy port `p1`.
fn switch() -> Switch {
    let switch = Switch::dummy(1);
    switch.vsctl("add-port br0 vm -- set Interface vm type=dpdkvhostuser ofport_request=2");
    switch.ofctl("add-flow br0 in_port=2,actions=1");
    switch
}

/// A virtio header, and a frame that ends with `number`.
fn buffer(number: u32) -> Vec<u8> {
    [&[0; HEADER][..], &[2; 6], &[4; 6], &[0x88, 0xb5], &[0; 42], &number.to_le_bytes()].concat()
}

fn numbers_sent(switch: &Switch) -> Vec<u32> {
    Vec::from_iter(switch.sent("p1").iter().map(|it| u32::from_le_bytes(*it.last_chunk().unwrap())))
}

/// A guest that polls, and sends numbered frames in so many `pieces`.
struct Sender {
    guest: FrontEnd,
    pieces: u32,
    offered: u32,
    returned: u32,
}

impl Sender {
    /// Sends as many of `count` frames as there is room for.
    fn send(&mut self, count: u32) {
        for _ in 0..count.min(u32::from(SIZE) / self.pieces - self.outstanding()) {
            let (at, bytes) = (BUFFERS + 128 * u64::from(self.offered % 64), buffer(self.offered));
            self.guest.write(at, &bytes);
            let len = bytes.len() as u32 / self.pieces;
            let chain = (0..self.pieces).map(|piece| (at + u64::from(piece * len), len));
            self.guest.offer(FROM_GUEST, &Vec::from_iter(chain), None);
            self.offered += 1;
        }
        self.guest.kick.write(1).unwrap();
    }

    /// How many buffers have not come back.
    fn outstanding(&mut self) -> u32 {
        self.returned += std::iter::from_fn(|| self.guest.collect(FROM_GUEST)).count() as u32;
        self.offered - self.returned
    }
}

#[test]
fn no_frame_is_sent_twice_and_no_buffer_is_lost_in_a_crash() {
    const CRASHES: u32 = 4;
    let rng = &mut fastrand::Rng::with_seed(1);
    for (features, pieces) in [(0, 1), (0, 3), (PACKED, 1), (PACKED, 3)] {
        let mut switch = switch();
        let mut guest = FrontEnd::new(&switch.path("vm"), features);
        guest.start(2);
        guest.write(parts(FROM_GUEST)[1], &[1, 0]);
        let (mut sender, mut sent) =
            (Sender { guest, pieces, offered: 0, returned: 0 }, Vec::new());
        for _ in 0..CRASHES {
            // The daemon is frozen at random moments. Where it holds buffers back, it is killed only
            // once it is caught with some whose frames have left.
            let (daemon, enough) = (Pid::from_raw(switch.pid() as i32), sender.offered + 100);
            wait_for("a moment for the crash", || {
                kill(daemon, Signal::SIGCONT).unwrap();
                sender.send(rng.u32(1..10));
                thread::sleep(Duration::from_micros(rng.u64(..1000)));
                kill(daemon, Signal::SIGSTOP).unwrap();
                waitpid(daemon, Some(WaitPidFlag::WUNTRACED)).unwrap();
                let first_kept = sender.offered - sender.outstanding();
                let is_caught = || numbers_sent(&switch).last() >= Some(&first_kept);
                sender.returned >= enough && ((features, pieces) != (0, 1) || is_caught())
            });
            switch.kill();
            sent.extend(numbers_sent(&switch));
            fs::remove_file(switch.path("p1.pcap")).unwrap();
            switch.start("--enable-dummy");
            sender.guest.reconnect(&switch.path("vm"));
        }
        wait_for("every buffer to come back", || sender.outstanding() == 0);
        sender.send(1);
        wait_for("the last frame", || numbers_sent(&switch).last() == Some(&(sender.offered - 1)));
        sent.extend(numbers_sent(&switch));
        let twice = Vec::from_iter(sent.windows(2).filter(|pair| pair[0] >= pair[1]));
        assert!(twice.is_empty(), "{features:#x} in {pieces}: {twice:?}");
        // Only the batch in hand goes down with the daemon.
        assert!(sent.len() as u32 + CRASHES * 64 >= sender.offered, "{} frames", sent.len());
    }
}

/// Sends a frame from guest address `at`, which is at `offset` in `file`.
#[track_caller]
fn assert_sends(switch: &Switch, guest: &mut FrontEnd, at: u64, file: &File, offset: u64) {
    let bytes = buffer(at as u32);
    file.write_all_at(&bytes, offset).unwrap();
    guest.offer(FROM_GUEST, &[(at, bytes.len() as u32)], None);
    guest.kick.write(1).unwrap();
    wait_for("the frame", || numbers_sent(switch).last() == Some(&(at as u32)));
    wait_for("its buffer", || guest.collect(FROM_GUEST).is_some());
}

#[test]
fn a_guest_may_have_512_memory_regions_through_a_takeover() {
    let mut switch = switch();
    let mut guest = FrontEnd::new(&switch.path("vm"), 0);
    guest.send(36, &[], &[]);
    assert_eq!(guest.reply(), Some(512));
    guest.start(2);
    let (file, place) = (tempfile::tempfile().unwrap(), |page| 2 * SEAM + 2 * PAGE * (600 - page));
    file.set_len(511 * PAGE).unwrap();
    let add = |guest: &FrontEnd, page| guest.add_region(place(page), PAGE, &file, page * PAGE);
    // QEMU 7.2 adds each once for every queue pair.
    (0..510).chain(0..510).for_each(|page| add(&guest, page));
    guest.sync();
    for pages in [[0, 255, 509], [508, 1, 100]] {
        for page in pages {
            assert_sends(&switch, &mut guest, place(page), &file, page * PAGE);
        }
        switch.take_over("--enable-dummy");
        switch.await_value("Interface vm status:memory_regions", "512");
    }
    add(&guest, 510);
    assert_eq!(guest.reply(), None);
    switch.await_part("Interface vm status:last_error", "more than 512 memory regions");
}

#[test]
fn a_region_may_be_replaced_while_the_rings_run_and_a_removed_one_is_unmapped() {
    let mut switch = switch();
    let mut guest = FrontEnd::new(&switch.path("vm"), 0);
    guest.start(2);
    let memory = guest.memory.try_clone().unwrap();
    // The region with the rings is split in two, and a takeover comes in between.
    guest.remove_region(0, SEAM);
    guest.add_region(BUFFERS, SEAM - BUFFERS, &memory, BUFFERS);
    guest.sync();
    thread::scope(|scope| {
        let takeover = scope.spawn(|| switch.take_over("--enable-dummy"));
        // Each removal prolongs the grace, however slow the takeover is.
        while !takeover.is_finished() {
            guest.remove_region(SEAM, SEAM);
            guest.add_region(SEAM, SEAM, &memory, SEAM);
            thread::sleep(Duration::from_millis(100));
        }
    });
    guest.add_region(0, BUFFERS, &memory, 0);
    guest.sync();
    assert_sends(&switch, &mut guest, BUFFERS - 20, &memory, BUFFERS - 20);

    // Other memory that takes a region's place is used at once.
    let other = tempfile::NamedTempFile::new().unwrap();
    other.as_file().set_len(PAGE).unwrap();
    guest.remove_region(SEAM, SEAM);
    guest.add_region(SEAM, PAGE, other.as_file(), 0);
    guest.sync();
    assert_sends(&switch, &mut guest, SEAM + 8, other.as_file(), 8);

    let is_mapped = || {
        let maps = fs::read_to_string(format!("/proc/{}/maps", switch.pid())).unwrap();
        maps.contains(other.path().to_str().unwrap())
    };
    assert!(is_mapped());
    (0..2).for_each(|_| guest.remove_region(SEAM, PAGE));
    wait_for("the region to be unmapped", || !is_mapped());
    assert_sends(&switch, &mut guest, BUFFERS, &memory, BUFFERS);
    guest.offer(FROM_GUEST, &[(SEAM, 72)], None);
    guest.kick.write(1).unwrap();
    switch.await_part("Interface vm status:fault", "outside the guest's memory");
}
