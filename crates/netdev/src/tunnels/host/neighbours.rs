//! The neighbours whose Ethernet addresses are configured on the host, as by `ip neighbour add`.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_DUMP, parse_mac};
use netlink_packet_route::RouteNetlinkMessage::GetNeighbour;
use netlink_packet_route::neighbour::NeighbourHeader;
use tunnel::StaticNeighbours;

use crate::Mac;
use crate::linux::netlink::{Message, rtnetlink};

pub fn static_neighbours() -> io::Result<StaticNeighbours> {
    let replies = rtnetlink(GetNeighbour(Default::default()), NLM_F_DUMP)?;
    Ok(replies.iter().filter_map(read_neighbour).collect())
}

fn read_neighbour(reply: &Message) -> Option<((u32, IpAddr), Mac)> {
    let (header, attributes) = reply.split(NeighbourHeader::parse)?;
    let mac = attributes.parse(libc::NDA_LLADDR, parse_mac)?;
    // Linux makes entries of its own for multicast groups and for the loopback device.
    let is_unicast = mac != [0; 6] && mac[0] & 1 == 0;
    let is_static = u16::from(header.state) & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0;
    (is_static && is_unicast).then_some(((header.ifindex, attributes.ip(libc::NDA_DST)?), mac))
}
