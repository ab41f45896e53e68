//! Has the [stamp device](netdev::hook::stamp) made when the first flow needs it.

use std::time::{Duration, Instant};

use netdev::hook::stamp;

/// A kernel without VXLAN looks for the module at each attempt.
const RETRY: Duration = Duration::from_secs(10);

pub struct StampDevice {
    hook_name: String,
    index: Option<u32>,
    failed_at: Option<Instant>,
}

impl StampDevice {
    pub fn new(hook_name: String) -> Self {
        Self { hook_name, index: None, failed_at: None }
    }

    /// Returns its index, if it can be had. Only the first of a run of failures is logged.
    pub fn open(&mut self) -> Option<u32> {
        if self.index.is_none() && self.failed_at.is_none_or(|time| time.elapsed() >= RETRY) {
            let opened = stamp::open(&self.hook_name);
            if let (Err(error), None) = (&opened, self.failed_at) {
                tracing::warn!(target: "offload", "cannot make a VXLAN device ({error}); flows into tunnels with checksums stay with the threads");
            }
            (self.failed_at, self.index) = (opened.is_err().then(Instant::now), opened.ok());
        }
        self.index
    }

    /// Forgets a device that has been deleted or taken down, and says whether it has.
    pub fn forget_if_broken(&mut self) -> bool {
        self.index.take_if(|index| !stamp::is_up(*index)).is_some()
    }
}
