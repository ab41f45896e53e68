//! Keeps what a message quotes, such as a port's name, from passing for a line of the log.

use super::levels::Level;
use crate::terminal::steers_display;

const MAX_MESSAGE: usize = 256 << 10;

/// A message is one line. Only a debug message, such as a transcript, may go on for more, and there
/// a line with the separator of a record's fields is indented.
pub fn escape(text: &str, level: Level) -> String {
    let text = text.trim_end_matches('\n');
    let kept = &text[..text.floor_char_boundary(MAX_MESSAGE)];
    let mut out = String::with_capacity(kept.len());
    for (number, line) in kept.split('\n').enumerate() {
        out += match number {
            0 => "",
            _ if level < Level::Debug => "\\n",
            _ if line.contains('|') && !line.starts_with(' ') => "\n ",
            _ => "\n",
        };
        for c in line.chars() {
            if steers_display(c) && c != '\t' {
                out.extend(c.escape_default());
            } else {
                out.push(c);
            }
        }
    }
    if kept.len() < text.len() {
        out += "...";
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_starts_a_record_or_steers_a_terminal() {
        let text = "é\ta\n2030|1|x\r\u{1b}[2J\u{2028}\nplain\n";
        assert_eq!(escape(text, Level::Info), "é\ta\\n2030|1|x\\r\\u{1b}[2J\\u{2028}\\nplain");
        assert_eq!(escape(text, Level::Debug), "é\ta\n 2030|1|x\\r\\u{1b}[2J\\u{2028}\nplain");
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let longest = "é".repeat(MAX_MESSAGE / 2);
        assert_eq!(escape(&longest, Level::Warn), longest);
        assert!(escape(&format!("x{longest}"), Level::Warn).ends_with("é..."));
    }
}
