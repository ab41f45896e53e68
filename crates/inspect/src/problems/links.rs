//! Problems of links: carriers, patch ports, bonds, BFD and CFM.

use super::{Problem, Severity, quoted, some_of};
use crate::network::{Bond, Lacp, Port, Status};

pub fn of_port(status: &Status, port: &Port) -> impl Iterator<Item = Problem> {
    let (name, word) = (&port.name, quoted(&port.name));
    let bfd = port.bfd.as_ref().filter(|bfd| !bfd.forwarding).map(|bfd| {
        let to = port.remote.as_ref().map(|remote| format!(" to {remote}")).unwrap_or_default();
        let why = match bfd.diagnostic.as_str() {
            "No Diagnostic" => "the other end has not answered",
            other => other,
        };
        Problem::new(
            format!("bfd {name}"),
            Severity::Failure,
            format!("BFD on {name}{to} is {}: {why}", bfd.state),
            format!(
                "check that the other end is up, can be reached and runs BFD; \
                 `appctl bfd/show {word}` has the session"
            ),
        )
    });
    let cfm = port.cfm_faults.as_ref().filter(|faults| !faults.is_empty()).map(|faults| {
        Problem::new(
            format!("cfm {name}"),
            Severity::Failure,
            format!("CFM on {name} reports a fault: {}", faults.join(", ")),
            format!("check the other end's MPID and interval against `appctl cfm/show {word}`"),
        )
    });
    let is_loose = |peer: &&String| port.error.is_none() && !status.are_patched(name, peer);
    let patch = port.peer.as_ref().filter(is_loose).map(|peer| {
        Problem::new(
            format!("patch {name}"),
            Severity::Failure,
            format!("the patch port {name} leads to {peer}, which does not lead back"),
            format!("add a patch port of that name with `options:peer={word}`"),
        )
    });
    [bfd, cfm, patch].into_iter().flatten()
}

pub fn of_bond(Bond { name, lacp, members, .. }: &Bond) -> Option<Problem> {
    let idle = Vec::from_iter(members.iter().filter(|it| !it.enabled).map(|it| it.name.as_str()));
    let is_down = idle.len() == members.len();
    let (text, remedy) = match lacp {
        Lacp::Configured => (
            format!(
                "{name} has no LACP partner{}",
                if is_down { ", and carries nothing" } else { "" }
            ),
            format!(
                "turn LACP on at the other end, or run `vsctl set Port {} lacp=off`",
                quoted(name)
            ),
        ),
        _ if idle.is_empty() => return None,
        _ => (
            match is_down {
                true => format!("the bond {name} has no member that it can use"),
                false => format!("the bond {name} cannot use {}", some_of(idle.iter().copied())),
            },
            format!(
                "check the cables and the ports at the other end; `appctl bond/show {}` has each \
                 member's state",
                quoted(name)
            ),
        ),
    };
    let severity = if is_down { Severity::Failure } else { Severity::Warning };
    let port = idle.first().copied().or(members.first().map(|it| it.name.as_str()));
    let problem = Problem::new(format!("bond {name}"), severity, text, remedy);
    Some(Problem { port: port.map(str::to_owned), ..problem })
}

/// One note for all, since guests that are turned off leave many such ports. Bonds report their own,
/// and most bridges' own ports are never brought up.
pub fn without_link(status: &Status) -> Option<Problem> {
    let is_down = |it: &&Port| {
        !it.up
            && it.number.is_some()
            && it.error.is_none()
            && it.bond.is_none()
            && it.name != it.bridge
    };
    let ports = Vec::from_iter(status.ports.iter().filter(is_down));
    let names = some_of(ports.iter().map(|port| port.name.as_str()));
    let first = ports.first()?;
    let remedy =
        format!("check the cable or the guest, or run `ip link set {} up`", quoted(&first.name));
    Some(
        Problem::new("links".into(), Severity::Note, format!("no link on {names}"), remedy)
            .at(first),
    )
}
