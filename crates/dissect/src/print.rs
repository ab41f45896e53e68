//! A packet as a line, a tree or JSON.

use serde_json::{Map, Value as Json, json};

use crate::Dissector;
use crate::field::{Field, Value};
use crate::files::Record;
use crate::layer::Layer;

/// A tree cuts longer values short.
const MAX_TREE_BYTES: usize = 64;
/// A line has no more of a field that repeats.
const MAX_LINE_VALUES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Line,
    Tree,
    /// One object on one line.
    Json,
}

/// Numbers, dissects and prints the packets of one capture.
pub struct Printer {
    style: Style,
    dissector: Dissector,
    count: u64,
}

impl Printer {
    pub fn new(style: Style) -> Self {
        Self { style, dissector: Dissector::default(), count: 0 }
    }

    /// Whole lines.
    pub fn print(&mut self, record: &Record) -> String {
        self.count += 1;
        let layers = self.dissector.dissect(record);
        let comment = record.comment.as_deref().map(|text| format!(" # {}", printable(text)));
        let (heading, comment) = (self.heading(record), comment.unwrap_or_default());
        match self.style {
            Style::Line => {
                let layers = Vec::from_iter(layers.iter().map(summary));
                format!("{heading}: {}{comment}\n", layers.join(" | "))
            }
            Style::Tree => {
                format!("{heading}{comment}\n{}", String::from_iter(layers.iter().map(tree)))
            }
            Style::Json => format!("{}\n", self.json(record, &layers)),
        }
    }

    fn heading(&self, record: &Record) -> String {
        let time = record.time.map(|time| {
            let clock = runtime::format_time("%H:%M:%S", time.as_secs(), false);
            format!("{clock}.{:06}", time.subsec_micros())
        });
        let size = match record.frame.len() {
            kept if kept < record.len => format!("{kept} of {} bytes", record.len),
            kept => format!("{kept} bytes"),
        };
        let (port, way) = (record.port.as_deref().map(printable), way(record).map(str::to_owned));
        let words = [Some(self.count.to_string()), time, port, way, Some(size)];
        Vec::from_iter(words.into_iter().flatten()).join(" ")
    }

    fn json(&self, record: &Record, layers: &[Layer]) -> Json {
        json!({
            "number": self.count,
            "time": record.time.map(|time| time.as_secs_f64()),
            "port": record.port.as_deref().map(printable),
            "direction": way(record),
            "comment": record.comment.as_deref().map(printable),
            "length": record.len,
            "captured": record.frame.len(),
            "layers": Vec::from_iter(layers.iter().map(layer_json)),
        })
    }
}

fn way(record: &Record) -> Option<&'static str> {
    record.is_outbound.map(|is_outbound| if is_outbound { "out" } else { "in" })
}

fn printable(text: &str) -> String {
    text.as_bytes().escape_ascii().to_string()
}

fn summary(layer: &Layer) -> String {
    let fill = |word: &str| {
        let mut parts = word.split('{');
        let start = parts.next()?.to_owned();
        parts.try_fold(start, |text, part| {
            let (name, after) = part.split_once('}')?;
            let mut values = layer.values(name).map(Value::to_string);
            let mut shown = Vec::from_iter(values.by_ref().take(MAX_LINE_VALUES));
            shown.extend(values.next().map(|_| "...".to_owned()));
            (!shown.is_empty()).then(|| text + &shown.join(",") + after)
        })
    };
    let words =
        layer.protocol.summary.split_whitespace().filter_map(|word| fill(&word.replace('~', " ")));
    let fault = layer.fault.map(|fault| format!("[{fault}]"));
    let words = std::iter::once(layer.name().to_owned()).chain(words).chain(fault);
    Vec::from_iter(words).join(" ")
}

/// A layer in the words of a line and of a tree, for programs that lay it out themselves.
pub struct LayerText {
    pub title: String,
    pub summary: String,
    /// Each is a name and a value.
    pub fields: Vec<[String; 2]>,
}

impl From<&Layer> for LayerText {
    fn from(layer: &Layer) -> Self {
        let field = |it: &Field| [it.name.to_owned(), tree_value(&it.value)];
        let fields = layer.fields.iter().map(field).collect();
        Self { title: tree_title(layer), summary: summary(layer), fields }
    }
}

fn tree(layer: &Layer) -> String {
    let line = |Field { name, value }: &Field| format!("    {name}: {}\n", tree_value(value));
    format!("  {}\n{}", tree_title(layer), String::from_iter(layer.fields.iter().map(line)))
}

fn tree_title(layer: &Layer) -> String {
    let fault = layer.fault.map(|fault| format!(" [{fault}]")).unwrap_or_default();
    format!("{}, at byte {}{fault}", layer.protocol.title, layer.offset)
}

fn tree_value(value: &Value) -> String {
    match value {
        Value::Named(number, meaning) => format!("{number} ({meaning})"),
        Value::Bytes(bytes) if bytes.len() > MAX_TREE_BYTES => {
            format!("{}...", Value::Bytes(bytes[..MAX_TREE_BYTES].into()))
        }
        _ => value.to_string(),
    }
}

fn layer_json(layer: &Layer) -> Json {
    let mut fields = Map::new();
    for Field { name, value } in &layer.fields {
        let value = match value {
            Value::Number(number) | Value::Hex(number, _) | Value::Named(number, _) => {
                json!(number)
            }
            Value::Real(number) => json!(number),
            _ => json!(value.to_string()),
        };
        match fields.entry(*name).or_insert(Json::Null) {
            place @ Json::Null => *place = value,
            Json::Array(values) => values.push(value),
            place => *place = json!([place.take(), value]),
        }
    }
    let fault = layer.fault.map(|fault| fault.to_string());
    json!({"protocol": layer.name(), "offset": layer.offset, "fault": fault, "fields": fields})
}
