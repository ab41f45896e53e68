//! OpenFlow over TLS, with OVS's own controller and client at the far end.

use std::fs;
use std::process::Stdio;

use system_tests::{Background, Run, Switch, have, wait_for};
use tokio::net::TcpSocket;

pub const CONTROLLER_KEYS: &str = "-p ctl-privkey.pem -c ctl-cert.pem -C pki/switchca/cacert.pem";

/// Makes the two authorities in `pki`, and the keys `sw` and `ctl` that they sign.
pub fn make_keys(switch: &Switch) {
    let dir = switch.dir().display();
    for step in ["init", "req+sign sw switch", "req+sign ctl controller"] {
        switch.command(&format!("ovs-pki --dir={dir}/pki --log={dir}/pki.log {step}")).succeed();
    }
}

pub fn trust(switch: &Switch, authority: &str) {
    switch.vsctl(&format!("set-ssl sw-privkey.pem sw-cert.pem pki/{authority}/cacert.pem"));
}

/// While the socket lives, a program can listen on the port but the kernel gives it to no other test.
fn reserve_port() -> (TcpSocket, u16) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    socket.set_reuseaddr(true).unwrap();
    let port = socket.local_addr().unwrap().port();
    (socket, port)
}

/// Has `br0` listen, and returns the target that reaches it.
pub fn listen(switch: &Switch) -> String {
    let (_reservation, port) = reserve_port();
    switch.vsctl(&format!("set-controller br0 pssl:{port}:127.0.0.1"));
    switch.await_value("Controller br0 status:state", "ACTIVE");
    format!("ssl:127.0.0.1:{port}")
}

#[test]
fn the_bridge_obeys_a_controller_only_once_it_trusts_its_authority() {
    if !have(&["ovs-pki", "ovs-testcontroller"]) {
        return;
    }
    let (switch, (_reservation, port)) = (Switch::dummy(0), reserve_port());
    make_keys(&switch);
    fs::write(switch.path("rules"), "cookie=0x715,actions=drop\n").unwrap();
    let line =
        format!("ovs-testcontroller {CONTROLLER_KEYS} --with-flows rules pssl:{port}:127.0.0.1");
    let _controller = Background::start(switch.command(&line).stderr(Stdio::null()));
    let has_rule = || switch.ofctl("dump-flows br0").contains("cookie=0x715");

    trust(&switch, "switchca");
    switch.vsctl(&format!(
        "set-controller br0 ssl:127.0.0.1:{port} -- set Controller br0 max_backoff=1000"
    ));
    switch.await_part("Controller br0 status", "UnknownIssuer");
    assert!(!has_rule());
    trust(&switch, "controllerca");
    switch.vsctl("wait-until Controller br0 is_connected=true");
    wait_for("the controller's rule", has_rule);
}

#[test]
fn a_listening_bridge_admits_only_signed_clients_however_its_files_were_saved() {
    if !have(&["ovs-pki", "ovs-ofctl"]) {
        return;
    }
    let switch = Switch::dummy(1);
    make_keys(&switch);
    for file in ["sw-privkey.pem", "sw-cert.pem"].map(|name| switch.path(name)) {
        let text = fs::read_to_string(&file).unwrap();
        let pem = &text[text.find("-----BEGIN").unwrap()..];
        fs::write(file, format!("\u{feff}{}", pem.replace('\n', "\r\n"))).unwrap();
    }
    trust(&switch, "controllerca");
    let target = listen(&switch);
    for program in ["ofctl", "ovs-ofctl"] {
        let show = |keys: &str| switch.command(&format!("{program} {keys} show {target}"));
        assert!(show(CONTROLLER_KEYS).succeed().contains("1(p1)"));
        show(&CONTROLLER_KEYS.replace("ctl-", "sw-")).fail();
    }
}

#[test]
fn the_command_line_can_turn_verification_off() {
    if !have(&["ovs-pki"]) {
        return;
    }
    let mut switch = Switch::dummy(1);
    make_keys(&switch);
    switch.exit("");
    switch.start("--enable-dummy -p sw-privkey.pem -c sw-cert.pem -C none");
    let target = listen(&switch);
    assert!(switch.ofctl(&format!("{CONTROLLER_KEYS} show {target}")).contains("1(p1)"));
}

/// Has `ca` sign a certificate for the key `NAME.key`. It lapsed long ago unless it `is_current`.
fn issue(switch: &Switch, name: &str, ca: &str, is_current: bool, extensions: &str) {
    let settings = "[ca]\ndefault_ca=it\n[it]\ndatabase=index\nserial=serial\nnew_certs_dir=.\n\
        default_md=sha256\npolicy=names\n[names]\ncommonName=supplied\n\
        [authority]\nbasicConstraints=critical,CA:true\n[leaf]\nbasicConstraints=CA:false\n";
    for (file, text) in [("ca.cnf", settings), ("index", ""), ("serial", "01")] {
        fs::write(switch.path(file), text).unwrap();
    }
    let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key");
    switch.command(&format!("openssl req -new {key} -subj /CN={name} -out request")).succeed();
    let signer = if name == ca { "-selfsign".into() } else { format!("-cert {ca}.pem") };
    let end = if is_current { 2099 } else { 2001 };
    let dates = format!("-startdate 20000101000000Z -enddate {end}0101000000Z");
    let line = format!("openssl ca -batch -config ca.cnf -keyfile {ca}.key {signer} {dates}");
    switch.command(&format!("{line} {extensions} -in request -out {name}.pem")).succeed();
}

