//! The daemon: follows the database, and keeps the switch as it says.
//!
//! Each module imports only from those above it:
//!
//! | Module | Job |
//! | --- | --- |
//! | `options`, `updates`, `coverage`, `identity`, `last_stop`, `prometheus` | Small parts |
//! | `config` | Reads rows into typed settings |
//! | `running` | The bridges and interfaces as they are, as plain data |
//! | `reconcile` | From the wanted and the running state to steps |
//! | `apply` | Runs the steps, and owns devices and agents |
//! | `status` | Writes the status columns |
//! | `vswitch` | Takes each event through those three |
//! | `main_loop`, `network`, `metrics`, `appctl`, `upgrade` | What other tasks and processes ask of it |
//! | `daemon` | Start-up and the main loop |
#![forbid(unsafe_code)]

mod appctl;
mod apply;
mod config;
mod confine;
mod coverage;
mod daemon;
mod doctor;
mod identity;
mod last_stop;
mod main_loop;
mod metrics;
mod network;
mod options;
mod prometheus;
mod reconcile;
mod running;
mod status;
mod unshield;
mod updates;
mod upgrade;
mod vswitch;

use std::time::Duration;

use runtime::daemon::Daemon;
use tokio::task::LocalSet;

use options::Options;

/// What the runtime files are called, whatever the program is.
const NAME: &str = "ovs-vswitchd";
/// What those of its own database server are called.
const SERVER_NAME: &str = "ovsdb-server";
/// How long a thread for long jobs and slow devices waits for another.
const IDLE_THREAD_LIFE: Duration = Duration::from_millis(200);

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
    std::sync::LazyLock::force(&network::STARTED);
    last_stop::catch_panics();
    confine::claim_resources(options);
    if let Err(error) = netdev::closer::start() {
        tracing::warn!(
            "cannot start the closer process, so this daemon may be slow to end: {error}"
        );
    }
    if let Err(error) = allocator::start_purging() {
        tracing::warn!("cannot start the thread that gives free memory back: {error}");
    }
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    let tokio = tokio.enable_all().thread_name("job").thread_keep_alive(IDLE_THREAD_LIFE).build();
    let tokio = tokio.map_err(|error| format!("cannot start the event loop ({error})"))?;
    let result = LocalSet::new().block_on(&tokio, daemon::run(options, &mut process));
    // A name lookup that is under way must not delay the end.
    tokio.shutdown_background();
    result
}
