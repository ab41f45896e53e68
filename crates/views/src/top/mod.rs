//! `appctl top`. The daemon measures an [`Activity`]; the client draws one after another.

mod activity;
mod layout;
mod live;
mod sections;
mod terminal;
#[cfg(test)]
mod tests;

pub use activity::{Activity, Rate, RuleRate};
pub use layout::plain;
pub use live::{is_live, watch};

/// The most ports, rules or reasons that one answer lists.
pub const MAX_ROWS: usize = 10_000;

pub const USAGE: &str = "[--once] [--interval=SECS] [--rows=N]";
/// What `top --help` says below the usage.
pub const HELP: &str = "\
Shows rates by port, load by thread, the caches' hit rates, the kernel's share, the
busiest rules and the leading reasons for drops. q quits.

Options:
  --once           Print one interval as plain text [default: unless on a terminal]
  --interval=SECS  From 0.1 to 60 [default: 1]
  --rows=N         The most ports, rules and reasons to list
  --format=json    Print one interval as JSON
";
