//! Stock Open vSwitch, as a peer.

use std::path::PathBuf;

use crate::{Background, Namespace, Run, Switch, await_socket, have, skip, wait_for_text};

/// Where `scripts/newer-peers` has left OVS 3.5 and OVN 25.03: their programs in `bin`, and their
/// files under `root`. If it has not run, the test is [`skip`]ped.
pub fn newer_peers() -> Option<PathBuf> {
    let folder = std::env::current_exe().unwrap().ancestors().nth(3).unwrap().join("trixie");
    if !folder.join("bin").exists() {
        skip("OVS 3.5 is missing: run scripts/newer-peers");
        return None;
    }
    Some(folder)
}

/// The start of a command line that runs one of [those programs](newer_peers).
pub fn newer(program: &str) -> Option<String> {
    Some(format!("'{}'", newer_peers()?.join("bin").join(program).display()))
}

/// Its two daemons, which end when this is dropped. Bridges need `datapath_type=netdev`.
pub struct Stock {
    daemons: [Background; 2],
    pub folder: Switch,
}

impl Stock {
    /// If it is not installed, the test is [`skip`](crate::skip)ped.
    pub fn inside(namespace: &Namespace) -> Option<Self> {
        Self::start(namespace, "", "")
    }

    /// The same with the daemons of [OVS 3.5](newer_peers).
    pub fn newer_inside(namespace: &Namespace) -> Option<Self> {
        let peers = newer_peers()?.display().to_string();
        let schema = format!("'{peers}/root/usr/share/openvswitch/vswitch.ovsschema'");
        Self::start(namespace, &format!("'{peers}/bin/'"), &schema)
    }

    /// `prefix` goes before the names of the daemons.
    fn start(namespace: &Namespace, prefix: &str, schema: &str) -> Option<Self> {
        let programs = ["ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-appctl"];
        let folder = have(&programs).then(Switch::stopped)?;
        folder.command(&format!("ovsdb-tool create conf.db {schema}")).succeed();
        let start = |line| {
            let mut command = folder.command(&format!("{prefix}{line} -vconsole:off"));
            namespace.enter(|| Background::start(&mut command))
        };
        let database = start("ovsdb-server --remote=punix:db.sock conf.db");
        // A daemon that finds no database waits a second before it looks again.
        await_socket(&folder.path("db.sock"));
        Some(Self { daemons: [start("ovs-vswitchd --disable-system --pidfile"), database], folder })
    }

    #[track_caller]
    pub fn vsctl(&self, arguments: &str) -> String {
        self.folder.command(&format!("ovs-vsctl --retry {arguments}")).succeed()
    }

    #[track_caller]
    pub fn ofctl(&self, arguments: &str) -> String {
        self.folder.command(&format!("ovs-ofctl {arguments}")).succeed()
    }

    #[track_caller]
    pub fn appctl(&self, arguments: &str) -> String {
        let socket = self.folder.path(&format!("ovs-vswitchd.{}.ctl", self.daemons[0].pid()));
        self.folder.command(&format!("ovs-appctl -t {} {arguments}", socket.display())).succeed()
    }

    #[track_caller]
    pub fn await_value(&self, cell: &str, value: &str) {
        let get = || self.vsctl(&format!("--if-exists get {cell}"));
        wait_for_text(&format!("their {cell} to be {value}"), get, |text| {
            text.trim_end().trim_matches('"') == value
        });
    }
}