#[test]
fn expired_and_unknown_certificates_and_authorities_are_refused() {
    if !have(&["openssl"]) {
        return;
    }
    let switch = Switch::dummy(1);
    for (name, is_current) in [("good", true), ("lapsed", false), ("foreign", true)] {
        issue(&switch, name, name, is_current, "-extensions authority");
    }
    let trusted = ["good.pem", "lapsed.pem"].map(|name| fs::read(switch.path(name)).unwrap());
    fs::write(switch.path("trusted.pem"), trusted.concat()).unwrap();
    issue(&switch, "own", "good", true, "");
    switch.vsctl("set-ssl own.key own.pem trusted.pem");
    let target = listen(&switch);
    let show =
        |ca: &str| switch.command(&format!("ofctl -p peer.key -c peer.pem -C {ca} show {target}"));
    // Without extensions a certificate is of version 1, as those of ovs-pki are.
    for extensions in ["", "-extensions leaf"] {
        for (ca, is_current) in [("good", false), ("lapsed", true), ("foreign", true)] {
            issue(&switch, "peer", ca, is_current, extensions);
            show("good.pem").fail();
        }
        issue(&switch, "peer", "good", true, extensions);
        assert!(show("good.pem").succeed().contains("1(p1)"));
    }
    // The end that connects checks too.
    assert!(show("foreign.pem").fail().contains("UnknownIssuer"));
    issue(&switch, "own", "good", false, "");
    assert!(show("good.pem").fail().contains("Expired"));
    assert!(show("/dev/zero").fail().contains("not a regular file"));
}

#[test]
fn options_limit_the_versions_and_ciphers() {
    if !have(&["ovs-pki", "openssl"]) {
        return;
    }
    let mut switch = Switch::dummy(0);
    make_keys(&switch);
    trust(&switch, "controllerca");
    let target = listen(&switch);
    switch.vsctl("set-manager pssl:0:127.0.0.1 -- set Bridge br0 protocols=OpenFlow10");
    let mut admitted = |daemon: &str, clients: &[&str]| {
        switch.exit("");
        switch.start(&format!("--enable-dummy {daemon}"));
        switch.vsctl("wait-until Manager pssl:0:127.0.0.1 status:bound_port{!=}[]");
        switch.await_value("Controller br0 status:state", "ACTIVE");
        let port = switch.get("Manager pssl:0:127.0.0.1 status:bound_port");
        Vec::from_iter(clients.iter().map(|flags| {
            let [openflow, database] = [
                format!("ofctl {CONTROLLER_KEYS} {flags} probe {target}"),
                format!("vsctl {CONTROLLER_KEYS} {flags} --db=ssl:127.0.0.1:{port} list-br"),
            ]
            .map(|line| switch.command(&line).outcome().code == Some(0));
            assert_eq!(openflow, database, "{flags}");
            openflow
        }))
    };
    let clients = [
        "--ssl-protocols=TLSv1,TLSv1.1,TLSv1.2 --ssl-ciphers=HIGH:!aNULL:!MD5",
        "--ssl-protocols=TLSv1.2 --ssl-ciphers=ECDHE+CHACHA20",
        "--ssl-protocols=TLSv1.3 --ssl-server-name=switch.example.org",
        "--ssl-protocols=TLSv1.3+ --ssl-ciphersuites=TLS_AES_128_GCM_SHA256",
    ];
    assert_eq!(admitted("--ssl-protocols=TLSv1.2+", &clients), [true; 4]);
    let older = "--ssl-protocols=TLSv1-TLSv1.2 --ssl-ciphers=DEFAULT:!CHACHA20:@SECLEVEL=2";
    assert_eq!(admitted(older, &clients), [true, false, false, false]);
    let newer = "--ssl-protocols=TLSv1.3 --ssl-ciphersuites=TLS_AES_256_GCM_SHA384";
    assert_eq!(admitted(newer, &clients), [false, false, true, false]);
    for option in
        ["protocols=TLSv1.1", "protocols=SSLv3", "ciphers=RC4", "ciphersuites=AES", "server-name=-"]
    {
        let error = switch.command(&format!("vsctl --ssl-{option} list-br")).fail();
        assert!(error.starts_with("vsctl: --ssl-"), "{error}");
    }
}

#[test]
fn a_client_asks_for_the_server_name_that_it_is_given() {
    if !have(&["ovs-pki"]) {
        return;
    }
    let (switch, server) = (Switch::stopped(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    make_keys(&switch);
    let address = server.local_addr().unwrap();
    let line =
        format!("ofctl {CONTROLLER_KEYS} --ssl-server-name=switch.example.org probe ssl:{address}");
    let _client = Background::start(&mut switch.command(&line));
    let ((mut stream, _), mut hello) = (server.accept().unwrap(), [0; 2000]);
    let len = std::io::Read::read(&mut stream, &mut hello).unwrap();
    assert!(String::from_utf8_lossy(&hello[..len]).contains("switch.example.org"));
}
