//! vhost-user ports, with a front end that can be as odd or as broken as a test likes.

use std::collections::VecDeque;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use netdev::{Netdev, PortType, Receiver, Setting, inherited};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use packet::{Batch, DropReason, Packet};
use system_tests::front_end::*;
use system_tests::wait_for;
use tempfile::TempDir;

const HEADER: usize = 12;
const LAYOUTS: [u64; 2] = [0, PACKED];

struct Port {
    device: Arc<dyn Netdev>,
    receiver: Box<dyn Receiver>,
    socket: PathBuf,
}

impl Port {
    fn open(folder: &TempDir) -> Self {
        let options = [(inherited::SOCKET_FOLDER, folder.path().to_str().unwrap())];
        let device = PortType::find("dpdkvhostuser")
            .unwrap()
            .open("vm", &options.into_iter().collect())
            .unwrap();
        device.set(Setting::Mtu(9728)).unwrap();
        Self { receiver: device.receiver(0), device, socket: folder.path().join("vm") }
    }

    fn start(folder: &TempDir, features: u64) -> (Self, FrontEnd) {
        let port = Self::open(folder);
        let mut guest = FrontEnd::new(&port.socket, features);
        guest.start(2);
        assert!(port.device.link().carrier, "{:?}", port.device.status());
        (port, guest)
    }

    fn receive(&mut self) -> Vec<Vec<u8>> {
        let mut batch = Batch::new();
        self.receiver.receive(&mut batch);
        batch.iter().map(|packet| packet.data().to_vec()).collect()
    }

    /// The reason for the drop, if there is one.
    fn send(&self, frame: &[u8]) -> Option<DropReason> {
        let sent = self
            .device
            .transmitter(0)
            .send(&mut Batch::from_iter([Packet::from_slice(frame).unwrap()]));
        assert_eq!(sent.packets + sent.drops.iter().map(|drop| u64::from(drop.1)).sum::<u64>(), 1);
        sent.drops.iter().next().map(|drop| drop.0)
    }

    fn status(&self, key: &str) -> String {
        self.device.status().remove(key).unwrap_or_default()
    }

    #[track_caller]
    fn assert_carries(&mut self, guest: &mut FrontEnd) {
        guest.write(BUFFERS, &[&[0; HEADER][..], &[7; 60]].concat());
        guest.offer(FROM_GUEST, &[(BUFFERS, 20), (BUFFERS + 20, 52)], None);
        assert_eq!((self.receive(), guest.collect(FROM_GUEST)), (vec![vec![7; 60]], Some(0)));
        guest.offer(TO_GUEST, &[(BUFFERS, 100)], None);
        assert_eq!((self.send(&[8; 60]), guest.collect(TO_GUEST)), (None, Some(72)));
    }
}

fn random_frame(rng: &mut fastrand::Rng) -> Vec<u8> {
    let most = rng.choice([64, 200, 1514, 9742]).unwrap();
    (0..rng.usize(14..=most)).map(|_| rng.u8(..)).collect()
}

/// Offers `len` bytes at `address` in one of the ways that a driver may.
fn offer_somehow(
    guest: &mut FrontEnd,
    ring: usize,
    address: u64,
    len: usize,
    rng: &mut fastrand::Rng,
) {
    let mut cuts: Vec<_> = (0..rng.usize(..3)).map(|_| rng.usize(..=len)).chain([0, len]).collect();
    cuts.sort();
    let pieces: Vec<_> =
        cuts.windows(2).map(|cut| (address + cut[0] as u64, (cut[1] - cut[0]) as u32)).collect();
    guest.offer(ring, &pieces, rng.bool().then_some(address + len as u64));
}

/// The place for a buffer. One in sixteen straddles the two regions, and none is aligned.
fn place(number: usize) -> u64 {
    SEAM - 21 + (number as u64 % 16) * 0x4000
}

