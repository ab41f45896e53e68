//! A client's bytes, through the framer and then to a real database server.

use std::cell::RefCell;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use ovsdb::{Server, ServerOptions};
use serde_json::{Value, json};
use tempfile::TempDir;
use transport::jsonrpc::{Framer, Message};

use crate::Input;

/// Starting a server for each input would take most of the time.
const INPUTS_PER_SERVER: usize = 200;

struct Lab {
    _server: Server,
    folder: TempDir,
    inputs: usize,
}

impl Lab {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let [file, socket] = ["conf.db", "db.sock"].map(|name| folder.path().join(name));
        Self {
            _server: Server::start(ServerOptions::new(file, socket)).unwrap(),
            folder,
            inputs: 0,
        }
    }

    fn converse(&mut self, requests: &[u8]) {
        let mut stream = UnixStream::connect(self.folder.path().join("db.sock")).unwrap();
        // The server may hang up at any time.
        _ = stream.write_all(requests).and_then(|()| stream.shutdown(Shutdown::Write));
        _ = io::copy(&mut stream, &mut io::sink());
        self.inputs += 1;
    }
}

pub fn run(input: &[u8]) {
    let (mut framer, mut requests) = (Framer::default(), Vec::new());
    framer.push(input);
    while let Ok(Some(text)) = framer.take() {
        requests.extend(Message::decode(text).iter().flat_map(Message::encode));
    }
    // A Manager row would make the server listen or connect wherever the fuzzer says.
    if requests.is_empty() || String::from_utf8_lossy(&requests).contains("Manager") {
        return;
    }
    thread_local!(static LAB: RefCell<Option<Lab>> = const { RefCell::new(None) });
    LAB.with_borrow_mut(|lab| {
        lab.take_if(|lab| lab.inputs == INPUTS_PER_SERVER);
        lab.get_or_insert_with(Lab::new).converse(&requests);
    });
}

pub fn seeds() -> Vec<Input> {
    let db = "Open_vSwitch";
    let call = |method, params: Value| json!({"method": method, "params": params, "id": 1});
    let mutate =
        |table, it: Value| json!({"op": "mutate", "table": table, "where": [], "mutations": [it]});
    let add = call(
        "transact",
        json!([db,
            {"op": "insert", "table": "Interface", "uuid-name": "i", "row": {"name": "p", "mtu": 9}},
            {"op": "insert", "table": "Port", "uuid-name": "p",
             "row": {"name": "p", "interfaces": ["named-uuid", "i"], "trunks": ["set", [1, 2]]}},
            {"op": "insert", "table": "Bridge", "uuid-name": "b",
             "row": {"name": "b", "ports": ["named-uuid", "p"], "external_ids": ["map", [["k", "v"]]]}},
            mutate(db, json!(["bridges", "insert", ["named-uuid", "b"]])),
            {"op": "comment", "comment": "c"},
        ]),
    );
    let edit = call(
        "transact",
        json!([db,
            {"op": "select", "table": "Port", "where": [["trunks", "includes", 1]], "sort": ["name"]},
            {"op": "wait", "table": "Bridge", "where": [], "columns": ["name"], "until": "==",
             "rows": [{"name": "b"}], "timeout": 0},
            mutate("Port", json!(["trunks", "*=", 3])),
            mutate("Bridge", json!(["external_ids", "delete", ["set", ["k"]]])),
            {"op": "update", "table": "Interface", "where": [["mtu", "<", 10]], "row": {"type": "t"}},
            {"op": "commit", "durable": false},
        ]),
    );
    let remove = call(
        "transact",
        json!([db,
            {"op": "update", "table": db, "where": [], "row": {"bridges": ["set", []]}},
            {"op": "delete", "table": "QoS", "where": [true]},
        ]),
    );
    let tables = json!({"Port": [{"columns": ["name", "trunks"], "where": [["name", "!=", "q"]]}]});
    let never = "00000000-0000-0000-0000-000000000000";
    let openings = [
        call("monitor", json!([db, 1, {"Bridge": {"select": {"initial": true, "modify": true}}}])),
        call("monitor_cond", json!([db, 1, tables])),
        call("monitor_cond_since", json!([db, 1, tables, never])),
        call("lock", json!(["l"])),
        call("set_db_change_aware", json!([true])),
    ];
    let closings = [
        call("monitor_cond_change", json!([1, 2, {"Port": [{"where": [false]}]}])),
        call("monitor_cancel", json!([1])),
        call("transact", json!([db, {"op": "assert", "lock": "l"}, {"op": "abort"}])),
        call("steal", json!(["l"])),
        json!({"method": "cancel", "params": [1], "id": null}),
    ];
    let seed = |(first, last)| format!("{first}{add}{edit}{last}{remove}").into_bytes();
    openings.into_iter().zip(closings).map(seed).collect()
}
