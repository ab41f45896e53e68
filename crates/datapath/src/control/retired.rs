//! What the threads that have stopped had counted, so that no total goes down when one does.

use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::future::{FutureExt, Shared};
use megaflow::Port;

use crate::counters::FinalCounts;

/// A future that is ready once a thread has ended.
pub(super) type ThreadEnd = Shared<oneshot::Receiver<Arc<FinalCounts>>>;

/// A clone stands for the threads that had been asked to stop when it was made.
#[derive(Clone, Default)]
pub(super) struct Retired {
    stopped: Arc<FinalCounts>,
    /// Those that have been asked to stop, and may not have yet.
    stopping: Vec<ThreadEnd>,
}

impl Retired {
    pub fn add(&mut self, ends: impl Iterator<Item = ThreadEnd>) {
        self.gather();
        self.stopping.extend(ends);
    }

    /// Forgets the drops of a port that has gone, since its number may be given to another.
    pub fn forget(&mut self, port: Port) {
        self.gather();
        if self.stopped.drops.mentions(port) {
            Arc::make_mut(&mut self.stopped).drops.forget(port);
        }
    }

    fn gather(&mut self) {
        self.stopping.retain(|end| {
            let counts = end.clone().now_or_never();
            if let Some(Ok(counts)) = &counts {
                Arc::make_mut(&mut self.stopped).add(counts);
            }
            counts.is_none()
        });
    }

    /// Ends when all have stopped.
    pub async fn counts(mut self) -> Arc<FinalCounts> {
        for end in &self.stopping {
            let _ = end.clone().await;
        }
        self.gather();
        self.stopped
    }
}
