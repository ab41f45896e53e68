//! Real guests under QEMU. Booting is slow, so each guest has several NICs and does much.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use system_tests::guest::{self, Guest, SHARED_MEMORY};
use system_tests::{Host, Namespace, Switch, wait_for};

use crate::capture::{Capture, assert_pings_captured};

const FILE: u64 = 2 << 20;

fn lab() -> Option<(Namespace, Switch, Host)> {
    let lab = Namespace::new().filter(|_| Guest::is_available())?;
    let switch = Switch::inside(&lab);
    let host = lab.add_host("host", 1);
    switch.vsctl("add-port br0 host");
    Some((lab, switch, host))
}

/// Without KVM, QEMU cannot give a vhost device MSI-X vectors.
pub fn nic(name: &str, properties: &str) -> String {
    format!(" -device virtio-net-pci,netdev={name},romfile=,vectors=0,{properties} ")
}

/// Adds a port of the client form, and returns QEMU's flags for it.
fn client(switch: &Switch, name: &str, queues: u8, properties: &str) -> String {
    let path = switch.path(&format!("{name}.sock"));
    let path = path.display();
    switch.vsctl(&format!("add-port br0 {name} -- set Interface {name} type=dpdkvhostuserclient options:vhost-server-path={path}"));
    format!(
        "-chardev socket,id={name},path={path},server=on -netdev vhost-user,id={name},chardev={name},queues={queues}"
    ) + &nic(name, properties)
}

/// Moves a file each way through `port`. `offloads` says whether frames from the guest, and frames
/// to it, must be far above the MTU.
#[track_caller]
fn exercise(guest: &mut Guest, switch: &Switch, host: &Host, port: &str, offloads: [bool; 2]) {
    let before = switch.port_counters(port);
    guest.exchange_file(host, switch, FILE);
    let moved: Vec<_> =
        switch.port_counters(port).iter().zip(before).map(|(now, before)| now - before).collect();
    let [rx_packets, rx_bytes, tx_packets, tx_bytes] = moved[..] else { unreachable!() };
    println!("{port}: {moved:?}");
    assert!(rx_bytes > FILE && tx_bytes > FILE, "{port}: {moved:?}");
    assert_eq!(
        [rx_packets, tx_packets].map(|packets| packets < FILE / 1500),
        offloads,
        "{port}: {moved:?}"
    );
}

