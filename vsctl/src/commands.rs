//! The commands, by subject.

mod bridges;
mod connections;
mod datapaths;
mod graph;
mod ports;
mod queries;
mod records;
mod switch;

use crate::command::Spec;

pub const GROUPS: &[(&str, &[Spec])] = &[
    ("The whole switch", switch::COMMANDS),
    ("Bridges", bridges::COMMANDS),
    ("Ports, bonds and interfaces", ports::COMMANDS),
    ("Controllers, managers and TLS", connections::COMMANDS),
    ("Datapaths", datapaths::COMMANDS),
    ("Reading any table", queries::COMMANDS),
    ("Changing any table", records::COMMANDS),
];

pub fn all() -> impl Iterator<Item = &'static Spec> {
    GROUPS.iter().flat_map(|(_, specs)| *specs)
}
