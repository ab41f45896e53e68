//! The Datapath, CT_Zone and CT_Timeout_Policy tables. Every row describes the one datapath.

use std::collections::BTreeMap;

use conntrack::{Timeout, Timeouts};
use ovsdb::{Atom, Database, Datum, Row};

use super::Notes;
use super::reader::UNSUPPORTED;

const ABLE: [&str; 22] = [
    "add_mpls",
    "check_pkt_len",
    "clone",
    "ct_clear",
    "ct_flush",
    "ct_label",
    "ct_mark",
    "ct_orig_tuple",
    "ct_orig_tuple6",
    "ct_state",
    "ct_state_nat",
    "ct_timeout",
    "ct_zero_snat",
    "ct_zone",
    "explicit_drop_action",
    "lb_output_action",
    "masked_set_action",
    "nd_ext",
    "recirc",
    "tnl_push_pop",
    "trunc",
    "ufid",
];
const UNABLE: [&str; 2] = ["ct_eventmask", "sample_nesting"];

/// The `capabilities` column.
pub fn capabilities(vlan_limit: usize) -> Datum {
    let flags = ABLE.map(|key| (key, true)).into_iter().chain(UNABLE.map(|key| (key, false)));
    // Algorithm 1 is the hash that is the same for both directions.
    let numbers = [
        ("max_hash_alg", 1),
        ("max_mpls_depth", flow::slot::MPLS.len()),
        ("max_vlan_headers", vlan_limit),
    ];
    let numbers = numbers.map(|(key, number)| (key, number.to_string()));
    Datum::map(flags.map(|(key, is_able)| (key, is_able.to_string())).chain(numbers))
}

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
