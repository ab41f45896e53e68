//! `vswitchd unshield`: gives the host back the devices of a switch that will not run again.

use clap::Parser;
use netdev::{Error, Shield};

/// Removes the nftables table that keeps the ports' frames from the host, and the internal ports,
/// which depend on it. The switch is the one of the run folder, and must not be running: it would
/// put them back.
#[derive(Parser)]
#[command(name = "unshield", bin_name = "vswitchd unshield")]
struct Options {}

pub fn run_if_asked() {
    let words = Vec::from_iter(std::env::args_os().skip(1));
    if words.first().is_none_or(|word| word != "unshield") {
        return;
    }
    Options::try_parse_from(words).unwrap_or_else(|error| runtime::exit_with_usage(error));
    if let Err(error) = run() {
        runtime::fatal(format_args!("cannot remove the shield ({error})"));
    }
    std::process::exit(0);
}

fn run() -> Result<(), Error> {
    netdev::restore_abandoned_features();
    netdev::internal::delete_unwanted(|_| false)?;
    Shield::new(crate::apply::shield_table()).remove()
}
