//! Detaching, restarting after a crash, and the options for them.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd;
use tokio::signal::unix::{SignalKind, signal};
use transport::describe;

use crate::pidfile::{self, Pidfile};
use crate::program::fatal;
use crate::{dirs, log, sys};

const RESTART_INTERVAL: Duration = Duration::from_secs(10);
const CRASHES: [Signal; 7] = [
    Signal::SIGABRT,
    Signal::SIGBUS,
    Signal::SIGFPE,
    Signal::SIGILL,
    Signal::SIGSEGV,
    Signal::SIGXCPU,
    Signal::SIGXFSZ,
];

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Daemon options", about = None, long_about = None)]
pub struct DaemonOptions {
    /// Run in the background; return once start-up has succeeded
    #[arg(long)]
    pub detach: bool,
    /// Restart after a crash
    #[arg(long)]
    pub monitor: bool,
    /// Stay in the working folder when detaching
    #[arg(long)]
    pub no_chdir: bool,
    /// Write a pidfile, by default in the run folder
    #[arg(long, value_name = "FILE", require_equals = true)]
    pub pidfile: Option<Option<PathBuf>>,
    /// Start even if a running process holds the pidfile
    #[arg(long)]
    pub overwrite_pidfile: bool,
    /// Serve appctl on this socket, or on `none`
    #[arg(long, value_name = "SOCKET")]
    pub unixctl: Option<PathBuf>,
}

/// A started daemon. Dropping it removes the pidfile.
#[derive(Debug)]
pub struct Daemon {
    /// Where the process that the user started waits to hear of success.
    starter: Option<PipeWriter>,
    detach: bool,
    chdir: bool,
    control_socket: Option<PathBuf>,
    pidfile_path: Option<PathBuf>,
    pidfile: Option<Pidfile>,
}

impl Daemon {
    /// Forks if asked to and writes the pidfile; runtime files are called after `name`.
    /// Call it before any thread or tokio runtime starts.
    pub fn start(options: &DaemonOptions, name: &str) -> Result<Self, String> {
        let mut daemon = Self::start_without_pidfile(options, name)?;
        daemon.write_pidfile(options.overwrite_pidfile).map(|()| daemon)
    }

    pub fn start_without_pidfile(options: &DaemonOptions, name: &str) -> Result<Self, String> {
        let failed = |error: io::Error| format!("could not fork ({})", describe(&error));
        let mut starter = options.detach.then(detach).transpose().map_err(failed)?;
        if options.detach {
            log::quieten_console();
        }
        if options.monitor {
            supervise(&mut starter).map_err(failed)?;
        }
        let in_run_dir =
            |given: &Option<PathBuf>, default| dirs::run().join(given.clone().unwrap_or(default));
        let pidfile =
            options.pidfile.as_ref().map(|given| in_run_dir(given, format!("{name}.pid").into()));
        let wants_socket = options.unixctl.as_ref().is_none_or(|path| path.as_os_str() != "none");
        Ok(Self {
            starter,
            detach: options.detach,
            chdir: !options.no_chdir,
            control_socket: wants_socket.then(|| {
                in_run_dir(&options.unixctl, format!("{name}.{}.ctl", std::process::id()).into())
            }),
            pidfile_path: pidfile,
            pidfile: None,
        })
    }

    pub fn write_pidfile(&mut self, overwrite: bool) -> Result<(), String> {
        if self
            .pidfile()
            .is_some_and(|it| pidfile::owner(it).ok() == Some(unistd::getpid().as_raw()))
        {
            return Ok(());
        }
        self.pidfile = None;
        self.pidfile = self.pidfile().map(|path| Pidfile::create(path, overwrite)).transpose()?;
        Ok(())
    }

    /// Gets ready to replace a running daemon's pidfile: its own choice, or else that daemon's.
    pub fn draft_pidfile(&mut self, theirs: Option<PathBuf>) -> Result<(), String> {
        self.pidfile_path = self.pidfile_path.take().or(theirs);
        self.pidfile = self.pidfile().map(Pidfile::draft).transpose()?;
        Ok(())
    }

    pub fn publish_pidfile(&mut self) -> Result<(), String> {
        let both = self.pidfile.as_mut().zip(self.pidfile_path.as_ref());
        both.map_or(Ok(()), |(pidfile, path)| pidfile.publish(path))
    }

    /// Has the pidfile, if there is one, also stand for the daemon called `name`.
    pub fn link_pidfile(&mut self, name: &str) -> Result<(), String> {
        let alias = dirs::run().join(format!("{name}.pid"));
        self.pidfile.as_mut().map_or(Ok(()), |pidfile| pidfile.link(&alias))
    }

    pub fn pidfile(&self) -> Option<&Path> {
        self.pidfile_path.as_deref()
    }

    /// Where to serve appctl.
    pub fn control_socket(&self) -> Option<&Path> {
        self.control_socket.as_deref()
    }

    /// Lets the starting command return, and gives up the terminal. Later calls do nothing.
    pub fn ready(&mut self) {
        self.finish_start(close_standard_streams);
    }

    /// As `ready`, for a daemon whose output is its purpose.
    pub fn ready_keeping_output(&mut self) {
        self.finish_start(|| {});
    }

    fn finish_start(&mut self, leave_terminal: fn()) {
        if std::mem::take(&mut self.detach) {
            if self.chdir {
                let _ = std::env::set_current_dir("/");
            }
            leave_terminal();
        }
        if let Some(mut starter) = self.starter.take() {
            let _ = starter.write_all(&[0]);
        }
    }
}

/// Returns in a child with a session of its own. The parent exits when the child is ready or dead.
fn detach() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    let Some(child) = sys::fork()? else {
        unistd::setsid()?;
        return Ok(writer);
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        std::process::exit(0);
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, status) => std::process::exit(status),
        status => fatal(format_args!("died during start-up ({status:?})")),
    }
}

static RESTARTS: AtomicU32 = AtomicU32::new(0);

/// How often `--monitor`, which is the parent, has started this daemon anew.
pub fn restarts() -> u32 {
    RESTARTS.load(Relaxed)
}

/// Returns in a child, and again in a new one each time the last has crashed.
fn supervise(starter: &mut Option<PipeWriter>) -> io::Result<()> {
    loop {
        let (mut reader, writer) = io::pipe()?;
        let started = Instant::now();
        let Some(child) = sys::fork()? else {
            *starter = Some(writer);
            return Ok(());
        };
        drop(writer);
        if reader.read_exact(&mut [0]).is_ok()
            && let Some(mut starter) = starter.take()
        {
            close_standard_streams();
            starter.write_all(&[0])?;
        }
        match waitpid(child, None)? {
            WaitStatus::Signaled(_, signal, _)
                if starter.is_none() && CRASHES.contains(&signal) =>
            {
                tracing::error!(target: "daemon_unix", "pid {child} died, killed by {signal}, restarting");
                RESTARTS.fetch_add(1, Relaxed);
                std::thread::sleep(RESTART_INTERVAL.saturating_sub(started.elapsed()));
            }
            WaitStatus::Exited(_, status) => std::process::exit(status),
            _ => std::process::exit(1),
        }
    }
}

fn close_standard_streams() {
    log::close_console();
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null), unistd::dup2_stderr(&null));
    }
}

/// Starts catching SIGTERM, SIGINT and SIGHUP. The future ends with the name of the first.
pub fn termination() -> io::Result<impl Future<Output = &'static str>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
            _ = hangup.recv() => "SIGHUP",
        }
    })
}
