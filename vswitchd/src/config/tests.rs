use std::path::Path;

use ::switch::VlanMode;
use datapath::Settings;
use flow::PortNo;
use ovsdb::{Datum, Row, parse_uuid};

use super::fixture::Fixture;
use super::*;
use crate::options::Dummies;

fn bridge(db: &Fixture, row: &Row) -> Result<BridgeConfig, String> {
    BridgeConfig::read(row, &db.database, Dummies::Off, Path::new("/run/ovs"))
}

fn noted(notes: &Notes) -> Vec<String> {
    notes
        .pairs()
        .map(|(setting, text)| format!("{setting} {}", text.split(':').next().unwrap()))
        .collect()
}

#[test]
fn a_bad_core_mask_keeps_the_running_cores() {
    let root = Fixture::new(&[]).row("Open_vSwitch");
    let running = Settings { cores: vec![3], ..Settings::default() };
    let read = |mask| {
        let root = root.clone().with("other_config", Datum::map([("pmd-cpu-mask", mask)]));
        let config = SwitchConfig::read(&root, &running);
        (config.datapath.cores, noted(&config.notes).len())
    };
    assert_eq!(read("0x100000000000000005"), (vec![0, 2, 68], 0));
    assert_eq!(read("0"), (vec![], 0));
    assert_eq!(read("0x"), (vec![3], 1));
    assert_eq!(read("two"), (vec![3], 1));
}

#[test]
fn every_setting_is_used_or_noted() {
    let mut db = Fixture::new(&["p1"]);
    let keys = [("mac-aging-time", "20"), ("hwaddr", "01:00:00:00:00:01"), ("colour", "red")];
    db.set("Bridge", "br0", "other_config", Datum::map(keys));
    db.set("Bridge", "br0", "stp_enable", true);
    db.set("Bridge", "br0", "rstp_enable", true);
    let config = bridge(&db, &db.named("Bridge", "br0")).unwrap();
    assert_eq!((config.pipeline.mac_aging, config.mac), (20_000, None));
    assert_eq!(
        noted(&config.notes),
        ["other_config:colour no effect", "other_config:hwaddr invalid", "stp_enable no effect"]
    );

    db.set("Port", "p1", "tag", 5);
    db.set("Port", "p1", "trunks", 6);
    db.set("Interface", "p1", "options", Datum::map([("peer", "p2")]));
    let config = InterfaceConfig::read("p1", &db.database, Dummies::Off).unwrap();
    assert_eq!((config.port.vlans.mode, config.port.vlans.tag), (VlanMode::Access, 5));
    assert_eq!(noted(&config.port_notes), ["trunks no effect"]);
    assert_eq!(noted(&config.notes), ["options:peer no effect"]);
}

#[test]
fn a_bridge_has_a_local_port_without_a_row() {
    let db = Fixture::new(&["p1"]);
    for (dummies, local, other) in
        [(Dummies::Added, "internal", "system"), (Dummies::Override, "dummy-internal", "dummy")]
    {
        let [br0, p1] =
            ["br0", "p1"].map(|name| InterfaceConfig::read(name, &db.database, dummies).unwrap());
        assert_eq!((br0.rows, br0.request), (None, Some(PortNo::LOCAL)));
        assert_eq!((br0.kind.unwrap().name(), p1.kind.unwrap().name()), (local, other));
    }
}

/// The pair was taken from Open vSwitch 3.1.
#[test]
fn the_fallback_address_is_that_of_open_vswitch() {
    let db = Fixture::new(&[]);
    let uuid = parse_uuid("bf51f124-4085-4073-b766-cdc44a459cde").unwrap();
    let row = Row::new(db.named("Bridge", "br0").table(), uuid).with("name", "br1");
    assert_eq!(bridge(&db, &row).unwrap().fallback_mac(), [0x26, 0xf1, 0x51, 0xbf, 0x73, 0x40]);
}

#[test]
fn no_name_reaches_outside_the_run_folder() {
    let mut db = Fixture::new(&[]);
    for name in ["", "../br0", "a\\b", "a\0b"] {
        assert!(bridge(&db, &db.named("Bridge", "br0").with("name", name)).is_err(), "{name:?}");
    }
    for (target, is_allowed) in [
        ("tcp:192.0.2.1", true),
        ("unix:controller", true),
        ("unix:/run/ovs/sub/controller", true),
        ("unix:/run/ovs-other/socket", false),
        ("unix:../socket", false),
        ("punix:/run/ovs/br0.extra", true),
        ("punix:br0.extra", true),
        ("punix:db.sock", false),
        ("punix:br0.extra/../db.sock", false),
    ] {
        let controller = db.row("Controller").with("target", target);
        let row = db.named("Bridge", "br0").with("controller", db.put(controller));
        assert_eq!(
            bridge(&db, &row).unwrap().agent.controllers.len(),
            usize::from(is_allowed),
            "{target}"
        );
    }
}
