//! Where an action sends a packet, for the graphs of a pipeline.

use flow::{Action, PortNo};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Table(u8),
    Group(u32),
    Port(PortNo),
    /// The port is chosen as the packet passes.
    ChosenPort,
    /// So many of the least busy, as one.
    OtherGroups(usize),
    OtherPorts(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Direct,
    Conntrack,
    /// Rules go this way, not packets.
    Learn,
}

/// For an action of the table or group `from`.
pub fn target(action: &Action, from: Place) -> Option<(Place, Way)> {
    let place = match action {
        Action::Conntrack(ct) => return Some((Place::Table(ct.table?), Way::Conntrack)),
        Action::Learn(learn) => return Some((Place::Table(learn.table), Way::Learn)),
        Action::GotoTable(table) | Action::Resubmit { table: Some(table), .. } => {
            Place::Table(*table)
        }
        Action::Resubmit { table: None, .. } if matches!(from, Place::Table(_)) => from,
        Action::Group(id) => Place::Group(*id),
        Action::Output { port, .. }
        | Action::OutputTruncated { port, .. }
        | Action::Enqueue { port, .. } => Place::Port(*port),
        Action::Controller(_) => Place::Port(PortNo::CONTROLLER),
        Action::OutputField { .. } => Place::ChosenPort,
        Action::Bundle(bundle) if bundle.target.is_none() => Place::ChosenPort,
        _ => return None,
    };
    Some((place, Way::Direct))
}
