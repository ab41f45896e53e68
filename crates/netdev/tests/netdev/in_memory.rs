//! The port types that need no device. The others are tested with the system tests.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Wake, Waker};

use netdev::{Dummy, Error, Netdev, PortType};
use packet::{BATCH, Batch, DropReason, Packet};

fn open(kind: &str, options: &[(&str, &str)]) -> Result<Arc<dyn Netdev>, Error> {
    PortType::find(kind).unwrap().open("p", &options.iter().copied().collect())
}

fn packets(lens: &[usize]) -> impl Iterator<Item = Packet> {
    lens.iter().map(|len| Packet::from_slice(&vec![*len as u8; *len]).unwrap())
}

#[test]
fn a_recording_replays_once_or_for_ever() {
    let file = tempfile::NamedTempFile::with_suffix(".pcap").unwrap();
    let (path, lens) = (file.path().to_str().unwrap(), [60, 61, 9000]);
    let recorder = open("pcap", &[("tx_pcap", path)]).unwrap();
    let sent = recorder.transmitter(0).send(&mut packets(&lens).collect());
    assert_eq!((sent.packets, sent.bytes, recorder.rx_queues()), (3, 9121, 0));

    for (looping, count) in [("false", 3), ("true", BATCH)] {
        let mut replay = open("pcap", &[("rx_pcap", path), ("loop", looping)]).unwrap().receiver(0);
        let mut batch = Batch::new();
        assert!(replay.receive(&mut batch).is_empty());
        let expected: Vec<_> = packets(&lens.repeat(BATCH)[..count]).collect();
        assert!(batch.iter().map(Packet::data).eq(expected.iter().map(Packet::data)));
        assert_eq!(replay.prepare_to_sleep(), looping == "false");
    }

    let whole = fs::read(path).unwrap();
    fs::write(path, &whole[..whole.len() - 1]).unwrap();
    let error = open("pcap", &[("rx_pcap", path)]).err().unwrap();
    assert_eq!(error.cause, format!("cannot replay {path}: frame 3 is cut short"));
}

/// A big-endian capture with nanosecond times and records of the given lengths.
fn foreign_capture(link_type: u32, lens: &[u32]) -> Vec<u8> {
    let mut bytes = [0xa1b2_3c4d, 0x2_0004, 0, 0, 96, link_type].map(u32::to_be_bytes).concat();
    for &len in lens {
        bytes.extend([0, 0, len, len].map(u32::to_be_bytes).concat());
        bytes.resize(bytes.len() + len.min(70_000) as usize, 7);
    }
    bytes
}

#[test]
fn odd_captures_are_replayed_or_refused_with_the_cause() {
    let file = tempfile::NamedTempFile::with_suffix(".pcap").unwrap();
    let replay = |contents: &[u8]| {
        fs::write(&file, contents).unwrap();
        open("pcap", &[("rx_pcap", file.path().to_str().unwrap()), ("loop", "true")])
    };
    for (contents, cause) in [
        (vec![], "no pcap header"),
        (foreign_capture(1, &[])[..23].to_vec(), "no pcap header"),
        (foreign_capture(113, &[60]), "the link type is not Ethernet"),
        (foreign_capture(1, &[60, 70_000]), "frame 2 is too long"),
        (foreign_capture(1, &[u32::MAX]), "frame 1 is cut short"),
    ] {
        assert!(replay(&contents).err().unwrap().cause.ends_with(cause), "{cause}");
    }
    for lens in [&[][..], &[0, 1, 60, 65_000]] {
        let mut receiver = replay(&foreign_capture(1, lens)).unwrap().receiver(0);
        let mut batch = Batch::new();
        assert!(receiver.receive(&mut batch).is_empty());
        let expected = lens.iter().copied().cycle().take(BATCH);
        assert!(batch.iter().map(|packet| packet.len() as u32).eq(expected));
        assert_eq!(receiver.prepare_to_sleep(), lens.is_empty());
    }
}

#[test]
fn a_capture_that_is_too_large_is_refused() {
    let file = tempfile::NamedTempFile::with_suffix(".pcap").unwrap();
    file.as_file().set_len((1 << 30) + 1).unwrap();
    let error = open("pcap", &[("rx_pcap", file.path().to_str().unwrap())]).err().unwrap();
    assert!(error.cause.ends_with("larger than 1 GiB"), "{}", error.cause);
}

