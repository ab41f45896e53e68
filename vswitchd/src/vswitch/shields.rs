//! Which devices the host is shielded from.
//!
//! A device is shielded when its port opens. It stays so for as long as the database has the port,
//! also while that is closed or no daemon runs.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::{mem, path};

use netdev::{Error, Shield};

use super::devices::off_thread;

pub struct Shields {
    shield: Arc<Shield>,
    /// Each device with the name of an interface that is configured on it.
    claims: BTreeSet<(String, String)>,
    /// The devices that have lost a claim, and may have none left.
    released: Vec<String>,
    /// Whether the chains of an earlier daemon have been looked through.
    is_swept: bool,
    vlans_changed: bool,
}

/// The run folder tells this switch's table from that of another in the same namespace.
pub fn shield_table() -> String {
    let folder = runtime::dirs::run();
    let folder = folder.canonicalize().or_else(|_| path::absolute(&folder)).unwrap_or(folder);
    format!("turnout-{:08x}", crc32c::crc32c(folder.as_os_str().as_bytes()))
}

impl Shields {
    pub fn new() -> Self {
        let (claims, released) = Default::default();
        Self {
            shield: Shield::new(shield_table()),
            claims,
            released,
            is_swept: false,
            vlans_changed: false,
        }
    }

    pub fn replace_claim(&mut self, interface: &str, old: Option<String>, new: Option<String>) {
        if old == new {
            return;
        }
        if let Some(device) = old {
            self.claims.remove(&(device.clone(), interface.to_owned()));
            self.released.push(device);
        }
        self.claims.extend(new.map(|device| (device, interface.to_owned())));
    }

    pub fn note_vlan_change(&mut self) {
        self.vlans_changed = true;
    }

    /// Returns the devices that could not be shielded.
    pub async fn raise(&self, devices: Vec<String>) -> BTreeMap<String, Error> {
        if devices.is_empty() {
            return BTreeMap::new();
        }
        let shield = Arc::clone(&self.shield);
        off_thread(move || shield.raise(&devices)).await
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
        Ok(())
    }

    pub fn release_all(&mut self) {
        self.released.extend(mem::take(&mut self.claims).into_iter().map(|(device, _)| device));
    }
}
