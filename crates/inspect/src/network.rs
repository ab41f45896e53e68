//! The daemon, its bridges and its ports at one moment.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use views::metrics::Metrics;

#[derive(Serialize, Deserialize)]
pub struct StatusQuery {}

crate::query!(StatusQuery, "inspect/status", Status);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// When it was taken, in seconds since the daemon started.
    pub uptime: f64,
    pub daemon: Daemon,
    /// By name.
    pub bridges: Vec<Bridge>,
    /// By name.
    pub ports: Vec<Port>,
    pub metrics: Metrics,
}

impl Status {
    pub fn port(&self, name: &str) -> Option<&Port> {
        let found = self.ports.binary_search_by(|port| port.name.as_str().cmp(name));
        found.ok().map(|index| &self.ports[index])
    }

    /// Whether `peer` is a patch port that leads back to `name`.
    pub fn are_patched(&self, name: &str, peer: &str) -> bool {
        self.port(peer).is_some_and(|it| it.peer.as_deref() == Some(name))
    }

    pub fn bonds(&self) -> impl Iterator<Item = (&Bridge, &Bond)> {
        self.bridges.iter().flat_map(|bridge| bridge.bonds.iter().map(move |bond| (bridge, bond)))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Daemon {
    pub version: String,
    pub pid: u32,
    /// In seconds since 1970.
    pub started: f64,
    pub resident_bytes: u64,
    /// The folder of its sockets.
    pub run_dir: String,
    /// How the run before this one ended, if there was one.
    pub last_run: Option<LastRun>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LastRun {
    /// It fits after "the last run".
    pub text: String,
    /// It was asked to end, or another daemon took over.
    pub clean: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Bridge {
    pub name: String,
    /// Why the bridge does not run.
    pub error: Option<String>,
    pub datapath_id: Option<String>,
    /// It has lost its controllers, and acts as a learning switch whatever its tables say.
    pub failed_open: bool,
    pub rules: u64,
    pub groups: u64,
    pub meters: u64,
    /// The entries of its MAC table.
    pub macs: u64,
    pub mac_limit: u64,
    pub controllers: Vec<Controller>,
    pub bonds: Vec<Bond>,
    /// What is wrong with its settings, by setting.
    pub warnings: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Controller {
    pub target: String,
    pub connected: bool,
    /// `master`, `slave` or `other`.
    pub role: String,
    /// Why the last connection failed.
    pub error: Option<String>,
}

impl Controller {
    /// Whether the switch only listens there, so that it is no fault if nobody is connected.
    pub fn is_passive(&self) -> bool {
        self.target.starts_with('p')
    }
}

/// A port that has several interfaces, speaks LACP, or both.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Bond {
    pub name: String,
    /// None for a single interface that speaks LACP.
    pub mode: Option<String>,
    pub lacp: Lacp,
    pub members: Vec<Member>,
}

/// `configured` means that no partner has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Lacp {
    Off,
    Configured,
    Negotiated,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Member {
    pub name: String,
    /// The bond may send on it.
    pub enabled: bool,
    pub active: bool,
    /// It has heard from its LACP partner in time. None without LACP.
    pub lacp_current: Option<bool>,
}

/// An interface of a bridge, whether or not it works.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Port {
    pub name: String,
    pub bridge: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// Its OpenFlow number. None unless it is in its bridge.
    pub number: Option<u16>,
    pub up: bool,
    /// Why it has failed to open, or does not work in full.
    pub error: Option<String>,
    pub mac: Option<String>,
    pub mtu: Option<u32>,
    /// In megabits a second.
    pub speed: Option<u32>,
    /// `external_ids:iface-id`.
    pub iface_id: Option<String>,
    /// `external_ids:attached-mac`.
    pub attached_mac: Option<String>,
    pub vlans: Vlans,
    /// The bond that it is a member of.
    pub bond: Option<String>,
    /// The other end of a patch port.
    pub peer: Option<String>,
    /// The far end of a tunnel: an address, or `flow`.
    pub remote: Option<String>,
    pub options: BTreeMap<String, String>,
    pub bfd: Option<Bfd>,
    /// None without CFM.
    pub cfm_faults: Option<Vec<String>>,
    /// A spanning tree keeps it from forwarding.
    pub blocked: bool,
    /// Those that LLDP has heard of.
    pub neighbours: Vec<Neighbour>,
    /// What is wrong with its settings, by setting.
    pub warnings: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Vlans {
    /// As the `vlan_mode` column spells it, or `none` for a bond's fake interface.
    pub mode: String,
    /// The access, native or service VLAN.
    pub tag: Option<u16>,
    /// An empty list stands for all.
    pub trunks: Vec<u16>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Bfd {
    pub state: String,
    pub forwarding: bool,
    pub diagnostic: String,
    pub flaps: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Neighbour {
    pub chassis: String,
    pub port: String,
    pub name: Option<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct QueuesQuery {
    pub port: String,
}

crate::query!(QueuesQuery, "inspect/queues", Vec<Queue>);

/// One of a port's QoS queues.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Queue {
    pub id: u32,
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}
