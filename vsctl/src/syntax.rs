//! Database values on the command line and in output.

mod field;

use std::str::FromStr;

pub use field::Field;
use ovsdb::schema::{AtomType, BaseType, Type, UNLIMITED};
use ovsdb::{Atom, Datum, Entry, parse_uuid};

use crate::symbols::Symbols;
use crate::{Result, bail};

const DELIMITERS: &str = ":=,[]{}!<> ";
const MAX_RANGE: u64 = 4096;

pub fn number<T: FromStr>(text: &str) -> Result<T> {
    text.parse().map_err(|_| format!("Invalid argument {text}").into())
}

/// Takes text up to the first delimiter outside quotes.
fn token<'a>(rest: &mut &'a str) -> Result<&'a str> {
    let (mut chars, mut quoted) = (rest.char_indices(), false);
    let end = loop {
        match chars.next() {
            Some((_, '\\')) if chars.next().is_none() => {
                bail!("{rest}: backslash at end of argument")
            }
            Some((_, '"')) => quoted = !quoted,
            Some((at, c)) if !quoted && DELIMITERS.contains(c) => break at,
            Some(_) => {}
            None if quoted => bail!("{rest}: quoted string extends past end of argument"),
            None => break rest.len(),
        }
    };
    let token;
    (token, *rest) = rest.split_at(end);
    Ok(token)
}

/// Takes `symbol` and any spaces around it, if it is next.
fn skip(rest: &mut &str, symbol: char) -> bool {
    *rest = rest.trim_start();
    rest.strip_prefix(symbol).map(|after| *rest = after.trim_start()).is_some()
}

fn parse_string(text: &str) -> Result<Atom> {
    if !text.starts_with('"') {
        return Ok(text.into());
    }
    if text.len() < 2 || !text.ends_with('"') {
        bail!("{text}: missing quote at end of quoted string");
    }
    // Unlike JSON, the command line may hold quotes and control characters unescaped.
    let (mut json, mut escaped) = (String::new(), false);
    for c in text[1..text.len() - 1].chars() {
        if !escaped && (c == '"' || c < ' ') {
            json += &format!("\\u{:04x}", u32::from(c));
        } else {
            json.push(c);
        }
        escaped = !escaped && c == '\\';
    }
    match serde_json::from_str::<String>(&format!("\"{json}\"")) {
        Ok(string) if !string.contains('\0') => Ok(string.into()),
        _ => bail!("{text}: bad escape in quoted string"),
    }
}

pub fn parse_atom(text: &str, base: &BaseType, symbols: &mut Symbols) -> Result<Atom> {
    let atom = match base.atom {
        _ if text.is_empty() => {
            bail!("An empty string is not valid as input; use \"\" to represent the empty string")
        }
        AtomType::String => parse_string(text)?,
        AtomType::Integer => Atom::Integer(
            text.parse().map_err(|_| format!("\"{text}\" is not a valid integer or range"))?,
        ),
        AtomType::Real => {
            let real = text.parse().ok().filter(|real: &f64| real.is_finite());
            Atom::Real(real.ok_or_else(|| format!("\"{text}\" is not a valid real number"))?)
        }
        AtomType::Boolean => match text {
            "true" | "yes" | "on" | "1" => true.into(),
            "false" | "no" | "off" | "0" => false.into(),
            _ => bail!("\"{text}\" is not a valid boolean (use \"true\" or \"false\")"),
        },
        AtomType::Uuid if text.starts_with('@') => {
            symbols.refer_to(text, base.reference.as_ref()).into()
        }
        AtomType::Uuid => {
            parse_uuid(text).ok_or_else(|| format!("\"{text}\" is not a valid UUID"))?.into()
        }
    };
    base.check(&atom)?;
    Ok(atom)
}

/// One element of a set, or all the integers of `FIRST-LAST`.
fn parse_elements(text: &str, base: &BaseType, symbols: &mut Symbols) -> Result<Vec<Atom>> {
    let dash = text
        .match_indices('-')
        .map(|(at, _)| at)
        .find(|&at| at > 0 && base.atom == AtomType::Integer);
    let Some((first, last)) =
        dash.and_then(|at| text[..at].parse::<i64>().ok().zip(text[at + 1..].parse::<i64>().ok()))
    else {
        return Ok(vec![parse_atom(text, base, symbols)?]);
    };
    if last < first {
        bail!("\"{text}\" is not a valid range. Range end cannot be before start.");
    }
    base.check(&first.into()).and(base.check(&last.into()))?;
    if last.abs_diff(first) >= MAX_RANGE {
        bail!("Range \"{text}\" is too big. Maximum allowed size is {MAX_RANGE}.");
    }
    Ok((first..=last).map(Atom::from).collect())
}

