//! The descriptors that a daemon has inherited, and those that it will hand on.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::saved_state::SavedState;

/// A daemon makes one of these and gives a clone to whatever opens a socket or device.
///
/// That code first tries to claim the predecessor's descriptor by its section name, and opens a new
/// one only if there is none. So a successor sets itself up by the same code as any other daemon.
/// The default has inherited nothing.
#[derive(Clone, Debug, Default)]
pub struct Descriptors(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    /// The predecessor's sections that nothing has claimed yet.
    inherited: Mutex<SavedState>,
    /// What a successor is to get, by section name.
    registered: Mutex<BTreeMap<String, Weak<OwnedFd>>>,
    is_takeover_pending: AtomicBool,
}

impl Descriptors {
    /// Starts from a predecessor's sections. The takeover is pending until it is
    /// [completed](Self::complete_takeover).
    pub fn inherited(sections: SavedState) -> Self {
        let (inherited, is_takeover_pending) = (sections.into(), true.into());
        Self(Arc::new(Shared { inherited, is_takeover_pending, registered: Mutex::default() }))
    }

    /// Whether the predecessor may yet carry on. Until it has exited, nothing may change or remove
    /// the devices and socket files that it uses.
    pub fn is_takeover_pending(&self) -> bool {
        self.0.is_takeover_pending.load(Relaxed)
    }

    pub fn complete_takeover(&self) {
        self.0.is_takeover_pending.store(false, Relaxed);
    }

    /// Takes the descriptor that the predecessor had registered under `name`.
    pub fn claim(&self, name: &str) -> Option<OwnedFd> {
        self.0.inherited.lock().0.remove(name)?.fds.pop()
    }

    /// Takes an inherited section that has a value besides its descriptors.
    pub fn claim_section<T: DeserializeOwned>(
        &self,
        name: &str,
    ) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        self.0.inherited.lock().take_with(name)
    }

    /// What follows `prefix` in the names of the inherited sections that nothing has claimed.
    pub fn unclaimed(&self, prefix: &str) -> Vec<String> {
        let inherited = self.0.inherited.lock();
        inherited.names().filter_map(|name| Some(name.strip_prefix(prefix)?.into())).collect()
    }

    pub fn close_unclaimed(&self) {
        *self.0.inherited.lock() = SavedState::new();
    }

    /// Has `fd` handed to any successor under `name`, until the result is dropped.
    pub fn register(&self, name: String, fd: Arc<OwnedFd>) -> Registration {
        self.0.registered.lock().insert(name.clone(), Arc::downgrade(&fd));
        Registration { descriptors: self.clone(), name, fd }
    }

    /// Adds a section to `state` for each registered descriptor.
    pub fn save_registered(&self, state: &mut SavedState) -> io::Result<()> {
        let registered = self.0.registered.lock();
        let mut open = registered.iter().filter_map(|(name, fd)| Some((name, fd.upgrade()?)));
        open.try_for_each(|(name, fd)| state.put_with(name, &(), [fd.as_fd()]))
    }
}

/// Keeps a descriptor [registered](Descriptors::register), and open.
#[derive(Debug)]
pub struct Registration {
    descriptors: Descriptors,
    name: String,
    fd: Arc<OwnedFd>,
}

impl Registration {
    /// As [`Descriptors::is_takeover_pending`].
    pub fn is_takeover_pending(&self) -> bool {
        self.descriptors.is_takeover_pending()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut registered = self.descriptors.0.registered.lock();
        // A newer socket may have taken the name.
        if registered.get(&self.name).is_some_and(|it| it.as_ptr() == Arc::as_ptr(&self.fd)) {
            registered.remove(&self.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pipe() -> Arc<OwnedFd> {
        Arc::new(io::pipe().unwrap().0.into())
    }

    #[test]
    fn a_successor_claims_once_what_is_still_registered() {
        let old = Descriptors::default();
        let replaced = old.register("listener/a".into(), pipe());
        let _kept = ["listener/a", "listener/b"].map(|name| old.register(name.into(), pipe()));
        drop((replaced, old.register("listener/closed".into(), pipe())));
        let mut state = SavedState::new();
        old.save_registered(&mut state).unwrap();

        let new = Descriptors::inherited(state);
        assert!(new.is_takeover_pending() && !old.is_takeover_pending());
        assert_eq!([(); 2].map(|()| new.claim("listener/a").is_some()), [true, false]);
        assert_eq!(new.unclaimed("listener/"), ["b"]);
    }
}
