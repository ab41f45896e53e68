//! Expands the `%` escapes of a log pattern.

use std::time::{Duration, SystemTime};

use super::levels::Level;
use crate::name::program_name;
use crate::sys;

const MAX_WIDTH: usize = 1000;

pub struct Line<'a> {
    pub serial: u64,
    pub module: &'a str,
    pub level: Level,
    pub text: &'a str,
}

/// What a pattern can show beside the message.
pub struct Context {
    pub now: SystemTime,
    pub uptime: Duration,
    pub facility: usize,
}

pub fn expand(pattern: &str, line: &Line, context: &Context) -> String {
    let mut out = String::new();
    let mut rest = pattern;
    while let Some((literal, escape)) = rest.split_once('%') {
        out += literal;
        let (flags, tail) = escape.split_at(
            escape.find(|c: char| c != '-' && !c.is_ascii_digit()).unwrap_or(escape.len()),
        );
        let mut chars = tail.chars();
        let letter = chars.next().unwrap_or('%');
        rest = chars.as_str();
        let value = match letter {
            'd' | 'D' => {
                let given = rest.strip_prefix('{').and_then(|inner| inner.split_once('}'));
                let format;
                (format, rest) = given.unwrap_or(("%Y-%m-%d %H:%M:%S.###", rest));
                format_time(format, context.now, letter == 'D')
            }
            _ => field(letter, line, context),
        };
        let digits = flags.trim_start_matches('-');
        let width = digits.parse().unwrap_or(0).min(MAX_WIDTH);
        let padding = if digits.starts_with('0') { "0" } else { " " }
            .repeat(width.saturating_sub(value.len()));
        out.extend(if flags.starts_with('-') { [value, padding] } else { [padding, value] });
    }
    out + rest
}

fn field(letter: char, line: &Line, context: &Context) -> String {
    let thread = || std::thread::current().name().unwrap_or("worker").to_owned();
    match letter {
        'A' => program_name().to_owned(),
        'B' => (context.facility * 8 + line.level.syslog_severity()).to_string(),
        'c' => line.module.to_owned(),
        'E' => nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
        'm' => line.text.trim_end_matches('\n').to_owned(),
        'N' => line.serial.to_string(),
        'n' => "\n".to_owned(),
        'p' => line.level.name().to_owned(),
        'P' => std::process::id().to_string(),
        'r' => context.uptime.as_millis().to_string(),
        't' => thread(),
        'T' if thread() == "main" => String::new(),
        'T' => format!("({})", thread()),
        other => other.to_string(),
    }
}

/// strftime, where a run of `#` stands for the fraction of the second.
fn format_time(format: &str, time: SystemTime, utc: bool) -> String {
    let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let millis = format!("{:03}", time.subsec_millis());
    let mut digits = millis.chars();
    let text = sys::format_time(format, time.as_secs(), utc);
    text.chars().map(|c| if c == '#' { digits.next().unwrap_or('0') } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_times_widths_and_fields() {
        let line = Line { serial: 7, module: "bridge", level: Level::Warn, text: "100%m\n" };
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(86_400_042);
        let context = Context { now, uptime: Duration::ZERO, facility: 3 };
        assert_eq!(
            expand("%D{%Y-%m-%dT%H:%M:%S.###Z}|%05N|%-8c|%5p|%m|%B%%", &line, &context),
            "1970-01-02T00:00:00.042Z|00007|bridge  | WARN|100%m|28%"
        );
    }
}
