//! What packets have changed in a bridge while a takeover runs: learned rules and MAC entries.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use flow::PortNo;
use journal::RuleRecord;
use megaflow::Millis;
use pipeline::mac::Station;
use takeover::SavedState;

use super::section::{decode_list, put_list, section};
use crate::tables::TablesMut;

/// A station, and unless it is gone, its port, whether it is static, and when it was last heard.
type MacRecord = (Station, Option<(u16, bool, Millis)>);

/// All MAC entries count as changed at first.
pub(super) fn follow(mut bridge: TablesMut, is_on: bool) {
    bridge.tables.unsent_rules = is_on.then(Vec::new);
    bridge.view.edit_macs(|macs| macs.follow_changes(is_on));
}

/// What has changed since the last call.
pub(super) fn save(mut bridge: TablesMut, state: &mut SavedState) -> io::Result<()> {
    let rules = bridge.tables.unsent_rules.as_mut().map(std::mem::take).unwrap_or_default();
    let rules = rules.iter().map(|(is_present, rule)| (*is_present, RuleRecord::of(rule)));
    put_list(state, section("rules", &bridge.view.name), &Vec::from_iter(rules))?;
    let changed = bridge.view.edit_macs(|macs| macs.take_unsent()).into_iter();
    let macs = changed.map(|(station, entry)| -> MacRecord {
        (station, entry.map(|it| (it.port.0, it.is_static, it.heard.load(Relaxed))))
    });
    put_list(state, section("macs", &bridge.view.name), &Vec::from_iter(macs))
}

pub(super) fn restore(mut bridge: TablesMut, state: &mut SavedState) -> io::Result<()> {
    let bytes = state.take_bytes(&section("rules", &bridge.view.name));
    let read = |(is_present, record): (bool, RuleRecord)| Ok((is_present, record.to_rule()?));
    let rules: Result<Vec<_>, String> = decode_list(&bytes)?.into_iter().map(read).collect();
    let rules = rules.map_err(io::Error::other)?;
    if !rules.is_empty() {
        _ = bridge.transact(|transaction| {
            rules.into_iter().for_each(|(is_present, rule)| transaction.replay(is_present, rule));
            Ok(())
        });
    }
    let entries: Vec<MacRecord> =
        decode_list(&state.take_bytes(&section("macs", &bridge.view.name)))?;
    bridge.view.edit_macs(|macs| {
        entries.iter().for_each(|(station, _)| macs.remove(*station));
        for (station, entry) in entries {
            entry.map(|(port, is_static, at)| macs.learn(station, PortNo(port), is_static, at));
        }
    });
    Ok(())
}
