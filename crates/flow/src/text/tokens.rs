//! Splitting text into `key=value` pairs, and reading numbers.

use super::Result;
use crate::narrow::Narrow;
use crate::parse_error;

fn is_separator(c: char) -> bool {
    matches!(c, ',' | ' ' | '\t' | '\r' | '\n')
}

/// Splits `text` into pairs written as `key`, `key=value`, `key:value` or `key(value)`.
/// A value may hold separators within parentheses.
pub fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let text = rest.trim_start_matches(is_separator);
        if text.is_empty() {
            return None;
        }
        let ends_key = |c| is_separator(c) || matches!(c, ':' | '=' | '(');
        let (key, tail) = text.split_at(text.find(ends_key).unwrap_or(text.len()));
        let value;
        (value, rest) = match tail.bytes().next() {
            Some(b':' | b'=') => split_outside_parentheses(&tail[1..], is_separator),
            Some(b'(') => match split_outside_parentheses(&tail[1..], |c| c == ')') {
                // In `key(value)->target`, the value runs on to the end of the target.
                (inside, after) if after.starts_with("->") => {
                    let end = inside.len() + 1 + after.find(is_separator).unwrap_or(after.len());
                    tail[1..].split_at(end)
                }
                parts => parts,
            },
            _ => ("", tail),
        };
        Some((key, value))
    })
}

/// Splits at the first ASCII character that satisfies `ends`, dropping it.
fn split_outside_parentheses(text: &str, ends: impl Fn(char) -> bool) -> (&str, &str) {
    let mut depth = 0usize;
    for (at, c) in text.char_indices() {
        match c {
            _ if depth == 0 && ends(c) => return (&text[..at], &text[at + 1..]),
            '(' => depth += 1,
            ')' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    (text, "")
}

/// Reads a number written as in C: decimal, `0x` hexadecimal or `0` octal.
pub fn parse_integer<T: TryFrom<u128>>(text: &str) -> Option<T> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (&text[1..], 8),
        _ => (text, 10),
    };
    u128::from_str_radix(digits, radix).ok()?.try_into().ok()
}

/// Like [`parse_integer`], with an error that calls the number `what` if it is short.
pub fn parse_number<T: TryFrom<u128>>(text: &str, what: &str) -> Result<T> {
    parse_integer(text).ok_or_else(|| match size_of::<T>() {
        ..=2 => parse_error!("invalid {what} \"{text}\""),
        _ if text.is_empty() => parse_error!("missing required numeric argument"),
        _ => parse_error!("invalid numeric format {text}"),
    })
}

/// Reads pairs of hexadecimal digits, which white space and dots may separate.
pub fn parse_hex_bytes(text: &str) -> Option<Vec<u8>> {
    let words = text.split(|c: char| c == '.' || c.is_ascii_whitespace());
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit.narrow::<u8>());
    words
        .flat_map(|word| word.as_bytes().chunks(2))
        .map(|pair| Some(digit(pair[0])? << 4 | digit(*pair.get(1)?)?))
        .collect()
}

/// Reads the dump of `compose-packet` that `text` starts with, and returns what follows it too. A
/// shell may have joined its rows. The dash after its eighth byte tells it from plain hexadecimal.
pub fn split_hex_dump(mut text: &str) -> Option<(Vec<u8>, &str)> {
    let (mut bytes, mut row) = (Vec::new(), None);
    loop {
        let start = text.trim_start();
        let (word, rest) = start.split_at(start.find(is_separator).unwrap_or(start.len()));
        let (number, column) = (bytes.len() / 16, bytes.len() % 16);
        let (digits, count) = match word.split_once('-') {
            None if row != Some(number) && word == format!("{:08x}", bytes.len()) => {
                (row, text) = (Some(number), rest);
                continue;
            }
            _ if row != Some(number) => break,
            Some((left, right)) if column == 7 => (format!("{left} {right}"), 2),
            _ => (word.to_owned(), 1),
        };
        let Some(more) = parse_hex_bytes(&digits).filter(|it| it.len() == count) else { break };
        bytes.extend(more);
        text = rest;
        // Without a dash, the eighth byte is the last.
        if (column, count) == (7, 1) {
            break;
        }
    }
    (bytes.len() > 8).then_some((bytes, text))
}

/// Reads a dump of `compose-packet`, and nothing else.
pub fn parse_hex_dump(text: &str) -> Option<Vec<u8>> {
    split_hex_dump(text).filter(|(_, rest)| rest.trim().is_empty()).map(|(bytes, _)| bytes)
}
