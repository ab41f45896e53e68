//! Keeps VLAN tags inside a device's frames. XDP cannot see one that travels beside its frame, and
//! the switch would put that frame in the wrong VLAN.

use crate::error::Error;
use crate::linux::{Interface, ethtool, links, namespaces};

pub const STRIPS_TAGS: &str = "rx-vlan-hw-parse";
const STRIPPING: [&str; 2] = [STRIPS_TAGS, "rx-vlan-stag-hw-parse"];
const INSERTING: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];

/// Returns the features of the device that this has turned off.
pub fn keep_in_frames(interface: &Interface) -> Result<Vec<String>, Error> {
    if interface.is_virtual {
        have_peer_insert_tags(&interface.name);
        return Ok(Vec::new());
    }
    ethtool::set_features(&interface.name, &STRIPPING, false).map_err(|error| {
        Error::from(error)
            .during("cannot stop the device from taking VLAN tags out of its frames")
            .remedy("use type=system")
    })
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
