//! The five kinds of single value.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub enum Atom {
    Integer(i64),
    /// Always finite.
    Real(f64),
    Boolean(bool),
    String(Arc<str>),
    Uuid(Uuid),
}

/// Accepts only the hyphenated form.
pub fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| text.len() == uuid::fmt::Hyphenated::LENGTH)
}

impl Atom {
    pub fn as_int(&self) -> Option<i64> {
        if let Self::Integer(integer) = self { Some(*integer) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_uuid(&self) -> Option<Uuid> {
        if let Self::Uuid(uuid) = self { Some(*uuid) } else { None }
    }

    pub fn to_json(&self) -> Value {
        match self {
            Self::Integer(integer) => json!(integer),
            Self::Real(real) => json!(real),
            Self::Boolean(boolean) => json!(boolean),
            Self::String(text) => json!(**text),
            Self::Uuid(uuid) => json!(["uuid", uuid.to_string()]),
        }
    }
}

impl Eq for Atom {}

#[expect(clippy::derive_ord_xor_partial_ord, reason = "without NaN the derived order is total")]
impl Ord for Atom {
    fn cmp(&self, other: &Self) -> Ordering {
        self.partial_cmp(other).unwrap_or(Ordering::Equal)
    }
}

impl Hash for Atom {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Integer(integer) => integer.hash(state),
            // Adding zero turns -0.0 into the 0.0 that it equals.
            Self::Real(real) => (real + 0.0).to_bits().hash(state),
            Self::Boolean(boolean) => boolean.hash(state),
            Self::String(text) => text.hash(state),
            Self::Uuid(uuid) => uuid.hash(state),
        }
    }
}

/// The syntax of vsctl, which quotes a string unless it can only be a string.
impl fmt::Display for Atom {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::String(text) if is_plain_word(text) => f.write_str(text),
            Self::Uuid(uuid) => uuid.fmt(f),
            other => other.to_json().fmt(f),
        }
    }
}

fn is_plain_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
        && !matches!(text, "true" | "false")
        && parse_uuid(text).is_none()
}

macro_rules! atoms_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Atom {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
atoms_from!(i64 => Integer, i32 => Integer, u32 => Integer, u16 => Integer, bool => Boolean);
atoms_from!(&str => String, String => String, Uuid => Uuid);

/// Counters stop at the largest integer that the database has.
impl From<u64> for Atom {
    fn from(value: u64) -> Self {
        Self::Integer(value.try_into().unwrap_or(i64::MAX))
    }
}
