//! The appctl commands that every daemon has.

use crate::program::version;
use crate::unixctl::Commands;
use crate::{coverage, log};

impl Default for Commands {
    /// Has `list-commands`, `set-options`, `version`, `coverage/*` and `vlog/*`.
    fn default() -> Self {
        let commands = Self::empty();
        commands.add("version", "", 0..=0, |_| Ok(version()));
        commands.add("coverage/show", "", 0..=0, |_| Ok(coverage::show()));
        commands.add("coverage/read-counter", "COUNTER", 1..=1, |args| coverage::read(&args[0]));
        log::add_commands(&commands);
        commands
    }
}
