//! What has changed between two looks at the switch.

use std::collections::HashSet;

use inspect::network::Status;
use inspect::problems::Problem;
use schemars::JsonSchema;
use serde::Serialize;

use crate::monitor::{Snapshot, now};

/// The most changes of one second that are told one by one.
const MAX_CHANGES: usize = 100;

#[derive(Clone, Serialize, JsonSchema)]
pub struct Change {
    /// When the console noticed it, in seconds since 1970.
    pub time: f64,
    pub kind: ChangeKind,
    /// The name of the bridge or port, or the id of the problem.
    pub subject: String,
    pub text: String,
}

/// `overflow` stands for the changes of one second beyond the first 100.
#[derive(Clone, Copy, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    DaemonLost,
    DaemonBack,
    DaemonRestarted,
    BridgeAdded,
    BridgeRemoved,
    PortAdded,
    PortRemoved,
    PortUp,
    PortDown,
    ProblemRaised,
    ProblemCleared,
    Overflow,
}

impl Change {
    pub fn new(kind: ChangeKind, subject: &str, text: String) -> Self {
        Self { time: now(), kind, subject: subject.to_owned(), text }
    }
}

pub fn between(before: &Snapshot, after: &Snapshot) -> Vec<Change> {
    let mut changes = of_network(&before.status, &after.status);
    for (from, to, kind, prefix) in [
        (before, after, ChangeKind::ProblemRaised, ""),
        (after, before, ChangeKind::ProblemCleared, "Resolved: "),
    ] {
        let known = HashSet::<_>::from_iter(from.problems.iter().map(|it| &it.id));
        let describe = |it: &Problem| Change::new(kind, &it.id, format!("{prefix}{}", it.text));
        changes.extend(to.problems.iter().filter(|it| !known.contains(&it.id)).map(describe));
    }
    if changes.len() > MAX_CHANGES {
        let more = changes.split_off(MAX_CHANGES).len();
        changes.push(Change::new(ChangeKind::Overflow, "", format!("and {more} more changes")));
    }
    changes
}

fn of_network(before: &Status, after: &Status) -> Vec<Change> {
    use ChangeKind::*;
    let mut changes = Vec::new();
    for (from, to, [for_bridge, for_port], verb) in [
        (before, after, [BridgeAdded, PortAdded], "added"),
        (after, before, [BridgeRemoved, PortRemoved], "removed"),
    ] {
        let known = HashSet::<_>::from_iter(from.bridges.iter().map(|it| &it.name));
        for name in to.bridges.iter().map(|it| &it.name).filter(|name| !known.contains(name)) {
            changes.push(Change::new(for_bridge, name, format!("bridge {name} was {verb}")));
        }
        for name in to.ports.iter().map(|it| &it.name).filter(|name| from.port(name).is_none()) {
            changes.push(Change::new(for_port, name, format!("port {name} was {verb}")));
        }
    }
    for port in
        after.ports.iter().filter(|it| before.port(&it.name).is_some_and(|old| old.up != it.up))
    {
        let (kind, word) = if port.up { (PortUp, "up") } else { (PortDown, "down") };
        changes.push(Change::new(kind, &port.name, format!("the link of {} is {word}", port.name)));
    }
    changes
}
