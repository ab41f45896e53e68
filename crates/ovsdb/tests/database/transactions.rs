//! Constraints, references and garbage collection.

use serde_json::{Value, json};

use crate::{Peer, mutate, start, update};

#[test]
fn a_rejected_transaction_changes_nothing() {
    let (_server, folder) = start();
    let mut peer = Peer::new(&folder);
    peer.add_bridge("br0");
    peer.add_port("p0");
    let file = || std::fs::read(folder.path().join("conf.db")).unwrap();
    let before = file();
    let nobody = json!(["uuid", "00000000-0000-0000-0000-000000000001"]);
    for (fault, tag) in [
        (update("Port", json!({"tag": 4096})), "constraint violation"),
        (update("Port", json!({"name": "other"})), "constraint violation"),
        (update("Port", json!({"tag": "ten"})), "syntax error"),
        (update("Port", json!({"mac": "a\0b"})), "syntax error"),
        (update("Port", json!({"colour": 1})), "unknown column"),
        (update("Port", json!({"trunks": ["set", [7, 7]]})), "ovsdb error"),
        (update("Port", json!({"qos": nobody})), "referential integrity violation"),
        (json!({"op": "delete", "table": "Port", "where": []}), "referential integrity violation"),
        (json!({"op": "insert", "table": "Open_vSwitch", "row": {}}), "constraint violation"),
        (mutate("Open_vSwitch", json!(["next_cfg", "/=", 0])), "domain error"),
        (mutate("Open_vSwitch", json!(["next_cfg", "+=", i64::MAX])), "range error"),
        (json!({"op": "assert", "lock": "unheld"}), "not owner"),
        (json!({"op": "abort"}), "aborted"),
    ] {
        assert_eq!(
            peer.failure(json!([update("Open_vSwitch", json!({"next_cfg": 1})), fault])),
            tag,
            "{fault}"
        );
    }
    assert_eq!(peer.column("Open_vSwitch", "next_cfg"), [0]);
    assert_eq!(file(), before);
}

#[test]
fn a_name_is_unique_but_can_pass_to_a_new_row() {
    let (_server, folder) = start();
    let mut peer = Peer::new(&folder);
    peer.add_bridge("br0");
    let (twin, new) = (
        json!({"op": "insert", "table": "Bridge", "row": {"name": "br0"}, "uuid-name": "new"}),
        json!(["named-uuid", "new"]),
    );
    assert_eq!(
        peer.failure(json!([twin, mutate("Open_vSwitch", json!(["bridges", "insert", new]))])),
        "constraint violation"
    );
    // The order of old and new in the changes depends on their random UUIDs.
    for _ in 0..20 {
        peer.commit(json!([twin, update("Open_vSwitch", json!({"bridges": new}))]));
        let found = peer.transact(
            json!([{"op": "select", "table": "Bridge", "where": [["name", "==", "br0"]]}]),
        );
        assert_eq!(peer.column("Open_vSwitch", "bridges"), [found[0]["rows"][0]["_uuid"].clone()]);
    }
}

#[test]
fn garbage_takes_its_children_and_weak_references_along() {
    let (_server, folder) = start();
    let mut peer = Peer::new(&folder);
    peer.add_bridge("br0");
    peer.add_port("p0");
    let port = peer.column("Port", "_uuid").remove(0);
    peer.commit(json!([
        {"op": "insert", "table": "Mirror", "row": {"output_port": port}, "uuid-name": "mirror"},
        update("Bridge", json!({"mirrors": ["named-uuid", "mirror"]})),
    ]));
    peer.commit(json!([mutate("Bridge", json!(["ports", "delete", port]))]));
    assert_eq!(peer.column("Interface", "name"), [Value::Null; 0]);
    assert_eq!(peer.column("Mirror", "output_port"), [json!(["set", []])]);
}

/// A condition that no index can serve is the simple twin of one that an index does.
#[test]
fn indexed_conditions_find_what_a_scan_finds() {
    let (_server, folder) = start();
    let (mut peer, mut rng) = (Peer::new(&folder), fastrand::Rng::with_seed(7));
    for round in 0..60 {
        if round % 10 == 0 {
            peer.add_bridge(&format!("br{round}"))
        } else {
            peer.add_port(&format!("p{round}"))
        }
        let Some(port) = rng.choice(peer.column("Port", "_uuid")) else { continue };
        let bridge = rng.choice(peer.column("Bridge", "name")).unwrap();
        let select = |clause| json!({"op": "select", "table": "Bridge", "where": [clause], "columns": ["name"], "sort": ["name"]});
        let mutator = if rng.bool() { "insert" } else { "delete" };
        let results = peer.transact(json!([
            {"op": "mutate", "table": "Bridge", "where": [["name", "==", bridge]], "mutations": [["ports", mutator, port]]},
            select(json!(["ports", "includes", port])),
            select(json!(["ports", "excludes", port])),
        ]));
        let names = |at: usize| {
            results[at]["rows"].as_array().unwrap().iter().map(|row| row["name"].clone())
        };
        let mut scanned = peer.column("Bridge", "name");
        scanned.retain(|name| !names(2).any(|without| without == *name));
        assert_eq!((&results[0]["count"], names(1).collect()), (&json!(1), scanned));
    }
}