#[test]
fn a_guest_moves_files_over_every_kind_of_port() {
    let Some((lab, mut switch, host)) = lab() else { return };
    switch.vsctl("set Open_vSwitch . other_config:userspace-tso-enable=true");
    switch.vsctl(
        "add-port br0 ours -- set Interface ours type=tap options:for-guest=true options:n_rxq=2",
    );
    switch.vsctl("add-port br0 server -- set Interface server type=dpdkvhostuser");
    assert!(
        switch
            .get("Interface server status:waiting_for")
            .starts_with("socket: nobody has connected")
    );
    let tap = |name| {
        format!("-netdev tap,id={name},ifname={name},script=no,downscript=no,queues=2")
            + &nic(name, "mq=on")
    };
    let bare = "disable-modern=on,mrg_rxbuf=off,event_idx=off,indirect_desc=off,csum=off,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off";
    let flags = [
        format!("{SHARED_MEMORY} -smp 2 "),
        tap("ours"),
        tap("theirs"),
        "-chardev socket,id=server,path=server,reconnect=1 -netdev vhost-user,id=server,chardev=server".to_owned() + &nic("server", "mq=off"),
        client(&switch, "split", 2, "mq=on"),
        client(&switch, "packed", 1, "packed=on"),
        client(&switch, "unmerged", 1, "packed=on,mrg_rxbuf=off,indirect_desc=off"),
        client(&switch, "bare", 1, bare),
    ];
    let mut guest = Guest::boot(&lab, &switch, &flags.concat());
    lab.run("ip link set theirs up");
    switch.vsctl("add-port br0 theirs");
    let ports = ["ours", "theirs", "server", "split", "packed", "unmerged", "bare"];
    for (number, port) in ports.into_iter().enumerate() {
        guest.use_nic(number, &host);
        // The guest has no part in this, and all its NICs go through it more than once.
        if number % 3 == 0 {
            lab.enter(|| switch.take_over(""));
        }
        switch.await_value(&format!("Interface {port} link_state"), "up");
        exercise(&mut guest, &switch, &host, port, [port != "bare"; 2]);
    }

    // Each of the guest's processors sends on a queue of its own.
    guest.use_nic(3, &host);
    switch.await_value("Interface split status:num_of_vrings", "4");
    (1..=2)
        .for_each(|mask| _ = guest.run(&format!("taskset {mask} ping -c 1 -w 10 {}", host.ipv4())));

    switch.vsctl("set Interface split mtu_request=9728 -- set Interface host mtu_request=9728");
    host.run("ip link set eth0 mtu 9728");
    guest.run("ip link set eth3 mtu 9728");
    let capture = Capture::start(&switch, "pings", "capture --write - split icmp");
    guest.ping(&host, "-s 9700");
    capture.interrupt();
    if system_tests::have(&["tshark"]) {
        assert_pings_captured(&switch, "pings.out", "split");
    }
    wait_for("the jumbo frame to be counted", || {
        !matches!(&*switch.peek("Interface split statistics:rx_q1_good_packets"), "" | "0")
    });

    // Unloading the driver resets every device.
    guest.run("rmmod virtio_net");
    switch.await_value("Interface packed link_state", "down");
    switch.await_part("Interface packed status:waiting_for", "queues: ");
    guest.run("modprobe virtio_net");
    for (number, port) in ports.into_iter().enumerate().take(6) {
        guest.use_nic(number, &host);
        guest.exchange_file(&host, &switch, FILE / 8);
        if ["ours", "split", "packed", "unmerged"].contains(&port) {
            switch.kill();
            lab.enter(|| switch.start(""));
            guest.ping(&host, "");
            guest.exchange_file(&host, &switch, FILE / 8);
        }
    }
    guest.use_nic(2, &host);

    switch.await_idleness();
    drop(guest);
    switch.vsctl("del-port ours -- del-port server");
    assert!(!lab.succeeds("ip link show ours") && !switch.path("server").exists());
}

#[test]
fn a_guest_that_attaches_xdp_keeps_its_tcp() {
    let Some((lab, switch, host)) = lab() else { return };
    let flags = [
        SHARED_MEMORY,
        &client(&switch, "plain", 1, "mq=off"),
        &client(&switch, "fast", 1, "ctrl_guest_offloads=off"),
    ];
    let mut guest = Guest::boot(&lab, &switch, &flags.join(" "));
    guest.use_nic(0, &host);
    guest.run("xdp-pass eth0");
    exercise(&mut guest, &switch, &host, "plain", [true, false]);

    // The manual's way to have offloads: the guest cannot withdraw from them, so it refuses XDP.
    guest.use_nic(1, &host);
    switch.vsctl("set Interface fast options:guest-offloads=true");
    assert!(guest.run("! xdp-pass eth1").contains("not supported"));
    exercise(&mut guest, &switch, &host, "fast", [true; 2]);
    assert_eq!(switch.get("Interface fast link_resets"), "1");
}