pub fn parse_datum(text: &str, ty: &Type, symbols: &mut Symbols) -> Result<Datum> {
    let (open, close, kind, unit) =
        if ty.is_map() { ('{', '}', "map", "pair(s)") } else { ('[', ']', "set", "value(s)") };
    let (mut rest, mut entries) = (text, Vec::new());
    let enclosed = skip(&mut rest, open);
    if !enclosed && rest.is_empty() {
        bail!("use \"{open}{close}\" to specify the empty {kind}");
    }
    while let Some(next) = rest.chars().next().filter(|&next| !enclosed || next != close) {
        if DELIMITERS.contains(next) {
            bail!("{text}: unexpected \"{next}\" parsing {}", describe_type(ty));
        }
        parse_entries(&mut rest, ty, symbols, &mut entries)?;
        skip(&mut rest, ',');
    }
    match (enclosed && !skip(&mut rest, close), entries.len()) {
        (true, _) => bail!("{text}: missing \"{close}\" at end of data"),
        _ if !rest.is_empty() => bail!("{text}: trailing garbage after \"{close}\""),
        (_, count) if count < ty.min => {
            bail!("{text}: {count} {unit} specified but the minimum number is {}", ty.min)
        }
        (_, count) if count > ty.max => {
            bail!("{text}: {count} {unit} specified but the maximum number is {}", ty.max)
        }
        _ => Datum::distinct(entries).ok_or_else(|| {
            format!(
                "{text}: {kind} contains duplicate {}",
                if ty.is_map() { "key" } else { "value" }
            )
            .into()
        }),
    }
}

fn parse_entries(
    rest: &mut &str,
    ty: &Type,
    symbols: &mut Symbols,
    entries: &mut Vec<Entry>,
) -> Result<()> {
    let (start, key) = (*rest, token(rest)?);
    let Some(value_type) = &ty.value else {
        entries.extend(
            parse_elements(key, &ty.key, symbols)?
                .into_iter()
                .map(|key| Entry { key, value: None }),
        );
        return Ok(());
    };
    let key = parse_atom(key, &ty.key, symbols)?;
    if !skip(rest, '=') {
        bail!(
            "{start}: syntax error at \"{}\" expecting \"=\"",
            rest.chars().take(1).collect::<String>()
        );
    }
    entries.push(Entry { key, value: Some(parse_atom(token(rest)?, value_type, symbols)?) });
    Ok(())
}

fn describe_type(ty: &Type) -> String {
    let key = ty.key.atom.name();
    let size = match (ty.min, ty.max) {
        _ if ty.is_scalar() => return key.to_owned(),
        (0, UNLIMITED) => String::new(),
        (min, UNLIMITED) => format!("{min} or more "),
        (0, max) => format!("up to {max} "),
        (min, max) => format!("{min} to {max} "),
    };
    match &ty.value {
        Some(value) => format!("map of {size}({key}, {}) pairs", value.atom.name()),
        None => format!("set of {size}{key}s"),
    }
}

fn join(datum: &Datum, separator: &str, atom: fn(&Atom) -> String) -> String {
    let entry = |entry: &Entry| {
        entry.value.iter().fold(atom(&entry.key), |key, value| format!("{key}={}", atom(value)))
    };
    datum.iter().map(entry).collect::<Vec<_>>().join(separator)
}

pub fn format_datum(datum: &Datum, ty: &Type) -> String {
    let entries = join(datum, ", ", Atom::to_string);
    match ty.is_map() {
        _ if ty.max == 1 && !datum.is_empty() => entries,
        true => format!("{{{entries}}}"),
        false => format!("[{entries}]"),
    }
}

/// Without quotes, brackets or commas.
pub fn format_bare(datum: &Datum) -> String {
    join(datum, " ", |atom| atom.as_str().map_or_else(|| atom.to_string(), str::to_owned))
}
