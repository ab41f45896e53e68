//! Managers over TCP and TLS, on loopback.

use std::io::{BufReader, Read};
use std::net::{TcpListener, TcpStream};

use serde_json::{Deserializer, Value};
use system_tests::{PATIENCE, Run, Switch, have};

use crate::tls::make_keys;

/// Makes the switch listen, and returns the target that reaches it.
fn listen(switch: &Switch, method: &str) -> String {
    let manager = format!("p{method}:0:127.0.0.1");
    switch.vsctl(&format!("set-manager {manager}"));
    switch.vsctl(&format!("wait-until Manager {manager} status:bound_port{{!=}}[]"));
    format!("{method}:127.0.0.1:{}", switch.get(&format!("Manager {manager} status:bound_port")))
}

#[test]
fn a_passive_manager_counts_its_clients_and_drops_them_when_removed() {
    let switch = Switch::dummy(0);
    let target = listen(&switch, "tcp");
    assert_eq!(switch.vsctl(&format!("--db={target} list-br")), "br0\n");
    let mut clients = [(); 2].map(|()| TcpStream::connect(&target["tcp:".len()..]).unwrap());
    switch.vsctl("wait-until Manager ptcp:0:127.0.0.1 is_connected=true status:n_connections=2");
    switch.vsctl("del-manager");
    clients[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(clients[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_active_manager_is_probed_dropped_and_called_again() {
    let switch = Switch::dummy(0);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = format!("tcp:localhost:{}", listener.local_addr().unwrap().port());
    switch.vsctl(&format!("--inactivity-probe=1000 set-manager {target}"));
    let silent = BufReader::new(listener.accept().unwrap().0);
    let heard: Vec<Value> =
        Deserializer::from_reader(silent).into_iter().map(Result::unwrap).collect();
    assert_eq!(heard.iter().map(|message| &message["method"]).collect::<Vec<_>>(), ["echo"]);
    let _again = listener.accept().unwrap();
    switch.vsctl(&format!("wait-until Manager {target} is_connected=true"));
    switch.await_value(
        &format!("Manager {target} status:last_error"),
        "no response to inactivity probe",
    );
}

#[test]
fn a_manager_that_cannot_work_says_why() {
    let switch = Switch::dummy(0);
    switch.vsctl(
        "set-manager tcp:127.0.0.1:x -- set Manager tcp:127.0.0.1:x connection_mode=in-band inactivity_probe=-1",
    );
    switch.await_part("Manager tcp:127.0.0.1:x status", "bad port number");
    assert_eq!(switch.get("Manager tcp:127.0.0.1:x status:no_effect"), "inactivity_probe");
}

/// Issues `NAME-cert.pem` for the key `ctl-privkey.pem`. Without extensions it is of version 1.
fn issue(switch: &Switch, name: &str, authority: &str, days: i32) {
    let signer = format!("-CA pki/{authority}/cacert.pem -CAkey pki/{authority}/private/cakey.pem");
    switch.command(&format!("openssl x509 -req -in ctl-req.pem {signer} -set_serial 9 -days {days} -out {name}-cert.pem")).succeed();
}

#[test]
fn tls_admits_exactly_the_peers_that_the_authority_signed() {
    if !have(&["ovs-pki", "ovs-vsctl", "openssl"]) {
        return;
    }
    let switch = Switch::dummy(0);
    let dir = switch.dir().display();
    make_keys(&switch);
    issue(&switch, "plain", "controllerca", 1);
    issue(&switch, "expired", "controllerca", -1);
    issue(&switch, "foreign", "switchca", 1);
    switch.vsctl(&format!(
        "set-ssl {dir}/sw-privkey.pem {dir}/sw-cert.pem {dir}/pki/controllerca/cacert.pem"
    ));
    let target = listen(&switch, "ssl");
    let ask = |program: &str, key: &str, certificate: &str, trust: &str| {
        switch.command(&format!("{program} --db={target} -p {key}-privkey.pem -c {certificate}-cert.pem {trust} list-br")).outcome()
    };
    for program in ["vsctl", "ovs-vsctl"] {
        let admitted = |key, certificate, authority| {
            ask(program, key, certificate, &format!("-C pki/{authority}/cacert.pem")).stdout
                == "br0\n"
        };
        assert!(
            admitted("ctl", "ctl", "switchca") && admitted("ctl", "plain", "switchca"),
            "{program}"
        );
        assert!(
            !admitted("ctl", "expired", "switchca") && !admitted("ctl", "foreign", "switchca"),
            "{program}"
        );
        assert!(
            !admitted("sw", "sw", "switchca") && !admitted("ctl", "ctl", "controllerca"),
            "{program}"
        );
    }
    assert!(ask("vsctl", "sw", "ctl", "-C none").stderr.contains("does not match"));

    // A self-signed switch can be trusted on first use.
    switch.command(&format!("ovs-pki --log={dir}/pki.log req lone")).succeed();
    switch.command(&format!("ovs-pki --log={dir}/pki.log self-sign lone")).succeed();
    let bootstrap = || ask("vsctl", "ctl", "ctl", "--bootstrap-ca-cert=learnt.pem");
    assert!(bootstrap().stderr.contains("not self-signed"));
    switch.vsctl(&format!(
        "set SSL . private_key={dir}/lone-privkey.pem certificate={dir}/lone-cert.pem"
    ));
    assert_eq!([bootstrap().code, bootstrap().code], [Some(1), Some(0)]);
}