#[test]
fn a_guest_may_have_many_memory_regions_and_get_more() {
    let Some((lab, mut switch, host)) = lab() else { return };
    let memory = |n| format!("memory-backend-memfd,id=m{n},size=128M,share=on");
    let module = |n| format!("pc-dimm,id=d{n},memdev=m{n}");
    let mut flags = format!("{SHARED_MEMORY} -m slots=16,maxmem=4G ");
    flags.extend((0..12).map(|n| format!("-object {} -device {} ", memory(n), module(n))));
    flags += &client(&switch, "vm", 2, "mq=on");
    let mut guest = Guest::boot(&lab, &switch, &flags);
    let regions = |switch: &Switch| switch.peek("Interface vm status:memory_regions").parse();
    // Linux takes buffers from its highest memory first, so these are then in the modules.
    guest.run("for m in /sys/devices/system/memory/memory*; do echo 1 >$m/online; done; true");
    guest.run("rmmod virtio_net && modprobe virtio_net");
    guest.use_nic(0, &host);
    wait_for("the regions", || regions(&switch).is_ok_and(|count: u32| count > 12));
    guest.exchange_file(&host, &switch, FILE / 8);
    let (before, resets) = (regions(&switch).unwrap(), switch.get("Interface vm link_resets"));

    lab.enter(|| switch.take_over(""));
    guest.order(&format!("object_add {}", memory(12)));
    guest.order(&format!("device_add {}", module(12)));
    wait_for("another region", || regions(&switch) == Ok(before + 1));
    guest.exchange_file(&host, &switch, FILE / 8);
    guest.order("device_del d12");
    wait_for("the region to go", || regions(&switch) == Ok(before));
    assert_eq!(switch.get("Interface vm link_resets"), resets);

    switch.kill();
    lab.enter(|| switch.start(""));
    guest.ping(&host, "");
    guest.exchange_file(&host, &switch, FILE / 8);
}

#[test]
fn a_guest_migrates_in_the_middle_of_two_downloads() {
    let Some((lab, switch, host)) = lab() else { return };
    let flags = [
        SHARED_MEMORY,
        &client(&switch, "split", 1, "mq=off"),
        &client(&switch, "packed", 1, "packed=on"),
    ]
    .join(" ");
    let mut guest = Guest::boot(&lab, &switch, &flags);
    guest.use_nic(0, &host);
    let other = lab.add_host("other", 2);
    switch.vsctl("add-port br0 other");
    guest.run("sysctl -w net.ipv4.conf.all.arp_ignore=1 && ip link set eth1 up && ip addr add 198.18.0.98/32 dev eth1");
    guest.run(&format!("ip route add {} dev eth1 src 198.18.0.98", other.ipv4()));

    // Only the dirty log tells QEMU of the frames that arrive after it has copied their pages.
    let (data, digest) = guest::random_file(&switch, FILE);
    let streams = [&host, &other].map(|host| {
        let (listener, target) = guest::listen(host);
        guest.run(&format!("nc {target} -e sh -c 'md5sum >>/tmp/digests' & true"));
        guest::accept(&listener)
    });
    let has_moved = AtomicBool::new(false);
    thread::scope(|scope| {
        for mut stream in streams {
            let (data, has_moved) = (&data, &has_moved);
            scope.spawn(move || {
                for chunk in data.chunks(1000) {
                    stream.write_all(chunk).unwrap();
                    thread::sleep(Duration::from_millis(if has_moved.load(Relaxed) {
                        0
                    } else {
                        10
                    }));
                }
            });
        }
        guest.order("migrate \"exec:cat >state\"");
        assert!(guest.order("info migrate").contains("status: completed"));
        has_moved.store(true, Relaxed);
        drop(guest);
        switch.await_value("Interface split status:status", "disconnected");
        switch.await_value("Interface packed link_state", "down");
        switch.await_part("Interface split status:waiting_for", "socket: ");
        let mut guest = Guest::start(&lab, &switch, &format!("{flags} -incoming 'exec:cat state'"));
        // Loading the serial port's state would garble what has been typed by then.
        wait_for("the guest to run", || guest.order("info status").contains("running"));
        switch.await_value("Interface packed link_state", "up");
        assert_eq!(guest.run("wait; cat /tmp/digests").matches(&digest).count(), 2);
    });
}

#[test]
fn a_guest_without_shared_memory_is_told_so() {
    let Some((lab, switch, _host)) = lab() else { return };
    let _guest = Guest::boot(&lab, &switch, &client(&switch, "vm", 1, "mq=off"));
    wait_for("the reason", || {
        switch.peek("Interface vm status:waiting_for").starts_with("shared memory: ")
    });
    assert_eq!(
        [switch.get("Interface vm status:status"), switch.get("Interface vm link_state")],
        ["connected", "down"]
    );
}
