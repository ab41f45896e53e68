//! Takes the frames of a port that a tc filter has shaped through an ifb device.
//!
//! The ifb device has the port's device receive them again, but behind tc and nftables. All that can
//! still take them there is a device on top. So such a port gets a *return device*: a macvlan in
//! passthru mode, which receives each frame anew and has a chain like the port's. Other frames never
//! get as far. A macvlan only copies broadcast and multicast, and the [backstop](super::backstop)
//! drops the originals.
//!
//! A return device has its port's index with [`RETURN_DEVICE_BIT`] set, so the hook's program needs
//! no table to tell whose frame it has.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoMacVlan, LinkAttribute, LinkFlags, LinkInfo as Nested, MacVlanFlags,
    MacVlanMode,
};

use super::is_absent;
use crate::hook::RETURN_DEVICE_BIT;
use crate::linux::links::{self, LinkInfo, link_message};
use crate::linux::netlink::rtnetlink;

/// Too small for IPv6, which so keeps off the device. It does not limit what the device receives.
const MTU: u32 = 68;

pub fn is_any_up() -> io::Result<bool> {
    let links = links::of_kind(InfoKind::Ifb, None)?;
    Ok(links.iter().any(|it| it.is_ifb && it.link_at(None).admin_up))
}

/// One switch's return devices. Each is named by the index of its port.
pub struct ReturnDevices {
    /// Of their names.
    prefix: String,
}

impl ReturnDevices {
    pub fn new(table_name: &str) -> Self {
        Self { prefix: format!("tn{}-", table_name.trim_start_matches(super::TABLE_PREFIX)) }
    }

    fn is_own(&self, link: &LinkInfo) -> bool {
        link.index & RETURN_DEVICE_BIT != 0 && link.name.starts_with(&self.prefix)
    }

    /// The ports that have one, also from an earlier daemon.
    pub fn ports(&self) -> io::Result<Vec<u32>> {
        let links = links::of_kind(InfoKind::MacVlan, None)?;
        let own = links.iter().filter(|link| self.is_own(link));
        Ok(own.map(|link| link.index & !RETURN_DEVICE_BIT).collect())
    }

    fn find(&self, port: u32) -> io::Result<Option<LinkInfo>> {
        match links::get_link_at(port | RETURN_DEVICE_BIT) {
            Err(error) if is_absent(&error) => Ok(None),
            found => Ok(Some(found?).filter(|link| self.is_own(link))),
        }
    }

    /// Finds the port's return device, or makes one that is down. Returns its name.
    pub fn provide(&self, port: u32) -> io::Result<String> {
        if let Some(link) = self.find(port)? {
            return Ok(link.name);
        }
        // Whether the port's device is promiscuous stays the business of the port.
        let settings = vec![
            InfoMacVlan::Mode(MacVlanMode::Passthrough),
            InfoMacVlan::Flags(MacVlanFlags::NoPromisc),
        ];
        let kind = vec![Nested::Kind(InfoKind::MacVlan), Nested::Data(InfoData::MacVlan(settings))];
        let attributes = [
            LinkAttribute::IfName(format!("{}%d", self.prefix)),
            LinkAttribute::Link(port),
            LinkAttribute::Mtu(MTU),
            LinkAttribute::LinkInfo(kind),
        ];
        let mut request = link_message(port | RETURN_DEVICE_BIT, attributes);
        request.header.flags = LinkFlags::Allmulti | LinkFlags::Noarp;
        request.header.change_mask = request.header.flags;
        rtnetlink(NewLink(request), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL)?;
        Ok(links::get_link_at(port | RETURN_DEVICE_BIT)?.name)
    }

    /// Also if it is up already, this has the macvlan see that the port's device takes all multicast.
    pub fn bring_up(&self, port: u32) -> io::Result<()> {
        let mut request = link_message(port | RETURN_DEVICE_BIT, []);
        (request.header.flags, request.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        rtnetlink(SetLink(request), NLM_F_ACK).map(drop)
    }

    pub fn delete(&self, port: u32) -> io::Result<()> {
        match self.find(port)?.map(|link| links::delete_link(link.index)) {
            Some(Err(error)) if !is_absent(&error) => Err(error),
            _ => Ok(()),
        }
    }
}
