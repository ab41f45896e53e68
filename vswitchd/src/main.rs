//! The daemon: follows the database, and keeps the switch as it says.
#![forbid(unsafe_code)]

mod appctl;
mod config;
mod confine;
mod daemon;
mod doctor;
mod figures;
mod host;
mod inbox;
mod last_stop;
mod options;
mod plan;
mod unshield;
mod upgrade;
mod vswitch;

use std::time::Duration;

use runtime::daemon::Daemon;
use tokio::task::LocalSet;

use options::Options;

/// What the runtime files are called, whatever the program is.
const NAME: &str = "ovs-vswitchd";
/// How long a thread for long jobs and slow devices waits for another.
const IDLE_THREAD_LIFE: Duration = Duration::from_secs(1);

fn main() {
    doctor::run_if_asked();
    unshield::run_if_asked();
    if let Err(error) = start(&Options::from_command_line()) {
        runtime::fatal(error);
    }
}

fn start(options: &Options) -> Result<(), String> {
    confine::drop_privileges(options)?;
    runtime::log::init(&options.log, NAME)?;
    let mut process = Daemon::start_without_pidfile(&options.daemon, NAME)?;
    if !options.takes_over() {
        process.write_pidfile(options.daemon.overwrite_pidfile)?;
    }
    last_stop::catch_panics();
    runtime::coalesce_freed_memory();
    confine::claim_resources(options);
    if let Err(error) = netdev::closer::start() {
        tracing::warn!(
            "cannot start the closer process, so this daemon may be slow to end: {error}"
        );
    }
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    let tokio = tokio.enable_all().thread_name("job").thread_keep_alive(IDLE_THREAD_LIFE).build();
    let tokio = tokio.map_err(|error| format!("cannot start the event loop ({error})"))?;
    let result = LocalSet::new().block_on(&tokio, daemon::run(options, &mut process));
    // A name lookup that is under way must not delay the end.
    tokio.shutdown_background();
    result
}
