//! Mistyped options do not stand in the way of a takeover.

use system_tests::{Namespace, Switch};

#[test]
fn a_port_keeps_its_earlier_options_through_takeovers() {
    let Some(lab) = Namespace::new() else { return };
    let mut switch = Switch::stopped();
    lab.enter(|| switch.start("--enable-dummy"));
    switch.vsctl("add-br br0");
    let (socket, capture) = (switch.path("guest.sock"), switch.path("out.pcap"));
    let too_long = format!("vhost-server-path=/{}", "x".repeat(200));
    let ports = [
        ("vxlan options:remote_ip=192.0.2.1 options:key=7".to_owned(), "df_default=yes"),
        ("gre options:remote_ip=192.0.2.1".into(), "remote_ip=192.0.2"),
        ("patch options:peer=other".into(), "peer=p2"),
        ("dummy-pmd options:n_rxq=2".into(), "n_rxq=two"),
        (format!("pcap options:tx_pcap={}", capture.display()), "rx_pcap=/no/such/file"),
        (format!("dpdkvhostuserclient options:vhost-server-path={}", socket.display()), &too_long),
    ];
    for (n, (settings, typo)) in ports.iter().enumerate() {
        switch.vsctl(&format!("add-port br0 p{n} -- set Interface p{n} type={settings}"));
        switch.vsctl(&format!("set Interface p{n} options:{typo}"));
    }
    // A port with a kernel device closes instead, which is no obstacle either.
    switch.vsctl("add-port br0 tap0 -- set Interface tap0 type=tap");
    switch.command("vsctl set Interface tap0 options:n_rxq=two").output().unwrap();

    let state = |switch: &Switch| {
        let columns = |n| {
            ["ofport", "error", "status:options"]
                .map(|it| switch.get(&format!("Interface p{n} {it}")))
        };
        (
            Vec::from_iter((0..ports.len()).map(columns)),
            switch.appctl("ofproto/list-tunnels").contains("key=0x7"),
        )
    };
    let before = state(&switch);
    assert!(
        before.1 && before.0.iter().all(|[.., note]| note.contains("the earlier options stay"))
    );
    for _ in 0..2 {
        lab.enter(|| switch.take_over("--enable-dummy"));
        assert_eq!(state(&switch), before);
    }
    switch.vsctl("set Interface p0 options:df_default=false");
    assert!(switch.appctl("ofproto/list-tunnels").contains("df=false"));
}
