//! Locks, blocked transactions, monitors and conversion.

use serde_json::{Value, json};

use crate::{Peer, start, update};

#[test]
fn locks_queue_and_can_be_stolen() {
    let (_server, folder) = start();
    let [mut first, mut second, mut thief] = [(); 3].map(|()| Peer::new(&folder));
    assert_eq!(first.call("lock", json!(["l"])), json!({"locked": true}));
    assert_eq!(first.call("lock", json!(["l"]))["error"], "syntax error");
    assert_eq!(second.call("lock", json!(["l"])), json!({"locked": false}));
    assert_eq!(thief.call("steal", json!(["l"])), json!({"locked": true}));
    assert_eq!(first.receive()["method"], "stolen");
    assert_eq!(first.failure(json!([{"op": "assert", "lock": "l"}])), "not owner");
    assert_eq!(thief.call("unlock", json!(["l"])), json!({}));
    assert_eq!(first.receive()["method"], "locked");
    drop(first);
    assert_eq!(second.receive()["method"], "locked");
    second.commit(json!([{"op": "assert", "lock": "l"}]));
}

#[test]
fn a_wait_ends_by_a_change_a_timeout_or_cancelling() {
    let (_server, folder) = start();
    let (mut waiter, mut writer) = (Peer::new(&folder), Peer::new(&folder));
    let mut wait = json!({"op": "wait", "table": "Bridge", "where": [], "columns": ["name"], "until": "!=", "rows": []});
    waiter.send("transact", json!(["Open_vSwitch", wait]));
    waiter.write(json!({"method": "cancel", "params": ["transact"], "id": null}));
    assert_eq!(waiter.receive()["error"], "canceled");

    waiter.send("transact", json!(["Open_vSwitch", wait]));
    wait["timeout"] = 20.into();
    assert_eq!(waiter.failure(json!([wait])), "timed out");
    writer.add_bridge("br0");
    assert_eq!(waiter.receive()["result"], json!([{}]));
}

/// The one row update in a notification or reply.
fn only_row(updates: &Value) -> &Value {
    let rows = updates["Bridge"].as_object().unwrap();
    assert_eq!(rows.len(), 1, "{updates}");
    rows.values().next().unwrap()
}

#[test]
fn each_kind_of_monitor_has_its_format() {
    let (_server, folder) = start();
    let (mut writer, mut watcher) = (Peer::new(&folder), Peer::new(&folder));
    writer.add_bridge("br0");
    writer.commit(json!([update("Bridge", json!({"flood_vlans": ["set", [1, 2]]}))]));
    let (requests, none) =
        (json!({"Bridge": {"columns": ["name", "flood_vlans"]}}), ovsdb::Uuid::nil().to_string());
    watcher.call("monitor", json!(["Open_vSwitch", 1, requests]));
    watcher.call("monitor_cond", json!(["Open_vSwitch", 2, requests]));
    let since = watcher.call("monitor_cond_since", json!(["Open_vSwitch", 3, requests, none]));
    assert_eq!(
        (&since[0], &only_row(&since[2])["initial"]["name"]),
        (&json!(false), &json!("br0"))
    );

    writer.commit(json!([update("Bridge", json!({"flood_vlans": ["set", [2, 3]]}))]));
    let whole = json!({"old": {"flood_vlans": ["set", [1, 2]]}, "new": {"name": "br0", "flood_vlans": ["set", [2, 3]]}});
    let difference = json!({"modify": {"flood_vlans": ["set", [1, 3]]}});
    for (method, at, expected) in
        [("update", 1, &whole), ("update2", 1, &difference), ("update3", 2, &difference)]
    {
        let notification = watcher.receive();
        assert_eq!(
            (&notification["method"], only_row(&notification["params"][at])),
            (&json!(method), expected)
        );
    }

    watcher.send(
        "monitor_cond_change",
        json!([2, 4, {"Bridge": [{"where": [["name", "==", "br1"]]}]}]),
    );
    let notification = watcher.receive();
    assert_eq!(
        (&notification["params"][0], only_row(&notification["params"][1])),
        (&json!(4), &json!({"delete": null}))
    );
    assert_eq!(watcher.receive()["result"], json!({}));
    assert_eq!(watcher.call("monitor_cancel", json!([2])), "unknown monitor");
}

#[test]
fn updates_for_a_client_that_stops_reading_are_merged() {
    const WRITES: usize = 200;
    let (_server, folder) = start();
    let (mut writer, mut idler) = (Peer::new(&folder), Peer::new(&folder));
    idler.call(
        "monitor_cond",
        json!(["Open_vSwitch", 1, {"Open_vSwitch": {"columns": ["system_type", "next_cfg"]}}]),
    );
    for serial in 1..=WRITES {
        let row = json!({"next_cfg": serial, "system_type": serial.to_string().repeat(10_000)});
        writer.commit(json!([update("Open_vSwitch", row)]));
    }
    let is_latest = |update: Value| update.to_string().contains(&format!("\"next_cfg\":{WRITES}"));
    let received = (1..).find(|_| is_latest(idler.receive())).unwrap();
    assert!(received < WRITES / 2, "{received} updates were queued");
}

#[test]
fn conversion_tells_aware_clients_and_drops_the_others() {
    let (_server, folder) = start();
    let [mut converter, mut aware, mut unaware] = [(); 3].map(|()| Peer::new(&folder));
    unaware.add_bridge("br0");
    aware.call("set_db_change_aware", json!([true]));
    aware.call("monitor", json!(["Open_vSwitch", "m", {"Bridge": {}}]));

    let mut schema = converter.call("get_schema", json!(["Open_vSwitch"]));
    schema["version"] = "9.0.0".into();
    schema["tables"]["Bridge"]["columns"]["colour"] =
        json!({"type": {"key": {"type": "string", "minLength": 1}}});
    assert_eq!(
        converter.call("convert", json!(["Open_vSwitch", schema]))["error"],
        "constraint violation"
    );
    schema["tables"]["Bridge"]["columns"]["colour"] = json!({"type": "real"});
    assert_eq!(converter.call("convert", json!(["Open_vSwitch", schema])), json!({}));

    assert_eq!(aware.receive()["method"], "monitor_canceled");
    assert_eq!(unaware.receive(), Value::Null);
    assert_eq!(aware.column("Bridge", "colour"), [0.0]);
    let select =
        json!({"op": "select", "table": "Database", "where": [["name", "==", "Open_vSwitch"]]});
    let results = aware.call(
        "transact",
        json!(["_Server", select, {"op": "delete", "table": "Database", "where": []}]),
    );
    assert_eq!(results[0]["rows"][0]["schema"], schema.to_string());
    assert_eq!(results[1]["error"], "not allowed");
}