#[test]
fn frames_come_from_buffers_of_any_shape() {
    let (folder, rng) = (TempDir::new().unwrap(), &mut fastrand::Rng::with_seed(1));
    for features in [0, CSUM, PACKED, PACKED | CSUM] {
        let (mut port, mut guest) = Port::start(&folder, features);
        for _ in 0..100 {
            let frames: Vec<_> = (0..rng.usize(..=16)).map(|_| random_frame(rng)).collect();
            for (number, frame) in frames.iter().enumerate() {
                guest.write(place(number), &[&[0; HEADER], &frame[..]].concat());
                offer_somehow(&mut guest, FROM_GUEST, place(number), HEADER + frame.len(), rng);
            }
            assert!(port.receive() == frames);
            frames.iter().for_each(|_| assert_eq!(guest.collect(FROM_GUEST), Some(0)));
        }
    }
}

#[test]
fn frames_go_to_buffers_of_any_shape() {
    let (folder, rng) = (TempDir::new().unwrap(), &mut fastrand::Rng::with_seed(2));
    for features in [0, MERGEABLE, PACKED, PACKED | MERGEABLE] {
        let (port, mut guest) = Port::start(&folder, features);
        let (mut offered, mut numbers) = (VecDeque::new(), 0..);
        for _ in 0..200 {
            for number in numbers.by_ref().take(16 - offered.len()) {
                let len = if features & MERGEABLE != 0 { rng.usize(HEADER..3000) } else { 10_000 };
                offer_somehow(&mut guest, TO_GUEST, place(number), len, rng);
                offered.push_back(place(number));
            }
            let frames: Vec<_> = (0..rng.usize(..20)).map(|_| random_frame(rng)).collect();
            let sent = port
                .device
                .transmitter(0)
                .send(&mut frames.iter().map(|it| Packet::from_slice(it).unwrap()).collect());
            let dropped = (frames.len() as u64 - sent.packets) as u32;
            assert!(
                sent.drops.iter().eq((dropped > 0).then_some((DropReason::TxQueueFull, dropped)))
            );
            let mut next = || {
                let len = guest.collect(TO_GUEST)?;
                Some(guest.read(offered.pop_front()?, len as usize))
            };
            for frame in &frames[..sent.packets as usize] {
                let mut bytes = next().unwrap();
                (1..bytes[10]).for_each(|_| bytes.extend(next().unwrap()));
                assert!(bytes[..10] == [0; 10] && bytes[HEADER..] == *frame);
            }
            assert_eq!(next(), None);
        }
        let statistics = port.device.statistics();
        assert!(statistics["tx_1_to_64_packets"] > 0 && statistics["tx_1523_to_max_packets"] > 0);
    }
}

#[test]
fn a_frame_that_does_not_fit_leaves_the_buffer_for_the_next() {
    let folder = TempDir::new().unwrap();
    for layout in LAYOUTS {
        let (port, mut guest) = Port::start(&folder, layout);
        assert_eq!(port.send(&[1; 60]), Some(DropReason::TxQueueFull));
        assert!(port.status("waiting_for").starts_with("queues: the guest has offered no buffer"));
        guest.offer(TO_GUEST, &[(BUFFERS, 100)], None);
        assert_eq!(
            [89, 9743, 88].map(|len| port.send(&vec![1; len])),
            [Some(DropReason::TooLong), Some(DropReason::TooLong), None]
        );
        assert_eq!(port.status("last_too_long"), "a packet of 9729 bytes, over the MTU of 9728");
        assert_eq!((guest.collect(TO_GUEST), port.status("waiting_for").as_str()), (Some(100), ""));
    }
}

#[test]
fn each_side_is_notified_only_when_it_has_asked() {
    let folder = TempDir::new().unwrap();
    for features in [0, EVENT_INDEX, PACKED | EVENT_INDEX] {
        let (mut port, mut guest) = Port::start(&folder, features);
        for _ in 0..2 * SIZE {
            assert!(
                !guest.must_kick(FROM_GUEST)
                    && port.receiver.prepare_to_sleep()
                    && guest.must_kick(FROM_GUEST)
            );
            guest.offer(FROM_GUEST, &[(BUFFERS, 72)], None);
            guest.kick.write(1).unwrap();
            assert_eq!(
                poll(
                    &mut [PollFd::new(port.receiver.fd().unwrap(), PollFlags::POLLIN)],
                    PollTimeout::ZERO
                ),
                Ok(1)
            );
            assert!(!port.receiver.prepare_to_sleep());
            assert_eq!((port.receive().len(), guest.collect(FROM_GUEST)), (1, Some(0)));

            guest.call.read().ok();
            guest.want_interrupt(TO_GUEST, 1);
            let interrupts = [(); 3].map(|()| {
                guest.offer(TO_GUEST, &[(BUFFERS, 72)], None);
                assert_eq!(port.send(&[0; 60]), None);
                guest.call.read().is_ok()
            });
            assert_eq!(interrupts, [features == 0, true, features == 0]);
            while guest.collect(TO_GUEST).is_some() {}
        }
    }
}

