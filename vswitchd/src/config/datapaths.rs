//! The Datapath, CT_Zone and CT_Timeout_Policy tables. Every row describes the one datapath.

use std::collections::BTreeMap;

use conntrack::{Timeout, Timeouts};
use ovsdb::{Atom, Database, Row};

use super::reader::{Notes, Reader, UNSUPPORTED};

fn entries<'a>(row: &'a Row, column: &str) -> impl Iterator<Item = (&'a Atom, &'a Atom)> + use<'a> {
    row.get(column).iter().filter_map(|entry| Some((&entry.key, entry.value.as_ref()?)))
}

/// The timeouts that the root row gives all zones.
pub(super) fn default_timeouts(root: &mut Reader) -> Option<Timeouts> {
    root.parse("ct-timeouts", "KEY=SECONDS,...", |text| {
        let mut timeouts = Timeouts::default();
        for (name, seconds) in flow::text::pairs(text) {
            timeouts.set(Timeout::from_name(name)?, seconds.parse().ok()?);
        }
        Some(timeouts)
    })
}

/// Each zone's timeout policy. Zone 0's is the default of all, and takes in the root row's.
pub fn timeout_policies(database: &Database, notes: &mut Notes) -> BTreeMap<u16, Timeouts> {
    let mut policies = BTreeMap::new();
    for (zone, row) in database.rows("Datapath").flat_map(|datapath| entries(datapath, "ct_zones"))
    {
        let row = row.as_uuid().and_then(|uuid| database.row("CT_Zone", uuid));
        let policy = row.and_then(|row| database.children(row, "timeout_policy").next());
        let Some((zone, policy)) =
            zone.as_int().and_then(|zone| u16::try_from(zone).ok()).zip(policy)
        else {
            continue;
        };
        let mut timeouts = Timeouts::default();
        for (name, seconds) in
            entries(policy, "timeouts").filter_map(|(key, value)| key.as_str().zip(value.as_int()))
        {
            match Timeout::from_name(name) {
                Some(timeout) => timeouts.set(timeout, seconds.try_into().unwrap_or(u32::MAX)),
                None => notes.no_effect(format_args!("zone {zone}: timeouts:{name}"), UNSUPPORTED),
            }
        }
        if *policies.entry(zone).or_insert(timeouts.clone()) != timeouts {
            notes.invalid(
                format_args!("zone {zone}"),
                "datapaths share their zones, but have different policies for it",
            );
        }
    }
    let mut roots = database.rows("Open_vSwitch");
    if let Some(defaults) = roots.find_map(|root| default_timeouts(&mut Reader::new(root))) {
        let first = policies.entry(0).or_default();
        *first = first.or(&defaults);
    }
    policies
}

/// The limit of each zone that has one, and under `None` that of all others.
pub type ZoneLimits = BTreeMap<Option<u16>, u32>;

pub fn zone_limits(database: &Database, notes: &mut Notes) -> ZoneLimits {
    let mut limits = ZoneLimits::new();
    for datapath in database.rows("Datapath") {
        let own = entries(datapath, "ct_zones").filter_map(|(zone, row)| {
            let limit = database.row("CT_Zone", row.as_uuid()?)?.opt_int("limit")?;
            Some((Some(u16::try_from(zone.as_int()?).ok()?), limit))
        });
        let default = datapath.opt_int("ct_zone_default_limit").map(|limit| (None, limit));
        for (zone, limit) in own.chain(default) {
            let limit = limit.try_into().unwrap_or(u32::MAX);
            let kept = limits.entry(zone).or_insert(limit);
            if *kept != limit {
                // Zero stands for no limit.
                *kept =
                    if (*kept).min(limit) == 0 { (*kept).max(limit) } else { (*kept).min(limit) };
                notes.invalid(
                    zone.map_or("ct_zone_default_limit".to_owned(), |it| format!("zone {it}: limit")),
                    "datapaths share their zones, but have different limits; the strictest is in force",
                );
            }
        }
    }
    limits
}
