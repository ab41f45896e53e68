//! Files of rules and groups, as any editor may have saved them.

use std::io::Read;

use flow::text::{self, Names};

use crate::{Context, Failure, Result};

/// The bytes of `path`, or of standard input for `-`.
pub fn read(path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match path {
        "-" => std::io::stdin().read_to_end(&mut bytes).map(|_| bytes),
        _ => std::fs::read(path),
    }
    .map_err(|error| format!("{path}: open failed ({})", transport::describe(&error)).into())
}

/// Parses each line that holds more than a comment. Names are those of `switch`, if there is one.
pub fn parse_lines<T>(
    context: &Context,
    switch: Option<&str>,
    path: &str,
    parse: impl Fn(&str, &Names) -> text::Result<T>,
) -> Result<Vec<T>> {
    let text = tidy(&decode(&read(path)?));
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    (lines.zip(1..).filter(|(line, _)| !line.is_empty()))
        .map(|(line, number)| {
            let parse = |names: &Names| {
                parse(line, names).map_err(|error| flow::parse_error!("{path}:{number}: {error}"))
            };
            match switch {
                Some(switch) => context.parse(switch, parse),
                None => parse(Names::NONE).map_err(Failure::from),
            }
        })
        .collect()
}

/// Reads UTF-8, UTF-16 or UTF-32. The syntax is ASCII, so bytes of another encoding are harmless in
/// comments and cause an error anywhere else.
fn decode(bytes: &[u8]) -> String {
    let utf32 = |read: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().map(|unit| char::from_u32(read(*unit)));
        units.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let utf16 = |read: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &bytes.as_chunks().0.iter().map(|unit| read(*unit)).collect::<Vec<_>>(),
        )
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}

/// Makes all line ends and spaces plain, and drops invisible marks.
fn tidy(text: &str) -> String {
    const INVISIBLE: [char; 3] = ['\u{feff}', '\u{200b}', '\u{1a}'];
    let plain = |c: char| match c {
        '\r' | '\n' | '\u{85}' | '\u{2028}' => '\n',
        _ if c.is_whitespace() => ' ',
        _ => c,
    };
    text.replace("\r\n", "\n").chars().filter(|c| !INVISIBLE.contains(c)).map(plain).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_lines() {
        let typed = "\u{feff}# caf\u{e9}\r\nip,\u{a0}actions=1\rarp actions=2\n\u{1a}";
        let unmarked = &typed[3..];
        let encodings: [Vec<u8>; 5] = [
            typed.into(),
            typed.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            typed.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            unmarked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            typed.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for bytes in encodings {
            assert_eq!(tidy(&decode(&bytes)), "# caf\u{e9}\nip, actions=1\narp actions=2\n");
        }
    }
}
