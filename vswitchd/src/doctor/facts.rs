//! All that the doctor reads: of the host, of a running daemon, and of its database.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{fs, io};

use datapath::Topology;
use inspect::problems::Problem;
use netdev::capabilities::{self, Device};
use netdev::{Backing, PortType};
use runtime::{dirs, pidfile};
use serde_json::{Value, json};
use transport::jsonrpc::Connection;
use transport::{Stream, Target, Tls, describe};

use super::{offload, switch};
use crate::NAME;
use crate::config::parse_cores;
use crate::status::OFFLOAD_STATUS;

pub const PATIENCE: Duration = Duration::from_secs(5);
/// The most cores that an affinity mask can name.
const MAX_CORES: usize = libc::CPU_SETSIZE as usize;

#[derive(Default)]
pub struct Facts {
    pub release: String,
    /// The error number of each feature that could not be had.
    pub packet_socket: Option<i32>,
    pub nftables: Option<i32>,
    pub xdp_socket: Option<i32>,
    pub xdp_program: Option<i32>,
    pub tap: Option<i32>,
    pub offload_failure: Option<offload::Failure>,
    /// The running daemon's pid. The next three fields describe that daemon, or without one, a daemon
    /// started from this process.
    pub daemon: Option<i32>,
    pub capabilities: u64,
    pub locked_memory_limit: Option<u64>,
    pub affinity: Vec<usize>,
    pub cores: BTreeMap<usize, Core>,
    pub devices: Vec<Device>,
    /// Whether the user has named the devices.
    pub is_selective: bool,
    /// Why the database could not be read, if it could not.
    pub unconfigured: Option<String>,
    pub core_mask: Option<String>,
    pub is_offload_off: bool,
    /// The daemon's own reason for offloading nothing.
    pub offload_status: Option<String>,
    /// The configured ports that attach to an existing kernel device.
    pub ports: Vec<Port>,
    /// What is wrong with the running switch, or why it could not be asked.
    pub problems: Option<Result<Vec<Problem>, String>>,
}

#[derive(Clone, Default)]
pub struct Core {
    pub node: u32,
    /// The hardware threads that share it, itself among them.
    pub siblings: Vec<usize>,
    pub governor: Option<String>,
}

#[derive(Clone, Default)]
pub struct Port {
    pub name: String,
    pub device: String,
    pub wants_xdp: bool,
    /// The mode in use.
    pub xdp_mode: Option<String>,
    /// Why it is not a better one, and what to do about that.
    pub xdp_fallback: Option<String>,
    pub is_mode_forced: bool,
    pub error: Option<String>,
}

impl Facts {
    pub fn read(database: Option<&str>, names: &[String]) -> Result<Self, String> {
        let failure =
            |result: io::Result<()>| result.err().map(|it| it.raw_os_error().unwrap_or(0));
        let mut facts = Self {
            release: line("/proc/sys/kernel/osrelease").ok_or("cannot read /proc")?,
            packet_socket: failure(capabilities::try_packet_socket()),
            nftables: failure(capabilities::try_nftables()),
            xdp_socket: failure(capabilities::try_xdp_socket()),
            xdp_program: failure(capabilities::try_xdp_program()),
            tap: failure(capabilities::try_tap()),
            offload_failure: offload::attempt().err(),
            daemon: pidfile::owner(&dirs::run().join(format!("{NAME}.pid"))).ok(),
            cores: cores(),
            devices: devices(names)?,
            is_selective: !names.is_empty(),
            ..Self::default()
        };
        facts.problems = (facts.daemon.is_some() && !facts.is_selective).then(switch::ask);
        // A daemon in another container, or hidden from this user, cannot be looked at.
        if facts.read_process().is_none() {
            facts.daemon = None;
            facts.read_process().ok_or("cannot read /proc/self")?;
        }
        let implied = format!("unix:{}", dirs::run().join("db.sock").display());
        let name = database.unwrap_or(&implied);
        match query(name).map_err(|error| format!("cannot read {name} ({})", describe(&error))) {
            Ok(answer) => facts.take_settings(&answer),
            Err(error) if database.is_some() => return Err(error),
            Err(error) => facts.unconfigured = Some(error),
        }
        Ok(facts)
    }

