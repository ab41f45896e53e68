//! The names of a switch's ports and tables.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::parse_integer;
use crate::port::PortNo;

/// Names to accept and print in place of numbers.
#[derive(Clone, Debug, Default)]
pub struct Names {
    pub ports: BTreeMap<PortNo, String>,
    pub tables: BTreeMap<u8, String>,
}

impl Names {
    /// No names: everything is a number.
    pub const NONE: &Self = &Self { ports: BTreeMap::new(), tables: BTreeMap::new() };

    pub fn parse_port(&self, text: &str) -> Option<PortNo> {
        match text.parse::<u32>() {
            Ok(number) => u16::try_from(number).ok().map(PortNo).or(PortNo::from_wide(number)),
            Err(_) => PortNo::from_reserved_name(text).or_else(|| find(&self.ports, text)),
        }
    }

    pub fn parse_table(&self, text: &str) -> Option<u8> {
        parse_integer(text).or_else(|| find(&self.tables, text))
    }

    pub fn port(&self, port: PortNo) -> impl Display {
        let name = self.ports.get(&port).filter(|_| !port.is_reserved());
        fmt::from_fn(move |f| name_or(f, name, port))
    }

    pub fn table(&self, table: u8) -> impl Display {
        let name = self.tables.get(&table);
        fmt::from_fn(move |f| name_or(f, name, table))
    }
}

/// The number that has the name `text`, perhaps in quotes, unless several have it.
fn find<T: Copy>(names: &BTreeMap<T, String>, text: &str) -> Option<T> {
    let unquoted = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
    let wanted = match unquoted {
        Some(inner) => inner.replace("\\\"", "\"").replace("\\\\", "\\"),
        None => text.to_owned(),
    };
    let mut found = names.iter().filter(|(_, name)| **name == wanted).map(|(number, _)| *number);
    found.next().filter(|_| found.next().is_none())
}

fn name_or(f: &mut fmt::Formatter, name: Option<&String>, number: impl Display) -> fmt::Result {
    let is_word = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric())
    };
    match name {
        Some(name) if is_word(name) => f.write_str(name),
        Some(name) => write!(f, "\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")),
        None => number.fmt(f),
    }
}
