//! What this implementation can do, in the terms in which OpenFlow advertises it.

use flow::action::{Instruction, SimpleAction};
use flow::{Field, Version};

use crate::TableAbilities;
use crate::codec::standard;

/// The standard actions in the order in which they are listed, each with whether it is still
/// advertised now that `set_field` exists.
const STANDARD_ACTIONS: [(&str, bool); 25] = [
    ("output", true),
    ("group", true),
    ("enqueue", false),
    ("set_field", true),
    ("set_vlan_vid", false),
    ("set_vlan_pcp", false),
    ("strip_vlan", true),
    ("push_vlan", true),
    ("mod_dl_src", false),
    ("mod_dl_dst", false),
    ("mod_nw_src", false),
    ("mod_nw_dst", false),
    ("mod_nw_tos", false),
    ("mod_nw_ecn", false),
    ("mod_nw_ttl", true),
    ("mod_tp_src", false),
    ("mod_tp_dst", false),
    ("dec_ttl", true),
    ("set_mpls_label", false),
    ("set_mpls_tc", false),
    ("set_mpls_ttl", true),
    ("dec_mpls_ttl", true),
    ("push_mpls", true),
    ("pop_mpls", true),
    ("set_queue", true),
];

/// The bit that stands for the action `name` in `version`; zero if there is none.
fn action_bit(name: &str, version: Version) -> u32 {
    let is_10 = version == Version::V10;
    let simple = |name| {
        let simple = SimpleAction::ALL.iter().find(|simple| simple.name == name)?;
        if is_10 { simple.of10 } else { simple.of11 }
    };
    let number = match (name, is_10) {
        ("output", _) => Some(standard::OUTPUT),
        ("enqueue", true) => Some(standard::ENQUEUE),
        ("set_vlan_vid", true) => simple("mod_vlan_vid"),
        ("set_vlan_pcp", true) => simple("mod_vlan_pcp"),
        ("strip_vlan", false) => simple("pop_vlan"),
        ("dec_ttl", false) => Some(standard::DEC_TTL),
        ("set_field", _) if version >= Version::V12 => Some(standard::SET_FIELD),
        _ => simple(name),
    };
    number.map_or(0, |number| 1 << number)
}

/// The names of the actions in a bitmap of `version`.
pub(crate) fn action_names(bitmap: u32, version: Version) -> impl Iterator<Item = &'static str> {
    let names = STANDARD_ACTIONS.into_iter().map(|(name, _)| name);
    names.filter(move |name| bitmap & action_bit(name, version) != 0)
}

impl TableAbilities {
    /// All that the codec supports in `version`.
    pub fn supported(version: Version) -> Self {
        let fields = |wanted: fn(&Field) -> bool| {
            Field::ALL
                .iter()
                .copied()
                .filter(|field| field.code(version).is_some())
                .filter(wanted)
                .collect()
        };
        let actions =
            STANDARD_ACTIONS.iter().filter(|(_, is_current)| *is_current || version < Version::V12);
        let instructions = Instruction::ALL
            .iter()
            .filter(|instruction| **instruction != Instruction::Meter || version >= Version::V13);
        Self {
            metadata_match: u64::MAX,
            metadata_write: u64::MAX,
            instructions: instructions.fold(0, |all, instruction| all | 1 << instruction.number()),
            actions: actions.fold(0, |all, (name, _)| all | action_bit(name, version)),
            settable: fields(|field| field.info().writable),
            matchable: fields(|_| true),
            maskable: fields(|field| field.info().maskable),
        }
    }
}