    fn read_process(&mut self) -> Option<()> {
        let pid = self.daemon.map_or("self".to_owned(), |pid| pid.to_string());
        let field = |file: &str, name: &str| {
            let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
            text.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
        };
        self.capabilities = u64::from_str_radix(&field("status", "CapEff:")?, 16).ok()?;
        self.affinity = mask(&field("status", "Cpus_allowed:")?)?;
        // The daemon raises its limit to the hard one.
        let limits = field("limits", "Max locked memory")?;
        self.locked_memory_limit = limits.split_whitespace().nth(1)?.parse().ok();
        Some(())
    }

    fn take_settings(&mut self, answer: &Value) {
        let root = &answer[0]["rows"][0];
        let mut settings = map(&root["other_config"]);
        self.is_offload_off =
            settings.get("kernel-offload").is_some_and(|it| it.eq_ignore_ascii_case("false"));
        self.offload_status = map(&root["statistics"]).remove(OFFLOAD_STATUS);
        self.core_mask = settings.remove("pmd-cpu-mask").filter(|mask| !mask.is_empty());
        self.ports = answer[1]["rows"].as_array().into_iter().flatten().filter_map(port).collect();
        self.ports.sort_by(|a, b| a.name.cmp(&b.name));
    }

    pub fn device(&self, name: &str) -> Option<&Device> {
        self.devices.iter().find(|device| device.name == name)
    }

    pub fn xdp_ports(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| port.wants_xdp)
    }
}

fn line(path: &str) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

/// Parses a mask of cores as sysfs writes it: hexadecimal, with commas.
fn mask(text: &str) -> Option<Vec<usize>> {
    parse_cores(&text.replace(',', ""))
}

fn cores() -> BTreeMap<usize, Core> {
    let topology = Topology::detect();
    let describe = |number| {
        let read = |file| line(&format!("/sys/devices/system/cpu/cpu{number}/{file}"));
        let core = Core {
            node: topology.node(number)?,
            siblings: read("topology/thread_siblings").and_then(|it| mask(&it)).unwrap_or_default(),
            governor: read("cpufreq/scaling_governor"),
        };
        Some((number, core))
    };
    (0..MAX_CORES).filter_map(describe).collect()
}

fn devices(names: &[String]) -> Result<Vec<Device>, String> {
    let find =
        |name: &String| capabilities::device(name).map_err(|it| format!("{name}: {}", it.cause));
    match names {
        [] => {
            capabilities::devices().map_err(|it| format!("cannot list devices ({})", describe(&it)))
        }
        _ => names.iter().map(find).collect(),
    }
}

/// One transaction that only selects. The daemon's own client would ask for the database's lock.
fn query(name: &str) -> io::Result<Value> {
    let select = |table, columns: &[&str]| json!({"op": "select", "table": table, "where": [], "columns": columns});
    let operations = vec![
        "Open_vSwitch".into(),
        select("Open_vSwitch", &["other_config", "statistics"]),
        select("Interface", &["name", "type", "options", "status", "error"]),
    ];
    let target = Target::parse(name, ovsdb::DEFAULT_PORT, &dirs::run())?;
    let ask = async {
        let mut server = Connection::new(Stream::connect(&target, &Tls::default()).await?);
        server.call("transact", operations).await?.map_err(|it| io::Error::other(it.to_string()))
    };
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio.block_on(async { tokio::time::timeout(PATIENCE, ask).await? })
}

fn map(cell: &Value) -> BTreeMap<String, String> {
    let pair = |it: &Value| Some((it[0].as_str()?.to_owned(), it[1].as_str()?.to_owned()));
    cell[1].as_array().into_iter().flatten().filter_map(pair).collect()
}

fn port(row: &Value) -> Option<Port> {
    let kind = PortType::find(row["type"].as_str().filter(|it| !it.is_empty()).unwrap_or("system"));
    let kind = kind.filter(|kind| kind.backing() == Backing::OtherDevice)?;
    let (name, options) = (row["name"].as_str()?, netdev::Options(map(&row["options"])));
    let xdp_mode = map(&row["status"]).remove("xdp-mode");
    Some(Port {
        name: name.to_owned(),
        device: kind.device_name(&options).unwrap_or_else(|| name.to_owned()),
        wants_xdp: xdp_mode.is_some() || kind.is_afxdp(),
        xdp_mode,
        xdp_fallback: map(&row["status"]).remove("xdp-fallback"),
        is_mode_forced: options.0.get("xdp-mode").is_some_and(|mode| mode != "best-effort"),
        error: row["error"].as_str().map(String::from),
    })
}
