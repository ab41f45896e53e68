//! Questions to a device's driver.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;

use super::sys;
use crate::FlowControl;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_PAUSE: u32 = 0x12;
const SET_PAUSE: u32 = 0x13;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_STRIP_VLAN: u32 = 1 << 8;

/// Runs one of the commands above. The buffer is longer than the structure of any of them.
fn call(name: &str, command: u32, arguments: &[u32]) -> io::Result<[u32; 64]> {
    let socket = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_ROUTE)?;
    let mut words = [0; 64];
    words[0] = command;
    words[1..=arguments.len()].copy_from_slice(arguments);
    let mut request = sys::interface_request(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request points to a buffer that is large enough and outlives the call.
    sys::check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })?;
    Ok(words)
}

/// The speed in Mbit/s and whether the link is full duplex.
pub fn speed(name: &str) -> Option<(u32, bool)> {
    let words = call(name, GET_SETTINGS, &[]).ok()?;
    let ([low0, low1, duplex, _], [high0, high1, ..]) =
        (words[3].to_ne_bytes(), words[7].to_ne_bytes());
    let half = |bytes| u32::from(u16::from_ne_bytes(bytes));
    let speed = half([high0, high1]) << 16 | half([low0, low1]);
    (speed != 0 && speed != u32::MAX).then_some((speed, duplex == 1))
}

pub fn driver(name: &str) -> BTreeMap<String, String> {
    let Ok(words) = call(name, GET_DRIVER, &[]) else { return BTreeMap::new() };
    let keys = ["driver_name", "driver_version", "firmware_version"].map(String::from);
    keys.into_iter().zip(words[1..].chunks(8).map(sys::c_text)).collect()
}

/// The numbers of receive and transmit queues in use.
pub fn queues(name: &str) -> io::Result<(u32, u32)> {
    let [rx, tx, combined] = match call(name, GET_CHANNELS, &[]) {
        Ok(words) => [words[5], words[6], words[8]],
        Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EINVAL)) => {
            [0; 3]
        }
        Err(error) => return Err(error),
    };
    Ok(((rx + combined).max(1), (tx + combined).max(1)))
}

/// Says whether the device takes VLAN tags out of frames, and returns whether it did before.
pub fn set_vlan_stripping(name: &str, strip: bool) -> io::Result<bool> {
    let old = call(name, GET_FLAGS, &[])?[1];
    let new = if strip { old | FLAG_STRIP_VLAN } else { old & !FLAG_STRIP_VLAN };
    if new != old {
        call(name, SET_FLAGS, &[new])?;
    }
    Ok(old & FLAG_STRIP_VLAN != 0)
}

pub fn set_flow_control(
    name: &str,
    FlowControl { autonegotiate, rx, tx }: FlowControl,
) -> io::Result<()> {
    let wanted = [autonegotiate, rx, tx].map(u32::from);
    // Setting it, even to what it is, takes the link of some NICs down.
    if call(name, GET_PAUSE, &[])?[1..4] != wanted {
        call(name, SET_PAUSE, &wanted)?;
    }
    Ok(())
}