#[test]
fn a_guest_that_polls_gets_its_last_buffers_back_whenever_the_ring_rests() {
    fn set_quiet(guest: &FrontEnd, is_quiet: bool) {
        guest.write(parts(FROM_GUEST)[1], &[is_quiet.into(), 0]);
    }
    type Rest = fn(&mut Port, &mut FrontEnd);
    // Each comes with the number of frames that it adds.
    let rests: [(usize, Rest); 5] = [
        (0, |port, _| assert!(port.receiver.prepare_to_sleep())),
        (0, |port, guest| {
            set_quiet(guest, false);
            guest.call.read().ok();
            assert!(port.receiver.prepare_to_sleep() && guest.call.read().is_ok());
        }),
        (0, |_, guest| {
            guest.send(11, &(FROM_GUEST as u64).to_le_bytes(), &[]);
            assert_eq!(guest.reply().unwrap() >> 32, 40);
        }),
        (0, |_, guest| {
            guest.share_memory();
            guest.sync();
        }),
        (1, |port, guest| {
            guest.offer(FROM_GUEST, &[(BUFFERS, 20), (BUFFERS + 20, 52)], None);
            assert_eq!(port.receive().len(), 1);
        }),
    ];
    let returned = |guest: &mut FrontEnd| std::iter::from_fn(|| guest.collect(FROM_GUEST)).count();
    for (more, rest) in rests {
        let folder = TempDir::new().unwrap();
        let (mut port, mut guest) = Port::start(&folder, 0);
        set_quiet(&guest, true);
        // A quarter of this small ring is kept.
        for (frames, back) in [(10, 0), (10, 4), (20, 20)] {
            (0..frames).for_each(|_| guest.offer(FROM_GUEST, &[(BUFFERS, 72)], None));
            assert_eq!((port.receive().len(), returned(&mut guest)), (frames, back));
        }
        rest(&mut port, &mut guest);
        assert_eq!((returned(&mut guest), port.receive().len()), (16 + more, 0));
    }
}

