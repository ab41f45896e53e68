//! Turns off the features of a device that would hide from XDP what was on the wire, and puts them back.
//!
//! What is off is noted in the run folder, so that it is also put back after a crash.

use std::fs;
use std::path::PathBuf;

use takeover::Descriptors;

use crate::error::Error;
use crate::linux::{Interface, ethtool, links, namespaces};

pub const STRIPS_TAGS: &str = "rx-vlan-hw-parse";
/// XDP cannot see a tag that travels beside its frame, and the switch would put that frame in the wrong
/// VLAN. bnxt changes these only together.
const STRIPPING: [&str; 2] = [STRIPS_TAGS, "rx-vlan-stag-hw-parse"];
const INSERTING: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];
/// mlx5 and ixgbe refuse XDP while they merge frames. With the other two, the switch would forward a
/// frame's check sequence as data, and frames that have failed it.
const ALTERING: [&str; 4] = ["rx-lro", "rx-gro-hw", "rx-fcs", "rx-all"];
/// A note's name goes on with the device's index. Its words are the device's name and the features.
const NOTE_PREFIX: &str = "afxdp-features.";

/// Turns them on again when it is dropped, unless another daemon is taking the port over.
pub struct FeaturesTurnedOff {
    device: String,
    index: u32,
    pub names: Vec<String>,
    descriptors: Descriptors,
}

impl FeaturesTurnedOff {
    /// Those that are off already: `names`, and what a dead daemon has noted.
    pub fn adopt(interface: &Interface, names: Vec<String>, descriptors: &Descriptors) -> Self {
        let (device, index) = (interface.name.clone(), interface.index);
        let noted = read_note(index, &device);
        let mut features = Self { device, index, names: noted, descriptors: descriptors.clone() };
        features.add(names);
        features
    }

    pub fn turn_off(interface: &Interface, descriptors: &Descriptors) -> Result<Self, Error> {
        let mut features = Self::adopt(interface, Vec::new(), descriptors);
        if interface.is_virtual {
            have_peer_insert_tags(&interface.name);
            return Ok(features);
        }
        let turn_off = |names: &[&str]| ethtool::set_features(&interface.name, names, false);
        features.add(turn_off(&STRIPPING).map_err(|error| {
            Error::from(error)
                .during("cannot stop the device from taking VLAN tags out of its frames")
                .remedy("use type=system")
        })?);
        // A driver that keeps one of these and minds it says so when the program is attached.
        ALTERING.into_iter().flat_map(|name| turn_off(&[name])).for_each(|it| features.add(it));
        Ok(features)
    }

    fn add(&mut self, mut names: Vec<String>) {
        names.retain(|name| !self.names.contains(name));
        if names.is_empty() {
            return;
        }
        self.names.extend(names);
        let (path, device) = (note_path(self.index), &self.device);
        if let Err(error) = fs::write(&path, format!("{device} {}\n", self.names.join(" "))) {
            tracing::warn!(
                target: "netdev_afxdp",
                "{device}: cannot write {} ({error}), so a crash would leave its offloads off",
                path.display()
            );
        }
    }
}

impl Drop for FeaturesTurnedOff {
    fn drop(&mut self) {
        if !self.names.is_empty() && !self.descriptors.is_takeover_pending() {
            put_back(self.index, &self.device, &self.names);
        }
    }
}

fn note_path(index: u32) -> PathBuf {
    runtime::dirs::run().join(format!("{NOTE_PREFIX}{index}"))
}

/// Nothing if the note is about another device that has had this index.
fn read_note(index: u32, device: &str) -> Vec<String> {
    let note = fs::read_to_string(note_path(index)).unwrap_or_default();
    let mut words = note.split_whitespace();
    if words.next() == Some(device) { words.map(String::from).collect() } else { Vec::new() }
}

/// Linux remembers the wish, so a driver that refuses for now turns them on once the program is gone.
fn put_back(index: u32, device: &str, names: &[String]) {
    ethtool::set_features(device, names, true).ok();
    fs::remove_file(note_path(index)).ok();
}

/// Puts back what a dead daemon has left turned off on devices that are no AF_XDP ports now.
pub fn restore_abandoned_features() {
    for entry in fs::read_dir(runtime::dirs::run()).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let index = name.to_str().and_then(|name| name.strip_prefix(NOTE_PREFIX)?.parse().ok());
        let Some(index) = index else { continue };
        match links::get_link_at(index) {
            Ok(link) if link.has_xdp_program => {}
            Ok(link) => put_back(index, &link.name, &read_note(index, &link.name)),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                fs::remove_file(entry.path()).ok();
            }
            Err(_) => {}
        }
    }
}

/// A veth hands over a tag as its peer was given it. Without the offload Linux puts the tag in first,
/// which changes nothing else, so the offload is never turned on again.
fn have_peer_insert_tags(name: &str) {
    let Some(peer) = links::get_link(name).ok().and_then(|link| link.peer) else { return };
    let turn_off =
        || ethtool::set_features(&links::get_link_at(peer.index)?.name, &INSERTING, false);
    let result = match peer.namespace {
        Some(id) => namespaces::visit_by_id(id, turn_off).ok().flatten(),
        None => Some(turn_off()),
    };
    if result.is_none_or(|result| result.is_err()) {
        tracing::warn!(
            target: "netdev_afxdp",
            "{name}: the tags of VLAN devices on its peer will be lost; \
             run `ethtool -K DEVICE txvlan off` there, or use type=system"
        );
    }
}
