//! The control thread's side of one bridge's flow, group and meter tables.
//!
//! `pipeline` makes the changes, in transactions. Here they are begun and committed: published,
//! journalled and reported.

mod commit;
mod journalling;
mod meters;
mod properties;
mod requests;
mod restore;
mod state;
mod tlvs;
mod upkeep;

pub(crate) use commit::{Deferred, Finished};
pub use meters::{MAX_BANDS, MAX_METERS, burst_for_tcp};
pub(crate) use meters::{MeterEntry, check_meter_id};
pub use properties::TableSettings;
pub use state::TablesMut;
pub(crate) use state::{GONE, TableWork, Tables};
