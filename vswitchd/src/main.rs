//! The daemon: follows the database, and keeps the switch as it says.
#![forbid(unsafe_code)]

mod commands;
mod config;
mod daemon;
mod host;
mod inbox;
mod last_stop;
mod options;
mod plan;
mod vswitch;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use runtime::daemon::Daemon;
use tokio::task::LocalSet;

use options::Options;

/// What the runtime files are called, whatever the program is.
const NAME: &str = "ovs-vswitchd";

fn main() {
    if let Err(error) = start(&Options::from_command_line()) {
        runtime::fatal(error);
    }
}

fn start(options: &Options) -> Result<(), String> {
    runtime::log::init(&options.log, NAME)?;
    let mut process = Daemon::start(&options.daemon, NAME)?;
    last_stop::catch_panics();
    claim_resources(options);
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let tokio = tokio.map_err(|error| format!("cannot start the event loop ({error})"))?;
    let result = LocalSet::new().block_on(&tokio, daemon::run(options, &mut process));
    // A name lookup that is under way must not delay the end.
    tokio.shutdown_background();
    result
}

fn claim_resources(options: &Options) {
    // Each kernel-facing port takes a descriptor or more.
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    if let Err(error) = raised {
        tracing::info!("cannot raise the limit on open files: {error}");
    }
    // Buffer pools reserve far more than they use, so pages are locked only once touched.
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault;
    if options.mlockall
        && let Err(error) = mlockall(flags)
    {
        tracing::error!("mlockall failed: {error}");
    }
}
