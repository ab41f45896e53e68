//! Records why this run ended, in a file that the next run logs.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use inspect::network::LastRun;
use parking_lot::Mutex;

/// The file keeps this size, so that a full disk cannot keep the reason out.
const SIZE: usize = 512;

/// Open while this process is the switch.
static FILE: Mutex<Option<File>> = Mutex::new(None);
static LAST_RUN: Mutex<Option<LastRun>> = Mutex::new(None);

/// What [`begin`] has found.
pub fn last_run() -> Option<LastRun> {
    LAST_RUN.lock().clone()
}

fn now() -> String {
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    runtime::format_time("%Y-%m-%dT%H:%M:%SZ", seconds, true)
}

fn write(file: &File, text: &str) -> io::Result<()> {
    let mut bytes = format!("(pid {}) {text}", std::process::id()).into_bytes();
    bytes.resize(SIZE, b' ');
    file.write_all_at(&bytes, 0)
}

/// Logs what the last run left in `folder`, and notes that this one is under way.
pub fn begin(folder: &Path) -> io::Result<()> {
    let mut options = fs::OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let (file, mut last) = (options.open(folder.join("last-stop"))?, Vec::new());
    (&file).take(SIZE as u64).read_to_end(&mut last)?;
    if !last.is_empty() {
        let last = String::from_utf8_lossy(&last).replace(char::is_control, " ");
        tracing::info!(target: "vswitchd", "the last run {}", last.trim_end());
        let clean = last.contains(") ended at ") && !last.contains(": panicked at ");
        *LAST_RUN.lock() = Some(LastRun { text: last.trim_end().to_owned(), clean });
    }
    let unknown = "was killed or crashed, or the machine stopped";
    write(&file, &format!("began at {} and {unknown}", now()))?;
    *FILE.lock() = Some(file);
    Ok(())
}

/// Records why the run ends. Only the first call has an effect.
pub fn end(reason: &str) {
    if let Some(file) = FILE.lock().take() {
        _ = write(&file, &format!("ended at {}: {reason}", now()));
    }
}

/// Has a panic, on any thread, leave its message for the next run.
pub fn catch_panics() {
    let earlier = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let reason = panic.to_string().replace('\n', " ");
        end(&reason);
        earlier(panic);
    }));
}
