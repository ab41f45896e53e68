//! The database's clients ride through a takeover.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use system_tests::{PATIENCE, Switch};

struct Client<S>(S);

impl Client<UnixStream> {
    fn local(switch: &Switch) -> Self {
        let socket = UnixStream::connect(switch.path("db.sock")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }
}

impl<S: Read + Write> Client<S> {
    fn send(&mut self, method: &str, params: Value) {
        write!(self.0, "{}", json!({"id": method, "method": method, "params": params})).unwrap();
    }

    fn next(&mut self) -> Value {
        serde_json::Deserializer::from_reader(&mut self.0).into_iter().next().unwrap().unwrap()
    }

    /// Nothing else may come before the reply.
    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        let reply = self.next();
        assert_eq!((&reply["id"], &reply["error"]), (&json!(method), &Value::Null), "{reply}");
        reply["result"].clone()
    }
}

fn monitor(table: &str, columns: &[&str], name: &str) -> Value {
    json!({table: [{"columns": columns, "where": [["name", "==", name]]}]})
}

#[test]
fn monitors_locks_and_requests_under_way_carry_on() {
    let mut switch = Switch::dummy(2);
    switch.vsctl("set-manager ptcp:0:127.0.0.1");
    let manager = switch.get("Open_vSwitch . manager_options").replace(['[', ']'], "");
    switch.await_part(&format!("Manager {manager} status"), "bound_port");
    let port = switch.get(&format!("Manager {manager} status:bound_port")).replace('"', "");
    let socket = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    switch.vsctl(&format!("set Manager {manager} inactivity_probe=0"));
    let (mut agent, mut standby) = (Client(socket), Client::local(&switch));

    // The link's state is not in the file.
    let columns = ["link_state", "external_ids"];
    agent
        .call("monitor_cond", json!(["Open_vSwitch", 1, monitor("Interface", &columns, "absent")]));
    agent.send(
        "monitor_cond_change",
        json!([1, 2, {"Interface": [{"where": [["name", "==", "p2"]]}]}]),
    );
    assert!(
        agent.next().to_string().contains(r#""link_state":"up""#)
            && agent.next()["error"].is_null()
    );
    let id = agent.call("get_server_id", json!([]));
    assert_eq!(agent.call("lock", json!(["agent"]))["locked"], true);
    assert_eq!(standby.call("lock", json!(["agent"]))["locked"], false);
    let named = json!([["name", "==", "late"]]);
    let wait = json!({"op": "wait", "table": "Port", "where": named, "columns": ["name"], "until": "!=", "rows": []});
    standby.send("transact", json!(["Open_vSwitch", wait]));
    standby.0.write_all(br#"{"id":"half","method":"ec"#).unwrap();

    switch.take_over("--enable-dummy");
    switch.take_over("--enable-dummy");
    assert_eq!(agent.call("get_server_id", json!([])), id);
    standby.0.write_all(br#"ho","params":[]}"#).unwrap();
    assert_eq!(standby.next()["id"], "half");
    switch.vsctl("set Interface p1 external_ids:a=1 -- set Interface p2 external_ids:b=2");
    let (update, p2) = (agent.next(), switch.get("Interface p2 _uuid"));
    let change = json!({"modify": {"external_ids": ["map", [["b", "2"]]]}});
    assert_eq!(update["params"], json!([2, {"Interface": {p2: change}}]));
    switch.vsctl("add-port br0 late -- set Interface late type=dummy");
    assert_eq!(standby.next()["result"], json!([{}]));
    drop(agent);
    assert_eq!(standby.next()["method"], "locked");
}

#[test]
fn a_reply_that_the_client_has_not_read_arrives_whole() {
    let mut switch = Switch::dummy(0);
    let (mut client, long) = (Client::local(&switch), json!(["x".repeat(1 << 20)]));
    client.send("echo", long.clone());
    switch.take_over("--enable-dummy");
    let mut replies = serde_json::Deserializer::from_reader(std::io::BufReader::new(client.0))
        .into_iter::<Value>();
    assert!(replies.next().unwrap().unwrap()["result"] == long);
}
