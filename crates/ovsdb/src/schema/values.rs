//! What a type does with values: parse, check, encode and subtract them.

use ahash::HashMap;
use serde_json::Value;
use uuid::Uuid;

use super::{AtomType, BaseType, Type};
use crate::atom::{Atom, parse_uuid};
use crate::datum::{Datum, Entry};
use crate::error::{Result, refuse};
use crate::json;

/// The `named-uuid`s of one transaction. A name may be used before its row is inserted.
pub(crate) type Symbols = HashMap<String, Uuid>;

impl AtomType {
    pub(super) fn parse(self, json: &Value, symbols: Option<&mut Symbols>) -> Result<Atom> {
        Ok(match self {
            Self::Integer => json::integer(json)?.into(),
            Self::Real => Atom::Real(json::real(json)?),
            Self::Boolean => json::boolean(json)?.into(),
            Self::String => json::string(json)?.into(),
            Self::Uuid => {
                let text = |tag| json::tagged(json, tag)?.as_str();
                let named = || {
                    Some(
                        *symbols?
                            .entry(text("named-uuid")?.to_owned())
                            .or_insert_with(Uuid::new_v4),
                    )
                };
                text("uuid")
                    .and_then(parse_uuid)
                    .or_else(named)
                    .ok_or_else(|| json::expected("uuid", json))?
                    .into()
            }
        })
    }
}

impl BaseType {
    pub fn check(&self, atom: &Atom) -> Result<()> {
        if let Some(choices) = &self.choices {
            if choices.get(atom).is_some() {
                return Ok(());
            }
            let allowed: Vec<_> = choices.keys().map(Atom::to_string).collect();
            return refuse!(
                Constraint,
                "{atom} is not one of the allowed values ([{}])",
                allowed.join(", ")
            );
        }
        if self.min.is_none() && self.max.is_none() {
            return Ok(());
        }
        let size =
            atom.as_str().map_or_else(|| atom.clone(), |text| (text.chars().count() as u64).into());
        let subject =
            || atom.as_str().map_or(size.to_string(), |text| format!("\"{text}\" length {size}"));
        match (&self.min, &self.max) {
            (Some(min), Some(max)) if !(min..=max).contains(&&size) => {
                refuse!(
                    Constraint,
                    "{} is not in the valid range {min} to {max} (inclusive)",
                    subject()
                )
            }
            (Some(min), _) if size < *min => {
                refuse!(Constraint, "{} is less than minimum allowed value {min}", subject())
            }
            (_, Some(max)) if size > *max => {
                refuse!(Constraint, "{} is greater than maximum allowed value {max}", subject())
            }
            _ => Ok(()),
        }
    }
}

impl Type {
    /// Parses a value and checks its size and constraints.
    pub(crate) fn parse(&self, json: &Value, symbols: Option<&mut Symbols>) -> Result<Datum> {
        let entries = self.parse_entries(json, symbols)?;
        if !self.allows_size(entries.len()) {
            return refuse!(
                Syntax,
                "{} must have {} members but {} are present",
                if self.is_map() { "map" } else { "set" },
                self.size_text(),
                entries.len()
            );
        }
        entries.iter().try_for_each(|entry| self.check_entry(entry))?;
        self.collect(entries)
    }

    /// Parses a difference, or a value from a server whose schema may allow more than ours.
    pub fn parse_unchecked(&self, json: &Value) -> Result<Datum> {
        self.collect(self.parse_entries(json, None)?)
    }

    fn parse_entries(&self, json: &Value, mut symbols: Option<&mut Symbols>) -> Result<Vec<Entry>> {
        let mut atom = |base: &BaseType, json| base.atom.parse(json, symbols.as_deref_mut());
        let Some(value_type) = &self.value else {
            let keys =
                json::tagged(json, "set").map_or(Ok(std::slice::from_ref(json)), json::array)?;
            return keys
                .iter()
                .map(|key| Ok(Entry { key: atom(&self.key, key)?, value: None }))
                .collect();
        };
        let pairs = json::tagged(json, "map").ok_or_else(|| json::expected("map", json))?;
        let entry = |pair| match json::array(pair)? {
            [key, value] => {
                Ok(Entry { key: atom(&self.key, key)?, value: Some(atom(value_type, value)?) })
            }
            _ => Err(json::expected("pair", pair)),
        };
        json::array(pairs)?.iter().map(entry).collect()
    }

    /// Makes a value of entries that must have distinct keys.
    pub fn collect(&self, entries: Vec<Entry>) -> Result<Datum> {
        let problem =
            if self.is_map() { "map contains duplicate key" } else { "set contains duplicate" };
        Datum::distinct(entries).map_or_else(|| refuse!(Duplicate, "{problem}"), Ok)
    }

    fn allows_size(&self, size: usize) -> bool {
        (self.min..=self.max).contains(&size)
    }

    fn size_text(&self) -> String {
        if self.max == super::UNLIMITED {
            format!("{} or more", self.min)
        } else {
            format!("{} to {}", self.min, self.max)
        }
    }

    fn check_entry(&self, entry: &Entry) -> Result<()> {
        self.key.check(&entry.key)?;
        self.value.iter().zip(&entry.value).try_for_each(|(base, value)| base.check(value))
    }

    pub(crate) fn check_size(&self, datum: &Datum) -> Result<()> {
        match datum.len() {
            size if self.allows_size(size) => Ok(()),
            size => refuse!(
                Constraint,
                "Attempted to store {size} elements where {} are allowed.",
                self.size_text()
            ),
        }
    }

    pub(crate) fn check(&self, datum: &Datum) -> Result<()> {
        self.check_size(datum)?;
        datum.iter().try_for_each(|entry| self.check_entry(entry))
    }

    pub fn encode(&self, datum: &Datum) -> Value {
        if !self.is_map() {
            return datum.set_json();
        }
        let pair = |entry: &Entry| {
            [&entry.key].into_iter().chain(&entry.value).map(Atom::to_json).collect::<Value>()
        };
        Value::Array(vec!["map".into(), datum.iter().map(pair).collect()])
    }

    /// What `update2` and the file say about a change: the new value of a single-valued column,
    /// otherwise the entries that came, went or changed.
    pub(crate) fn difference(&self, old: &Datum, new: &Datum) -> Datum {
        if self.max == 1 {
            return new.clone();
        }
        old.differences(new).filter_map(|(old, new)| new.or(old).cloned()).collect()
    }

    pub(crate) fn apply_difference(&self, datum: &mut Datum, difference: Datum) {
        if self.max == 1 || datum.is_empty() {
            *datum = difference;
            return;
        }
        for entry in difference.iter() {
            if datum.contains(entry) { datum.remove(&entry.key) } else { datum.put(entry.clone()) }
        }
    }
}

impl Datum {
    pub(super) fn set_json(&self) -> Value {
        match self.first() {
            Some(only) if self.len() == 1 => only.to_json(),
            _ => Value::Array(vec!["set".into(), self.keys().map(Atom::to_json).collect()]),
        }
    }
}
