//! Which devices the host is shielded from.
//!
//! A device is shielded when its port opens. It stays so for as long as the database has the port,
//! also while that is closed or no daemon runs.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::{mem, path};

use netdev::{Error, Shield, TABLE_PREFIX};

use super::kernel::off_thread;

pub struct Shields {
    shield: Arc<Shield>,
    /// By interface, the kernel device that it is configured on.
    devices: BTreeMap<String, String>,
    /// The same pairs, with the device first.
    claims: BTreeSet<(String, String)>,
    /// The interfaces whose devices are open, and have yet to be shielded.
    queued: BTreeSet<String>,
    /// The devices that have lost a claim, and may have none left.
    released: Vec<String>,
    /// Whether the chains of an earlier daemon have been looked through.
    is_swept: bool,
    vlans_changed: bool,
    /// The indexes of the devices whose tc filters need a look. `None` stands for all.
    filters_changed: Option<BTreeSet<u32>>,
}

/// The run folder tells this switch's table from that of another in the same namespace.
pub fn shield_table() -> String {
    let folder = runtime::dirs::run();
    let folder = folder.canonicalize().or_else(|_| path::absolute(&folder)).unwrap_or(folder);
    format!("{TABLE_PREFIX}{:08x}", crc32c::crc32c(folder.as_os_str().as_bytes()))
}

impl Shields {
    pub fn new() -> Self {
        let (devices, claims, queued, released) = Default::default();
        Self {
            shield: Shield::new(shield_table()),
            devices,
            claims,
            queued,
            released,
            is_swept: false,
            vlans_changed: false,
            filters_changed: None,
        }
    }

    /// Says which kernel device an interface is configured on, if the host must be shielded from it.
    pub fn claim(&mut self, interface: &str, device: Option<String>) {
        if self.devices.get(interface) == device.as_ref() {
            return;
        }
        if let Some(old) = self.devices.remove(interface) {
            self.claims.remove(&(old.clone(), interface.to_owned()));
            self.released.push(old);
        }
        if let Some(device) = device {
            self.claims.insert((device.clone(), interface.to_owned()));
            self.devices.insert(interface.to_owned(), device);
        }
    }

    pub fn shield(&self) -> Arc<Shield> {
        Arc::clone(&self.shield)
    }

    pub fn has_any_claim(&self) -> bool {
        !self.devices.is_empty()
    }

    pub fn queued(&self) -> Vec<String> {
        self.queued.iter().filter(|name| self.has_claim(name)).cloned().collect()
    }

    pub fn has_claim(&self, interface: &str) -> bool {
        self.devices.contains_key(interface)
    }

    pub fn note_vlan_change(&mut self) {
        self.vlans_changed = true;
    }

    /// For the device with this index, or for all.
    pub fn note_filter_change(&mut self, index: Option<u32>) {
        match (index, &mut self.filters_changed) {
            (Some(index), Some(changed)) => _ = changed.insert(index),
            _ => self.filters_changed = None,
        }
    }

    pub fn queue(&mut self, interfaces: Vec<String>) {
        self.queued.extend(interfaces);
    }

    /// Shields the devices of the queued interfaces. Returns the interfaces for which that failed.
    pub async fn raise_queued(&mut self) -> Vec<(String, Error)> {
        let claimed = |name: String| Some((self.devices.get(&name)?.clone(), name));
        let (devices, names): (Vec<_>, Vec<_>) =
            mem::take(&mut self.queued).into_iter().filter_map(claimed).unzip();
        if devices.is_empty() {
            return Vec::new();
        }
        let shield = Arc::clone(&self.shield);
        let failures = off_thread(move || shield.raise(&devices)).await;
        let failure = |name: String| Some((failures.get(&self.devices[&name])?.clone(), name));
        names.into_iter().filter_map(failure).map(|(error, name)| (name, error)).collect()
    }

    /// Gives the host the devices that no interface claims. What fails is left for the next call.
    pub async fn tidy(&mut self) -> Result<(), Error> {
        if !self.is_swept {
            let shield = Arc::clone(&self.shield);
            self.released.extend(off_thread(move || shield.devices()).await?);
            self.is_swept = true;
        }
        let is_claimed = |device: &String| {
            let next = self.claims.range((device.clone(), String::new())..).next();
            next.is_some_and(|(claimed, _)| claimed == device)
        };
        let released = BTreeSet::from_iter(mem::take(&mut self.released));
        self.released.extend(released.into_iter().filter(|device| !is_claimed(device)));
        if !self.released.is_empty() {
            let (shield, devices) = (Arc::clone(&self.shield), self.released.clone());
            off_thread(move || shield.lower(&devices)).await?;
            self.released.clear();
        }
        if self.vlans_changed {
            let shield = Arc::clone(&self.shield);
            off_thread(move || shield.follow_vlans()).await?;
            self.vlans_changed = false;
        }
        if self.filters_changed.as_ref().is_none_or(|some| !some.is_empty()) {
            let (shield, indexes) = (Arc::clone(&self.shield), self.filters_changed.clone());
            off_thread(move || shield.follow_filters(indexes)).await?;
            self.filters_changed = Some(BTreeSet::new());
        }
        Ok(())
    }
}
