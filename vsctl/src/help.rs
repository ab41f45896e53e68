//! `--help`, for the program and for each command.

use std::fmt::Write;

use runtime::program_name;

use crate::options::FLAGS;
use crate::{Result, commands, names};

const VALUES: &str = "\
A value is an atom, a set such as [1,2,5-9] or a map such as {key=value,other=\"two words\"}.
Tables and columns may be abbreviated, in either case. A record is a UUID or its first digits, or:
";

/// The text to print if `flag` was given, or if the command line ends in `--help`.
pub fn requested(flag: bool, words: &[String]) -> Result<Option<String>> {
    if !flag && words.last().is_none_or(|word| word != "--help") {
        return Ok(None);
    }
    let last_command = words.rsplit(|word| word == "--").next().unwrap_or_default();
    let name = last_command.iter().find(|word| !word.starts_with('-'));
    name.map_or_else(|| Ok(overview()), |name| about(name)).map(Some)
}

fn about(name: &str) -> Result<String> {
    let spec = commands::find(name)?;
    let mut text =
        format!("usage: {} [OPTION]... -- {}\n  {}\n", program_name(), spec.usage, spec.help);
    if spec.usage.contains("TABLE") {
        let _ = write!(
            text,
            "\n{VALUES}{}\nThe tables are {}.\n",
            names::describe_records(),
            names::table_names().join(", ")
        );
    }
    Ok(text)
}

fn overview() -> String {
    let mut text = format!(
        "usage: {} [OPTION]... COMMAND [ARG]... [-- COMMAND [ARG]...]...\n\
         Reads and changes the switch's configuration. All commands form one transaction.\n",
        program_name()
    );
    for (title, specs) in commands::GROUPS {
        let _ = writeln!(text, "\n{title}:");
        specs.iter().for_each(|spec| entry(&mut text, spec.usage, spec.help));
    }
    let _ = writeln!(text, "\n{VALUES}{}\nOptions:", names::describe_records());
    for flag in FLAGS {
        let short = flag.short.map(|letter| format!("-{letter}, ")).unwrap_or_default();
        entry(&mut text, &format!("{short}--{}", flag.usage), flag.help);
    }
    text
}

fn entry(text: &mut String, usage: &str, help: &str) {
    const WIDTH: usize = 30;
    let _ = match usage.len() {
        ..WIDTH => writeln!(text, "  {usage:WIDTH$}{help}"),
        _ => writeln!(text, "  {usage}\n  {:WIDTH$}{help}", ""),
    };
}
