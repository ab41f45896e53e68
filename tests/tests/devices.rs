//! The kernel-facing port types on their own, without a switch between them.

use std::sync::Arc;

use netdev::{Error, LinkEvent, LinkWatcher, Netdev, PortType, Receiver, Setting};
use packet::{Batch, DropReason, Packet};
use system_tests::{Namespace, wait_for};

const MARK: [u8; 6] = [2, 0, 0, 0, 0, 7];
/// Each port type that attaches to an existing device, with its `xdp-mode`.
const ATTACHED: [(&str, &str); 3] = [("system", ""), ("afxdp", "native"), ("afxdp", "generic")];

fn open(lab: &Namespace, (kind, mode): (&str, &str), name: &str) -> Result<Arc<dyn Netdev>, Error> {
    let options = [("xdp-mode", mode)].into_iter().filter(|_| !mode.is_empty()).collect();
    lab.enter(|| PortType::find(kind).unwrap().open(name, &options))
}

fn cable(lab: &Namespace, settings: &str) {
    lab.run(&format!("ip link add name a {settings} type veth peer name b {settings}"));
    lab.run("ip link set dev a addrgenmode none up");
    lab.run("ip link set dev b addrgenmode none up");
    ["a", "b"].iter().for_each(|end| lab.await_link(end));
}

/// A program that another test is starting holds the last port's descriptors until it runs.
#[track_caller]
fn reopen(lab: &Namespace, kind: (&str, &str), name: &str) -> Arc<dyn Netdev> {
    let mut port = None;
    wait_for("the device to be free", || {
        port = open(lab, kind, name).inspect_err(|error| println!("{error}")).ok();
        port.is_some()
    });
    port.unwrap()
}

fn frame(tag: &[u8], len: usize) -> Packet {
    let header = [&MARK, &MARK, tag, &[0x88, 0xb5]].concat();
    let bytes: Vec<u8> = header.into_iter().chain((0..=250).cycle()).take(len).collect();
    Packet::from_slice(&bytes).unwrap()
}

fn receive(receiver: &mut dyn Receiver, count: usize) -> Batch {
    let mut batch = Batch::new();
    wait_for("frames", || {
        assert!(receiver.receive(&mut batch).is_empty());
        batch.retain(|packet| packet.data().starts_with(&MARK));
        batch.len() >= count
    });
    batch
}

#[test]
fn frames_arrive_whole_with_their_tags_up_to_the_mtu() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "mtu 9000");
    let tags: [&[u8]; 3] = [&[], &[0x81, 0, 0xa0, 9], &[0x88, 0xa8, 0, 0, 0x81, 0, 0, 2]];
    let lens = [60, 1514, 1792, 1793, 4000, 9014];
    let frames = || tags.iter().flat_map(|tag| lens.map(|len| frame(tag, len))).collect::<Batch>();
    for kind in ATTACHED {
        let [a, b] = ["a", "b"].map(|name| reopen(&lab, kind, name));
        let sent = a.transmitter(0).send(&mut frames());
        assert_eq!((sent.packets, sent.bytes), (18, frames().bytes()), "{kind:?} {sent:?}");
        let arrived = receive(&mut *b.receiver(0), 18);
        assert!(arrived.iter().map(Packet::data).eq(frames().iter().map(Packet::data)), "{kind:?}");

        let sent = a.transmitter(0).send(&mut Batch::from_iter([frame(&[], 9100)]));
        assert!(sent.drops.iter().eq([(DropReason::TooLong, 1)]), "{kind:?} {sent:?}");
        lab.enter(|| a.set(Setting::AdminUp(false))).unwrap();
        let sent = a.transmitter(0).send(&mut frames());
        assert!(sent.drops.iter().eq([(DropReason::LinkDown, 18)]), "{kind:?} {sent:?}");
        lab.run("ip link set dev a up");
        ["a", "b"].iter().for_each(|end| lab.await_link(end));
    }
}

#[test]
fn afxdp_serves_every_queue() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "numrxqueues 3 numtxqueues 3");
    let [a, b] = ["a", "b"].map(|name| open(&lab, ("afxdp", ""), name).unwrap());
    assert_eq!((b.rx_queues(), b.status()["xdp-mode"].as_str()), (3, "native"));
    for queue in 0..3 {
        a.transmitter(queue).send(&mut Batch::from_iter([frame(&[], 60 + queue)]));
        assert_eq!(receive(&mut *b.receiver(queue), 1)[0].len(), 60 + queue);
    }
}

