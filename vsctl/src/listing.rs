//! Lays out the output of `list` and `find`.

use std::fmt::Write;

use ovsdb::Datum;
use ovsdb::schema::Column;
use serde_json::{Value, json};

use crate::syntax::{format_bare, format_datum};
use crate::{Result, bail};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Layout {
    #[default]
    List,
    Table,
    Csv,
    Html,
    Json,
}

impl Layout {
    pub fn parse(name: &str) -> Result<Self> {
        Ok(match name {
            "list" => Self::List,
            "table" => Self::Table,
            "csv" => Self::Csv,
            "html" => Self::Html,
            "json" => Self::Json,
            _ => bail!("unknown output format \"{name}\""),
        })
    }

    /// Whether a blank line goes between two listings.
    pub fn is_spaced(self) -> bool {
        matches!(self, Self::List | Self::Table | Self::Csv)
    }
}

#[derive(Clone, Copy, Default)]
pub enum Cells {
    #[default]
    String,
    Bare,
    Json,
}

impl Cells {
    pub fn parse(name: &str) -> Result<Self> {
        Ok(match name {
            "string" => Self::String,
            "bare" => Self::Bare,
            "json" => Self::Json,
            _ => bail!("unknown data format \"{name}\""),
        })
    }

    fn format(self, datum: &Datum, column: &Column) -> String {
        match self {
            Self::String => format_datum(datum, &column.ty),
            Self::Bare => format_bare(datum),
            Self::Json => column.ty.encode(datum).to_string(),
        }
    }
}

#[derive(Default)]
pub struct Style {
    pub layout: Layout,
    pub cells: Cells,
    pub no_headings: bool,
    pub pretty: bool,
    /// Zero is no limit.
    pub max_width: usize,
}

impl Style {
    pub fn make_bare(&mut self) {
        (self.layout, self.cells, self.no_headings) = (Layout::List, Cells::Bare, true);
    }
}

pub struct Listing {
    pub columns: Vec<&'static Column>,
    pub rows: Vec<Vec<Datum>>,
}

type Line = Vec<String>;

impl Listing {
    pub fn render(&self, style: &Style) -> String {
        let names: Line = self.columns.iter().map(|column| column.name.clone()).collect();
        let headings = (!style.no_headings).then_some(&names);
        let rows = || self.cells(|datum, column| style.cells.format(datum, column));
        match style.layout {
            Layout::List => list(headings, &rows()),
            Layout::Table => aligned(headings, &rows(), style.max_width),
            Layout::Csv => headings.into_iter().chain(&rows()).map(|line| csv(line)).collect(),
            Layout::Html => html(headings, &rows(), &names),
            Layout::Json => {
                let table = json!({"data": self.cells(|datum, column| column.ty.encode(datum)), "headings": names});
                (if style.pretty { pretty(&table, 0) } else { table.to_string() }) + "\n"
            }
        }
    }

    fn cells<T>(&self, format: impl Fn(&Datum, &Column) -> T) -> Vec<Vec<T>> {
        self.rows
            .iter()
            .map(|row| {
                row.iter().zip(&self.columns).map(|(datum, column)| format(datum, column)).collect()
            })
            .collect()
    }
}

fn list(headings: Option<&Line>, rows: &[Line]) -> String {
    let label = |at: usize| headings.map(|names| format!("{:20}: ", names[at])).unwrap_or_default();
    let record = |row: &Line| {
        row.iter()
            .enumerate()
            .map(|(at, cell)| format!("{}{cell}\n", label(at)))
            .collect::<String>()
    };
    rows.iter().map(record).collect::<Vec<_>>().join("\n")
}

/// Widths are in bytes, as they are in OVS.
fn aligned(headings: Option<&Line>, rows: &[Line], max_width: usize) -> String {
    let limit = if max_width == 0 { usize::MAX } else { max_width };
    let width = |at: usize| {
        let widest = rows.iter().map(|row| row[at].len().min(limit)).max().unwrap_or(0);
        widest.max(headings.map_or(0, |names| names[at].len()))
    };
    let widths: Vec<_> = (0..headings.or(rows.first()).map_or(0, Vec::len)).map(width).collect();
    let rule: Option<Line> =
        headings.map(|_| widths.iter().map(|&width| "-".repeat(width)).collect());
    let line = |cells: &Line| {
        let fit = |(cell, &width): (&String, &usize)| {
            let cell = &cell[..cell.floor_char_boundary(width)];
            format!("{cell}{}", " ".repeat(width + 1 - cell.len()))
        };
        cells.iter().zip(&widths).map(fit).collect::<String>().trim_end_matches(' ').to_owned()
            + "\n"
    };
    headings.into_iter().chain(&rule).chain(rows).map(line).collect()
}

fn csv(cells: &[String]) -> String {
    let quote = |cell: &String| {
        if cell.contains(['\n', '"', ',']) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell.clone()
        }
    };
    cells.iter().map(quote).collect::<Vec<_>>().join(",") + "\n"
}

fn html(headings: Option<&Line>, rows: &[Line], names: &Line) -> String {
    let mut text = "<table border=1>\n".to_owned();
    for (tag, cells) in
        headings.map(|names| ("th", names)).into_iter().chain(rows.iter().map(|row| ("td", row)))
    {
        text += "  <tr>\n";
        for (cell, name) in cells.iter().zip(names) {
            let attribute = if name == "_uuid" { "name=\"" } else { "href=\"#" };
            let _ = writeln!(text, "    <{tag}>{}</{tag}>", html_text(cell, attribute));
        }
        text += "  </tr>\n";
    }
    text + "</table>\n"
}

/// Escapes text, and makes each UUID in it a link or an anchor.
fn html_text(mut rest: &str, attribute: &str) -> String {
    const UUID_LENGTH: usize = 36;
    let mut text = String::new();
    while let Some(c) = rest.chars().next() {
        let uuid = rest.get(..UUID_LENGTH).filter(|start| ovsdb::parse_uuid(start).is_some());
        match (uuid, c) {
            (Some(uuid), _) => text += &format!("<a {attribute}{uuid}\">{}</a>", &uuid[..8]),
            (_, '&') => text += "&amp;",
            (_, '<') => text += "&lt;",
            (_, '>') => text += "&gt;",
            (_, '"') => text += "&quot;",
            _ => text.push(c),
        }
        rest = &rest[uuid.map_or(c.len_utf8(), str::len)..];
    }
    text
}

/// OVS's indented JSON, in which a closing bracket does not start a line.
fn pretty(json: &Value, depth: usize) -> String {
    let inner = |item| pretty(item, depth + 1);
    let (open, items, close): (_, Vec<_>, _) = match json {
        Value::Array(items) => ('[', items.iter().map(inner).collect(), ']'),
        Value::Object(members) => (
            '{',
            members
                .iter()
                .map(|(name, item)| format!("{}: {}", json!(name), inner(item)))
                .collect(),
            '}',
        ),
        scalar => return scalar.to_string(),
    };
    let lines: Vec<_> =
        items.iter().map(|item| format!("\n{}{item}", "  ".repeat(depth + 1))).collect();
    format!("{open}{}{close}", lines.join(","))
}
