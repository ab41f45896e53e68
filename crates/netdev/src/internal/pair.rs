//! An internal port's veth pair: how the switch's end is named and marked, made and found again.

use std::os::unix::ffi::OsStrExt;
use std::path;
use std::sync::LazyLock;

use netlink_packet_route::link::InfoKind;

use crate::error::Error;
use crate::linux::links::{self, LinkInfo};
use crate::linux::{self, veth};

const PREFIX: &str = "tn-";

/// Tells this switch's pairs from those of another in the same namespace, by the run folder.
static SWITCH: LazyLock<String> = LazyLock::new(|| {
    let folder = runtime::dirs::run();
    let folder = folder.canonicalize().or_else(|_| path::absolute(&folder)).unwrap_or(folder);
    digest(folder.as_os_str().as_bytes())
});

/// The high 48 bits of FNV-1a. Later releases find the devices by it, so it must never change.
fn digest(bytes: &[u8]) -> String {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    // One more round carries the last byte into the high bits.
    format!("{:012x}", bytes.iter().chain(&[0]).fold(0xcbf2_9ce4_8422_2325, step) >> 16)
}

/// The name of the switch's end of internal port `port`.
pub fn switch_end(port: &str) -> String {
    format!("{PREFIX}{}", digest(port.as_bytes()))
}

fn alias(port: &str) -> String {
    format!("port {port} of turnout {}", *SWITCH)
}

/// The port and the switch that a device's alias names, if it is a switch's end.
fn owner(end: &LinkInfo) -> Option<(&str, &str)> {
    let alias = end.alias.as_deref().filter(|_| end.peer.is_some())?;
    let (port, switch) = alias.strip_prefix("port ")?.split_once(" of turnout ")?;
    (end.name == switch_end(port)).then_some((port, switch))
}

/// Whether the device is either end of an internal port.
pub fn is_an_end(device: &LinkInfo) -> bool {
    let peer = device.peer.filter(|peer| peer.namespace.is_none());
    owner(device).is_some() || peer.is_some_and(|it| it.read().is_ok_and(|it| owner(&it).is_some()))
}

/// Takes on the pair that an earlier daemon has left for `port`. Says whether there is one.
pub fn adopt(port: &str) -> Result<bool, Error> {
    let Some(end) = linux::find_link(&switch_end(port))? else { return Ok(false) };
    match owner(&end) {
        // A switch holds the end promiscuous while it reads it. It may be about to exit.
        Some((of, switch)) if of == port && switch != *SWITCH && end.promiscuous_holders > 0 => {
            return Err(Error::new("another switch has an internal port of this name")
                .remedy("rename one of them")
                .transient());
        }
        Some((of, _)) if of == port => {}
        // A daemon died between making the pair and marking it.
        None if end.peer.is_some() && end.alias.is_none() => {}
        _ => {
            let cause = format!("another device has the name {}, which the port needs", end.name);
            return Err(Error::new(cause).remedy("rename the port or that device"));
        }
    }
    if !veth::is_ready(end.link_at(None)) || end.alias != Some(alias(port)) {
        prepare(port, &end)?;
    }
    Ok(true)
}

pub fn create(port: &str) -> Result<(), Error> {
    let name = switch_end(port);
    veth::create(&name, port).map_err(|error| match error.raw_os_error() {
        Some(libc::EEXIST) => Error::new("a device of another kind has this name")
            .remedy("rename one of them, or use type=system to attach the existing device"),
        Some(libc::EOPNOTSUPP) => Error::new("the kernel has no veth devices")
            .remedy("run `modprobe veth`, or use a kernel with CONFIG_VETH"),
        _ => error.into(),
    })?;
    prepare(port, &links::get_link(&name)?)
}

/// Marks the switch's end as this port's, and has it pass whatever the visible end does.
pub fn prepare(port: &str, end: &LinkInfo) -> Result<(), Error> {
    Ok(links::bring_up_silent(end.index, &alias(port), veth::LARGEST_MTU)?)
}

/// Deletes this switch's pairs, except those of the ports that are `wanted`.
pub fn delete_unwanted(wanted: impl Fn(&str) -> bool) -> Result<(), Error> {
    for end in links::of_kind(InfoKind::Veth, None)? {
        if owner(&end).is_some_and(|(port, switch)| switch == *SWITCH && !wanted(port)) {
            match links::delete_link(end.index) {
                Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error)?,
                _ => {}
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn names_are_valid_distinct_and_the_same_in_every_release() {
        assert_eq!(switch_end("br0"), "tn-3dc0b59c066f");
        let names = BTreeSet::from_iter((0..100_000).map(|n| switch_end(&format!("qr-{n}"))));
        assert_eq!(names.len(), 100_000);
        assert!(names.iter().all(|name| linux::check_name(name).is_ok()));
    }
}
