//! Making veth pairs, and finding one end from the other.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, parse_i32};
use netlink_packet_route::RouteNetlinkMessage::NewLink;
use netlink_packet_route::link::{InfoData, InfoKind, InfoVeth, LinkAttribute, LinkInfo as Nested};

use super::links::{LinkInfo, link_message, read_link};
use super::netlink::{Attributes, rtnetlink};
use crate::Link;

pub const LARGEST_MTU: u32 = 65535;

/// Where the other end of a veth is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The id of its namespace, unless it is in the same one.
    pub namespace: Option<i32>,
    pub index: u32,
}

impl Peer {
    /// From the attributes of the veth with this index.
    pub(super) fn parse(index: u32, link: Attributes) -> Self {
        let namespace = link.parse(libc::IFLA_LINK_NETNSID, parse_i32);
        Self { namespace, index: link.u32(libc::IFLA_LINK).unwrap_or(index) }
    }

    /// Reads it without entering its namespace.
    pub fn read(self) -> io::Result<LinkInfo> {
        read_link(link_message(self.index, self.namespace.map(LinkAttribute::IfNetnsId)))
    }
}

/// Both ends are down. `name` gets the largest MTU, and `peer` the usual one.
pub fn create(name: &str, peer: &str) -> io::Result<()> {
    // The kernel would otherwise set a queue aside for each processor.
    let end = |name: &str, mtu| {
        use LinkAttribute::{Address, IfName, Mtu, NumRxQueues, NumTxQueues};
        // udev replaces an address that the kernel has chosen, perhaps after the port's has been set.
        let (name, address) = (IfName(name.to_owned()), Address(crate::random_mac().into()));
        link_message(0, [name, address, Mtu(mtu), NumRxQueues(1), NumTxQueues(1)])
    };
    let peer = Nested::Data(InfoData::Veth(InfoVeth::Peer(end(peer, 1500))));
    let mut request = end(name, LARGEST_MTU);
    request.attributes.push(LinkAttribute::LinkInfo(vec![Nested::Kind(InfoKind::Veth), peer]));
    rtnetlink(NewLink(request), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

/// Whether an end is as [`bring_up_silent`] leaves it, as far as its traffic goes.
pub fn is_ready(end: Link) -> bool {
    end.admin_up && end.mtu == LARGEST_MTU
}
