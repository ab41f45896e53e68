//! Reads and changes a switch's OpenFlow tables.

#![forbid(unsafe_code)]

mod captures;
mod changes;
mod colour;
mod command_line;
mod commands;
mod compare;
mod context;
mod diagnosis;
mod dissection;
mod dumps;
mod echoes;
mod encodings;
mod graph;
mod input;
mod json;
mod monitor;
mod offline;
mod options;
mod progress;
mod session;
mod settings;
mod watcher;

use std::process::ExitCode;

use context::Context;
use options::Options;

/// Why a command did not succeed.
#[derive(Debug)]
enum Failure {
    Message(String),
    /// All has been said; only the exit status remains.
    Status(u8),
}

impl<T: ToString> From<T> for Failure {
    fn from(error: T) -> Self {
        Self::Message(error.to_string())
    }
}

type Result<T = ()> = std::result::Result<T, Failure>;

fn run() -> Result {
    let options = Options::read();
    if options.version {
        runtime::print(&format!("{}OpenFlow versions 0x1:0x6\n", runtime::version()));
        return Ok(());
    }
    if options.option {
        runtime::print(&Options::list());
        return Ok(());
    }
    runtime::log::init(&options.log, "ovs-ofctl")?;
    options.tls_policy.enforce()?;
    runtime::set_timeout(options.timeout);
    let context = Context::new(&options)?;
    let (name, arguments) =
        options.words.split_first().ok_or("missing command name; use --help for help")?;
    let command = commands::find(name, arguments.len(), &options)?;
    (command.run)(&context, arguments)
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => runtime::fatal(message),
        Err(Failure::Status(status)) => ExitCode::from(status),
    }
}
