//! What this implementation can do, in the terms in which OpenFlow advertises it.

use flow::action::{Form, Instruction, Numbering};
use flow::{Field, Version};

use crate::codec::standard;
use crate::{ActionAbilities, RuleAbilities, TableAbilities, TableConfig};

/// The standard actions in the order in which they are listed, each with whether it is still
/// advertised now that `set_field` exists.
const STANDARD_ACTIONS: [(&str, bool); 29] = [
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
    ("copy_ttl_out", true),
    ("copy_ttl_in", true),
    ("push_pbb", true),
    ("pop_pbb", true),
];

/// The bit that stands for the action `name` in `version`; zero if there is none.
fn action_bit(name: &str, version: Version) -> u32 {
    let is_10 = version == Version::V10;
    let numbering = if is_10 { Numbering::Of10 } else { Numbering::Of11 };
    let declared = |name| Form::named(name)?.layout.as_ref()?.number(numbering);
    let number = match (name, is_10) {
        ("output", _) => Some(standard::OUTPUT),
        ("set_vlan_vid", true) => declared("mod_vlan_vid"),
        ("set_vlan_pcp", true) => declared("mod_vlan_pcp"),
        ("strip_vlan", false) => declared("pop_vlan"),
        ("dec_ttl", false) => Some(standard::DEC_TTL),
        ("set_field", _) if version >= Version::V12 => Some(standard::SET_FIELD),
        ("push_pbb" | "pop_pbb", _) if version < Version::V13 => None,
        _ => declared(name),
    };
    number.map_or(0, |number| 1 << number)
}

/// The names of the actions in a bitmap of `version`.
pub fn action_names(bitmap: u32, version: Version) -> impl Iterator<Item = &'static str> {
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
        let has_meter = matches!(version, Version::V13 | Version::V14);
        let instructions =
            Instruction::ALL.iter().filter(|it| has_meter || **it != Instruction::Meter);
        let actions = ActionAbilities {
            actions: actions.fold(0, |all, (name, _)| all | action_bit(name, version)),
            settable: fields(|field| field.info().writable),
        };
        let rule = RuleAbilities {
            instructions: instructions.fold(0, |all, instruction| all | 1 << instruction.number()),
            next_tables: Vec::new(),
            write: actions.clone(),
            apply: actions,
        };
        Self {
            metadata_match: u64::MAX,
            metadata_write: u64::MAX,
            config: (version >= Version::V14).then_some(TableConfig::all()),
            miss: rule.clone(),
            rule,
            matchable: fields(|_| true),
            optional: fields(|_| true),
            maskable: fields(|field| field.info().maskable),
        }
    }

    /// The same for a table that can go on to `next_tables`.
    pub fn leading_to(mut self, next_tables: Vec<u8>) -> Self {
        if next_tables.is_empty() {
            self.rule.instructions &= !(1 << Instruction::GotoTable.number());
        }
        self.rule.next_tables = next_tables;
        self.miss.clone_from(&self.rule);
        self
    }

    /// Whether a table with these abilities can do all that is `wanted`.
    pub fn include(&self, wanted: &Self) -> bool {
        let [ours, theirs] = [self, wanted].map(|it| it.config.unwrap_or_default());
        ours.contains(theirs)
            && self.rule.include(&wanted.rule)
            && self.miss.include(&wanted.miss)
            && has_all(&self.matchable, &wanted.matchable)
            && has_all(&self.maskable, &wanted.maskable)
    }
}

impl RuleAbilities {
    fn include(&self, wanted: &Self) -> bool {
        let lists = [(&self.write, &wanted.write), (&self.apply, &wanted.apply)];
        wanted.instructions & !self.instructions == 0
            && has_all(&self.next_tables, &wanted.next_tables)
            && lists.iter().all(|(ours, theirs)| {
                theirs.actions & !ours.actions == 0 && has_all(&ours.settable, &theirs.settable)
            })
    }
}

fn has_all<T: Ord>(sorted: &[T], wanted: &[T]) -> bool {
    wanted.iter().all(|item| sorted.binary_search(item).is_ok())
}
