//! The Datapath, CT_Zone and CT_Timeout_Policy tables. Every row describes the one datapath.

use std::collections::BTreeMap;

use conntrack::{Timeout, Timeouts};
use ovsdb::{Atom, Database, Row};

use super::Notes;
use super::reader::UNSUPPORTED;

fn entries<'a>(row: &'a Row, column: &str) -> impl Iterator<Item = (&'a Atom, &'a Atom)> + use<'a> {
    row.get(column).iter().filter_map(|entry| Some((&entry.key, entry.value.as_ref()?)))
}

/// Each zone's timeout policy.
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
    policies
}
