//! Making veth pairs, and finding one end from the other.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, parse_i32};
use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo as Nested,
};

use super::links::{LinkInfo, link_message, read_link};
use super::netlink::{Attributes, rtnetlink};
use crate::Link;

const LARGEST_MTU: u32 = 65535;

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
        use LinkAttribute::{IfName, Mtu, NumRxQueues, NumTxQueues};
        link_message(0, [IfName(name.to_owned()), Mtu(mtu), NumRxQueues(1), NumTxQueues(1)])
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

/// Brings an end up with the largest MTU and this alias. The host neither answers ARP on it nor
/// gives it an IPv6 address.
pub fn bring_up_silent(index: u32, alias: &str) -> io::Result<()> {
    // An MTU below IPv6's least makes the kernel forget the device's IPv6 settings, so it goes first.
    let attributes = [LinkAttribute::IfAlias(alias.to_owned()), LinkAttribute::Mtu(LARGEST_MTU)];
    rtnetlink(SetLink(link_message(index, attributes)), NLM_F_ACK)?;
    // The kernel applies this after the flags, so it needs a request of its own.
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let no_address = link_message(index, [LinkAttribute::AfSpecUnspec(vec![mode])]);
    match rtnetlink(SetLink(no_address), NLM_F_ACK) {
        // A device without IPv6 gets no address anyway.
        Err(error) if error.raw_os_error() != Some(libc::EAFNOSUPPORT) => return Err(error),
        _ => {}
    }
    let mut request = link_message(index, []);
    request.header.flags = LinkFlags::Up | LinkFlags::Noarp;
    request.header.change_mask = request.header.flags;
    rtnetlink(SetLink(request), NLM_F_ACK).map(drop)
}
