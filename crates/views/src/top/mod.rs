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
