//! Reading a row so that no setting is ignored in silence.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use netdev::Mac;
use ovsdb::{Atom, Row};

#[cfg(test)]
use super::declared::{State, declare};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Note {
    /// Obeying it would be unsafe.
    Refused(String),
    Invalid(String),
    NoEffect(String),
    /// A key that the switch has never heard of, with its table's name.
    Unknown(String),
}

/// Keys of `other_config` in which other software keeps its own data, by table. An entry that ends in a
/// hyphen is a prefix.
const FOREIGN_KEYS: [(&str, &[&str]); 2] = [
    // Neutron's agent.
    ("Port", &["net_uuid", "network_type", "physical_network", "segmentation_id", "tag"]),
    ("Open_vSwitch", &["ovn-"]),
];
/// So many unknown keys are remembered, so that each is logged for one row only.
const MAX_LOGGED_KEYS: usize = 1024;

fn is_foreign(table: &str, key: &str) -> bool {
    let mut keys = FOREIGN_KEYS.iter().filter(|it| it.0 == table).flat_map(|it| it.1);
    keys.any(|it| *it == key || it.ends_with('-') && key.starts_with(it))
}

fn is_first_mention(table: &str, setting: &str) -> bool {
    thread_local!(static LOGGED: RefCell<BTreeSet<String>> = RefCell::default());
    LOGGED.with_borrow_mut(|logged| {
        if logged.len() == MAX_LOGGED_KEYS {
            logged.clear();
        }
        logged.insert(format!("{table} {setting}"))
    })
}

/// What is wrong with the settings of one row, by setting.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes(BTreeMap<String, Note>);

impl Notes {
    pub fn refuse(&mut self, setting: impl Display, why: impl Display) {
        self.0.insert(setting.to_string(), Note::Refused(format!("refused: {why}")));
    }

    pub fn invalid(&mut self, setting: impl Display, why: impl Display) {
        self.0.insert(setting.to_string(), Note::Invalid(format!("invalid: {why}")));
    }

    /// For what is wrong outside the database. `state` must fit after "`subject` is".
    pub fn warn(&mut self, subject: impl Display, state: impl Display) {
        self.0.insert(subject.to_string(), Note::Invalid(state.to_string()));
    }

    pub fn no_effect(&mut self, setting: impl Display, why: impl Display) {
        self.0.insert(setting.to_string(), Note::NoEffect(format!("no effect: {why}")));
    }

    /// Notes a column that is in use although the switch needs no such setting.
    pub fn needless_column(&mut self, row: &Row, column: &str, why: &str) {
        #[cfg(test)]
        declare(row, column, None, State::NotNeeded, why);
        if is_on(row, column) {
            self.no_effect(column, why);
        }
    }

    /// Notes an optional column that has a value, even zero, although the switch lacks its feature.
    pub fn lacking_column(&mut self, row: &Row, column: &str, why: &str) {
        #[cfg(test)]
        declare(row, column, None, State::Refused, why);
        if !row.get(column).is_empty() {
            self.no_effect(column, format_args!("{UNSUPPORTED}: {why}"));
        }
    }

    /// Takes in the notes of a row that this one refers to by `setting`.
    pub fn adopt(&mut self, setting: &str, other: Self) {
        self.0.extend(other.0.into_iter().map(|(key, note)| (format!("{setting}:{key}"), note)));
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Logs those that are not among the `earlier` ones.
    pub fn log_new(&self, earlier: &Self, subject: impl Display) {
        for (setting, note) in self.0.iter().filter(|(key, note)| earlier.0.get(*key) != Some(note))
        {
            match note {
                Note::Refused(text) => {
                    tracing::error!(target: "bridge", "{subject}: {setting} is {text}")
                }
                Note::Invalid(text) => {
                    tracing::warn!(target: "bridge", "{subject}: {setting} is {text}")
                }
                Note::NoEffect(text) => {
                    tracing::info!(target: "bridge", "{subject}: {setting} has {text}")
                }
                Note::Unknown(table) if is_first_mention(table, setting) => {
                    tracing::info!(target: "bridge", "{subject}: {setting} has {UNKNOWN}")
                }
                Note::Unknown(_) => {}
            }
        }
    }

    /// Those that are worse than having no effect.
    pub fn warnings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs().filter(|(setting, _)| !matches!(self.0[*setting], Note::NoEffect(_)))
    }

