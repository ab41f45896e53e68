//! What this process has to leave, and what it has been left.
//!
//! Sockets and locks are opened deep inside the switch. Whatever opens one first looks here for one
//! that it has inherited, so a successor sets itself up by the same code as any other daemon.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::Parcels;

static ASSETS: Mutex<BTreeMap<String, Weak<OwnedFd>>> = Mutex::new(BTreeMap::new());
static INHERITED: Mutex<Parcels> = Mutex::new(Parcels::new());
static IS_PENDING: AtomicBool = AtomicBool::new(false);

/// Has a descriptor passed on to any successor, for as long as this lives.
#[derive(Debug)]
pub struct Asset {
    name: String,
    fd: Arc<OwnedFd>,
}

impl Asset {
    pub fn new(name: impl Into<String>, fd: impl AsFd) -> io::Result<Self> {
        Ok(Self::shared(name, Arc::new(fd.as_fd().try_clone_to_owned()?)))
    }

    pub fn shared(name: impl Into<String>, fd: Arc<OwnedFd>) -> Self {
        let name = name.into();
        ASSETS.lock().insert(name.clone(), Arc::downgrade(&fd));
        Self { name, fd }
    }
}

impl Drop for Asset {
    fn drop(&mut self) {
        let mut assets = ASSETS.lock();
        if assets.get(&self.name).is_some_and(|it| it.as_ptr() == Arc::as_ptr(&self.fd)) {
            assets.remove(&self.name);
        }
    }
}

pub fn pack_assets(parcels: &mut Parcels) -> io::Result<()> {
    let assets = ASSETS.lock();
    let mut open = assets.iter().filter_map(|(name, fd)| Some((name, fd.upgrade()?)));
    open.try_for_each(|(name, fd)| parcels.put_with(name, &(), [fd.as_fd()]))
}

/// Lays `parcels` out to be claimed. They are [pending](is_pending) until [`confirm`].
pub fn inherit(parcels: Parcels) {
    *INHERITED.lock() = parcels;
    IS_PENDING.store(true, Relaxed);
}

/// Whether what has been inherited is still another daemon's, and so must be left as it is.
pub fn is_pending() -> bool {
    IS_PENDING.load(Relaxed)
}

pub fn confirm() {
    IS_PENDING.store(false, Relaxed);
}

pub fn claim<T: DeserializeOwned>(name: &str) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
    INHERITED.lock().take_with(name)
}

/// The predecessor's [`Asset`] of this name.
pub fn claim_asset(name: &str) -> Option<OwnedFd> {
    INHERITED.lock().0.remove(name)?.fds.pop()
}

/// What follows `prefix` in the names of the parcels that nothing has claimed.
pub fn unclaimed(prefix: &str) -> Vec<String> {
    INHERITED.lock().names().filter_map(|name| Some(name.strip_prefix(prefix)?.into())).collect()
}

pub fn drop_unclaimed() {
    *INHERITED.lock() = Parcels::new();
}
