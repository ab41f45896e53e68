//! A harness that runs the real programs, in private folders and network namespaces.
//!
//! Everything here panics on failure, with the command and its output. Build the programs first:
//! they are looked for beside the test executable.
#![forbid(unsafe_code)]

mod browser;
mod command;
mod console;
pub mod front_end;
pub mod guest;
mod namespace;
pub mod pulse;
mod stock;
mod switch;

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, io, thread};

pub use browser::Browser;
pub use command::{Background, Outcome, Run, words};
pub use console::Console;
pub use namespace::{Host, Namespace, attach};
pub use stock::{Stock, newer, newer_peers};
pub use switch::{Switch, program};

/// How long anything that must happen may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

fn comes_true(mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(10));
    }
    true
}

/// Polls until `holds`.
#[track_caller]
pub fn wait_for(what: &str, holds: impl FnMut() -> bool) {
    assert!(comes_true(holds), "timed out waiting for {what}");
}

/// Polls until what `read` returns `suits`. A failure shows the last reading.
#[track_caller]
pub fn wait_for_text(what: &str, read: impl Fn() -> String, suits: impl Fn(&str) -> bool) {
    let mut text = String::new();
    let has_come = comes_true(|| {
        text = read();
        suits(&text)
    });
    assert!(has_come, "timed out waiting for {what}; there is:\n{text}");
}

/// Waits until a Unix socket takes connections, which is later than its file appears.
#[track_caller]
pub fn await_socket(path: &Path) {
    wait_for(&format!("{} to listen", path.display()), || UnixStream::connect(path).is_ok());
}

/// Like `assert_eq!` for long texts: it shows only where they part.
#[track_caller]
pub fn assert_same_text(found: &str, expected: &str) {
    let lines = |text| str::split(text, '\n').map(Some).chain([None]);
    for (number, (found, expected)) in (1..).zip(lines(found).zip(lines(expected))) {
        assert_eq!(found, expected, "in line {number}");
    }
}

/// Says, past the capture of test output, that this test cannot run here. In CI it fails instead.
pub fn skip(reason: &str) {
    let test = thread::current().name().unwrap_or("a test").to_owned();
    assert!(env::var_os("CI").is_none_or(|ci| ci != "true"), "{test} cannot run: {reason}");
    writeln!(io::stderr(), "SKIPPED {test}: {reason}").ok();
}

/// Whether the kernel is at least this release of Linux.
pub fn is_linux_from(major: u32, minor: u32) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(['.', '-']).map(|number| number.trim().parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap()) >= (major, minor)
}

/// Whether all `programs` are on the path; [`skip`]s if not.
pub fn have(programs: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_missing = |name: &&&str| !env::split_paths(&path).any(|dir| dir.join(name).exists());
    let missing = programs.iter().find(is_missing);
    missing.inspect(|name| skip(&format!("{name} is not installed"))).is_none()
}
