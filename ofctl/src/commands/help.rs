//! `help`, for the program and for each command.

use clap::{Arg, CommandFactory};

use super::{Command, describe, named};
use crate::Result;
use crate::context::Context;
use crate::options::Options;

/// What the words in a command's usage stand for.
#[rustfmt::skip]
const ARGUMENTS: &[(&str, &str)] = &[
    ("SWITCH", "A local bridge, a socket's path, unix:PATH, tcp:HOST[:PORT] or ssl:HOST[:PORT]"),
    ("FLOW", "Fields such as udp,nw_dst=10.0.0.2,udp_dst=53; a new rule goes on with actions=..."),
    ("GROUP", "Such as group_id=1; a new one goes on with type=all,bucket=output:2"),
    ("METER", "Such as meter=1; a new one goes on with kbps,bands=type=drop,rate=1000"),
    ("PACKET-OUT", "One argument, such as \"in_port=1 packet=HEX actions=table\""),
    ("FILE", "A path, or - for standard input"),
    ("HEX", "Bytes in hexadecimal"),
    ("PAYLOAD", "What follows the last header, in hexadecimal, such as c0ffee"),
];

pub fn print(_: &Context, arguments: &[String]) -> Result {
    runtime::print(&match arguments.first() {
        Some(name) => about(named(name)?),
        None => Options::help(),
    });
    Ok(())
}

fn about(command: &Command) -> String {
    let (program, usage, summary) = (runtime::program_name(), command.usage, describe(command));
    let words = Vec::from_iter(usage.split([' ', '[', ']', '|', '.']));
    let arguments = ARGUMENTS.iter().filter(|(word, _)| words.contains(word));
    let arguments = section("Arguments", arguments.map(|(word, meaning)| entry(word, meaning)));
    let options =
        section("Options", Options::command().get_arguments().filter_map(|it| option(command, it)));
    format!(
        "usage: {program} [OPTION]... {usage}\n  {summary}\n{arguments}{options}\n\
         `{program} --help` lists all options.\n"
    )
}

/// An option belongs to the commands that its explanation names.
fn option(command: &Command, option: &Arg) -> Option<String> {
    let (long, help) = (option.get_long()?, option.get_help()?.to_string());
    let is_named = help.split([' ', ',', ';']).any(|word| word == command.name());
    let choices =
        Vec::from_iter(option.get_possible_values().iter().map(|it| it.get_name().to_owned()));
    let short = option.get_short().map(|letter| format!("-{letter}, ")).unwrap_or_default();
    let term = match option.get_action().takes_values() {
        true if choices.is_empty() => format!("{short}--{long}=ARG"),
        true => format!("{short}--{long}={}", choices.join("|")),
        false => format!("{short}--{long}"),
    };
    (is_named || command.has_json() && matches!(long, "format" | "json"))
        .then(|| entry(&term, &help))
}

fn entry(term: &str, meaning: &str) -> String {
    const WIDTH: usize = 20;
    match term.len() {
        ..WIDTH => format!("  {term:WIDTH$}{meaning}\n"),
        _ => format!("  {term}\n  {:WIDTH$}{meaning}\n", ""),
    }
}

fn section(title: &str, entries: impl Iterator<Item = String>) -> String {
    let entries = String::from_iter(entries);
    if entries.is_empty() { entries } else { format!("\n{title}:\n{entries}") }
}
