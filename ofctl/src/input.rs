//! Files of rules and groups, as any editor may have saved them.

use std::io::{IsTerminal, Read};

use flow::text::{self, Names};

use crate::context::Context;
use crate::diagnosis::Diagnosis;
use crate::progress::Progress;
use crate::{Failure, Result};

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
    Ok(plain_text(&read(path)?).map_err(|error| format!("{path}: {error}"))?)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and [tidies](tidy) it. The syntax is ASCII, so
/// bytes of another encoding are harmless in comments. Anywhere else they are an error.
pub fn plain_text(bytes: &[u8]) -> std::result::Result<String, String> {
    let (text, encoding, has_errors) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err("the text has NUL characters, as in UTF-32 or in UTF-16 without a byte-order mark; save it as UTF-8".into());
    }
    let text = tidy(&text);
    let is_damaged = |line: &str| without_comment(line).contains(char::REPLACEMENT_CHARACTER);
    match has_errors.then(|| text.lines().position(is_damaged)).flatten() {
        Some(index) => {
            Err(format!("line {} is not valid {}; save it as UTF-8", index + 1, encoding.name()))
        }
        None => Ok(text),
    }
}

fn without_comment(line: &str) -> &str {
    line.split('#').next().unwrap_or_default()
}

/// The lines that hold a request, each with its number. What a dump prints around them is left out.
fn entries(text: &str) -> Vec<(usize, String)> {
    let mut entries: Vec<(usize, String)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = without_comment(line).trim();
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
        let encodings: [Vec<u8>; 3] = [
            typed.into(),
            typed.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            typed.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for bytes in encodings {
            assert_eq!(plain_text(&bytes).unwrap(), "# caf\u{e9}\nip, actions=1\narp actions=2\n");
        }
    }

    #[test]
    fn text_that_cannot_be_decoded_is_refused_with_the_cause() {
        let refusal = |bytes: Vec<u8>| plain_text(&bytes).unwrap_err();
        let utf32 = "\u{feff}# a\nip".chars().flat_map(|c| u32::from(c).to_le_bytes());
        assert!(refusal(utf32.collect()).contains("UTF-32"));
        let unmarked = "# a\nip".encode_utf16().flat_map(u16::to_le_bytes);
        assert!(refusal(unmarked.collect()).contains("without a byte-order mark"));
        assert!(refusal(b"ip\nin_port=caf\xe9".into()).starts_with("line 2 is not valid UTF-8"));
        assert_eq!(plain_text(b"ip # caf\xe9").unwrap(), "ip # caf\u{fffd}");
    }
}
