//! Reading, changing and watching links over rtnetlink.

use std::io::{self, IoSliceMut};
use std::iter;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::netlink::{self, MESSAGE_LIMIT, attribute, exchange, messages};
use super::{addresses, ethtool, sys};
use crate::{Link, Mac, Setting};

const EVENT_BURST: usize = 256;
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LinkHeader {
    family: u8,
    padding: u8,
    hardware: u16,
    index: u32,
    flags: u32,
    change: u32,
}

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
    fn parse(link: &[u8]) -> Option<Self> {
        let data = attribute(attribute(link, libc::IFLA_LINKINFO)?, libc::IFLA_INFO_DATA)?;
        let [a, b] = attribute(data, IFLA_VLAN_PROTOCOL)?.try_into().ok()?;
        let [c, d] = u16::read_from_bytes(attribute(data, IFLA_VLAN_ID)?).ok()?.to_be_bytes();
        let lower = u32::read_from_bytes(attribute(link, libc::IFLA_LINK)?).ok()?;
        let is_local = attribute(link, libc::IFLA_LINK_NETNSID).is_none();
        is_local.then_some(Self { lower, tag: [a, b, c, d] })
    }
}

pub struct LinkInfo {
    pub index: u32,
    pub is_ethernet: bool,
    pub is_virtual: bool,
    pub is_tap: bool,
    /// Unlike that of [`Link`], this is also known while the device is down.
    pub has_carrier: bool,
    pub has_xdp_program: bool,
    pub name: String,
    vlan: Option<Vlan>,
    flags: u32,
    mac: Mac,
    mtu: u32,
}

impl LinkInfo {
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, rest) = LinkHeader::read_from_prefix(body).ok()?;
        let find = |wanted| attribute(rest, wanted);
        let nested = |outer, inner| attribute(find(outer)?, inner);
        let kind = nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND);
        let is_ethernet = header.hardware == libc::ARPHRD_ETHER;
        // A Linux bridge announces its members with messages of its own family.
        (header.family == libc::AF_UNSPEC as u8).then_some(Self {
            index: header.index,
            is_ethernet,
            is_virtual: kind.is_some(),
            is_tap: is_ethernet && kind == Some(b"tun\0"),
            has_carrier: find(libc::IFLA_CARRIER) == Some(&[1]),
            has_xdp_program: nested(libc::IFLA_XDP, IFLA_XDP_ATTACHED)
                .is_some_and(|mode| mode != [0]),
            name: sys::c_text(find(libc::IFLA_IFNAME)?),
            vlan: Vlan::parse(rest).filter(|_| kind == Some(b"vlan\0")),
            flags: header.flags,
            mac: find(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()).unwrap_or_default(),
            mtu: u32::read_from_bytes(find(libc::IFLA_MTU)?).ok()?,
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
            admin_up: self.flags & libc::IFF_UP as u32 != 0,
            carrier: self.flags & libc::IFF_LOWER_UP as u32 != 0,
            speed: speed.map(|(speed, _)| speed),
            full_duplex: speed.is_some_and(|(_, full)| full),
        }
    }
}

/// Sends one request about link `name` and returns the body of the answer, if it has one.
fn request(kind: u16, name: &str, link: LinkHeader, extra: &[(u16, &[u8])]) -> io::Result<Vec<u8>> {
    let name = [name.as_bytes(), &[0]].concat();
    let attributes = [&[(libc::IFLA_IFNAME, &name[..])], extra].concat();
    let mut answers =
        exchange(libc::NETLINK_ROUTE, kind, libc::NLM_F_ACK, link.as_bytes(), &attributes)?;
    Ok(answers.pop().unwrap_or_default())
}

pub fn get_link(name: &str) -> io::Result<LinkInfo> {
    let answer = request(libc::RTM_GETLINK, name, LinkHeader::default(), &[])?;
    LinkInfo::parse(&answer).ok_or(io::ErrorKind::InvalidData.into())
}

pub fn vlans() -> io::Result<Vec<Vlan>> {
    let (head, kind) =
        (LinkHeader::default(), netlink::attributes(&[(libc::IFLA_INFO_KIND, b"vlan\0")]));
    let filter = [(libc::IFLA_LINKINFO, &kind[..])];
    let links = exchange(
        libc::NETLINK_ROUTE,
        libc::RTM_GETLINK,
        libc::NLM_F_DUMP,
        head.as_bytes(),
        &filter,
    )?;
    Ok(links.iter().filter_map(|link| LinkInfo::parse(link)?.vlan).collect())
}

