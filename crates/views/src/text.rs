//! Numbers and names, made fit to be shown.

use runtime::log::steers_display;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// `text` on one line, with escapes for whatever a display would obey rather than show.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if steers_display(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// How many cells of a terminal printable `text` takes. Terminals differ on joined characters, so
/// this is the larger reading.
pub fn width(text: &str) -> usize {
    text.width().max(text.chars().filter_map(UnicodeWidthChar::width).sum())
}

/// As much of printable `text` as fits in `cells`, with `~` where it was cut.
pub fn clip(text: &str, cells: usize) -> String {
    // Some characters take no cell, so their number needs a bound too.
    let mut kept = String::from_iter(text.chars().take(cells));
    if kept.len() == text.len() && width(text) <= cells {
        return kept;
    }
    kept.pop();
    while width(&kept) >= cells && kept.pop().is_some() {}
    if cells > 0 { kept + "~" } else { kept }
}

/// Printable `text` in lines of at most `cells`, broken between words where that is possible.
pub fn wrap(text: &str, cells: usize) -> Vec<String> {
    let (mut lines, mut line) = (Vec::new(), String::new());
    for word in text.split_whitespace() {
        match width(&line) {
            0 => {}
            taken if taken + 1 + width(word) > cells => lines.push(std::mem::take(&mut line)),
            _ => line.push(' '),
        }
        for c in word.chars() {
            if width(&line) + c.width().unwrap_or(0) > cells {
                lines.push(std::mem::take(&mut line));
            }
            line.push(c);
        }
    }
    lines.extend((!line.is_empty()).then_some(line));
    lines
}

/// `1,234,567`
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// `1 rule`, `2,000 rules`
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

/// Three digits and a prefix, such as `14.9M`.
pub fn scaled(mut value: f64) -> String {
    let mut prefix = "";
    for larger in ["k", "M", "G", "T", "P", "E"] {
        if value >= 999.5 {
            (value, prefix) = (value / 1000.0, larger);
        }
    }
    let decimals = match prefix {
        "" => usize::from(value > 0.0 && value < 0.95),
        _ => usize::from(value < 99.95) + usize::from(value < 9.995),
    };
    format!("{value:.decimals$}{prefix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_round_into_the_next_prefix() {
        let values = [0.0, 0.25, 7.4, 999.4, 999.5, 9_996.0, 14_880_952.0, 99.96e9];
        assert_eq!(values.map(scaled), ["0", "0.2", "7", "999", "1.00k", "10.0k", "14.9M", "100G"]);
        assert_eq!([999, 1000, 12_003_040].map(grouped), ["999", "1,000", "12,003,040"]);
    }

    #[test]
    fn wrapping_loses_no_word() {
        assert_eq!(wrap("a bc  def /a/long/path", 5), ["a bc", "def", "/a/lo", "ng/pa", "th"]);
        assert_eq!(wrap("交换机", 5), ["交换", "机"]);
    }

    #[test]
    fn names_are_escaped_and_cut_by_cells() {
        assert_eq!(printable("é\"\n\t\x1b[2J\u{9b}\u{202e}"), r#"é"\n\t\u{1b}[2J\u{9b}\u{202e}"#);
        assert_eq!([0, 1, 3, 4].map(|cells| clip("eth0", cells)), ["", "~", "et~", "eth0"]);
        assert_eq!([4, 5, 6].map(|cells| clip("交换机", cells)), ["交~", "交换~", "交换机"]);
    }
}
