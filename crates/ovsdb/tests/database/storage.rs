//! The file: damage, other schemas and compaction.

use std::fs;

use serde_json::{Value, json};

use crate::{Peer, start, start_in, update};

#[test]
fn a_file_cut_anywhere_in_its_last_record_loses_only_that() {
    let (server, folder) = start();
    let path = folder.path().join("conf.db");
    Peer::new(&folder).add_bridge("kept");
    let intact = fs::read(&path).unwrap().len();
    Peer::new(&folder).add_bridge("torn");
    drop(server);
    let whole = fs::read(&path).unwrap();
    for end in (intact + 1..whole.len()).step_by(23).chain([whole.len() - 1]) {
        fs::write(&path, &whole[..end]).unwrap();
        let server = start_in(folder.path()).unwrap();
        Peer::new(&folder).add_bridge("later");
        drop(server);
        let _server = start_in(folder.path()).unwrap();
        assert_eq!(Peer::new(&folder).column("Bridge", "name"), ["kept", "later"], "cut at {end}");
    }
}

#[test]
fn damage_before_the_last_record_is_reported_and_left_alone() {
    let (server, folder) = start();
    let path = folder.path().join("conf.db");
    let start = fs::read(&path).unwrap().len();
    Peer::new(&folder).add_bridge("damaged");
    let end = fs::read(&path).unwrap().len();
    Peer::new(&folder).add_bridge("after");
    drop(server);
    let whole = fs::read(&path).unwrap();
    // Among these are the magic, the length's first digit and the closing new-line.
    for at in (start..end).step_by(11).chain([end - 1]) {
        let mut bytes = whole.clone();
        bytes[at] = if bytes[at] == b'9' { b'8' } else { b'9' };
        fs::write(&path, &bytes).unwrap();
        let error = start_in(folder.path()).err().unwrap();
        assert!(
            error.details.contains(&format!("the record at offset {start} is damaged:")),
            "{error}"
        );
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn a_lost_page_among_the_last_records_gives_an_earlier_state() {
    let (server, folder) = start();
    let (path, mut peer) = (folder.path().join("conf.db"), Peer::new(&folder));
    let ends = Vec::from_iter((0..40).map(|serial| {
        let row = json!({"system_type": format!("{serial:02}").repeat(300), "next_cfg": serial});
        peer.commit(json!([update("Open_vSwitch", row)]));
        fs::read(&path).unwrap().len()
    }));
    drop(server);
    let whole = fs::read(&path).unwrap();
    // A page that was partly full at the last sync keeps that part.
    for start in (ends[0].next_multiple_of(4096)..whole.len()).step_by(4096).chain([ends[20]]) {
        let mut bytes = whole.clone();
        bytes[start..(start + 1).next_multiple_of(4096).min(whole.len())].fill(0);
        fs::write(&path, &bytes).unwrap();
        let server = start_in(folder.path()).unwrap();
        Peer::new(&folder).add_bridge("later");
        drop(server);
        let _server = start_in(folder.path()).unwrap();
        let (mut peer, last) = (Peer::new(&folder), ends.iter().rposition(|end| *end <= start));
        assert_eq!(peer.column("Open_vSwitch", "next_cfg"), [last.unwrap()], "{start}");
        assert_eq!(peer.column("Bridge", "name"), ["later"]);
        assert!(fs::read(folder.path().join("conf.db.damaged")).unwrap() == bytes);
    }
}

/// Makes a file of another version whose bridge has an extra column, and opens it.
fn reopened_from(version: &str) -> (Value, Value, bool) {
    let (server, folder) = start();
    let mut peer = Peer::new(&folder);
    peer.add_bridge("br0");
    let mut schema = peer.call("get_schema", json!(["Open_vSwitch"]));
    schema["version"] = version.into();
    schema["tables"]["Bridge"]["columns"]["colour"] = json!({"type": "string"});
    peer.call("convert", json!(["Open_vSwitch", schema]));
    peer.commit(json!([update("Bridge", json!({"colour": "red"}))]));
    drop(server);
    let original = fs::read(folder.path().join("conf.db")).unwrap();

    let _server = start_in(folder.path()).unwrap();
    let backup = fs::read(folder.path().join(format!("conf.db.backup{version}-1")));
    let mut peer = Peer::new(&folder);
    let version = peer.call("get_schema", json!(["Open_vSwitch"]))["version"].take();
    let mut found = peer.transact(json!([{"op": "select", "table": "Bridge", "where": []}]));
    assert_eq!(found[0]["rows"][0]["name"], "br0");
    (version, found[0]["rows"][0]["colour"].take(), backup.is_ok_and(|backup| backup == original))
}

#[test]
fn an_older_schema_is_backed_up_and_converted() {
    assert_eq!(reopened_from("7.16.1"), (json!("8.8.0"), Value::Null, true));
}

#[test]
fn a_newer_schema_is_kept_whole() {
    assert_eq!(reopened_from("8.10.0"), (json!("8.10.0"), json!("red"), false));
}

#[test]
fn a_growing_file_is_compacted_through_its_link() {
    let folder = tempfile::tempdir().unwrap();
    let (link, real) = (folder.path().join("conf.db"), folder.path().join("lib/real.db"));
    std::os::unix::fs::symlink("lib/real.db", &link).unwrap();
    let server = start_in(folder.path()).unwrap();
    let mut peer = Peer::new(&folder);
    for serial in 0..30 {
        peer.commit(json!([update(
            "Open_vSwitch",
            json!({"system_type": format!("{serial:02}").repeat(50_000), "next_cfg": serial})
        )]));
    }
    drop(server);
    assert!(link.is_symlink() && fs::metadata(real).unwrap().len() < 1_200_000);
    let _server = start_in(folder.path()).unwrap();
    assert_eq!(Peer::new(&folder).column("Open_vSwitch", "next_cfg"), [29]);
}

#[test]
fn a_second_server_gets_neither_the_socket_nor_the_file() {
    let (_server, folder) = start();
    assert!(
        start_in(folder.path()).err().unwrap().details.contains("another process is listening")
    );
    let options =
        ovsdb::ServerOptions::new(folder.path().join("conf.db"), folder.path().join("other.sock"));
    assert!(ovsdb::Server::start(options).err().unwrap().details.contains("in use by another"));
    Peer::new(&folder).add_bridge("br0");
}
