//! OpenFlow's action set.

use flow::action::Stage;
use flow::{Action, PortNo};

/// The list that runs for the actions `written` to a set. It is empty if none sends the packet on.
pub fn in_order(written: &[Action]) -> Vec<Action> {
    let Some(end) = written.iter().map(Action::stage).filter(|stage| *stage >= Stage::Group).min()
    else {
        return Vec::new();
    };
    let mut list: Vec<Action> =
        written.iter().filter(|action| action.stage() <= end).cloned().collect();
    list.sort_by_key(Action::stage);
    list.reverse();
    list.dedup_by(|a, b| a.stage() == b.stage() && a.stage() != Stage::Set);
    list.reverse();
    list
}

/// The value of `actset_output`.
pub(super) fn output(written: &[Action]) -> PortNo {
    if written.iter().any(|action| matches!(action, Action::Group(_))) {
        return PortNo::UNSET;
    }
    let port =
        |action: &Action| if let Action::Output { port, .. } = action { Some(*port) } else { None };
    written.iter().rev().find_map(port).unwrap_or(PortNo::UNSET)
}
