//! Plans for changes to a database, against a running state that has no devices.

use std::path::Path;

use flow::PortNo;
use netdev::Link;
use ovsdb::Datum;
use switch::BridgeId;

use super::{Scope, Step, Wanted, plan};
use crate::config::fixture::Fixture;
use crate::options::Dummies;
use crate::running::{Attachment, Bridge, Device, Interface, OpenFlowNumbers, Running};

/// A bridge `br0` that runs as its database says. Its ports are numbered from 1.
struct Lab {
    db: Fixture,
    running: Running,
}

impl Lab {
    fn new(ports: &[&str]) -> Self {
        Self::with(ports, |_| {})
    }

    fn with(ports: &[&str], prepare: impl FnOnce(&mut Fixture)) -> Self {
        let mut lab = Self { db: Fixture::new(ports), running: Running::default() };
        prepare(&mut lab.db);
        lab.db.take_changes();
        let interfaces = ports.iter().chain(&["br0"]).map(|name| name.to_string()).collect();
        let mut wanted =
            lab.read(Scope { switch: false, bridges: ["br0".into()].into(), interfaces });
        let config = wanted.bridges.remove("br0").flatten().unwrap().unwrap();
        let mut bridge = Bridge::new(BridgeId::default(), config, OpenFlowNumbers::after(0));
        for (name, config) in wanted.interfaces {
            let config = config.unwrap();
            let number = bridge.numbers.take(&name, config.request).unwrap();
            if config.request.is_some_and(|request| request != number) {
                bridge.numbers.waiting.insert(name.clone());
            }
            let device = Device::new(config.kind.clone().unwrap(), config.options.clone(), LINK);
            let mut interface = Interface::new(config);
            interface.state.open(device);
            interface.state.attach(attachment(number));
            lab.running.interfaces.insert(name, interface);
        }
        lab.running.bridges.insert("br0".into(), bridge);
        lab
    }

    fn read(&self, scope: Scope) -> Wanted {
        Wanted::read(scope, &self.db.database, Dummies::Off, Path::new("/run"))
    }

    fn wanted(&mut self) -> Wanted {
        let scope = Scope::of(&self.db.take_changes(), &self.db.database);
        self.read(scope)
    }

    /// The plan for the changes so far, in words.
    fn plan(&mut self) -> String {
        describe(plan(self.wanted(), &self.running))
    }
}

const LINK: Link = Link {
    mac: [2, 0, 0, 0, 0, 1],
    mtu: 1500,
    ifindex: None,
    admin_up: true,
    carrier: true,
    speed: None,
    full_duplex: true,
};

fn attachment(number: PortNo) -> Attachment {
    let (bridge, datapath_port) = (BridgeId::default(), number.0);
    Attachment { bridge, number, datapath_port, fault: None, reported_packets: None, egress: None }
}

/// A bar stands for `ReleaseDevices`, which every plan has between taking away and adding.
fn describe(steps: Vec<Step>) -> String {
    let all = |verb, names: Vec<String>| names.iter().map(|it| format!("{verb} {it}")).collect();
    let words = steps.into_iter().flat_map(|step| match step {
        Step::ConfigureSwitch => vec!["configure switch".to_owned()],
        Step::UpdateBridge(name, _) => all("update bridge", vec![name]),
        Step::RemoveBridge(name) => all("remove bridge", vec![name]),
        Step::RefuseBridge(name, _) => all("refuse bridge", vec![name]),
        Step::CloseInterface { name, discard: true } => all("close", vec![name]),
        Step::CloseInterface { name, discard: false } => all("close but keep", vec![name]),
        Step::ForgetPort { name, bridge } => vec![format!("forget {name} on {bridge}")],
        Step::StoreInterface(name, _) => all("store", vec![name]),
        Step::RemoveInterface(name) => all("remove", vec![name]),
        Step::DetachInterface(name) => all("detach", vec![name]),
        Step::ReleaseDevices => vec!["|".to_owned()],
        Step::OpenDevices(names) => all("open", names),
        Step::AddBridge(name, _) => all("add bridge", vec![name]),
        Step::AttachInterfaces(names) => all("attach", names),
        Step::ConfigureBridges => Vec::new(),
    });
    Vec::from_iter(words).join(", ").replace(", |", " |").replace("|,", "|")
}

#[test]
fn adding_a_port_leaves_the_others_alone() {
    let mut lab = Lab::new(&["p1", "p2"]);
    assert_eq!(lab.plan(), "|");
    lab.db.add_port("p3");
    assert_eq!(lab.plan(), "store p3 | open p3, attach p3");
}

#[test]
fn a_removed_port_is_closed_and_forgotten() {
    let mut lab = Lab::new(&["p1", "p2"]);
    lab.db.remove_port("p1");
    assert_eq!(lab.plan(), "close p1, forget p1 on br0, remove p1 |");
}

