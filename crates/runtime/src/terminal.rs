//! Keeps what a program prints, such as a port's name, from steering the user's terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

/// `text` as it may go to `stream`. For a terminal, control characters other than newline and tab
/// become escapes such as `\u{1b}`. A pipe or a file gets every byte.
pub fn fit_for<'a>(stream: &impl IsTerminal, text: &'a str) -> Cow<'a, str> {
    let is_unfit = |c: char| steers_display(c) && !matches!(c, '\n' | '\t');
    if !text.contains(is_unfit) || !stream.is_terminal() {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unfit(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown.into()
}

/// Writes `text` as is [fit for](fit_for) `stream`.
pub fn write_text(stream: &mut (impl Write + IsTerminal), text: &str) -> io::Result<()> {
    let text = fit_for(stream, text);
    stream.write_all(text.as_bytes())
}

/// Whether a terminal or viewer would obey `c` rather than show it.
pub fn steers_display(c: char) -> bool {
    // These end a line in some viewers, or turn the direction of the text.
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
