//! Colours the rules in printed text.

use std::collections::BTreeMap;
use std::env;
use std::io::IsTerminal;

use crate::options::When;

/// In the syntax of `OVS_COLORS`: `actions=`, `drop`, `learn`, parameters, parentheses, special
/// words and values.
const DEFAULTS: &str = "ac=01;31:dr=34:le=31:pm=36:pr=35:sp=33:vl=32";
const SPECIAL: [&str; 6] = ["table", "priority", "output", "load", "move", "set_field"];

/// The terminal attributes of each kind of word.
pub struct Palette(BTreeMap<String, String>);

impl Palette {
    pub fn new(when: When) -> Option<Self> {
        let is_capable =
            || std::io::stdout().is_terminal() && env::var("TERM").is_ok_and(|it| it != "dumb");
        let text = format!("{DEFAULTS}:{}", env::var("OVS_COLORS").unwrap_or_default());
        let entries = text.split(':').filter_map(|entry| entry.split_once('='));
        let sound =
            entries.filter(|(_, value)| value.chars().all(|c| c.is_ascii_digit() || c == ';'));
        (when == When::Always || when == When::Auto && is_capable())
            .then(|| Self(sound.map(|(kind, value)| (kind.into(), value.into())).collect()))
    }

    pub fn paint(&self, text: &str) -> String {
        let mut out = String::new();
        for line in text.split_inclusive('\n') {
            match line.find(" actions=") {
                Some(at) => {
                    self.terms(&line[..=at], "vl", &mut out);
                    self.word("ac", "actions=", &mut out);
                    self.terms(&line[at + " actions=".len()..], "pr", &mut out);
                }
                None => out.push_str(line),
            }
        }
        out
    }

    /// Colours the key of each term. `bare` is the kind of a word that stands alone.
    fn terms(&self, mut text: &str, bare: &str, out: &mut String) {
        let mut open = Vec::new();
        while let Some(first) = text.chars().next() {
            let key = &text[..text
                .find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                .unwrap_or(text.len())];
            let starts_term = out.ends_with([' ', ',', 'K']) && first.is_ascii_lowercase();
            let (kind, len) = match text[key.len()..].chars().next() {
                _ if text.starts_with("->") => ("sp", 2),
                _ if first == ')' => (open.pop().unwrap_or(""), 1),
                _ if first == '(' => (*open.push_mut(""), 1),
                _ if !starts_term => ("", key.len().max(first.len_utf8())),
                Some('(') => {
                    (*open.push_mut(if key == "learn" { "le" } else { "pr" }), key.len() + 1)
                }
                Some('=' | ':') => {
                    (if SPECIAL.contains(&key) { "sp" } else { "pm" }, key.len() + 1)
                }
                _ => (if key == "drop" { "dr" } else { bare }, key.len()),
            };
            self.word(kind, &text[..len], out);
            text = &text[len..];
            // A value has no keys, though it may look as if it had.
            if matches!(kind, "sp" | "pm") {
                let len = text.find([' ', ',', '(', ')', '-']).unwrap_or(text.len());
                out.push_str(&text[..len]);
                text = &text[len..];
            }
        }
    }

    fn word(&self, kind: &str, word: &str, out: &mut String) {
        match self.0.get(kind) {
            Some(attributes) => *out += &format!("\x1b[{attributes}m\x1b[K{word}\x1b[m\x1b[K"),
            None => out.push_str(word),
        }
    }
}
