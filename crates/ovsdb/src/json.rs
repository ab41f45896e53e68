//! Takes JSON apart, with a syntax error for whatever is not as expected.

use serde_json::{Map, Value};

use crate::Uuid;
use crate::atom::parse_uuid;
use crate::error::{Error, ErrorKind, Result, refuse};

pub fn expected(what: &str, found: &Value) -> Error {
    let excerpt: String = found.to_string().chars().take(100).collect();
    ErrorKind::Syntax.because(format!("expected {what}, found {excerpt}"))
}

pub fn array(json: &Value) -> Result<&[Value]> {
    json.as_array().map(Vec::as_slice).ok_or_else(|| expected("array", json))
}

pub fn object(json: &Value) -> Result<&Map<String, Value>> {
    json.as_object().ok_or_else(|| expected("object", json))
}

/// Refuses NUL, which OVS could not read back from the file.
pub fn string(json: &Value) -> Result<&str> {
    json.as_str().filter(|text| !text.contains('\0')).ok_or_else(|| expected("string", json))
}

pub fn boolean(json: &Value) -> Result<bool> {
    json.as_bool().ok_or_else(|| expected("boolean", json))
}

pub fn real(json: &Value) -> Result<f64> {
    json.as_f64().ok_or_else(|| expected("real", json))
}

/// Also accepts a whole number written like `1.0` or `1e3`.
#[expect(clippy::cast_possible_truncation, reason = "the number is whole and in range")]
pub fn integer(json: &Value) -> Result<i64> {
    let whole = || json.as_f64().filter(|real| real.fract() == 0.0 && real.abs() < i64::MAX as f64);
    json.as_i64()
        .or_else(|| whole().map(|real| real as i64))
        .ok_or_else(|| expected("integer", json))
}

pub fn count(json: &Value) -> Result<usize> {
    integer(json)?.try_into().map_err(|_| expected("non-negative integer", json))
}

pub fn is_id(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

pub fn id(json: &Value) -> Result<&str> {
    json.as_str().filter(|text| is_id(text)).ok_or_else(|| expected("identifier", json))
}

/// The name of a member that stands for a row.
pub fn row_key(name: &str) -> Result<Uuid> {
    parse_uuid(name).map_or_else(|| refuse!(Syntax, "\"{name}\" is not a valid UUID"), Ok)
}

/// The second element of `[tag, x]`.
pub fn tagged<'a>(json: &'a Value, tag: &str) -> Option<&'a Value> {
    match json.as_array()?.as_slice() {
        [found, inner] if found == tag => Some(inner),
        _ => None,
    }
}

/// An object whose members are all known.
#[derive(Clone, Copy)]
pub struct Members<'a>(&'a Map<String, Value>);

impl<'a> Members<'a> {
    pub fn new(json: &'a Value, allowed: &[&str]) -> Result<Self> {
        let members = object(json)?;
        match members.keys().find(|name| !allowed.contains(&name.as_str())) {
            Some(name) => refuse!(Syntax, "Member '{name}' is present but not allowed here."),
            None => Ok(Self(members)),
        }
    }

    pub fn optional<T>(
        self,
        name: &str,
        parse: impl FnOnce(&'a Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0.get(name).map(parse).transpose()
    }

    pub fn required<T>(self, name: &str, parse: impl FnOnce(&'a Value) -> Result<T>) -> Result<T> {
        self.optional(name, parse)?
            .map_or_else(|| refuse!(Syntax, "Required '{name}' member is missing."), Ok)
    }
}