#[test]
fn a_broken_ring_stops_its_own_port_until_the_guest_resets_it() {
    const TABLE: u64 = BUFFERS + 0x1000;
    type Break = fn(&mut FrontEnd);
    let common: [(&str, Break); 10] = [
        ("outside the guest's memory", |guest| guest.offer(FROM_GUEST, &[(2 * SEAM, 72)], None)),
        ("outside the guest's memory", |guest| guest.offer(FROM_GUEST, &[(u64::MAX, 72)], None)),
        ("outside the guest's memory", |guest| guest.offer(TO_GUEST, &[(BUFFERS, u32::MAX)], None)),
        ("outside the guest's memory", |guest| {
            guest.offer_raw(TO_GUEST, &[(2 * SEAM - 8, 16, INDIRECT)])
        }),
        ("write flag", |guest| guest.offer_raw(TO_GUEST, &[(BUFFERS, 72, 0)])),
        ("write flag", |guest| guest.offer_raw(FROM_GUEST, &[(BUFFERS, 72, WRITE)])),
        ("loops", |guest| guest.offer_raw(FROM_GUEST, &[(BUFFERS, 0, NEXT); SIZE as usize])),
        ("loops", |guest| guest.offer(FROM_GUEST, &[(BUFFERS, 0); 1025], Some(TABLE))),
        ("indirect", |guest| guest.offer_raw(FROM_GUEST, &[(TABLE, 17, INDIRECT)])),
        ("indirect", |guest| {
            guest.put(TABLE, (TABLE, 16, INDIRECT, 0));
            guest.offer_raw(FROM_GUEST, &[(TABLE, 16, INDIRECT)]);
        }),
    ];
    let others: [(&str, Break); 5] = [
        ("has shrunk", |guest| guest.memory.set_len(0).unwrap()),
        ("has shrunk", |guest| {
            guest.offer(FROM_GUEST, &[(SEAM, 72)], None);
            guest.memory.set_len(SEAM).unwrap();
        }),
        ("dirty log", |guest| {
            guest.start_logging(8);
            guest.offer(TO_GUEST, &[(BUFFERS, 72)], None);
        }),
        ("misaligned", |guest| guest.start_ring(2, 64, [SEAM - 16, 0, 0])),
        ("cannot have 0 entries", |guest| guest.start_ring(2, 0, parts(2))),
    ];
    let split: [(&str, Break); 2] = [
        ("offers 65 buffers", |guest| guest.write(parts(FROM_GUEST)[1] + 2, &[66, 0])),
        ("no descriptor 64", |guest| guest.write(parts(FROM_GUEST)[1] + 2, &[2, 0, 0, 0, 64, 0])),
    ];
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let (mut bystander, mut its_guest) = Port::start(&folders[1], 0);
    for layout in LAYOUTS {
        let (mut port, mut guest) = Port::start(&folders[0], layout);
        for (reason, spoil) in
            common.iter().chain(&others).chain(split.iter().filter(|_| layout == 0))
        {
            port.assert_carries(&mut guest);
            spoil(&mut guest);
            guest.sync();
            assert!(
                port.receive().is_empty() && port.send(&[0; 60]) == Some(DropReason::LinkDown),
                "{reason}"
            );
            assert!(port.status("fault").contains(reason), "{reason}: {}", port.status("fault"));
            assert!(!port.device.link().carrier && port.receiver.prepare_to_sleep());
            bystander.assert_carries(&mut its_guest);
            guest.reset();
            guest.features &= !LOG_ALL;
            guest.start(2);
            assert!(port.device.link().carrier && port.status("last_error").contains(reason));
        }
    }
}

#[test]
fn random_rings_never_do_more_than_stop_the_port() {
    let (folder, rng) = (TempDir::new().unwrap(), &mut fastrand::Rng::with_seed(3));
    for features in [CSUM | MERGEABLE, CSUM | MERGEABLE | PACKED | EVENT_INDEX] {
        let (mut port, mut guest) = Port::start(&folder, features);
        let mut faults = 0;
        for _ in 0..300 {
            guest.write(place(0), &random_frame(rng));
            for ring in [TO_GUEST, FROM_GUEST].repeat(3) {
                offer_somehow(&mut guest, ring, place(0), rng.usize(..200), rng);
                let part = parts(ring)[rng.usize(..2)];
                guest.write(part + rng.u64(..2000), &[rng.u8(..)]);
            }
            port.receive();
            port.send(&random_frame(rng));
            faults += usize::from(!port.device.link().carrier);
            guest.reset();
            guest.start(2);
        }
        assert!((10..300).contains(&faults), "{faults}");
    }
}

#[test]
fn a_frame_may_take_a_whole_ring_but_no_more() {
    let folder = TempDir::new().unwrap();
    let (port, mut guest) = Port::start(&folder, PACKED | MERGEABLE);
    (0..SIZE).for_each(|_| guest.offer(TO_GUEST, &[(BUFFERS, 12)], None));
    assert_eq!(
        [1000, 756].map(|len| port.send(&vec![1; len])),
        [Some(DropReason::TxQueueFull), None]
    );
}

#[test]
fn a_frame_may_lie_in_so_many_pieces() {
    for layout in LAYOUTS {
        let folder = TempDir::new().unwrap();
        let (mut port, mut guest) = Port::start(&folder, layout);
        let frames = [1024, 1025].map(|pieces| {
            guest.offer(FROM_GUEST, &vec![(BUFFERS, 1); pieces], Some(BUFFERS + 0x1000));
            port.receive()
        });
        assert_eq!(frames, [vec![vec![0; 1024 - HEADER]], vec![]]);
        assert!(port.status("fault").contains("more than 1024 pieces"));
    }
}

