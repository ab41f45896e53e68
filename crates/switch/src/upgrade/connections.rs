//! The connection tracker's sections of the saved state.

use std::io;

use conntrack::{Conntrack, ExactState, FragmentSettings, Replica, SlotRecord};
use megaflow::Millis;
use serde::{Deserialize, Serialize};
use takeover::SavedState;

const CONNECTIONS: &str = "connections";
/// One entry for each of those records. The first release has no such section.
const STATES: &str = "connection-states";
const SETTINGS: &str = "conntrack";
/// Says that the settings of fragments are not those of the first release, whose defaults lost some.
const EXACT_FRAGMENTS: &str = "conntrack-fragments";

/// What commands have set.
#[derive(Serialize, Deserialize)]
struct Settings {
    max: u32,
    default_limit: u32,
    zone_limits: Vec<(u16, u32)>,
    is_liberal: bool,
    fragments: FragmentSettings,
}

pub fn save(
    records: impl Iterator<Item = (SlotRecord, ExactState)>,
    state: &mut SavedState,
) -> io::Result<()> {
    let (mut bytes, mut states) = (Vec::new(), Vec::new());
    for (record, exact) in records {
        bytes = postcard::to_extend(&record, bytes).map_err(io::Error::other)?;
        states = postcard::to_extend(&exact, states).map_err(io::Error::other)?;
    }
    state.put_bytes(CONNECTIONS, bytes);
    state.put_bytes(STATES, states);
    Ok(())
}

pub fn save_settings(conntrack: &Conntrack, state: &mut SavedState) -> io::Result<()> {
    let limits = &conntrack.limits;
    let settings = Settings {
        max: limits.max(),
        default_limit: limits.default_limit(),
        zone_limits: limits.zone_limits().collect(),
        is_liberal: conntrack.is_liberal(),
        fragments: conntrack.fragments.settings(),
    };
    state.put(EXACT_FRAGMENTS, &())?;
    state.put(SETTINGS, &settings)
}

/// Replaces what the first release had by default with today's defaults.
fn migrate(old: FragmentSettings) -> FragmentSettings {
    let (mut new, defaults) = (old, FragmentSettings::default());
    for (family, old_default) in [1200, 1280].into_iter().enumerate() {
        if old.min_size[family] == old_default {
            new.min_size[family] = defaults.min_size[family];
        }
    }
    if old.max_fragments == 1000 {
        new.max_fragments = defaults.max_fragments;
    }
    new
}

pub fn restore(
    conntrack: &Conntrack,
    replica: &mut Replica,
    now: Millis,
    state: &mut SavedState,
) -> io::Result<()> {
    if let Some(settings) = state.take::<Settings>(SETTINGS)? {
        let limits = &conntrack.limits;
        limits.set_max(settings.max);
        limits.set_default_limit(settings.default_limit);
        settings.zone_limits.iter().for_each(|&(zone, it)| limits.set_zone_limit(zone, Some(it)));
        conntrack.set_liberal(settings.is_liberal);
        let is_exact = state.take::<()>(EXACT_FRAGMENTS)?.is_some();
        let fragments = if is_exact { settings.fragments } else { migrate(settings.fragments) };
        conntrack.fragments.configure(|own| *own = fragments);
    }
    let bytes = state.take_bytes(CONNECTIONS).unwrap_or_default();
    let states = state.take_bytes(STATES).unwrap_or_default();
    let mut states = &states[..];
    let (mut rest, unreadable) = (&bytes[..], || io::Error::other("a connection cannot be read"));
    while !rest.is_empty() {
        let (record, after) = postcard::take_from_bytes(rest).map_err(|_| unreadable())?;
        let mut exact = ExactState::default();
        if !states.is_empty() {
            (exact, states) = postcard::take_from_bytes(states).map_err(|_| unreadable())?;
        }
        conntrack.replicate(replica, (record, exact), now).ok_or_else(unreadable)?;
        rest = after;
    }
    Ok(())
}
