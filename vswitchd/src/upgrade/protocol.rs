//! What both sides of a takeover must agree on.

use std::io::{self, PipeReader, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use runtime::systemd::Supervisor;
use serde::{Deserialize, Serialize};

pub const PROCESS: &str = "process";
pub const TOKEN: &str = "token";
pub const DATABASE_LOCK: &str = "lock/database";
/// How long the other daemon may take over a small step.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(10);

pub fn socket_path() -> PathBuf {
    runtime::dirs::run().join(format!("{}.takeover", crate::NAME))
}

/// The running daemon's description of itself.
#[derive(Serialize, Deserialize)]
pub struct ProcessRecord {
    pub pid: u32,
    /// The file that it serves, or the server that it follows.
    pub database: String,
    pub pidfile: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub supervisor: Supervisor,
}

/// A pipe with one byte in it. Whichever daemon reads that has the ports, so the two cannot
/// disagree even if one of them stalls or dies.
pub struct Token(pub PipeReader);

impl Token {
    pub fn new() -> io::Result<Self> {
        let (reader, mut writer) = io::pipe()?;
        writer.write_all(&[0]).map(|()| Self(reader))
    }

    pub fn take(&self) -> bool {
        (&self.0).read_exact(&mut [0]).is_ok()
    }
}

/// A check for a waiting loop, which fails once `limit` has passed from now.
pub fn deadline(limit: Duration) -> impl Fn() -> io::Result<()> {
    let start = Instant::now();
    move || match start.elapsed() < limit {
        true => Ok(()),
        false => {
            let text = format!("the other process has not answered for {} s", limit.as_secs());
            Err(io::Error::new(io::ErrorKind::TimedOut, text))
        }
    }
}
