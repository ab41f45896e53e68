//! Files of rules and groups, as any editor may have saved them.

use std::io::{IsTerminal, Read};

use flow::text::{self, Names};

use crate::diagnosis::Diagnosis;
use crate::progress::Progress;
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
    let entries = entries(&read_text(path)?);
    let mut progress = Progress::new("reading", entries.len());
    let parse_entry = |(number, line): &(usize, String)| {
        progress.advance(1);
        let parse_here = |names: &Names| {
            parse(line, names)
                .or_else(|error| parse(&lowercase(line, names), names).map_err(|_| error))
        };
        let parsed = match switch {
            Some(switch) => context.parse(switch, parse_here),
            None => Ok(parse_here(Names::NONE)?),
        };
        parsed.map_err(|failure| match parse(line, context.known_names()) {
            Err(error) if matches!(&failure, Failure::Message(message) if *message == error.0) => {
                let error_of = |line: &str| Some(parse(line, context.known_names()).err()?.0);
                format!("{path}:{number}: {}", explain(line, &error.0, error_of)).into()
            }
            _ => failure,
        })
    };
    entries.iter().map(parse_entry).collect()
}

pub fn read_text(path: &str) -> Result<String> {
    Ok(plain_text(&read(path)?))
}

pub fn plain_text(bytes: &[u8]) -> String {
    tidy(&decode(bytes))
}

/// The lines that hold a request, each with its number. What a dump prints around them is left out.
fn entries(text: &str) -> Vec<(usize, String)> {
    let mut entries: Vec<(usize, String)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        let is_title =
            ["OFPST_", "NXST_"].iter().any(|it| line.starts_with(it)) && line.contains(" reply");
        match entries.last_mut() {
            _ if line.is_empty() || is_title => {}
            // A dump puts each band of a meter on a line of its own.
            Some((_, meter)) if line.starts_with("type=") && meter.contains("bands=") => {
                *meter += &format!(" {line}")
            }
            _ => entries.push((number, line.into())),
        }
    }
    entries
}

/// `line` in lower case, except for what is in quotes and for the names of ports and tables.
fn lowercase(line: &str, names: &Names) -> String {
    let is_separator = |c: char| matches!(c, ' ' | ',' | '=' | ':' | '(' | ')' | '"');
    let mut is_quoted = false;
    let convert = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        let is_name =
            is_quoted || names.ports.values().chain(names.tables.values()).any(|name| name == word);
        is_quoted ^= piece.ends_with('"');
        if is_name { piece.into() } else { piece.to_ascii_lowercase() }
    };
    line.split_inclusive(is_separator).map(convert).collect()
}

/// `message`, with the word that is at fault, which a terminal also gets underlined.
fn explain(line: &str, message: &str, error_of: impl Fn(&str) -> Option<String>) -> String {
    // Reading the line again and again must not repeat what it logged.
    let diagnose = || Diagnosis::of(line, message, error_of);
    let Some(diagnosis) =
        tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), diagnose)
    else {
        return message.into();
    };
    let mut text = message.to_owned();
    if !diagnosis.is_mentioned {
        text += &format!(" (at `{}')", diagnosis.word());
    }
    if std::io::stderr().is_terminal() {
        text += &format!("\n{}", diagnosis.underlined());
    }
    text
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
            assert_eq!(plain_text(&bytes), "# caf\u{e9}\nip, actions=1\narp actions=2\n");
        }
    }
}