/// Reads a link of another namespace without entering that.
pub fn get_foreign_link(namespace: BorrowedFd, name: &str) -> io::Result<LinkInfo> {
    let (fd, any) = (namespace.as_raw_fd(), -1_i32);
    let ask = |kind| {
        let attributes = [(NETNSA_FD, fd.as_bytes()), (NETNSA_NSID, any.as_bytes())];
        exchange(libc::NETLINK_ROUTE, kind, libc::NLM_F_ACK, &[0; 4], &attributes)
    };
    // This fails if the namespace has a number already.
    ask(libc::RTM_NEWNSID).ok();
    let answer = ask(libc::RTM_GETNSID)?.pop().unwrap_or_default();
    let number = answer.get(4..).and_then(|attributes| attribute(attributes, NETNSA_NSID));
    let target = (libc::IFLA_TARGET_NETNSID, number.ok_or(io::ErrorKind::InvalidData)?);
    let answer = request(libc::RTM_GETLINK, name, LinkHeader::default(), &[target])?;
    LinkInfo::parse(&answer).ok_or(io::ErrorKind::InvalidData.into())
}

pub fn set_link(name: &str, setting: Setting) -> io::Result<()> {
    let set = |link, extra: &[_]| request(libc::RTM_SETLINK, name, link, extra).map(drop);
    match &setting {
        Setting::Mac(mac) => set(LinkHeader::default(), &[(libc::IFLA_ADDRESS, &mac[..])]),
        Setting::Mtu(mtu) => set(LinkHeader::default(), &[(libc::IFLA_MTU, mtu.as_bytes())]),
        Setting::AdminUp(up) => {
            let change = libc::IFF_UP as u32;
            set(LinkHeader { flags: change * u32::from(*up), change, ..LinkHeader::default() }, &[])
        }
    }
}

pub fn delete_link(index: u32) -> io::Result<()> {
    let link = LinkHeader { index, ..LinkHeader::default() };
    exchange(libc::NETLINK_ROUTE, libc::RTM_DELLINK, libc::NLM_F_ACK, link.as_bytes(), &[])
        .map(drop)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// A device appeared, changed or went away, here or in a namespace that devices have moved to.
    Changed { name: String, index: u32, is_vlan: bool },
    /// The device with this index got or lost an address.
    Address { index: u32 },
    /// Events were lost: any device may have changed.
    Overflow,
}

/// Tells of changes to kernel devices. It needs a tokio runtime.
pub struct LinkWatcher(AsyncFd<OwnedFd>);

impl LinkWatcher {
    pub fn new() -> io::Result<Self> {
        let channel = netlink::subscribe(
            libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR,
        )?;
        sys::grow_buffer(&channel, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, 4 << 20)?;
        // This needs privilege, but so does having a device in another namespace.
        sys::set_option(&channel, libc::SOL_NETLINK, libc::NETLINK_LISTEN_ALL_NSID, &1).ok();
        Ok(Self(sys::register(channel)?))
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
        let (mut datagram, mut control) = (vec![0; MESSAGE_LIMIT], nix::cmsg_space!(i32));
        let parts = &mut [IoSliceMut::new(&mut datagram)];
        let received =
            socket::recvmsg::<()>(self.0.as_raw_fd(), parts, Some(&mut control), MsgFlags::empty());
        let (len, is_foreign) = match received {
            Ok(received) => (received.bytes, received.cmsgs()?.next().is_some()),
            Err(Errno::ENOBUFS) => return Ok(vec![LinkEvent::Overflow]),
            Err(error) => return Err(error.into()),
        };
        let events = messages(&datagram[..len]).filter_map(|(kind, body)| {
            if matches!(kind, libc::RTM_NEWADDR | libc::RTM_DELADDR) {
                let (index, _) = addresses::parse(body).filter(|_| !is_foreign)?;
                return Some(LinkEvent::Address { index });
            }
            let LinkInfo { name, index, vlan, .. } = LinkInfo::parse(body)?;
            Some(LinkEvent::Changed { name, index, is_vlan: vlan.is_some() })
        });
        Ok(events.collect())
    }
}
