//! Sends one command to a running daemon and prints the answer.

#![forbid(unsafe_code)]

#[path = "appctl/capture.rs"]
mod capture;
#[path = "appctl/conntrack.rs"]
mod conntrack;
#[path = "appctl/daemon.rs"]
mod daemon;
#[path = "appctl/dpctl.rs"]
mod dpctl;

use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use runtime::log::{self, LogOptions};
use runtime::{fatal, program_name};
use serde_json::Value;
use transport::describe;

/// The exit status when the daemon refuses the command.
const REFUSED: u8 = 2;
/// These take the options for the answer's form after their name too.
const VIEWS: [&str; 3] = ["top", "drops/show", "capture"];
const VIEWS_HELP: &str = "\
Seeing inside the switch:
  web            Serves a web console with all of the following, and prints its address
  top            A live view of ports, threads, caches, rules and drops
  drops/show     Which packets were dropped, where and why
  capture        The packets of a port or a bridge, as lines or pcapng
  ofproto/trace  What the tables would do with a packet";

/// Queries and controls a running daemon. `list-commands` shows what it offers, and
/// `COMMAND --help` the arguments of a command or of a family such as `fdb`.
#[derive(Parser)]
#[command(infer_long_args = true, args_override_self = true, after_help = VIEWS_HELP)]
struct Options {
    /// The daemon: the name of its pidfile in the run folder, or the absolute path of its socket
    #[arg(short, long, default_value = "ovs-vswitchd")]
    target: String,
    /// Give up after this many seconds
    #[arg(short = 'T', long, value_name = "SECS")]
    timeout: Option<u32>,
    /// The form of the answer
    #[arg(short, long, value_enum, ignore_case = true, default_value = "text")]
    format: Format,
    /// Indent JSON
    #[arg(long)]
    pretty: bool,
    /// Print the version
    #[arg(short = 'V', long)]
    version: bool,
    /// The command and its arguments
    #[arg(trailing_var_arg = true)]
    command: Vec<String>,
    #[command(flatten)]
    log: LogOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

fn parse_options() -> Options {
    let parsed = Options::try_parse_from(log::arguments());
    let mut options = parsed.unwrap_or_else(|error| runtime::exit_with_usage(error));
    // The command's own words go to the daemon as they were typed.
    let words: Vec<_> = std::env::args_os().collect();
    let typed = &words[words.len() - options.command.len()..];
    options.command = typed.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    if options.command.first().is_some_and(|name| VIEWS.contains(&name.as_str())) {
        options.take_form().unwrap_or_else(|error| fatal(error));
    }
    options
}

impl Options {
    /// Takes `--format`, `--json` and `--pretty` from among the command's arguments.
    fn take_form(&mut self) -> Result<(), String> {
        let mut words = std::mem::take(&mut self.command).into_iter();
        let format = |name: &str| Format::from_str(name, true).or(Err("--format is text or json"));
        while let Some(word) = words.next() {
            match (word.as_str(), word.strip_prefix("--format=")) {
                (_, Some(name)) => self.format = format(name)?,
                ("--format", _) => self.format = format(&words.next().unwrap_or_default())?,
                ("--json", _) => self.format = Format::Json,
                ("--pretty", _) => self.pretty = true,
                ("--", _) => self.command.extend([word].into_iter().chain(&mut words)),
                _ => self.command.push(word),
            }
        }
        Ok(())
    }

    /// Whether `--format` was left to a command that may not know it.
    fn has_late_format(&self) -> bool {
        let is_format = |word: &String| word.split('=').next() == Some("--format");
        self.command.iter().any(is_format) && self.command[0] != "set-options"
    }
}

/// What the answer to `list-commands` says of a command, or of the family of that name.
fn usage(list: &str, wanted: &str) -> Option<String> {
    let lines = list.lines().filter_map(|line| {
        let line = line.strip_prefix("  ")?;
        let (name, arguments) = line.split_once(' ').unwrap_or((line, ""));
        let usage = format!("usage: {} {name} {}", program_name(), arguments.trim());
        (name == wanted || name.split('/').next() == Some(wanted))
            .then(|| format!("{}\n", usage.trim_end()))
    });
    Some(lines.collect::<String>()).filter(|text| !text.is_empty())
}

async fn ask(options: &Options) -> Result<Result<Value, Value>, String> {
    let (command, arguments) = options
        .command
        .split_first()
        .ok_or("at least one non-option argument is required (use --help for help)")?;
    // Help with these two needs no daemon.
    if command == "top" && arguments.iter().any(|word| word == "--help" || word == "-h") {
        let (program, usage, help) = (program_name(), views::top::USAGE, views::top::HELP);
        return Ok(Ok(format!("usage: {program} top {usage}\n{help}").into()));
    }
    let capture = (command == "capture").then(|| capture::Options::read(arguments));
    let client = inspect::Client::new(&options.target);
    if command == "web" {
        return console::run(console::Options::read(arguments), client)
            .await
            .map(|()| Ok("".into()));
    }
    let mut connection = client.connect().await?;
    let broken = |error| format!("{}: transaction error ({})", options.target, describe(&error));
    if let Some(capture) = capture {
        let outcome = capture::run(connection, capture, options.format == Format::Json).await?;
        return Ok(outcome.map(|()| "".into()));
    }
    if arguments == ["--help"] {
        let list = connection.call("list-commands", Vec::new()).await.map_err(broken)?;
        let usage = list.ok().and_then(|list| usage(list.as_str()?, command));
        // An unknown command is sent all the same, so that the daemon reports it.
        if let Some(usage) = usage {
            return Ok(Ok(usage.into()));
        }
    }
    if options.format == Format::Text && views::top::is_live(command, arguments) {
        return Ok(views::top::watch(connection, arguments).await?.map(|()| "".into()));
    }
    if options.format == Format::Json {
        let answer = connection
            .call("set-options", vec!["--format".into(), "json".into()])
            .await
            .map_err(broken)?;
        if answer.is_err() {
            return Ok(answer);
        }
    }
    connection
        .call(command, arguments.iter().map(|word| word.as_str().into()).collect())
        .await
        .map_err(broken)
}

/// The answer as complete lines.
fn render(answer: Value, pretty: bool) -> String {
    match answer {
        Value::String(text) if text.is_empty() || text.ends_with('\n') => text,
        Value::String(text) => text + "\n",
        json if pretty => format!("{json:#}\n"),
        json => format!("{json}\n"),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match program_name() {
        "ovs-dpctl" => return dpctl::run().await,
        "conntrack" => conntrack::run().await,
        _ => {}
    }
    let options = parse_options();
    if options.version {
        runtime::print(&runtime::version());
        return ExitCode::SUCCESS;
    }
    if options.pretty && options.format != Format::Json {
        fatal("--pretty is supported with --format json only");
    }
    log::init(&options.log, "ovs-appctl").unwrap_or_else(|error| fatal(error));
    // `OVS_CTL_TIMEOUT` is for commands that should end, and the console is not one.
    let is_console = options.command.first().is_some_and(|name| name == "web");
    runtime::set_timeout(options.timeout.or(is_console.then_some(0)));
    match ask(&options).await.unwrap_or_else(|error| fatal(error)) {
        Ok(answer) => {
            runtime::print(&render(answer, options.pretty));
            ExitCode::SUCCESS
        }
        Err(error) => {
            runtime::print_error(&render(error, options.pretty));
            runtime::print_message(format_args!("{}: server returned an error", options.target));
            if options.has_late_format() {
                runtime::print_message("appctl's own --format goes before the command");
            }
            ExitCode::from(REFUSED)
        }
    }
}
