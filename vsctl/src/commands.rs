//! The commands, by subject.

mod bridges;
mod connections;
mod datapaths;
mod graph;
mod ports;
mod queries;
mod records;
mod show;
mod switch;

use crate::command::{Command, Spec};
use crate::{Result, bail, names};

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

pub fn find(name: &str) -> Result<&'static Spec> {
    all().find(|spec| spec.name() == name).ok_or_else(|| {
        let hint = names::suggestion(name, all().map(Spec::name));
        format!("unknown command '{name}'; use --help for help{hint}").into()
    })
}

pub fn parse_all(words: &[String]) -> Result<Vec<Command<'_>>> {
    let groups = words.split(|word| word == "--").filter(|group| !group.is_empty());
    let mut commands: Vec<_> =
        groups.map(|words| Command::parse(words, find)).collect::<Result<_>>()?;
    let Some(last) = commands.last_mut() else {
        bail!("missing command name (use --help for help)")
    };
    last.is_last = true;
    commands.iter().try_for_each(|command| (command.spec.check)(command))?;
    Ok(commands)
}