    /// For the row's `status` column.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(setting, note)| {
            let text = match note {
                Note::Refused(text) | Note::Invalid(text) | Note::NoEffect(text) => text,
                Note::Unknown(_) => UNKNOWN,
            };
            (setting.as_str(), text)
        })
    }
}

/// Reads a column of keys and values, and notes the keys that nobody asked for.
pub struct Reader<'a> {
    row: &'a Row,
    column: &'static str,
    asked: BTreeSet<&'static str>,
    pub notes: Notes,
}

impl<'a> Reader<'a> {
    pub fn new(row: &'a Row) -> Self {
        Self::of(row, "other_config")
    }

    pub fn of(row: &'a Row, column: &'static str) -> Self {
        Self { row, column, asked: BTreeSet::new(), notes: Notes::default() }
    }

    pub fn text(&mut self, key: &'static str) -> Option<&'a str> {
        self.asked.insert(key);
        self.row.map_str(self.column, key)
    }

    /// `None` if the key is absent or invalid.
    pub fn parse<T>(
        &mut self,
        key: &'static str,
        expected: impl Display,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        #[cfg(test)]
        declare(self.row, self.column, Some(key), State::Works, &expected);
        let (text, column) = (self.text(key)?, self.column);
        self.check(format_args!("{column}:{key}"), text, expected, parse(text))
    }

    fn check<T>(
        &mut self,
        setting: impl Display,
        text: &str,
        expected: impl Display,
        value: Option<T>,
    ) -> Option<T> {
        if value.is_none() {
            self.notes.invalid(setting, format_args!("'{text}' is not {expected}"));
        }
        value
    }

    pub fn number<T>(&mut self, key: &'static str, range: RangeInclusive<T>) -> Option<T>
    where
        T: FromStr + PartialOrd + Display,
    {
        let expected = format_args!("a number from {} to {}", range.start(), range.end());
        self.parse(key, expected, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        self.parse(key, format_args!("one of {}", names.join(", ")), |text| {
            choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(text))
                .map(|(_, value)| *value)
        })
    }

    pub fn flag(&mut self, key: &'static str) -> Option<bool> {
        self.choice(key, &[("true", true), ("false", false)])
    }

    pub fn mac(&mut self, key: &'static str) -> Option<Mac> {
        self.parse(key, UNICAST, parse_unicast)
    }

    pub fn mac_column(&mut self) -> Option<Mac> {
        let text = self.row.opt_str("mac")?;
        self.check("mac", text, UNICAST, parse_unicast(text))
    }

    /// Notes a key that is set although the switch needs no such setting.
    pub fn needless(&mut self, key: &'static str, why: &str) {
        #[cfg(test)]
        declare(self.row, self.column, Some(key), State::NotNeeded, why);
        self.note_if_set(key, why);
    }

    /// Notes those of `keys` that are set although the switch lacks their feature.
    pub fn lacking(&mut self, keys: &[&'static str], why: &str) {
        for key in keys {
            #[cfg(test)]
            declare(self.row, self.column, Some(key), State::Refused, why);
            self.note_if_set(key, format_args!("{UNSUPPORTED}: {why}"));
        }
    }

    fn note_if_set(&mut self, key: &'static str, why: impl Display) {
        self.asked.insert(key);
        if self.row.pairs(self.column).any(|(other, _)| other == key) {
            self.notes.no_effect(format_args!("{}:{key}", self.column), why);
        }
    }

    pub fn finish(mut self) -> Notes {
        let (table, column) = (&self.row.table().name, self.column);
        let is_known =
            |key| self.asked.contains(key) || column == "other_config" && is_foreign(table, key);
        for (key, _) in self.row.pairs(column).filter(|(key, _)| !is_known(key)) {
            self.notes.0.insert(format!("{column}:{key}"), Note::Unknown(table.clone()));
        }
        self.notes
    }
}

fn is_on(row: &Row, column: &str) -> bool {
    row.get(column).keys().any(|atom| !matches!(atom, Atom::Integer(0) | Atom::Boolean(false)))
}

pub const UNSUPPORTED: &str = "not supported";
const UNKNOWN: &str = "no effect: not supported";
const UNICAST: &str = "a unicast Ethernet address";

pub fn parse_mac(text: &str) -> Option<Mac> {
    let bytes: Vec<_> =
        text.split(':').map(|part| u8::from_str_radix(part, 16).ok()).collect::<Option<_>>()?;
    Mac::try_from(bytes).ok()
}

fn parse_unicast(text: &str) -> Option<Mac> {
    parse_mac(text).filter(|mac| mac[0] & 1 == 0 && *mac != [0; 6])
}
