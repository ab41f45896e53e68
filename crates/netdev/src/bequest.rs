//! What the port types share in passing to another daemon.

use std::io;

use handover::estate;

use crate::{Netdev, afxdp};

const PREFIX: &str = "port/";

/// The name of the parcel in which a port's device travels.
pub(crate) fn parcel(kind: &str, device: &str) -> String {
    format!("{PREFIX}{kind}/{device}")
}

pub(crate) fn malformed() -> io::Error {
    io::Error::other("the running daemon's description of the port makes no sense")
}

/// The inherited devices that no port has opened.
pub fn unclaimed_devices() -> Vec<String> {
    estate::unclaimed(PREFIX)
}

/// Starts to use the rings that the last daemon has let go of. `devices` must be all that are open.
pub fn take_possession<'a>(devices: impl Iterator<Item = &'a dyn Netdev>) {
    devices.for_each(Netdev::take_possession);
    afxdp::free_inherited_frames();
}
