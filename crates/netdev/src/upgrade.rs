//! What the port types share in passing their devices to another daemon.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Once, RwLock, RwLockReadGuard, RwLockWriteGuard};
use takeover::Descriptors;

use crate::internal::MovedTaps;

const PREFIX: &str = "port/";
/// How long a vhost-user request that is under way may hold up a takeover.
const QUIESCE_TIMEOUT: Duration = Duration::from_secs(2);
const IDLE_INTERVAL: Duration = Duration::from_millis(10);

/// What a port is opened with, mostly so that it can take part in a takeover. All ports of a daemon
/// share one. The default has inherited nothing.
#[derive(Clone, Default)]
pub struct UpgradeContext {
    pub(crate) descriptors: Descriptors,
    pub(crate) moved_taps: Arc<MovedTaps>,
    features_restored: Arc<Once>,
    /// The index of the [hook device](crate::hook), if ports are to receive by way of that.
    pub(crate) hook: Option<u32>,
    /// Each vhost-user thread holds this for reading while it accepts or handles a request.
    requests: Arc<RwLock<()>>,
}

/// While this lives, vhost-user connections and requests wait in their sockets.
pub struct QuiesceGuard<'a> {
    _requests: RwLockWriteGuard<'a, ()>,
}

impl UpgradeContext {
    pub fn new(descriptors: Descriptors) -> Self {
        Self { descriptors, ..Self::default() }
    }

    pub fn with_hook(self, hook: Option<u32>) -> Self {
        Self { hook, ..self }
    }

    /// Keeps the guests from changing their ports while those are saved or restored. `idle` is
    /// called every few milliseconds while a request that is under way holds that up.
    pub fn quiesce(&self, mut idle: impl FnMut()) -> io::Result<QuiesceGuard<'_>> {
        let start = Instant::now();
        while start.elapsed() < QUIESCE_TIMEOUT {
            match self.requests.try_write_for(IDLE_INTERVAL) {
                Some(_requests) => return Ok(QuiesceGuard { _requests }),
                None => idle(),
            }
        }
        Err(io::Error::other("a vhost-user front end has stalled in mid-request"))
    }

    /// Leave to handle one request, unless the ports stay quiesced for all of `timeout`.
    pub(crate) fn request_permit(&self, timeout: Duration) -> Option<RwLockReadGuard<'_, ()>> {
        self.requests.try_read_for(timeout)
    }

    /// As [`Descriptors::is_takeover_pending`].
    pub fn is_takeover_pending(&self) -> bool {
        self.descriptors.is_takeover_pending()
    }

    /// Says that the ports which the daemon started with have been opened. Later ones are new, and
    /// look for no device of an earlier release in other namespaces.
    pub fn finish_start(&self) {
        self.moved_taps.forget();
        if !self.is_takeover_pending() {
            self.features_restored.call_once(crate::restore_abandoned_features);
        }
    }

    /// The inherited devices that no port has opened.
    pub fn unclaimed_devices(&self) -> Vec<String> {
        self.descriptors.unclaimed(PREFIX)
    }
}

/// The name of the section that holds a port's device.
pub(crate) fn section(kind: &str, device: &str) -> String {
    format!("{PREFIX}{kind}/{device}")
}

pub(crate) fn malformed() -> io::Error {
    io::Error::other("the running daemon's description of the port makes no sense")
}
