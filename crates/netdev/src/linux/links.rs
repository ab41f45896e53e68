//! Reading, changing and watching links over rtnetlink.

use std::io::{self, IoSliceMut};
use std::iter;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, parse_mac, parse_u8, parse_u16};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetLink, NewNsId, SetLink};
use netlink_packet_route::link::{
    self, InfoKind, LinkAttribute, LinkFlags, LinkHeader, LinkLayerType, LinkMessage,
};
use netlink_packet_route::link::{AfSpecInet6, AfSpecUnspec, In6AddrGenMode};
use netlink_packet_route::nsid::{NsidAttribute, NsidMessage};
use netlink_packet_route::tc::TcHeader;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::netlink::{self, Attributes, DATAGRAM_LIMIT, Message, Socket, rtnetlink};
use super::veth::Peer;
use super::{addresses, ethtool, namespaces, sockopt};
use crate::{Link, Mac, Setting};

const EVENT_BURST: usize = 256;
/// In place of a device's index in a message about tc filters.
const SHARED_BLOCK: i32 = -1;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;

/// A VLAN device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// The index of the device that it sits on.
    pub lower: u32,
    /// As in a frame, with priority 0.
    pub tag: [u8; 4],
}

impl Vlan {
    /// From the attributes of a link of that kind. `None` if the device below is in another namespace.
    fn parse(link: Attributes) -> Option<Self> {
        let data = link.nested(libc::IFLA_LINKINFO)?.nested(libc::IFLA_INFO_DATA)?;
        let [a, b] = data.get(IFLA_VLAN_PROTOCOL)?.try_into().ok()?;
        let [c, d] = data.parse(IFLA_VLAN_ID, parse_u16)?.to_be_bytes();
        let lower = link.u32(libc::IFLA_LINK)?;
        let is_local = !link.has(libc::IFLA_LINK_NETNSID);
        is_local.then_some(Self { lower, tag: [a, b, c, d] })
    }
}

pub struct LinkInfo {
    pub index: u32,
    pub is_ethernet: bool,
    pub is_virtual: bool,
    pub is_tap: bool,
    pub is_ifb: bool,
    /// Unlike that of [`Link`], this is also known while the device is down.
    pub has_carrier: bool,
    pub has_xdp_program: bool,
    pub has_qdisc: bool,
    /// Whether frames for other hosts get past it only while it is promiscuous.
    pub filters_addresses: bool,
    /// How many sockets and upper devices keep it promiscuous, besides its own flag.
    pub promiscuous_holders: u32,
    /// How many receive queues it can ever have.
    pub rx_queue_room: u32,
    pub name: String,
    pub alias: Option<String>,
    /// The other end, if it is a veth.
    pub peer: Option<Peer>,
    vlan: Option<Vlan>,
    flags: LinkFlags,
    mac: Mac,
    mtu: u32,
}

impl LinkInfo {
    fn parse(message: &Message) -> Option<Self> {
        let (header, link) = message.split(LinkHeader::parse)?;
        let kind = link.nested(libc::IFLA_LINKINFO).and_then(|it| it.get(libc::IFLA_INFO_KIND));
        let xdp = link.nested(libc::IFLA_XDP).and_then(|it| it.parse(IFLA_XDP_ATTACHED, parse_u8));
        let is_ethernet = header.link_layer_type == LinkLayerType::Ether;
        // A Linux bridge announces its members with messages of its own family.
        (header.interface_family == AddressFamily::Unspec).then_some(Self {
            index: header.index,
            is_ethernet,
            is_virtual: kind.is_some(),
            is_tap: is_ethernet && kind == Some(b"tun\0"),
            is_ifb: kind == Some(b"ifb\0"),
            has_carrier: link.parse(libc::IFLA_CARRIER, parse_u8) == Some(1),
            has_xdp_program: xdp.is_some_and(|mode| mode != 0),
            has_qdisc: (link.text(libc::IFLA_QDISC))
                .is_some_and(|it| it != "noqueue" && it != "noop"),
            filters_addresses: !matches!(kind, Some(b"veth\0" | b"tun\0")),
            promiscuous_holders: (link.u32(libc::IFLA_PROMISCUITY).unwrap_or(0))
                .saturating_sub(header.flags.contains(LinkFlags::Promisc).into()),
            rx_queue_room: link.u32(libc::IFLA_NUM_RX_QUEUES).unwrap_or(1),
            name: link.text(libc::IFLA_IFNAME)?,
            alias: link.text(libc::IFLA_IFALIAS),
            peer: (kind == Some(b"veth\0")).then(|| Peer::parse(header.index, link)),
            vlan: kind.filter(|kind| *kind == b"vlan\0").and_then(|_| Vlan::parse(link)),
            flags: header.flags,
            mac: link.parse(libc::IFLA_ADDRESS, parse_mac).unwrap_or_default(),
            mtu: link.u32(libc::IFLA_MTU)?,
        })
    }

    pub fn link(&self, name: &str) -> Link {
        self.link_at(ethtool::speed(name))
    }

