//! Reads and changes the configuration database.
//!
//! The commands run against a [`store::Store`], which fetches rows as they are needed. Their
//! changes go out in one transaction that first checks that what they read still holds; if it does
//! not, they run again.

#![forbid(unsafe_code)]

mod command;
mod commands;
mod help;
mod listing;
mod lookup;
mod names;
mod options;
mod run;
mod session;
mod settings;
mod store;
mod symbols;
mod syntax;
mod topology;

use std::process::ExitCode;

use runtime::{fatal, log};

/// Why the commands stopped short.
#[derive(Debug)]
enum Stop {
    Error(String),
    /// Ends the program quietly with this status.
    Exit(u8),
    /// Another client changed what was read.
    Conflict,
    /// A `wait-until` does not hold yet.
    Wait,
    Disconnected(std::io::Error),
}

type Result<T> = std::result::Result<T, Stop>;

impl From<String> for Stop {
    fn from(message: String) -> Self {
        Self::Error(message)
    }
}

impl From<ovsdb::Error> for Stop {
    fn from(error: ovsdb::Error) -> Self {
        Self::Error(error.to_string())
    }
}

/// Returns an error made from format arguments.
macro_rules! bail {
    ($($message:tt)*) => {
        return Err($crate::Stop::Error(format!($($message)*)))
    };
}
use bail;

fn start(words: &[String]) -> Result<()> {
    let (options, command_words) = options::parse(words)?;
    if options.version {
        let schema = ovsdb::schema::vswitch().version.as_deref().unwrap_or_default();
        runtime::print(&runtime::version().replacen('\n', &format!("\nDB Schema {schema}\n"), 1));
        return Ok(());
    }
    if let Some(text) = help::requested(options.help, &command_words)? {
        runtime::print(&text);
        return Ok(());
    }
    log::set("console:warn")?;
    log::init(&options.log, "ovs-vsctl")?;
    options.tls_policy.enforce()?;
    let commands = commands::parse_all(&command_words)?;
    runtime::set_timeout(options.timeout);
    run::run(&options, &commands, words)
}

fn main() -> ExitCode {
    let words: std::result::Result<Vec<_>, _> =
        std::env::args_os().skip(1).map(|word| word.into_string()).collect();
    let words =
        words.unwrap_or_else(|word| fatal(format_args!("{}: not valid UTF-8", word.display())));
    match start(&words) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Stop::Exit(status)) => status.into(),
        Err(Stop::Error(message)) => fatal(message),
        Err(retried) => unreachable!("{retried:?} is handled by running the commands again"),
    }
}
