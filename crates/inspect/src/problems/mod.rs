//! What is wrong with a switch, each with its remedy. The console's overview and `vswitchd doctor`
//! both show this list.

mod drops;
mod links;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;
use views::text::grouped;

use crate::network::{Bridge, Port, Status};

/// For this many seconds after a crash it is a warning, and then a note.
const RECENT: f64 = 3600.0;
/// The most names that a problem of many ports lists.
const MAX_NAMES: usize = 3;

/// A `failure` keeps traffic from flowing, a `warning` may, and a `note` is often intended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Failure,
    Warning,
    Note,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Problem {
    /// It stays the same for as long as the problem lasts.
    pub id: String,
    pub severity: Severity,
    pub text: String,
    /// Commands are between backticks.
    pub remedy: String,
    pub bridge: Option<String>,
    /// The port to look at first.
    pub port: Option<String>,
}

impl Problem {
    fn new(id: String, severity: Severity, text: String, remedy: impl Into<String>) -> Self {
        Self { id, severity, text, remedy: remedy.into(), bridge: None, port: None }
    }

    fn in_bridge(self, bridge: &Bridge) -> Self {
        Self { bridge: Some(bridge.name.clone()), ..self }
    }

    fn at(self, port: &Port) -> Self {
        Self { bridge: Some(port.bridge.clone()), port: Some(port.name.clone()), ..self }
    }

    /// The daemon's error ends with its remedy, where it knows one.
    pub fn of_port_error(name: &str, error: &str) -> Self {
        let fallback = format!("correct the interface, or run `vsctl del-port {}`", quoted(name));
        let (cause, remedy) = error.rsplit_once("; ").unwrap_or((error, &fallback));
        Self::new(format!("port {name}"), Severity::Failure, format!("{name}: {cause}"), remedy)
    }
}

/// The worst first. Drops are those since an `earlier` status of the same daemon.
pub fn find(earlier: &Status, now: &Status) -> Vec<Problem> {
    let mut problems = Vec::from_iter(crash(now));
    for bridge in &now.bridges {
        let own = of_bridge(bridge).into_iter().chain(settings(&bridge.name, &bridge.warnings));
        problems.extend(own.map(|problem| problem.in_bridge(bridge)));
    }
    for port in &now.ports {
        let error = port.error.as_deref().map(|error| Problem::of_port_error(&port.name, error));
        let own = error.into_iter().chain(settings(&port.name, &port.warnings));
        problems.extend(own.chain(links::of_port(now, port)).map(|problem| problem.at(port)));
    }
    for (bridge, bond) in now.bonds() {
        problems.extend(links::of_bond(bond).map(|problem| problem.in_bridge(bridge)));
    }
    problems.extend(links::without_link(now));
    problems.extend(full_tracker(now));
    problems.extend(drops::rising(earlier, now));
    problems.sort_by_key(|problem| problem.severity);
    problems
}

fn crash(status: &Status) -> Option<Problem> {
    let last = status.daemon.last_run.as_ref().filter(|last| !last.clean)?;
    Some(Problem::new(
        "restart".into(),
        if status.uptime < RECENT { Severity::Warning } else { Severity::Note },
        format!("the daemon has restarted: the last run {}", last.text),
        "read the end of that run in ovs-vswitchd.log, and look for the OOM killer with `dmesg`",
    ))
}

fn of_bridge(bridge: &Bridge) -> Vec<Problem> {
    let Bridge { name, macs, mac_limit, .. } = bridge;
    let mut problems = Vec::from_iter(bridge.error.iter().map(|error| {
        let remedy = format!("correct the bridge, or run `vsctl del-br {}`", quoted(name));
        let text = format!("bridge {name} does not run: {error}");
        Problem::new(format!("bridge {name}"), Severity::Failure, text, remedy)
    }));
    let has_another = bridge.controllers.iter().any(|it| it.connected && !it.is_passive());
    for controller in bridge.controllers.iter().filter(|it| !it.connected && !it.is_passive()) {
        let target = &controller.target;
        let why = controller.error.as_ref().map(|it| format!(" ({it})")).unwrap_or_default();
        let effect = if bridge.failed_open { ", and acts as a learning switch" } else { "" };
        problems.push(Problem::new(
            format!("controller {name} {target}"),
            if has_another { Severity::Warning } else { Severity::Failure },
            format!("{name} is not connected to its controller {target}{why}{effect}"),
            "start the controller and check the way to it, or name another with \
             `vsctl set-controller`",
        ));
    }
    if macs >= mac_limit && *macs > 0 {
        problems.push(Problem::new(
            format!("macs {name}"),
            Severity::Warning,
            format!("the MAC table of {name} is full at {}, so it floods more", grouped(*macs)),
            format!(
                "find the port that sends from many addresses with `appctl fdb/show {}`, or raise \
                 the bridge's other_config:mac-table-size",
                quoted(name)
            ),
        ));
    }
    problems
}

fn settings(owner: &str, warnings: &BTreeMap<String, String>) -> impl Iterator<Item = Problem> {
    warnings.iter().map(move |(setting, state)| {
        Problem::new(
            format!("setting {owner} {setting}"),
            Severity::Warning,
            format!("{owner}: {setting} is {state}"),
            "correct the setting with `vsctl set`, or take it away with `vsctl remove`",
        )
    })
}

fn full_tracker(Status { metrics, .. }: &Status) -> Option<Problem> {
    let (held, limit) = (metrics.connections, metrics.connection_limit);
    (held > 0 && 10 * held >= 9 * limit).then(|| {
        Problem::new(
            "connections".into(),
            Severity::Warning,
            format!(
                "the tracker holds {} of at most {} connections",
                grouped(held),
                grouped(limit)
            ),
            drops::MORE_CONNECTIONS,
        )
    })
}

/// Such as "a, b, c and 5 more".
fn some_of<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    let more = names.len().saturating_sub(MAX_NAMES);
    let listed = Vec::from_iter(names.take(MAX_NAMES)).join(", ");
    if more == 0 { listed } else { format!("{listed} and {} more", grouped(more as u64)) }
}

/// A name as one word of a shell, since remedies get pasted into one.
fn quoted(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c)) {
        return name.to_owned();
    }
    // A backtick would end the command where the remedy is shown.
    let escape = |c: char| match c {
        '\'' | '\\' | '`' => format!("\\x{:02x}", u32::from(c)),
        _ if c.is_ascii_control() => format!("\\x{:02x}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("$'{}'", String::from_iter(name.chars().map(escape)))
}