#[test]
fn a_daemon_that_stands_by_leaves_its_devices_to_the_other() {
    let mut lab = Lab::new(&["p1"]);
    lab.db.remove_port("p1");
    let wanted = Wanted { is_standing_by: true, ..lab.wanted() };
    let steps = describe(plan(wanted, &lab.running));
    assert_eq!(steps, "close but keep p1, forget p1 on br0, remove p1 |");
}

#[test]
fn a_kernel_device_is_reopened_only_for_its_type_or_options() {
    let mut lab = Lab::with(&["p1"], |db| db.set("Interface", "p1", "type", "afxdp"));
    lab.db.set("Port", "p1", "tag", 5);
    assert_eq!(lab.plan(), "store p1 | attach p1");
    lab.db.set("Interface", "p1", "options", Datum::map([("xdp-mode", "generic")]));
    assert_eq!(lab.plan(), "close p1, store p1 | open p1, attach p1");
    lab.db.set("Interface", "p1", "type", "no-such-type");
    assert_eq!(lab.plan(), "close p1, store p1 | attach p1");
}

#[test]
fn a_device_in_memory_runs_on_through_new_options() {
    let mut lab = Lab::with(&["p1", "p2"], |db| {
        db.set("Interface", "p1", "type", "patch");
        db.set("Interface", "p2", "type", "pcap");
    });
    lab.db.set("Interface", "p1", "options", Datum::map([("peer", "p9")]));
    assert_eq!(lab.plan(), "store p1 | attach p1");
    lab.db.set("Interface", "p2", "options", Datum::map([("rx_pcap", "large.pcap")]));
    assert_eq!(lab.plan(), "store p2 | open p2, attach p2");
}

#[test]
fn a_request_moves_a_port_that_did_not_ask_for_its_number() {
    let mut lab = Lab::new(&["p1", "p2", "p3"]);
    lab.db.set("Interface", "p2", "ofport_request", 1);
    assert_eq!(lab.plan(), "store p2, detach p1, detach p2 | attach p1, attach p2");
}

#[test]
fn the_first_to_ask_keeps_a_number_and_the_second_gets_it_afterwards() {
    let mut lab = Lab::with(&["p1", "p2"], |db| {
        db.set("Interface", "p1", "ofport_request", 7);
        db.set("Interface", "p2", "ofport_request", 7);
    });
    lab.db.set("Port", "p2", "tag", 5);
    assert_eq!(lab.plan(), "store p2 | attach p2");
    lab.db.remove_port("p1");
    assert_eq!(lab.plan(), "close p1, forget p1 on br0, remove p1, detach p2 | attach p2");
}

#[test]
fn a_bridge_takes_new_settings_in_place() {
    let mut lab = Lab::new(&["p1"]);
    lab.db.set("Bridge", "br0", "fail_mode", "secure");
    assert_eq!(lab.plan(), "update bridge br0, store br0 | attach br0");
}

#[test]
fn a_bridge_that_cannot_exist_opens_no_devices() {
    let mut lab = Lab::new(&["p1"]);
    lab.db.set("Bridge", "br0", "datapath_type", "no-such-type");
    let removal = "remove bridge br0, refuse bridge br0, close br0, store br0, close p1, store p1";
    assert_eq!(lab.plan(), format!("{removal} | attach br0, attach p1"));
}

#[test]
fn a_bridge_that_is_tried_again_brings_its_interfaces() {
    let mut lab = Lab::new(&["p1"]);
    lab.running.bridges.clear();
    lab.running.refusals.insert("br0".into(), "too many open files".into());
    lab.running.interfaces.values_mut().for_each(|it| it.state = Default::default());
    let wanted = lab.read(Scope { bridges: ["br0".into()].into(), ..Scope::default() });
    assert_eq!(
        describe(plan(wanted, &lab.running)),
        "remove bridge br0 | open br0, open p1, add bridge br0, attach br0, attach p1"
    );
}

#[test]
fn a_lost_device_is_reopened_without_a_change() {
    let mut lab = Lab::new(&["p1", "p2"]);
    lab.running.interfaces.get_mut("p1").unwrap().state = Default::default();
    lab.running.pending.interfaces.insert("p1".into());
    assert_eq!(lab.plan(), "| open p1, attach p1");
}

#[test]
fn a_withdrawn_port_returns_with_the_next_change() {
    let mut lab = Lab::new(&["p1", "p2"]);
    lab.running.interfaces.get_mut("p1").unwrap().state.detach();
    lab.running.withdrawn.insert("p1".into());
    assert_eq!(lab.plan(), "|");
    lab.db.set("Port", "p2", "tag", 5);
    assert_eq!(lab.plan(), "store p2 | attach p1, attach p2");
}
