//! What the port types share in passing their devices to another daemon.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use handover::Descriptors;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

const PREFIX: &str = "port/";
/// How long a vhost-user request that is under way may hold up a takeover.
const QUIESCE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a port is opened with so that it can take part in a takeover. All ports of a daemon share
/// one. The default has inherited nothing.
#[derive(Clone, Default)]
pub struct UpgradeContext {
    pub(crate) descriptors: Descriptors,
    /// Each vhost-user thread holds this for reading while it accepts or handles a request.
    requests: Arc<RwLock<()>>,
}

/// While this lives, vhost-user connections and requests wait in their sockets.
pub struct QuiesceGuard<'a> {
    _requests: RwLockWriteGuard<'a, ()>,
}

impl UpgradeContext {
    pub fn new(descriptors: Descriptors) -> Self {
        Self { descriptors, requests: Arc::default() }
    }

    /// Keeps the guests from changing their ports while those are saved or restored.
    pub fn quiesce(&self) -> io::Result<QuiesceGuard<'_>> {
        let stalled = || io::Error::other("a vhost-user front end has stalled in mid-request");
        let guard = self.requests.try_write_for(QUIESCE_TIMEOUT).ok_or_else(stalled)?;
        Ok(QuiesceGuard { _requests: guard })
    }

    /// Leave to handle one request, unless the ports stay quiesced for all of `timeout`.
    pub(crate) fn request_permit(&self, timeout: Duration) -> Option<RwLockReadGuard<'_, ()>> {
        self.requests.try_read_for(timeout)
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
