//! The daemon's [`Descriptors`], for the code that is not yet given them.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use crate::{Descriptors, Parcels, Registration};

static PROCESS: OnceLock<Descriptors> = OnceLock::new();

pub fn process() -> &'static Descriptors {
    PROCESS.get_or_init(Descriptors::default)
}

#[derive(Debug)]
pub struct Asset {
    _registration: Registration,
}

impl Asset {
    pub fn new(name: impl Into<String>, fd: impl AsFd) -> io::Result<Self> {
        Ok(Self::shared(name, Arc::new(fd.as_fd().try_clone_to_owned()?)))
    }

    pub fn shared(name: impl Into<String>, fd: Arc<OwnedFd>) -> Self {
        Self { _registration: process().register(name.into(), fd) }
    }
}

pub fn inherit(parcels: Parcels) {
    _ = PROCESS.set(Descriptors::inherited(parcels));
}

pub fn is_pending() -> bool {
    process().is_takeover_pending()
}

pub fn claim_asset(name: &str) -> Option<OwnedFd> {
    process().claim(name)
}
