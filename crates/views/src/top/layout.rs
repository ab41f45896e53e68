//! Fits the sections into a window.

use super::activity::Activity;
use super::sections::{self, Kind, Section};
use crate::text::{clip, width};

const GAP: &str = "  ";
/// From this width on there are two columns of sections.
const WIDE: usize = 160;
const LEFT_WIDTH: usize = 78;
/// Numbers get this much, so that columns stay put as they change.
const NUMBER_WIDTH: usize = 6;
const LEAST_TEXT: usize = 8;
/// What prose keeps before names are cut for its sake.
const FAIR_PROSE: usize = 40;

const HEADING: &str = "\x1b[7m";
const BOLD: &str = "\x1b[1m";
const NORMAL: &str = "\x1b[m";

#[derive(Clone, Default)]
struct Line {
    text: String,
    style: &'static str,
}

impl Line {
    /// Exactly `cells` wide.
    fn paint(&self, cells: usize) -> String {
        let text = clip(self.text.trim_end(), cells);
        format!("{}{text}{}{NORMAL}", self.style, " ".repeat(cells - width(&text)))
    }
}

/// The last two are the rules and the drops.
fn all_sections(activity: &Activity) -> Vec<Section> {
    let mut all = vec![sections::threads(activity)];
    all.extend(activity.offload.as_ref().map(sections::offload));
    all.extend([sections::ports, sections::rules, sections::drops].map(|it| it(activity)));
    all
}

/// Everything, uncut and without escape codes.
pub fn plain(activity: &Activity) -> String {
    let mut text = format!("{}; over {:.1} s\n", sections::summary(activity), activity.seconds);
    for section in all_sections(activity) {
        text += "\n";
        for line in table(&section, usize::MAX, usize::MAX) {
            text.extend([line.text.trim_end(), "\n"]);
        }
    }
    text
}

/// At most `height` lines, each of them `cells` wide.
pub fn screen(activity: Option<&Activity>, cells: usize, height: usize) -> Vec<String> {
    const HELP: &str = "  q quits";
    let mut text = activity.map_or("Measuring...".to_owned(), sections::summary);
    if let Some(spare) = cells.checked_sub(text.len() + HELP.len()) {
        text.extend([&" ".repeat(spare), HELP]);
    }
    let mut lines = vec![Line { text, style: BOLD }.paint(cells)];
    let room = height.saturating_sub(1);
    match activity.map(all_sections) {
        None => {}
        Some(all) if cells < WIDE => lines.extend(stack(&all, cells, room)),
        Some(mut all) => {
            let drops_and_rules = Vec::from_iter(all.drain(all.len() - 2..).rev());
            let left = stack(&all, LEFT_WIDTH, room);
            let right = stack(&drops_and_rules, cells - LEFT_WIDTH - GAP.len(), room);
            lines.extend(left.iter().zip(right).map(|(left, right)| [left, GAP, &right].concat()));
        }
    }
    lines.truncate(height);
    lines
}

/// Exactly `height` lines. Sections take rows in turn, so one that needs few leaves more to the rest.
fn stack(sections: &[Section], cells: usize, height: usize) -> Vec<String> {
    let sections = &sections[..sections.len().min(height / 2)];
    let spacing = usize::from(height >= 5 * sections.len());
    let mut spare = height - sections.len() * (2 + spacing);
    let mut rows = vec![1; sections.len()];
    for _ in 0..height {
        for (rows, section) in rows.iter_mut().zip(sections) {
            if spare > 0 && *rows < section.rows.len() {
                (*rows, spare) = (*rows + 1, spare - 1);
            }
        }
    }
    let mut lines = Vec::new();
    for (section, rows) in sections.iter().zip(rows) {
        lines.extend(vec![Line::default(); spacing]);
        lines.extend(table(section, cells, rows));
    }
    lines.resize(height, Line::default());
    lines.iter().map(|line| line.paint(cells)).collect()
}

/// The heading and up to `rows` rows.
fn table(section: &Section, cells: usize, rows: usize) -> Vec<Line> {
    let shown = &section.rows[..rows.min(section.rows.len())];
    let widths = column_widths(section.columns, shown, cells);
    let line = |row: &Vec<String>, style| {
        let cells = row.iter().zip(&widths).zip(section.columns).map(|((text, &cells), column)| {
            let text = if width(text) > cells { clip(text, cells) } else { text.clone() };
            let padding = " ".repeat(cells - width(&text));
            if column.1 == Kind::Number { padding + &text } else { text + &padding }
        });
        Line { text: Vec::from_iter(cells).join(GAP), style }
    };
    let titles = section.columns.iter().map(|column| column.0.to_owned()).collect();
    let mut lines = vec![line(&titles, HEADING)];
    lines.extend(shown.iter().map(|row| line(row, "")));
    lines.extend(shown.is_empty().then(|| Line { text: section.empty.to_owned(), style: "" }));
    lines
}

/// For the columns that fit in `cells`.
fn column_widths(columns: &[(&str, Kind)], rows: &[Vec<String>], cells: usize) -> Vec<usize> {
    let wanted = Vec::from_iter(columns.iter().enumerate().map(|(index, (title, kind))| {
        let least = if *kind == Kind::Number { NUMBER_WIDTH } else { 0 };
        rows.iter().map(|row| width(&row[index])).fold(title.len().max(least), usize::max)
    }));
    let (mut widths, mut spare) = (Vec::new(), cells.saturating_add(GAP.len()));
    for (&wanted, (_, kind)) in wanted.iter().zip(columns) {
        let least = if *kind == Kind::Number { wanted } else { wanted.min(LEAST_TEXT) };
        let Some(left) = spare.checked_sub(least + GAP.len()) else { break };
        widths.push(least);
        spare = left;
    }
    for (kind, most) in
        [(Kind::Prose, FAIR_PROSE), (Kind::Name, usize::MAX), (Kind::Prose, usize::MAX)]
    {
        for (index, cells) in widths.iter_mut().enumerate().filter(|it| columns[it.0].1 == kind) {
            let more = wanted[index].min(most).saturating_sub(*cells).min(spare);
            (*cells, spare) = (*cells + more, spare - more);
        }
    }
    widths
}
