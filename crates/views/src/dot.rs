//! Writes Graphviz text. Names appear only in labels, where they cannot be taken for syntax.

use std::fmt::Display;

use crate::text::{clip, printable};

/// Graphviz refuses very long strings, and nobody could read them.
const MAX_LINE: usize = 100;
const FONT: &str = r#"fontname="DejaVu Sans Mono,monospace" fontsize=10"#;

/// The looks of nodes and edges, as attributes.
pub mod look {
    pub const PLAIN: &str = "";
    pub const MAIN: &str = r##"fillcolor="#dbe9f6" color="#3d6a94""##;
    pub const JOINT: &str = r##"fillcolor="#fdf0d0" color="#a67c1b""##;
    pub const OUTSIDE: &str = r##"fillcolor="#e1f1dc" color="#4f8243""##;
    pub const IDLE: &str = r##"color="#aaaaaa" fontcolor="#666666""##;
    pub const FAULTY: &str = r##"fillcolor="#fbe0dd" color="#b5362a""##;
}

pub struct Graph {
    text: String,
    connector: &'static str,
}

impl Graph {
    /// Arrows, from the top down.
    pub fn directed(title: &str) -> Self {
        Self::new("digraph", "->", "ranksep=0.3 nodesep=0.3", title)
    }

    /// Lines, from left to right.
    pub fn undirected(title: &str) -> Self {
        Self::new("graph", "--", "rankdir=LR ranksep=0.6 nodesep=0.12", title)
    }

    fn new(kind: &str, connector: &'static str, layout: &str, title: &str) -> Self {
        let title = label([title]);
        let text = format!(
            "{kind} {{
  graph [{layout} {FONT} labelloc=t labeljust=l label={title}]
  node [shape=box style=\"rounded,filled\" fillcolor=white height=0.3 {FONT}]
  edge [arrowsize=0.7 {FONT}]
"
        );
        Self { text, connector }
    }

    /// An `id` is made of letters, digits and underscores.
    pub fn node(&mut self, id: impl Display, lines: &[String], look: &str) {
        self.statement(id, lines, look);
    }

    pub fn edge(&mut self, from: impl Display, to: impl Display, lines: &[String], look: &str) {
        self.statement(format!("{from} {} {to}", self.connector), lines, look);
    }

    fn statement(&mut self, subject: impl Display, lines: &[String], look: &str) {
        let attributes = format!("label={} {look}", label(lines.iter().map(String::as_str)));
        self.text += &format!("  {subject} [{}]\n", attributes.trim_end());
    }

    pub fn finish(self) -> String {
        self.text + "}\n"
    }
}

/// Flush left.
fn label<'a>(lines: impl IntoIterator<Item = &'a str>) -> String {
    let escape = |line| {
        let line = clip(&printable(line), MAX_LINE);
        // Graphviz expands HTML entities even in plain labels.
        line.replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;") + r"\l"
    };
    format!("\"{}\"", String::from_iter(lines.into_iter().map(escape)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_holds_only_text() {
        assert_eq!(super::label(["a\"]\n\\N&lt;", "\\"]), r#""a\"]\\n\\N&amp;lt;\l\\\l""#);
    }
}
