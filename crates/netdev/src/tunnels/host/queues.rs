//! The transmit queue of a bridge's own port.

use std::io;

use super::number;
use crate::linux::netlink::{attribute, exchange};

const LINK_HEADER: usize = 16;

/// Makes the device's transmit queue hold at least `frames`.
pub fn lengthen_queue(ifindex: u32, frames: u32) -> io::Result<()> {
    let header = [[0; 4], ifindex.to_ne_bytes(), [0; 4], [0; 4]];
    let request = |kind, attributes: &[(u16, &[u8])]| {
        exchange(libc::NETLINK_ROUTE, kind, libc::NLM_F_ACK, header.as_flattened(), attributes)
    };
    let link = request(libc::RTM_GETLINK, &[])?.pop().unwrap_or_default();
    let present =
        link.get(LINK_HEADER..).and_then(|rest| number(attribute(rest, libc::IFLA_TXQLEN)?));
    if present < Some(frames) {
        request(libc::RTM_SETLINK, &[(libc::IFLA_TXQLEN, &frames.to_ne_bytes())])?;
    }
    Ok(())
}
