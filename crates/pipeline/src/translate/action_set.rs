//! OpenFlow's action set.

use flow::{Action, PortNo};

/// The stages of an action set, in the order in which they run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    CopyTtlIn,
    PopVlan,
    PopPbb,
    PopMpls,
    Decap,
    Encap,
    PushMpls,
    PushPbb,
    PushVlan,
    CopyTtlOut,
    DecTtl,
    DecMplsTtl,
    DecNshTtl,
    /// Unlike the others, these all run, in the order in which they were written.
    Set,
    SetQueue,
    // Only the first of these that is present runs.
    Group,
    Output,
    Resubmit,
    CtClear,
    Conntrack,
}

fn stage(action: &Action) -> Stage {
    match action {
        Action::PopVlan { .. } => Stage::PopVlan,
        Action::PopMpls(_) => Stage::PopMpls,
        Action::PushMpls(_) => Stage::PushMpls,
        Action::PushVlan(_) => Stage::PushVlan,
        Action::DecTtl { .. } => Stage::DecTtl,
        Action::DecMplsTtl => Stage::DecMplsTtl,
        Action::CopyTtlIn => Stage::CopyTtlIn,
        Action::CopyTtlOut => Stage::CopyTtlOut,
        Action::PopPbb => Stage::PopPbb,
        Action::PushPbb(_) => Stage::PushPbb,
        Action::Decap(_) => Stage::Decap,
        Action::Encap(_) => Stage::Encap,
        Action::DecNshTtl => Stage::DecNshTtl,
        Action::SetQueue(_) => Stage::SetQueue,
        Action::CtClear => Stage::CtClear,
        Action::Conntrack(_) => Stage::Conntrack,
        Action::Group(_) => Stage::Group,
        Action::Output { .. }
        | Action::OutputField { .. }
        | Action::Enqueue { .. }
        | Action::Controller(_) => Stage::Output,
        Action::Resubmit { .. } => Stage::Resubmit,
        _ => Stage::Set,
    }
}

/// The list that runs for the actions `written` to a set. It is empty if none sends the packet on.
pub(crate) fn in_order(written: &[Action]) -> Vec<Action> {
    let Some(end) = written.iter().map(stage).filter(|stage| *stage >= Stage::Group).min() else {
        return Vec::new();
    };
    let mut list: Vec<Action> =
        written.iter().filter(|action| stage(action) <= end).cloned().collect();
    list.sort_by_key(stage);
    list.reverse();
    list.dedup_by(|a, b| stage(a) == stage(b) && stage(a) != Stage::Set);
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
