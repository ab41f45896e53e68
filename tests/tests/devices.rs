//! The kernel-facing port types on their own, without a switch between them.

use std::sync::Arc;

use netdev::{Error, LinkEvent, LinkWatcher, Netdev, PortType, Receiver, Setting};
use packet::{Batch, DropReason, Packet};
use system_tests::{Namespace, Switch, is_linux_from, wait_for};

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
        if kind.0 == "afxdp" && !is_linux_from(6, 6) {
            let refusal = open(&lab, kind, "a").err().unwrap().to_string();
            assert!(refusal.contains("lower the MTU"), "{refusal}");
            continue;
        }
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
fn two_ports_of_32_queues_share_four_small_umems() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "numrxqueues 32 numtxqueues 32");
    let switch = Switch::inside(&lab);
    switch.vsctl("set-fail-mode br0 secure");
    for port in ["a", "b"] {
        switch.vsctl(&format!("add-port br0 {port} -- set Interface {port} type=afxdp"));
        assert_eq!(switch.get(&format!("Interface {port} status:n_rxq")), "32");
        let pools = switch.appctl("netdev-dpdk/get-mempool-info");
        let umems = Vec::from_iter(pools.lines().filter(|line| line.starts_with("AF_XDP")));
        assert!(umems.len() == 4 && umems.iter().all(|it| it.contains("limit=10240 ")), "{pools}");
    }
}

/// The two ends of a veth with so many queues, in UMEMs that no other test's port joins.
fn open_private_pair(lab: &Namespace, queues: usize) -> [Arc<dyn Netdev>; 2] {
    cable(lab, &format!("numrxqueues {queues} numtxqueues {queues}"));
    let options = [("xdp-mode", "native"), ("per-port-memory", "true")].into_iter().collect();
    ["a", "b"].map(|name| lab.enter(|| PortType::AfXdp.open(name, &options)).unwrap())
}

#[test]
fn a_packet_leaves_by_a_socket_of_the_umem_that_it_came_in_by() {
    const QUEUES: usize = 16;
    let Some(lab) = Namespace::new() else { return };
    let [a, b] = open_private_pair(&lab, QUEUES);
    // A veth delivers a frame to the queue of the same number, and so shows which socket sent it.
    let mut batch = Batch::new();
    for queue in 0..QUEUES {
        b.transmitter(queue).send(&mut Batch::from_iter([frame(&[], 60 + queue)]));
        batch.append(&mut receive(&mut *a.receiver(queue), 1));
    }
    // A copy keeps its place among the others.
    batch[3] = batch[3].duplicate().unwrap();
    assert_eq!(a.transmitter(4).send(&mut batch).packets, QUEUES as u64);
    for (queue, first) in [(4, 60), (5, 61)] {
        let arrived = receive(&mut *b.receiver(queue), QUEUES / 2);
        assert!(arrived.iter().map(Packet::len).eq((first..60 + QUEUES).step_by(2)));
    }
}

#[test]
fn a_queue_with_a_small_share_borrows_frames_for_bursts() {
    let Some(lab) = Namespace::new() else { return };
    let [a, b] = open_private_pair(&lab, 32);
    let (mut out, mut back) = (a.transmitter(0), b.receiver(0));
    let mut burst = |batches: usize| {
        for _ in 0..batches {
            assert_eq!(out.send(&mut (0..64).map(|_| frame(&[], 60)).collect()).packets, 64);
        }
        (0..batches).for_each(|_| _ = receive(&mut *back, 64));
    };
    [3, 7, 15].into_iter().for_each(&mut burst);
}

#[test]
fn n_rxq_lowers_and_raises_the_queues_of_an_afxdp_port() {
    let Some(lab) = Namespace::new() else { return };
    cable(&lab, "numrxqueues 4 numtxqueues 1");
    let switch = Switch::inside(&lab);
    switch.vsctl("add-port br0 a -- set Interface a type=afxdp");
    for queues in ["2", "3"] {
        switch.vsctl(&format!("set Interface a options:n_rxq={queues}"));
        switch.await_value("Interface a status:n_rxq", queues);
    }
    switch.vsctl("set Interface a options:n_rxq=5");
    switch.await_value("Interface a status:n_rxq-refused", "the device has at most 4 queues");
    assert_eq!(switch.get("Interface a status:n_rxq"), "3");
}

#[test]
fn a_system_port_names_a_lost_carrier() {
    let Some(lab) = Namespace::new() else { return };
    let host = lab.add_host("a", 1);
    let port = open(&lab, ("system", ""), "a").unwrap();
    host.run("ip link set eth0 down");
    wait_for("the carrier to go", || lab.enter(|| port.refresh()).is_ok() && !port.link().carrier);
    let sent = port.transmitter(0).send(&mut Batch::from_iter([frame(&[], 60)]));
    assert!(sent.packets == 0 && sent.drops.iter().eq([(DropReason::LinkDown, 1)]), "{sent:?}");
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
