use std::io;

use netdev::capabilities::{Device, HookFailure};

use super::facts::{Core, Port};
use super::offload::Failure;
use super::*;

/// Two nodes of two cores with two threads each, and a NIC on the second node.
fn server() -> Facts {
    let core =
        |n: usize| Core { node: n as u32 / 4, siblings: vec![n & !1, n | 1], governor: None };
    let nic = Device {
        name: "eth0".into(),
        rx_queues: 4,
        numa_node: Some(1),
        best_xdp_mode: Some("native-with-zerocopy"),
        ..Device::default()
    };
    let port = Port {
        name: "eth0".into(),
        device: "eth0".into(),
        wants_xdp: true,
        xdp_mode: Some("native-with-zerocopy".into()),
        ..Port::default()
    };
    Facts {
        release: "6.13.0-1-amd64".into(),
        capabilities: u64::MAX,
        affinity: (0..8).collect(),
        cores: (0..8).map(|n| (n, core(n))).collect(),
        devices: vec![nic],
        ports: vec![port],
        ..Facts::default()
    }
}

#[track_caller]
fn expect(change: impl FnOnce(&mut Facts), status: i32, finding: &str, remedy: &str) {
    let mut facts = server();
    change(&mut facts);
    let (text, found) = report(&facts);
    let next = text.lines().skip_while(|line| !line.contains(finding)).nth(1);
    assert!(next.is_some_and(|line| line.contains(remedy)) && found == status, "{found}\n{text}");
}

#[test]
fn a_sound_server_passes() {
    let (text, status) = report(&server());
    assert!(status == 0 && text.ends_with("0 failures, 0 warnings\n"), "{text}");
}

#[test]
fn poor_cores_get_a_better_mask() {
    let mask = |mask: &'static str| move |it: &mut Facts| it.core_mask = Some(mask.into());
    expect(mask("c0"), WARNED, "cores 6 and 7 are one", "mask=0xa0`");
    expect(mask("11"), WARNED, "core 0 also", "mask=0xa0`");
    expect(mask("ff"), WARNED, "no core is left", "mask=0xa8`");
    expect(mask("4"), WARNED, "eth0 is on NUMA node 1", "mask=0x84`");
    expect(mask("100"), FAILED, "core 8, which is not available", "mask=0x80`");
    expect(mask("x\n"), FAILED, r"'x\n' is not hexadecimal", "mask=0x80`");
}

#[test]
fn a_lack_is_as_grave_as_the_ports_make_it() {
    expect(|it| it.release = "5.4.0".into(), WARNED, "too old for attaching", "Linux 5.9");
    expect(|it| it.release = "6.9".into(), 0, "too old for coalescing", "Linux 6.13");
    expect(|it| it.xdp_socket = Some(libc::EAFNOSUPPORT), FAILED, "AF_XDP", "CONFIG_XDP_SOCKETS");
    expect(|it| it.xdp_socket = Some(libc::EPERM), 0, "may not try it", "as root");
    let limit = |mebibytes: u64| {
        move |it: &mut Facts| {
            it.capabilities &= !caps::Capability::CAP_IPC_LOCK.bitmask();
            it.locked_memory_limit = Some(mebibytes << 20);
        }
    };
    expect(limit(247), FAILED, "ports need 248 MiB", "LimitMEMLOCK");
    expect(limit(248), 0, "ports need 248 MiB", "LimitMEMLOCK");
    let many_queues = |it: &mut Facts| {
        limit(640)(it);
        it.devices[0].rx_queues = 32;
    };
    expect(many_queues, 0, "ports need 640 MiB", "LimitMEMLOCK");
}

#[test]
fn a_nic_below_its_best_mode_is_found() {
    expect(|it| it.ports[0].xdp_mode = Some("native".into()), WARNED, "though its", "add it again");
    let fall_back =
        |it: &mut Facts| it.ports[0].xdp_fallback = Some("too long; lower the MTU".into());
    expect(fall_back, WARNED, "too long", "lower the MTU");
    let plain = |it: &mut Facts| (it.ports[0].xdp_mode, it.ports[0].wants_xdp) = (None, false);
    expect(plain, 0, "a port without XDP", "set Interface eth0 type=afxdp");
}

#[test]
fn each_obstacle_to_offload_has_its_remedy() {
    let error = io::Error::from_raw_os_error;
    let failing = |failure| move |it: &mut Facts| it.offload_failure = Some(failure);
    let in_hook = |failure| failing(Failure::Hook(failure));
    expect(failing(Failure::Program(error(libc::EINVAL))), WARNED, "cannot load the", "Linux 6.1");
    expect(failing(Failure::Program(error(libc::EPERM))), 0, "may not load the", "as root");
    expect(in_hook(HookFailure::Namespace(error(libc::EPERM))), 0, "no namespace", "CAP_SYS_ADMIN");
    expect(in_hook(HookFailure::Filter(error(libc::ENOENT))), WARNED, "clsact", "cls_bpf");
    let no_fwd = HookFailure::Forwarding(error(libc::ENOENT).into());
    expect(in_hook(no_fwd), WARNED, "nftables forward", "nft_fwd_netdev");
    expect(
        |it| it.offload_status = Some("no effect: why".into()),
        WARNED,
        "effect: why",
        "restart",
    );
    expect(|it| it.is_offload_off = true, 0, "turned off", "other_config kernel-offload`");
}