#[test]
fn every_page_that_is_written_is_logged() {
    let folder = TempDir::new().unwrap();
    for layout in LAYOUTS {
        let (port, mut guest) = Port::start(&folder, layout | MERGEABLE);
        let log = guest.start_logging(2 * SEAM / 4096 / 8);
        log.write_all_at(&[0; 128], 0).unwrap();
        guest.offer(TO_GUEST, &[(BUFFERS + 4000, 200)], None);
        guest.offer(TO_GUEST, &[(SEAM + 10, 20_000)], None);
        assert_eq!(port.send(&[1; 5000]), None);
        let mut bits = [0; 128];
        log.read_exact_at(&mut bits, 0).unwrap();
        let dirty = (0..1024).filter(|page| bits[page / 8] >> (page % 8) & 1 != 0);
        let ring = (layout == PACKED).then_some(0).into_iter().chain([2]);
        assert_eq!(Vec::from_iter(dirty), Vec::from_iter(ring.chain([256, 257, 512, 513])));
    }
}

#[test]
fn a_new_switch_finds_its_place_in_the_rings() {
    let folder = TempDir::new().unwrap();
    for (layout, bases) in [(0, [150, 150]), (PACKED, [0x8016_8016, 0x802c_802c])] {
        let (mut port, mut guest) = Port::start(&folder, layout);
        for _ in 0..150 {
            drop(port);
            port = Port::open(&folder);
            guest.reconnect(&port.socket);
            port.assert_carries(&mut guest);
        }
        assert_eq!(guest.reset(), bases);
    }
}

#[test]
fn a_new_switch_gives_back_the_buffers_that_were_held_and_sends_none_again() {
    let folder = TempDir::new().unwrap();
    let [_, driver, device] = parts(FROM_GUEST);
    // With a used entry spoilt, the bookmark stands for one that another back end has left behind.
    for (is_spoilt, received) in [(false, 3), (true, 16 + 3)] {
        let (mut port, mut guest) = Port::start(&folder, 0);
        let offer = |guest: &mut FrontEnd| guest.offer(FROM_GUEST, &[(BUFFERS, 72)], None);
        guest.write(driver, &[1, 0]);
        (0..40).for_each(|_| offer(&mut guest));
        assert_eq!(port.receive().len(), 40);
        // A crash leaves the ring as it is now, where closing would settle it.
        let crashed = guest.read(device, 0x1000);
        drop(port);
        guest.write(device, &crashed);
        guest.write(device + 4 + 8 * 30 + 4, &[is_spoilt.into()]);
        (0..3).for_each(|_| offer(&mut guest));
        port = Port::open(&folder);
        guest.reconnect(&port.socket);
        assert_eq!(guest.read16(device + 2), 43 - received);
        assert_eq!(port.receive().len(), usize::from(received));
        assert!(port.receiver.prepare_to_sleep());
        assert_eq!(std::iter::from_fn(|| guest.collect(FROM_GUEST)).count(), 43);
        assert_eq!(guest.read16(device + 4 + 8 * u64::from(SIZE)), 0);
    }
}

#[test]
fn a_new_switch_finishes_a_frame_that_was_half_given_back() {
    let folder = TempDir::new().unwrap();
    let (mut port, mut guest) = Port::start(&folder, PACKED | MERGEABLE);
    let flags_at = |position: u64| parts(TO_GUEST)[0] + 16 * (position % u64::from(SIZE)) + 14;
    // Frames of five buffers start at every place of both laps, and are cut at every step.
    for round in 0..4 * 128 {
        let (start, unmarked) = (5 * round, 1 + round / 128);
        let ahead = if round == 0 { SIZE } else { 5 };
        (0..ahead).for_each(|_| guest.offer(TO_GUEST, &[(BUFFERS, 20)], None));
        let offered = Vec::from_iter((start..start + unmarked).map(flags_at));
        let flags = Vec::from_iter(offered.iter().map(|at| guest.read(*at, 2)));
        assert_eq!(port.send(&[1; 80]), None, "round {round}");
        drop(port);
        offered.iter().zip(flags).for_each(|(at, flags)| guest.write(*at, &flags));
        port = Port::open(&folder);
        guest.reconnect(&port.socket);
        let lengths = Vec::from_iter(std::iter::from_fn(|| guest.collect(TO_GUEST)));
        assert_eq!(lengths, [20, 20, 20, 20, 12], "round {round}");
    }
}

