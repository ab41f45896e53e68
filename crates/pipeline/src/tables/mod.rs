//! Changes to a bridge's flow, group and meter tables.
//!
//! Every change is made in a [`Transaction`], which edits a copy of the bridge's view and ends by
//! listing the megaflows to invalidate. Whoever runs it then publishes that view.

mod cost;
mod eviction;
mod flows;
mod groups;
mod index;
mod job;
mod learning;
mod limits;
mod prepare;
mod referent;
mod selection;
mod shapes;
mod step;
mod transaction;
mod upkeep;

pub use cost::MeterDeletion;
pub use groups::MAX_GROUPS;
pub use index::RuleIndex;
pub use job::{Budget, Job};
pub use learning::{ClassSize, Learning};
pub use limits::{MANY, MAX_RULES, table_range};
pub use prepare::Prepared;
pub use referent::Referent;
pub use selection::sort_for_dump;
pub use step::{RuleChange, Step};
pub use transaction::Transaction;
pub use upkeep::{Expiry, TableLimits, Upkeep};
