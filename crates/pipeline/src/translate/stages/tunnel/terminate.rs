//! What reaches a port that has IP addresses: tunnelled packets, and answers from neighbours.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::field::{eth_type, ip_proto};
use flow::slot;
use megaflow::Action;
use packet::layout::protocol;
use protocols::Mac;
use tunnel::{GRE, Listener, OuterFlow, Protocol, SRV6};

use crate::translate::context::Context;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::underlay::{Local, Topic};

const ARP_REPLY: u128 = 2;

const NEIGHBOUR_ADVERTISEMENT: u128 = 136;

/// A bit of `ipv6_exthdr`.
const HAS_ROUTING_HEADER: u128 = 1 << 5;

/// Whether the packet, which is about to leave by `port`, is a tunnel's and goes there instead.
#[inline]
pub fn terminates(cx: &mut Context, packet: &mut Packet, port: megaflow::Port) -> bool {
    let underlay = &cx.snapshot.underlay;
    let Some(local) = underlay.locals.get(&port) else { return false };
    cx.out.tags.push(Topic::Listeners.tag());
    if underlay.shared.is_empty()
        || !underlay.settings.native
        || packet.progress.parsed < Parsed::All
    {
        return false;
    }
    learn_neighbour(cx, &mut packet.fields, local);
    let Some((port, protocol)) = listener_for(cx, &mut packet.fields, local) else { return false };
    packet.emit(Action::Decapsulate { port, protocol });
    true
}

fn destination(fields: &mut Fields) -> Option<IpAddr> {
    match fields.read(slot::ETH_TYPE) as u16 {
        eth_type::IPV4 | eth_type::ARP => {
            Some(Ipv4Addr::from(fields.read(slot::NW_DST) as u32).into())
        }
        eth_type::IPV6 => Some(Ipv6Addr::from(fields.read(slot::IPV6_DST)).into()),
        _ => None,
    }
}

/// Fragments go to the host, which reassembles them and hands them back.
fn listener_for(
    cx: &mut Context,
    fields: &mut Fields,
    local: &Local,
) -> Option<(megaflow::Port, Protocol)> {
    let is_ip = matches!(fields.read(slot::ETH_TYPE) as u16, eth_type::IPV4 | eth_type::IPV6);
    if !is_ip || fields.read(slot::NW_FRAG) != 0 {
        return None;
    }
    let listeners = &cx.snapshot.underlay.shared;
    let wanted = match fields.read(slot::NW_PROTO) as u8 {
        GRE => (GRE, 0),
        ip_proto::UDP => (ip_proto::UDP, fields.read(slot::TP_DST) as u16),
        // IP in IPv6 without a routing header is the host's.
        protocol::IPV4 | protocol::IPV6
            if listeners.values().any(|it| it.protocol == Protocol::Srv6)
                && fields.read(slot::ETH_TYPE) == eth_type::IPV6.into()
                && fields.read_masked(slot::IPV6_EXTHDR, HAS_ROUTING_HEADER) != 0 =>
        {
            (SRV6, 0)
        }
        _ => return None,
    };
    let (port, listener) =
        listeners.iter().find(|(_, it)| (it.ip_protocol(), it.port) == wanted)?;
    let is_ours = mac(fields.read(slot::ETH_DST)) == local.mac
        && !fields.vlans()[0].is_present()
        && local.has(destination(fields)?);
    (is_ours && (local.is_dummy() || !host_must_see(cx, fields, *listener)))
        .then_some((*port, listener.protocol))
}

/// Whether an IPsec policy or the firewall may refuse the packet. If they let it pass, the
/// host's stack hands it back.
fn host_must_see(cx: &mut Context, fields: &mut Fields, listener: Listener) -> bool {
    let underlay = &cx.snapshot.underlay;
    let policy = &underlay.policy;
    cx.out.tags.push(Topic::PolicyEpoch.tag());
    let Some(ipsec) = policy.ipsec.as_ref().filter(|_| policy.is_current()) else { return true };
    if policy.has_firewall && underlay.firewalled_tunnels > 0 {
        return true;
    }
    if ipsec.inbound.is_empty() {
        return false;
    }
    let local = destination(fields);
    let remote = match local {
        Some(IpAddr::V6(_)) => Ipv6Addr::from(fields.read(slot::IPV6_SRC)).into(),
        _ => Ipv4Addr::from(fields.read(slot::NW_SRC) as u32).into(),
    };
    let ports = [None, Some(listener.port).filter(|port| *port != 0)];
    let protocol = listener.ip_protocol();
    ipsec.inbound.may_match(&OuterFlow { local, remote, protocol, ports, mark: None })
}

/// Learns from an answer to this port, and from an announcement of a neighbour that is known.
fn learn_neighbour(cx: &mut Context, fields: &mut Fields, local: &Local) {
    let Some((address, mac, is_answer)) = stated_neighbour(fields, local) else { return };
    let (underlay, neighbour) = (&cx.snapshot.underlay, local.neighbour(address));
    cx.out.tags.push(Topic::Neighbour(&neighbour).tag());
    let is_unicast = mac != [0; 6] && mac[0] & 1 == 0;
    let is_wanted = is_answer || underlay.neighbours.contains(&neighbour);
    if is_unicast
        && is_wanted
        && cx.has_effects()
        && cx.may_learn()
        && underlay.neighbours.learn(&neighbour, mac, cx.now)
    {
        cx.out.changes.push(Topic::Neighbour(&neighbour).change());
        underlay.unresolved.wake();
    }
}

/// The IP and Ethernet address that an ARP or neighbour discovery packet states, and whether
/// it answers this port.
fn stated_neighbour(fields: &mut Fields, local: &Local) -> Option<(IpAddr, Mac, bool)> {
    let (address, stated, is_reply): (IpAddr, _, _) = match fields.read(slot::ETH_TYPE) as u16 {
        eth_type::ARP => {
            let sender = Ipv4Addr::from(fields.read(slot::NW_SRC) as u32);
            (sender.into(), slot::ARP_SHA, fields.read(slot::NW_PROTO) == ARP_REPLY)
        }
        eth_type::IPV6
            if fields.read(slot::NW_PROTO) == ip_proto::ICMPV6.into()
                && fields.read(slot::TP_SRC) == NEIGHBOUR_ADVERTISEMENT =>
        {
            (Ipv6Addr::from(fields.read(slot::ND_TARGET)).into(), slot::ARP_THA, true)
        }
        _ => return None,
    };
    let (mac, target) = (mac(fields.read(stated)), destination(fields)?);
    let concerns_us = local.has(target) || target == address || target.is_multicast();
    (concerns_us && !fields.vlans()[0].is_present()).then_some((
        address,
        mac,
        is_reply && local.has(target),
    ))
}

fn mac(number: u128) -> Mac {
    std::array::from_fn(|index| number.to_be_bytes()[10 + index])
}
