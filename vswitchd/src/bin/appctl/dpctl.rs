//! `appctl` under the name `ovs-dpctl`: each command is the daemon's of that name in `dpctl/`.

use std::process::ExitCode;

use clap::Parser;
use runtime::fatal;
use runtime::log::{self, LogOptions};

/// Shows and changes the switch's datapath: its ports, cached flows and tracked connections.
#[derive(Parser)]
#[command(infer_long_args = true, args_override_self = true)]
struct Options {
    /// Include counters
    #[arg(short, long)]
    statistics: bool,
    /// Print more
    #[arg(short, long, action = clap::ArgAction::Count)]
    more: u8,
    /// Print ports by name
    #[arg(long, overrides_with = "no_names")]
    names: bool,
    /// Print ports by number
    #[arg(long)]
    no_names: bool,
    /// Give up after this many seconds
    #[arg(short, long, value_name = "SECS")]
    timeout: Option<u32>,
    /// Print the version
    #[arg(short = 'V', long)]
    version: bool,
    /// Such as show, dump-dps, dump-flows, dump-conntrack or flush-conntrack; list-commands gives all
    command: Vec<String>,
    #[command(flatten)]
    log: LogOptions,
}

pub async fn run() -> ExitCode {
    let parsed = Options::try_parse_from(log::arguments());
    let options = parsed.unwrap_or_else(|error| runtime::exit_with_usage(error));
    if options.version {
        runtime::print(&runtime::version());
        return ExitCode::SUCCESS;
    }
    log::init(&options.log, "ovs-dpctl").unwrap_or_else(|error| fatal(error));
    runtime::set_timeout(options.timeout);
    runtime::print(&ask(&options).await.unwrap_or_else(|error| fatal(error)));
    ExitCode::SUCCESS
}

async fn ask(options: &Options) -> Result<String, String> {
    let (command, arguments) =
        options.command.split_first().ok_or("missing command name; use --help for help")?;
    let mut daemon = crate::daemon::Daemon::connect().await?;
    let list = daemon.call("list-commands", &[]).await?;
    let own = Vec::from_iter(list.lines().filter_map(|line| line.strip_prefix("  dpctl/")));
    if command == "list-commands" {
        let lines = own.iter().map(|line| format!("  {}\n", line.trim_end()));
        return Ok(format!("The available commands are:\n{}", lines.collect::<String>()));
    }
    let usage = own.iter().find(|line| line.split(' ').next() == Some(command));
    let usage = usage.ok_or_else(|| format!("unknown command '{command}'; use --help for help"))?;
    // As in the original, an option that a command has no use for does nothing.
    let flags = [
        ("-s", options.statistics),
        ("-m", options.more > 0),
        ("--names", options.names),
        ("--no-names", options.no_names),
    ];
    let is_taken = |flag| usage.split([' ', '[', ']', '|']).any(|word| word == flag);
    let flags = flags.into_iter().filter(|(flag, is_set)| *is_set && is_taken(*flag));
    let words = Vec::from_iter(flags.map(|(flag, _)| flag.to_owned()).chain(arguments.to_vec()));
    daemon.call(&format!("dpctl/{command}"), &words).await
}
