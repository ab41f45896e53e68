//! The neighbours whose Ethernet addresses the host has been told, as by `ip neighbour add`.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use super::{address, number};
use crate::Mac;
use crate::linux::netlink::{attribute, exchange};

const NEIGHBOUR_HEADER: usize = 12;

/// By the index of the device, and the address.
pub type StaticNeighbours = BTreeMap<(u32, IpAddr), Mac>;

pub fn static_neighbours() -> io::Result<StaticNeighbours> {
    let header = [0; NEIGHBOUR_HEADER];
    let answers =
        exchange(libc::NETLINK_ROUTE, libc::RTM_GETNEIGH, libc::NLM_F_DUMP, &header, &[])?;
    Ok(answers.iter().filter_map(|answer| read_neighbour(answer)).collect())
}

fn read_neighbour(answer: &[u8]) -> Option<((u32, IpAddr), Mac)> {
    let (header, rest) = answer.split_first_chunk::<NEIGHBOUR_HEADER>()?;
    let (ifindex, state) = (number(&header[4..])?, u16::from_ne_bytes([header[8], header[9]]));
    let mac = Mac::try_from(attribute(rest, libc::NDA_LLADDR)?).ok()?;
    // Linux makes entries of its own for multicast groups and for the loopback device.
    let is_unicast = mac != [0; 6] && mac[0] & 1 == 0;
    let is_static = state & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0;
    (is_static && is_unicast).then_some(((ifindex, address(attribute(rest, libc::NDA_DST)?)?), mac))
}
