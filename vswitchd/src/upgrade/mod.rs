//! `--takeover`: a new daemon takes the place of the running one. See `docs/upgrade.md`.
//!
//! Both sides block their control thread, so that nothing but packets changes the switch, and
//! keep up only what cannot wait.

mod door;
mod predecessor;
mod successor;

use std::io::{self, PipeReader, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use runtime::systemd::Supervisor;
use serde::{Deserialize, Serialize};

pub use door::{Caller, Door};
pub use predecessor::hand_over;
pub use successor::Succession;

const PROCESS: &str = "process";
pub const DATABASE_LOCK: &str = "lock/database";
pub const JOURNAL_LOCK: &str = "lock/journal";
const TOKEN: &str = "token";
/// How long the other daemon may take over a small step.
const PATIENCE: Duration = Duration::from_secs(10);

fn socket_path() -> PathBuf {
    runtime::dirs::run().join(format!("{}.takeover", crate::NAME))
}

/// The running daemon's account of itself.
#[derive(Serialize, Deserialize)]
struct Process {
    pid: u32,
    /// The file that it serves, or the server that it follows.
    database: String,
    pidfile: Option<PathBuf>,
    control_socket: Option<PathBuf>,
    supervisor: Supervisor,
}

/// A pipe with one byte in it. Whichever daemon reads that has the ports.
struct Token(PipeReader);

impl Token {
    fn new() -> io::Result<Self> {
        let (reader, mut writer) = io::pipe()?;
        writer.write_all(&[0]).map(|()| Self(reader))
    }

    fn take(&self) -> bool {
        (&self.0).read_exact(&mut [0]).is_ok()
    }
}

/// Fails once `limit` has passed from now.
fn deadline(limit: Duration) -> impl Fn() -> io::Result<()> {
    let start = Instant::now();
    move || match start.elapsed() < limit {
        true => Ok(()),
        false => {
            let text = format!("the other process has not answered for {} s", limit.as_secs());
            Err(io::Error::new(io::ErrorKind::TimedOut, text))
        }
    }
}