#[test]
fn so_many_frames_wait_in_a_dummy() {
    let device = open("dummy", &[]).unwrap();
    let inject =
        |count| Dummy::of(&*device).unwrap().inject(0, packets(&vec![60; count]).collect());
    inject(4096).unwrap();
    assert_eq!(inject(1).unwrap_err().cause, "at most 4096 frames can be waiting");
}

#[test]
fn a_recording_is_appended_only_to_a_capture_like_it() {
    let file = tempfile::NamedTempFile::with_suffix(".pcap").unwrap();
    let record = || open("pcap", &[("tx_pcap", file.path().to_str().unwrap())]);
    for _ in 0..2 {
        record().unwrap().transmitter(0).send(&mut packets(&[60]).collect());
    }
    assert_eq!(fs::read(&file).unwrap().len(), 24 + 2 * (16 + 60));
    for contents in [b"notes".to_vec(), foreign_capture(1, &[60])] {
        fs::write(&file, &contents).unwrap();
        assert!(record().err().unwrap().cause.ends_with("not a capture in the switch's format"));
    }
}

#[test]
fn bad_options_are_named() {
    let error = |kind, option| open(kind, &[option]).err().unwrap().to_string();
    assert_eq!(error("pcap", ("loop", "yes")), "options:loop=yes is invalid; use true or false");
    assert!(error("pcap", ("rx_pcap", "/")).starts_with("cannot replay /: not a regular file"));
    assert!(error("dummy-pmd", ("n_rxq", "0")).ends_with("use a number from 1 to 1024"));
}

#[test]
fn a_dummy_wakes_its_reader_until_it_is_empty() {
    #[derive(Default)]
    struct Count(AtomicUsize);
    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }
    let (port, wakes) = (open("dummy-pmd", &[("n_rxq", "2")]).unwrap(), Arc::new(Count::default()));
    let mut receiver = port.receiver(1);
    assert!(receiver.set_waker(&Waker::from(wakes.clone())));
    Dummy::of(&*port).unwrap().inject(1, packets(&[60; BATCH + 1]).collect()).unwrap();
    for (woken, len) in [(1, BATCH), (2, 1), (2, 0)] {
        let mut batch = Batch::new();
        assert_eq!(wakes.0.load(Ordering::Relaxed), woken);
        receiver.receive(&mut batch);
        assert_eq!(batch.len(), len);
    }
}

#[test]
fn a_dummy_counts_for_each_transmit_queue() {
    let port = open("dummy-pmd", &[("n_txq", "2")]).unwrap();
    port.transmitter(3).send(&mut packets(&[60, 70]).collect());
    let counters = port.statistics();
    assert_eq!((counters["tx_q0_packets"], counters["tx_q1_bytes"]), (0, 130));
}

#[test]
fn a_dummy_holds_to_its_mtu() {
    let sent =
        open("dummy", &[]).unwrap().transmitter(0).send(&mut packets(&[1514, 1515]).collect());
    assert_eq!(sent.bytes, 1514);
    assert!(sent.drops.iter().eq([(DropReason::TooLong, 1)]));

    let tcp = flow::text::parse_key("tcp,tcp_flags=ack", flow::text::Names::NONE).unwrap();
    let segment = packet::Packet::from_slice(&packet::compose(&tcp, Some(1600))).unwrap();
    let sent = open("dummy", &[]).unwrap().transmitter(0).send(&mut Batch::from_iter([segment]));
    assert!(sent.packets == 0 && sent.drops.iter().eq([(DropReason::TooLong, 1)]));
}

#[test]
fn a_stream_carries_frames_both_ways_and_finds_a_late_listener() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("wire");
    let near = open("dummy", &[("stream", &format!("unix:{}", path.display()))]).unwrap();
    let is_connected = || Dummy::of(&*near).unwrap().is_connected();
    assert_eq!(is_connected(), Some(false));
    let far = open("dummy", &[("pstream", &format!("punix:{}", path.display()))]).unwrap();
    assert_eq!(is_connected(), Some(true));

    let lens = [60, 65_000, 61];
    for (from, to) in [(&near, &far), (&far, &near)] {
        from.set(netdev::Setting::Mtu(65_000)).unwrap();
        assert_eq!(from.transmitter(0).send(&mut packets(&lens).collect()).packets, 3);
        let mut batch = Batch::new();
        to.receiver(0).receive(&mut batch);
        let expected: Vec<_> = packets(&lens).collect();
        assert!(batch.iter().map(Packet::data).eq(expected.iter().map(Packet::data)));
    }
    drop(far);
    assert!(!path.exists());
    assert!(open("dummy", &[("stream", "punix:wire")]).is_err());
}
