//! A harness that runs the real programs, in private folders and network namespaces.
//!
//! Everything here panics on failure, with the command and its output. Build the programs first:
//! they are looked for beside the test executable.
#![forbid(unsafe_code)]

mod command;
pub mod front_end;
pub mod guest;
mod namespace;
pub mod pulse;
mod stock;
mod switch;

use std::io::Write;
use std::time::{Duration, Instant};
use std::{env, io, thread};

pub use command::{Background, Outcome, Run, words};
pub use namespace::{Host, Namespace, attach};
pub use stock::Stock;
pub use switch::{Switch, program};

/// Polls until `holds`, for at most 20 seconds.
#[track_caller]
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Says, past the capture of test output, that this test cannot run here. In CI it fails instead.
pub fn skip(reason: &str) {
    let test = thread::current().name().unwrap_or("a test").to_owned();
    assert!(env::var_os("CI").is_none_or(|ci| ci != "true"), "{test} cannot run: {reason}");
    writeln!(io::stderr(), "SKIPPED {test}: {reason}").ok();
}

/// Whether all `programs` are on the path; [`skip`]s if not.
pub fn have(programs: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_missing = |name: &&&str| !env::split_paths(&path).any(|dir| dir.join(name).exists());
    let missing = programs.iter().find(is_missing);
    missing.inspect(|name| skip(&format!("{name} is not installed"))).is_none()
}