    /// With a speed and duplex that are known already.
    pub fn link_at(&self, speed: Option<(u32, bool)>) -> Link {
        Link {
            mac: self.mac,
            mtu: self.mtu,
            ifindex: Some(self.index),
            admin_up: self.flags.contains(LinkFlags::Up),
            carrier: self.flags.contains(LinkFlags::LowerUp),
            speed: speed.map(|(speed, _)| speed),
            full_duplex: speed.is_some_and(|(_, full)| full),
        }
    }
}

/// A request about the link with this index, or with index 0 about the one that `attributes` name.
pub fn link_message(
    index: u32,
    attributes: impl IntoIterator<Item = LinkAttribute>,
) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes.extend(attributes);
    message
}

fn named(name: &str, attribute: Option<LinkAttribute>) -> LinkMessage {
    link_message(0, iter::once(LinkAttribute::IfName(name.to_owned())).chain(attribute))
}

pub(super) fn read_link(request: LinkMessage) -> io::Result<LinkInfo> {
    let replies = rtnetlink(GetLink(request), 0)?;
    replies.last().and_then(LinkInfo::parse).ok_or(io::ErrorKind::InvalidData.into())
}

pub fn get_link(name: &str) -> io::Result<LinkInfo> {
    read_link(named(name, None))
}

/// The links of a kind, here or in the namespace with this id. A kernel that lacks the kind lists
/// all links.
pub fn of_kind(kind: InfoKind, namespace: Option<i32>) -> io::Result<Vec<LinkInfo>> {
    let filter = LinkAttribute::LinkInfo(vec![link::LinkInfo::Kind(kind)]);
    let attributes = iter::once(filter).chain(namespace.map(LinkAttribute::IfNetnsId));
    let links = rtnetlink(GetLink(link_message(0, attributes)), NLM_F_DUMP)?;
    Ok(links.iter().filter_map(LinkInfo::parse).collect())
}

pub fn get_link_at(index: u32) -> io::Result<LinkInfo> {
    read_link(link_message(index, []))
}

pub fn vlans() -> io::Result<Vec<Vlan>> {
    Ok(of_kind(InfoKind::Vlan, None)?.into_iter().filter_map(|link| link.vlan).collect())
}

/// Reads a link of another namespace without entering that.
pub fn get_foreign_link(namespace: BorrowedFd, name: &str) -> io::Result<LinkInfo> {
    const ANY_ID: i32 = -1;
    let mut request = NsidMessage::default();
    request.attributes =
        vec![NsidAttribute::Fd(namespace.as_raw_fd().cast_unsigned()), NsidAttribute::Id(ANY_ID)];
    // This fails if the namespace has an id already.
    rtnetlink(NewNsId(request), NLM_F_ACK).ok();
    let id = namespaces::id(namespace)?;
    read_link(named(name, Some(LinkAttribute::IfNetnsId(id.ok_or(io::ErrorKind::InvalidData)?))))
}

pub fn set_link(name: &str, setting: Setting) -> io::Result<()> {
    let mut request = named(name, None);
    match setting {
        Setting::Mac(mac) => request.attributes.push(LinkAttribute::Address(mac.into())),
        Setting::Mtu(mtu) => request.attributes.push(LinkAttribute::Mtu(mtu)),
        Setting::AdminUp(up) => {
            request.header.flags.set(LinkFlags::Up, up);
            request.header.change_mask = LinkFlags::Up;
        }
    }
    rtnetlink(SetLink(request), NLM_F_ACK).map(drop)
}

