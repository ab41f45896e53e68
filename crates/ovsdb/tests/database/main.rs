//! Drives a server in this process through its socket.

mod protocol;
mod replica;
mod storage;
mod transactions;

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use ovsdb::{Server, ServerOptions};
use serde_json::{Deserializer, Value, json};
use tempfile::TempDir;

fn start_in(folder: &Path) -> ovsdb::Result<Server> {
    Server::start(ServerOptions::new(folder.join("conf.db"), folder.join("db.sock")))
}

fn start() -> (Server, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (start_in(folder.path()).unwrap(), folder)
}

struct Peer(BufReader<UnixStream>);

impl Peer {
    fn new(folder: &TempDir) -> Self {
        let stream = UnixStream::connect(folder.path().join("db.sock")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        Self(BufReader::new(stream))
    }

    fn write(&mut self, message: Value) {
        self.0.get_mut().write_all(message.to_string().as_bytes()).unwrap();
    }

    fn send(&mut self, method: &str, params: Value) {
        self.write(json!({"method": method, "params": params, "id": method}));
    }

    /// `null` once the server has hung up.
    fn receive(&mut self) -> Value {
        Deserializer::from_reader(&mut self.0)
            .into_iter::<Value>()
            .next()
            .map(Result::unwrap)
            .into()
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        let mut reply = self.receive();
        assert_eq!(reply["id"], method, "{reply}");
        if reply["error"].is_null() { reply["result"].take() } else { reply["error"].take() }
    }

    fn transact(&mut self, mut operations: Value) -> Value {
        operations.as_array_mut().unwrap().insert(0, "Open_vSwitch".into());
        self.call("transact", operations)
    }

    /// The tag of the transaction's error, or `null`.
    fn failure(&mut self, operations: Value) -> Value {
        let results = self.transact(operations);
        results.as_array().unwrap().iter().find_map(|result| result.get("error").cloned()).into()
    }

    #[track_caller]
    fn commit(&mut self, operations: Value) {
        assert_eq!(self.failure(operations), Value::Null);
    }

    /// One column of every row, in order of value.
    fn column(&mut self, table: &str, column: &str) -> Vec<Value> {
        let results =
            self.transact(json!([{"op": "select", "table": table, "where": [], "sort": [column]}]));
        results[0]["rows"].as_array().unwrap().iter().map(|row| row[column].clone()).collect()
    }

    fn add_bridge(&mut self, name: &str) {
        self.commit(json!([
            {"op": "insert", "table": "Bridge", "row": {"name": name}, "uuid-name": "new"},
            mutate("Open_vSwitch", json!(["bridges", "insert", ["named-uuid", "new"]])),
        ]));
    }

    /// Adds a port to every bridge.
    fn add_port(&mut self, name: &str) {
        self.commit(json!([
            mutate("Bridge", json!(["ports", "insert", ["named-uuid", "port"]])),
            {"op": "insert", "table": "Port", "row": {"name": name, "interfaces": ["named-uuid", "member"]}, "uuid-name": "port"},
            {"op": "insert", "table": "Interface", "row": {"name": name}, "uuid-name": "member"},
        ]));
    }
}

fn mutate(table: &str, mutation: Value) -> Value {
    json!({"op": "mutate", "table": table, "where": [], "mutations": [mutation]})
}

fn update(table: &str, row: Value) -> Value {
    json!({"op": "update", "table": table, "where": [], "row": row})
}
