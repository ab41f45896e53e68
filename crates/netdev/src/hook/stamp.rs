//! The device that marks a frame as one whose segments each need an outer UDP checksum.
//!
//! Only Linux's own tunnel devices can set that mark, `SKB_GSO_UDP_TUNNEL_CSUM`. So this is a VXLAN
//! device, but it carries no tunnel: its one far end is behind the hook device, where the program
//! replaces its headers with the real ones. Linux deletes it together with the hook device.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};

use ebpf::{Assembler, Kind, Program};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::NewLink;
use netlink_packet_route::link::{InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkInfo};

use crate::linux::netlink::rtnetlink;
use crate::linux::{links, tc};

/// The Ethernet, IPv4, UDP and VXLAN headers that it puts in front of a frame.
pub const HEADER_LEN: u32 = 50;
/// RFC 7600's dummy address. It needs no route, since the device names the way out.
const FAR_END: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

/// Finds the stamp device of this hook device or makes it, and returns its index.
pub fn open(hook_name: &str) -> io::Result<u32> {
    let hook = links::get_link(hook_name)?.index;
    links::exempt_from_ipsec(hook)?;
    let name = format!("{hook_name:.14}v");
    match create(&name, hook) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let index = links::get_link(&name)?.index;
    // The next one then gets another UDP port.
    bring_up(index).inspect_err(|_| _ = links::delete_link(index))?;
    Ok(index)
}

pub fn is_up(index: u32) -> bool {
    links::get_link_at(index).is_ok_and(|link| link.link_at(None).admin_up)
}

fn create(name: &str, hook: u32) -> io::Result<()> {
    let free_port = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.local_addr()?.port();
    let settings = vec![
        InfoVxlan::Id(0),
        InfoVxlan::Link(hook),
        InfoVxlan::Group(FAR_END),
        InfoVxlan::Port(free_port),
        // With one source port, a host that tracks connections sees only one.
        InfoVxlan::PortRange((free_port - 1, free_port)),
        InfoVxlan::UDPCsum(true),
        InfoVxlan::Learning(false),
    ];
    let kind = vec![LinkInfo::Kind(InfoKind::Vxlan), LinkInfo::Data(InfoData::Vxlan(settings))];
    let attributes = [LinkAttribute::IfName(name.to_owned()), LinkAttribute::LinkInfo(kind)];
    let request = NewLink(links::link_message(0, attributes));
    rtnetlink(request, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

/// A VXLAN device cannot be up without listening on its port, so a filter drops all that it receives.
fn bring_up(index: u32) -> io::Result<()> {
    const TC_ACT_SHOT: i32 = 2;
    let mut code = Assembler::default();
    code.exit_with(TC_ACT_SHOT);
    tc::attach_at_ingress(index, &Program::load(Kind::Tc, "turnout_stamp", code)?)?;
    links::bring_up_silent(index, "the stamp device of turnout", super::MTU - HEADER_LEN)
}
