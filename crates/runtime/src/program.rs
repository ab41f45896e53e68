//! The program's name, and how it starts and ends.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::sync::OnceLock;

/// The release of Open vSwitch whose interfaces Turnout has.
pub const OVS_VERSION: &str = "3.1.0";

/// The name that the program was started under.
pub fn program_name() -> &'static str {
    static NAME: OnceLock<String> = OnceLock::new();
    NAME.get_or_init(|| {
        let path = std::env::args_os().next().unwrap_or_default();
        Path::new(&path).file_name().unwrap_or_default().to_string_lossy().into_owned()
    })
}

/// The text for `--version`. Scripts read the first line to learn which features they may use.
pub fn version() -> String {
    format!(
        "{} (Open vSwitch) {OVS_VERSION}\nTurnout {}\n",
        program_name(),
        env!("CARGO_PKG_VERSION")
    )
}

/// Prints `NAME: message` and exits with status 1.
pub fn fatal(message: impl Display) -> ! {
    let _ = writeln!(std::io::stderr(), "{}: {message}", program_name());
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
