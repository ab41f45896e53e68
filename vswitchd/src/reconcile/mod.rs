//! Works out what to do about a change to the database. Nothing here touches a device or the switch.
//!
//! A change gives a [`Scope`], the names that it touches. Reading their rows gives [`Wanted`].
//! [`plan`] compares that with what is running, and returns the [`Step`]s that [`crate::apply`] runs.

mod plan;
mod scope;
mod step;
#[cfg(test)]
mod tests;
mod wanted;

pub use plan::plan;
pub use scope::Scope;
pub use step::Step;
pub use wanted::Wanted;