#[test]
fn the_status_names_the_missing_step() {
    let folder = TempDir::new().unwrap();
    let mut port = Port::open(&folder);
    let step = |port: &Port| port.status("waiting_for").split(':').next().unwrap().to_owned();
    assert_eq!((step(&port).as_str(), port.send(&[0; 60])), ("socket", Some(DropReason::LinkDown)));
    let mut guest = FrontEnd::new(&port.socket, 0);
    guest.set_features();
    guest.sync();
    assert_eq!(step(&port), "shared memory");
    let read_only = std::fs::File::open(format!(
        "/proc/self/fd/{}",
        std::os::fd::AsRawFd::as_raw_fd(&guest.memory)
    ));
    let writable = std::mem::replace(&mut guest.memory, read_only.unwrap());
    guest.start(0);
    assert_eq!(step(&port), "permissions");
    guest.memory = writable;
    guest.start(0);
    assert_eq!(step(&port), "queues");
    guest.start(6);
    assert_eq!(
        (step(&port).as_str(), port.device.rx_queues(), port.device.link().carrier),
        ("", 3, true)
    );

    guest.send(19, &[2, 0, 0, 0, 0, 9, 0, 0], &[]);
    guest.sync();
    assert_eq!(port.receive()[0][6..14], [2, 0, 0, 0, 0, 9, 0x80, 0x35]);
    guest.send(8, &[128, 0, 0, 0, 1, 0, 0, 0], &[]);
    assert_eq!(guest.reply(), None);
    wait_for("the port to listen again", || step(&port) == "socket");
    assert_eq!(port.status("last_error"), "request 8 is unknown, malformed or beyond a limit");
}

#[test]
fn a_front_end_may_keep_the_control_queue_to_itself() {
    let (folder, wanted) = (TempDir::new().unwrap(), GUEST_UFO | CONTROL_QUEUE);
    let port = Port::open(&folder);
    let mut guest = FrontEnd::new(&port.socket, wanted);
    guest.send(1, &[], &[]);
    assert_eq!(guest.reply().unwrap() & wanted, wanted);
    // These wait while their ring has no partner yet, and so might be the control queue.
    guest.start(3);
    guest.offer(2, &[(BUFFERS, 100)], None);
    guest.start_ring(3, SIZE.into(), parts(3));
    guest.sync();
    let mut batch = Batch::from_iter([Packet::from_slice(&[8; 60]).unwrap()]);
    port.device.transmitter(1).send(&mut batch);
    assert_eq!(guest.collect(2), Some(72));
}

#[test]
fn commands_on_the_control_queue_are_answered() {
    const CONTROL: usize = 4;
    let folder = TempDir::new().unwrap();
    for layout in [0, EVENT_INDEX, PACKED] {
        let port = Port::open(&folder);
        let mut guest = FrontEnd::new(&port.socket, layout | CONTROL_QUEUE);
        guest.start(CONTROL + 1);
        // Each command, its answer, and the ring through which the second queue then sends.
        for (command, answer, ring) in [
            (&[3, 0][..], 0, 0),
            (&[4, 0, 2, 0], 0, 2),
            (&[4, 0, 3, 0], 1, 2),
            (&[0, 0, 1], 1, 2),
            (&[4, 0, 1, 0], 0, 0),
        ] {
            guest.write(BUFFERS, &[command, &[0xff]].concat());
            let (len, end) = (command.len() as u32, BUFFERS + command.len() as u64);
            assert!(guest.must_kick(CONTROL));
            let table = BUFFERS + 0x100;
            guest.put(table, (BUFFERS, len, NEXT, 1));
            guest.put(table + 16, (end, 1, WRITE, 0));
            guest.offer_raw(CONTROL, &[(table, 32, INDIRECT)]);
            guest.kick.write(1).unwrap();
            wait_for("the answer", || guest.collect(CONTROL) == Some(1));
            guest.sync();
            assert_eq!(guest.read(end, 1), [answer], "{command:?}");

            guest.offer(ring, &[(BUFFERS + 0x1000, 100)], None);
            let mut batch = Batch::from_iter([Packet::from_slice(&[8; 60]).unwrap()]);
            port.device.transmitter(1).send(&mut batch);
            assert_eq!(guest.collect(ring), Some(72), "{command:?}");
        }
    }
}