#[test]
fn afxdp_frames_circle_and_survive_reopening_without_a_leak() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "");
    // Each round lends the kernel an eighth of all frames, so a leak would starve the last ones.
    for _ in 0..12 {
        let [a, b] = ["a", "b"].map(|name| reopen(&lab, ("afxdp", "native"), name));
        let (mut out, mut back) = (a.transmitter(0), b.receiver(0));
        let mut batch: Batch = (0..64).map(|_| frame(&[], 60)).collect();
        for _ in 0..100 {
            assert_eq!(out.send(&mut batch).packets, 64);
            batch = receive(&mut *back, 64);
        }
    }
}

#[test]
fn overruns_are_reported() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "");
    for kind in ATTACHED {
        let [a, b] = ["a", "b"].map(|name| reopen(&lab, kind, name));
        let (mut out, mut back) = (a.transmitter(0), b.receiver(0));
        let flood = (0..200).map(|_| out.send(&mut (0..64).map(|_| frame(&[], 1500)).collect()));
        let (sent, mut seen, mut lost) = (flood.map(|sent| sent.packets).sum::<u64>(), 0, 0);
        wait_for("each frame to be accounted for", || {
            for _ in 0..100 {
                let mut batch = Batch::new();
                lost += back.receive(&mut batch).iter().map(|drop| u64::from(drop.1)).sum::<u64>();
                seen += batch.len() as u64;
            }
            seen + lost >= sent
        });
        assert!(seen > 0 && lost > 0, "{kind:?}: {seen} seen, {lost} lost");
    }
}

#[test]
fn a_frame_that_the_device_refuses_does_not_count_as_sent() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "");
    lab.run("ip link set dev b mtu 1000");
    for kind in ATTACHED {
        let device = reopen(&lab, kind, "a");
        let frames = [100, 1400, 200].map(|len| frame(&[], len));
        let bytes = (frames[0].len() + frames[2].len()) as u64;
        let sent = device.transmitter(0).send(&mut frames.into_iter().collect());
        let dropped: u32 = sent.drops.iter().map(|drop| drop.1).sum();
        assert_eq!((sent.packets, sent.bytes, dropped), (2, bytes, 1), "{kind:?}");
    }
}

#[test]
fn a_tap_is_followed_into_another_namespace() {
    let Some(lab) = Namespace::new() else { return };
    let tap = open(&lab, ("tap", ""), "t").unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let watcher = lab.enter(|| runtime.block_on(async { LinkWatcher::new() })).unwrap();
    let host = lab.move_to_host("t", 1);
    let events = runtime.block_on(watcher.next());
    let index = tap.link().ifindex.unwrap();
    assert!(events.contains(&LinkEvent::Changed { name: "t".into(), index, is_vlan: false }));
    assert!(events.contains(&LinkEvent::Changed { name: "eth0".into(), index, is_vlan: false }));

    lab.enter(|| tap.set(Setting::Mtu(1400))).unwrap();
    assert!(tap.link().carrier && host.run("ip link show eth0").contains("mtu 1400"));
    host.run("ip link del eth0");
    assert_eq!(lab.enter(|| tap.refresh()).unwrap_err().cause, "the device was deleted");
}

#[test]
fn errors_give_the_cause_and_the_remedy() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "");
    let _held = (open(&lab, ("afxdp", ""), "a").unwrap(), open(&lab, ("tap", ""), "t").unwrap());
    for (kind, name, expected) in [
        (("system", ""), "nope", "No such device; create the device"),
        (("system", ""), "lo", "not an Ethernet device"),
        (("tap", ""), "sixteen-bytes-xx", "use at most 15 bytes"),
        (("tap", ""), "t%d", "not a valid device name"),
        (("tap", ""), "a", "a device of another kind has this name"),
        (("tap", ""), "t", "another program has this tap open"),
        (("afxdp", ""), "a", "stop the other XDP program"),
        (("afxdp", "native-with-zerocopy"), "b", "set options:xdp-mode=best-effort"),
        (("afxdp", "fast"), "b", "options:xdp-mode=fast is invalid"),
    ] {
        let error = open(&lab, kind, name).err().unwrap().to_string();
        assert!(error.contains(expected), "{kind:?} {name}: {error}");
    }
}

#[test]
fn afxdp_has_a_veths_peer_put_tags_into_frames_and_names_a_lost_carrier() {
    let Some(lab) = Namespace::new().filter(|_| system_tests::have(&["ethtool"])) else { return };
    let host = lab.add_host("a", 1);
    let port = open(&lab, ("afxdp", "native"), "a").unwrap();
    let features = host.run("ethtool -k eth0");
    assert!(features.contains("tx-vlan-offload: off") && features.contains("stag-hw-insert: off"));

    host.run("ip link set eth0 down");
    wait_for("the carrier to go", || lab.enter(|| port.refresh()).is_ok() && !port.link().carrier);
    let sent = port.transmitter(0).send(&mut Batch::from_iter([frame(&[], 60)]));
    assert!(sent.packets == 0 && sent.drops.iter().eq([(DropReason::LinkDown, 1)]), "{sent:?}");
}