/// Brings a device of the switch's own up, with this alias and MTU. The host neither answers ARP on it nor
/// gives it an IPv6 address.
pub fn bring_up_silent(index: u32, alias: &str, mtu: u32) -> io::Result<()> {
    // An MTU below IPv6's least makes the kernel forget the device's IPv6 settings, so it goes first.
    let attributes = [LinkAttribute::IfAlias(alias.to_owned()), LinkAttribute::Mtu(mtu)];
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

/// Sets `disable_xfrm`, so that no IPsec policy applies to the IPv4 packets that leave by the device.
pub fn exempt_from_ipsec(index: u32) -> io::Result<()> {
    const IFLA_INET_CONF: u16 = 1;
    const IPV4_DEVCONF_NOXFRM: u16 = 15;
    let setting = netlink::attribute(IPV4_DEVCONF_NOXFRM, 1_u32.to_ne_bytes());
    let nested = [IFLA_INET_CONF, u8::from(AddressFamily::Inet).into(), libc::IFLA_AF_SPEC]
        .into_iter()
        .fold(setting, |inner, kind| netlink::nested_attribute(kind, &[inner]));
    rtnetlink(SetLink(link_message(index, [LinkAttribute::Other(nested)])), NLM_F_ACK).map(drop)
}

/// Sets the device's own flag, which outlasts the process.
pub fn set_promiscuous(name: &str, is_on: bool) -> io::Result<()> {
    let mut request = named(name, None);
    request.header.flags.set(LinkFlags::Promisc, is_on);
    request.header.change_mask = LinkFlags::Promisc;
    rtnetlink(SetLink(request), NLM_F_ACK).map(drop)
}

/// Makes the device's transmit queue hold at least `frames`.
pub fn lengthen_queue(index: u32, frames: u32) -> io::Result<()> {
    let replies = rtnetlink(GetLink(link_message(index, [])), 0)?;
    let present =
        replies.last().and_then(|it| it.split(LinkHeader::parse)?.1.u32(libc::IFLA_TXQLEN));
    if present < Some(frames) {
        rtnetlink(SetLink(link_message(index, [LinkAttribute::TxQueueLen(frames)])), NLM_F_ACK)?;
    }
    Ok(())
}

pub fn delete_link(index: u32) -> io::Result<()> {
    rtnetlink(DelLink(link_message(index, [])), NLM_F_ACK).map(drop)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// A device appeared, changed or went away, here or in a namespace that devices have moved to.
    Changed { name: String, index: u32, is_vlan: bool },
    /// The device with this index got or lost an address.
    Address { index: u32 },
    /// The device with this index got a tc filter, or else lost one or a qdisc.
    Filters { index: u32, is_new: bool },
    /// An ifb device changed, or a block of tc filters, which any device may share.
    Shaping,
    /// Any device may have changed, as when events were lost.
    Overflow,
}

/// Reports changes to kernel devices. It needs a tokio runtime.
pub struct LinkWatcher(AsyncFd<OwnedFd>);

impl LinkWatcher {
    pub fn new() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_TC,
        ];
        let socket = Socket::subscribe(NETLINK_ROUTE, &groups)?;
        sockopt::grow_receive_buffer(&socket, 4 << 20)?;
        // This needs privilege, but so does having a device in another namespace.
        socket.listen_to_all_namespaces().ok();
        Ok(Self(socket.register()?))
    }

    /// Waits for events, and returns a bounded burst of them. Cancel-safe.
    pub async fn next(&self) -> Vec<LinkEvent> {
        let first = self.0.async_io(Interest::READABLE | Interest::ERROR, |_| self.read()).await;
        let mut events = first.unwrap_or_else(|_| vec![LinkEvent::Overflow]);
        events.extend(iter::from_fn(|| self.read().ok()).take(EVENT_BURST).flatten());
        events
    }

    /// The events of the next datagram; `WouldBlock` if there is none.
    fn read(&self) -> io::Result<Vec<LinkEvent>> {
        let (mut datagram, mut control) = (vec![0; DATAGRAM_LIMIT], nix::cmsg_space!(i32));
        let parts = &mut [IoSliceMut::new(&mut datagram)];
        let received = socket::recvmsg::<()>(
            self.0.as_raw_fd(),
            parts,
            Some(&mut control),
            MsgFlags::MSG_DONTWAIT,
        );
        // Only a notification from another namespace has a control message: that namespace's id.
        let (len, is_foreign) = match received {
            Ok(received) => (received.bytes, received.cmsgs()?.next().is_some()),
            Err(Errno::ENOBUFS) => return Ok(vec![LinkEvent::Overflow]),
            Err(error) => return Err(error.into()),
        };
        let events = netlink::notifications(&datagram[..len]).filter_map(|(_, message)| {
            if matches!(message.kind, libc::RTM_NEWADDR | libc::RTM_DELADDR) {
                let (index, _) = addresses::parse(&message).filter(|_| !is_foreign)?;
                return Some(LinkEvent::Address { index });
            }
            if matches!(
                message.kind,
                libc::RTM_DELQDISC | libc::RTM_DELTFILTER | libc::RTM_NEWTFILTER
            ) {
                let (header, _) = message.split(TcHeader::parse).filter(|_| !is_foreign)?;
                if header.index == SHARED_BLOCK {
                    return Some(LinkEvent::Shaping);
                }
                return Some(LinkEvent::Filters {
                    index: header.index.cast_unsigned(),
                    is_new: message.kind == libc::RTM_NEWTFILTER,
                });
            }
            if !matches!(message.kind, libc::RTM_NEWLINK | libc::RTM_DELLINK) {
                return None;
            }
            let LinkInfo { name, index, vlan, is_ifb, .. } = LinkInfo::parse(&message)?;
            if is_ifb && !is_foreign {
                return Some(LinkEvent::Shaping);
            }
            Some(LinkEvent::Changed { name, index, is_vlan: vlan.is_some() })
        });
        Ok(events.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::netlink::{attribute, emit};

    #[test]
    fn attributes_of_other_kernels_do_not_hide_a_link() {
        let odd = [
            attribute(libc::IFLA_STATS64, [0; 3]),
            attribute(libc::IFLA_AF_SPEC, [0xff; 7]),
            attribute(999, [1]),
            attribute(libc::IFLA_IFNAME, *b"caf\xe9\0"),
            attribute(libc::IFLA_MTU, 9000_u32.to_ne_bytes()),
        ];
        let message = Message::new(libc::RTM_NEWLINK, &emit(&link_message(7, []).header), &odd);
        let link = LinkInfo::parse(&message).unwrap();
        assert_eq!((link.index, link.name.as_str(), link.mtu), (7, "caf\u{fffd}", 9000));
    }
}
