//! The taps that earlier releases made for internal ports.
//!
//! Replacing one would lose its addresses and routes, so it stays the port's device until the port
//! is deleted.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use netlink_packet_route::link::InfoKind;
use parking_lot::Mutex;

use crate::error::Error;
use crate::linux::{self, links, namespaces};
use crate::options::Options;
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{Netdev, tap};

/// The taps that nobody has open in the namespaces that `ip netns` lists: by name, the namespaces
/// that have one. They are listed once, for the ports that the daemon starts with.
#[derive(Default)]
pub struct MovedTaps(Mutex<Option<BTreeMap<String, Vec<PathBuf>>>>);

impl MovedTaps {
    /// The namespace of the tap `name`, if just one has such a tap.
    fn find(&self, name: &str) -> Option<PathBuf> {
        match self.0.lock().get_or_insert_with(list).get(name)?.as_slice() {
            [only] => Some(only.clone()),
            _ => None,
        }
    }

    /// A port that is added from now on is new, so a tap of its name elsewhere is somebody else's.
    pub fn forget(&self) {
        *self.0.lock() = Some(BTreeMap::new());
    }
}

fn list() -> BTreeMap<String, Vec<PathBuf>> {
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for (id, path) in namespaces::named() {
        // A namespace may go at any time, or be closed to the switch.
        let devices = links::of_kind(InfoKind::Tun, Some(id)).unwrap_or_default();
        for tap in devices.into_iter().filter(|it| it.is_tap && !it.has_carrier) {
            found.entry(tap.name).or_default().push(path.clone());
        }
    }
    found
}

/// Opens the tap that port `name` had before the daemon started, if there is one.
pub fn reopen(name: &str, upgrade: &UpgradeContext) -> Result<Option<Arc<dyn Netdev>>, Error> {
    let open = || tap::open(PortType::Internal, name, &Options::default(), upgrade);
    if let Some(device) = linux::find_link(name)? {
        return device.is_tap.then(open).transpose();
    }
    let Some(path) = upgrade.moved_taps.find(name) else { return Ok(None) };
    let opened = namespaces::visit(&File::open(&path)?, open)?;
    if opened.is_none() {
        let path = path.display();
        tracing::warn!("{name}: may not enter {path} to open the tap there; making a new device");
    }
    opened.transpose()
}
