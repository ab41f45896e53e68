//! Column types.

use std::ops::RangeInclusive;

use serde_json::{Value, json};
use uuid::Uuid;

use super::without_nulls;
use crate::atom::Atom;
use crate::datum::{Datum, Entry};
use crate::error::{Result, refuse};
use crate::json::{self, Members};

pub const UNLIMITED: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtomType {
    Integer,
    Real,
    Boolean,
    String,
    Uuid,
}

impl AtomType {
    pub fn name(self) -> &'static str {
        ["integer", "real", "boolean", "string", "uuid"][self as usize]
    }

    fn from_json(json: &Value) -> Result<Self> {
        let all = [Self::Integer, Self::Real, Self::Boolean, Self::String, Self::Uuid];
        all.into_iter()
            .find(|ty| json == ty.name())
            .ok_or_else(|| json::expected("atomic type", json))
    }

    fn default_value(self) -> Atom {
        match self {
            Self::Integer => 0.into(),
            Self::Real => Atom::Real(0.0),
            Self::Boolean => false.into(),
            Self::String => "".into(),
            Self::Uuid => Uuid::nil().into(),
        }
    }

    /// The members that bound a value or, for a string, its length; and their type.
    fn bounds(self) -> Option<(&'static str, &'static str, Self)> {
        match self {
            Self::Integer => Some(("minInteger", "maxInteger", self)),
            Self::Real => Some(("minReal", "maxReal", self)),
            Self::String => Some(("minLength", "maxLength", Self::Integer)),
            Self::Boolean | Self::Uuid => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub table: String,
    pub weak: bool,
}

/// The type of a key or a value, with its constraints.
#[derive(Clone, Debug, PartialEq)]
pub struct BaseType {
    pub atom: AtomType,
    pub choices: Option<Datum>,
    /// Bounds on a number, or on the length of a string.
    pub min: Option<Atom>,
    pub max: Option<Atom>,
    pub reference: Option<Reference>,
}

impl BaseType {
    pub const fn new(atom: AtomType) -> Self {
        Self { atom, choices: None, min: None, max: None, reference: None }
    }

    fn from_json(json: &Value) -> Result<Self> {
        if json.is_string() {
            return AtomType::from_json(json).map(Self::new);
        }
        let mut base = Self::new(AtomType::from_json(&json["type"])?);
        let bounds = base.atom.bounds();
        let (first, second, _) = bounds.unwrap_or(("refTable", "refType", base.atom));
        let members = Members::new(json, &["type", "enum", first, second])?;
        base.choices = members
            .optional("enum", |json| Type::set(base.clone(), 1..=UNLIMITED).parse(json, None))?;
        if let Some((min, max, ty)) = bounds {
            base.min = members.optional(min, |json| ty.parse(json, None))?;
            base.max = members.optional(max, |json| ty.parse(json, None))?;
        } else if let Some(table) = members.optional("refTable", json::id)? {
            let weak = match (base.atom, members.optional("refType", json::string)?) {
                (AtomType::Uuid, None | Some("strong")) => false,
                (AtomType::Uuid, Some("weak")) => true,
                _ => return Err(json::expected("a strong or weak reference", json)),
            };
            base.reference = Some(Reference { table: table.to_owned(), weak });
        }
        if base.max.is_some() && base.min > base.max {
            return refuse!(Syntax, "{first} exceeds {second}");
        }
        Ok(base)
    }

    fn to_json(&self) -> Value {
        if *self == Self::new(self.atom) {
            return self.atom.name().into();
        }
        let mut json = json!({
            "type": self.atom.name(),
            "enum": self.choices.as_ref().map(Datum::set_json),
            "refTable": self.reference.as_ref().map(|reference| &reference.table),
            "refType": self.reference.as_ref().and_then(|reference| reference.weak.then_some("weak")),
        });
        if let Some((min, max, _)) = self.atom.bounds() {
            json[min] = self.min.as_ref().map(Atom::to_json).into();
            json[max] = self.max.as_ref().map(Atom::to_json).into();
        }
        without_nulls(json)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Type {
    pub key: BaseType,
    /// Only maps have one.
    pub value: Option<BaseType>,
    /// Bounds on the number of entries.
    pub min: usize,
    pub max: usize,
}

impl Type {
    pub fn scalar(key: BaseType) -> Self {
        Self::set(key, 1..=1)
    }

    pub fn set(key: BaseType, size: RangeInclusive<usize>) -> Self {
        Self { key, value: None, min: *size.start(), max: *size.end() }
    }

    /// The same entries in another number.
    pub fn sized(&self, size: RangeInclusive<usize>) -> Self {
        Self { min: *size.start(), max: *size.end(), ..self.clone() }
    }

    pub fn is_map(&self) -> bool {
        self.value.is_some()
    }

    pub fn is_scalar(&self) -> bool {
        !self.is_map() && self.min == 1 && self.max == 1
    }

    pub fn references(&self) -> impl Iterator<Item = &Reference> {
        [&self.key].into_iter().chain(&self.value).filter_map(|base| base.reference.as_ref())
    }

    /// The rows that one entry of such a column refers to.
    pub fn targets(&self, entry: &Entry) -> impl Iterator<Item = (&Reference, Uuid)> + use<'_> {
        let sides =
            [(Some(&self.key), Some(&entry.key)), (self.value.as_ref(), entry.value.as_ref())];
        sides
            .map(|(base, atom)| Some((base?.reference.as_ref()?, atom?.as_uuid()?)))
            .into_iter()
            .flatten()
    }

    pub(super) fn default_value(&self) -> Datum {
        let entry = || Entry {
            key: self.key.atom.default_value(),
            value: self.value.as_ref().map(|base| base.atom.default_value()),
        };
        (self.min > 0).then(entry).into_iter().collect()
    }

    pub(super) fn from_json(json: &Value) -> Result<Self> {
        if json.is_string() {
            return BaseType::from_json(json).map(Self::scalar);
        }
        let members = Members::new(json, &["key", "value", "min", "max"])?;
        let max =
            |json: &Value| if json == "unlimited" { Ok(UNLIMITED) } else { json::count(json) };
        let ty = Self {
            key: members.required("key", BaseType::from_json)?,
            value: members.optional("value", BaseType::from_json)?,
            min: members.optional("min", json::count)?.unwrap_or(1),
            max: members.optional("max", max)?.unwrap_or(1),
        };
        if ty.min > 1 || ty.max < 1 {
            refuse!(Syntax, "min must be 0 or 1, and max at least 1")
        } else {
            Ok(ty)
        }
    }

    pub(super) fn to_json(&self) -> Value {
        let key = self.key.to_json();
        if self.is_scalar() && key.is_string() {
            return key;
        }
        let max = if self.max == UNLIMITED { json!("unlimited") } else { json!(self.max) };
        without_nulls(json!({
            "key": key,
            "value": self.value.as_ref().map(BaseType::to_json),
            "min": (self.min != 1).then_some(self.min),
            "max": (self.max != 1).then_some(max),
        }))
    }
}
