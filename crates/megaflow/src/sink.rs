//! A place other than a port where packets end up.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use packet::DropReason;

/// Takes frames on a poll-mode thread, so it must be quick and must not wait.
pub trait Consume: Send + Sync {
    fn consume(&self, frame: &[u8]) -> Result<(), DropReason>;

    /// As datapath actions print it.
    fn describe(&self) -> String;
}

/// Two are equal if they lead to the same place.
#[derive(Clone)]
pub struct Sink(pub Arc<dyn Consume>);

impl PartialEq for Sink {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Sink {}

impl Hash for Sink {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).addr().hash(state);
    }
}

impl fmt::Debug for Sink {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.describe())
    }
}
