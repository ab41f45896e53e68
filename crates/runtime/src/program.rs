//! How the program starts, prints and ends.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use crate::name::program_name;
use crate::terminal::{fit_for, write_text};

/// The release of Open vSwitch whose interfaces Turnout has.
pub const OVS_VERSION: &str = "4.0.0";

/// The text for `--version`. Scripts read the first line to learn which features they may use.
pub fn version() -> String {
    version_of(program_name())
}

pub fn version_of(program: &str) -> String {
    format!("{program} (Open vSwitch) {OVS_VERSION}\nTurnout {}\n", env!("CARGO_PKG_VERSION"))
}

/// Writes to standard error. Failures are ignored, as there is nowhere to report them.
pub fn print_error(text: &str) {
    let _ = write_text(&mut std::io::stderr(), text);
}

/// Prints `NAME: message` on standard error.
pub fn print_message(message: impl Display) {
    print_error(&format!("{}: {message}\n", program_name()));
}

/// Prints `NAME: message` and exits with status 1.
pub fn fatal(message: impl Display) -> ! {
    print_message(message);
    std::process::exit(1)
}

/// Ends the program where clap has stopped parsing: with the help that was asked for, or as
/// [`fatal`] does after a mistake.
pub fn exit_with_usage(error: clap::Error) -> ! {
    if !error.use_stderr() {
        error.exit();
    }
    fatal(error.to_string().trim_start_matches("error: ").trim_end())
}

/// Writes to standard output. Unlike `print!`, it ends the program quietly if the reader is gone.
pub fn print(text: &str) {
    print_styled(&fit_for(&std::io::stdout(), text));
}

/// As [`print`], for text that was made [fit](fit_for) and then given the program's own colours.
pub fn print_styled(text: &str) {
    let mut out = std::io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Ok(()) => {}
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            std::process::exit(128 + libc::SIGPIPE)
        }
        Err(error) => {
            fatal(format_args!("write to stdout failed ({})", transport::describe(&error)))
        }
    }
}

/// Parses the argument of `--timeout`.
pub fn parse_timeout(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| format!("value {text} on -t or --timeout is invalid"))
}

/// Makes SIGALRM end the program after `seconds`, by default `OVS_CTL_TIMEOUT`. Zero means never.
pub fn set_timeout(seconds: Option<u32>) {
    let seconds = seconds.or_else(|| std::env::var("OVS_CTL_TIMEOUT").ok()?.parse().ok());
    if let Some(seconds @ 1..) = seconds {
        crate::sys::announce_alarm();
        nix::unistd::alarm::set(seconds);
    }
}
