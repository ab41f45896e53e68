//! What a poll-mode thread must know before it forwards another packet.

use megaflow::{Change, Port, Translate};

use crate::ports::TxPort;
use crate::settings::Settings;

/// A thread that is sent more changes than this at once empties its flow table instead.
const MAX_CHANGES: usize = 1 << 16;

/// All that has been posted since the thread last looked.
pub(crate) struct Update<T: Translate> {
    pub snapshot: Option<T::Snapshot>,
    pub changes: Vec<Change>,
    /// None for a port that has gone.
    pub ports: Vec<(Port, Option<Box<TxPort>>)>,
    /// With the thread's own share of the flow limit.
    pub settings: Option<Settings>,
}

impl<T: Translate> Default for Update<T> {
    fn default() -> Self {
        Self { snapshot: None, changes: Vec::new(), ports: Vec::new(), settings: None }
    }
}

impl<T: Translate> Update<T> {
    pub fn add_changes(&mut self, changes: &[Change]) {
        if matches!(self.changes[..], [Change::Everything]) {
            return;
        }
        if self.changes.len() + changes.len() > MAX_CHANGES {
            self.changes = vec![Change::Everything];
        } else {
            self.changes.extend_from_slice(changes);
        }
    }
}
