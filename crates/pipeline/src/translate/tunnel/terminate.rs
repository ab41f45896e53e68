//! What reaches a port that has IP addresses: tunnelled packets, and answers from neighbours.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::field::{eth_type, ip_proto};
use flow::slot;
use megaflow::Action;
use protocols::Mac;
use tunnel::{GRE, Listener, OuterFlow, Protocol};

use crate::translate::walk::Walk;
use crate::underlay::{Local, Topic};

const ARP_REPLY: u128 = 2;
const NEIGHBOUR_ADVERTISEMENT: u128 = 136;

fn mac(number: u128) -> Mac {
    std::array::from_fn(|index| number.to_be_bytes()[10 + index])
}

impl Walk<'_> {
    /// Whether the packet, which is about to leave by `port`, is a tunnel's and goes there instead.
    #[inline]
    pub fn terminates(&mut self, port: megaflow::Port) -> bool {
        let underlay = &self.snapshot.underlay;
        let Some(local) = underlay.locals.get(&port) else { return false };
        self.out.tags.push(Topic::Listeners.tag());
        if underlay.shared.is_empty()
            || !underlay.settings.native
            || self.progress.parsed < Parsed::All
        {
            return false;
        }
        self.overhear(local);
        let Some((port, protocol)) = self.listener_for(local) else { return false };
        self.emit(Action::Decapsulate { port, protocol });
        true
    }

    fn destination(&mut self) -> Option<IpAddr> {
        match self.fields.read(slot::ETH_TYPE) as u16 {
            eth_type::IPV4 | eth_type::ARP => {
                Some(Ipv4Addr::from(self.fields.read(slot::NW_DST) as u32).into())
            }
            eth_type::IPV6 => Some(Ipv6Addr::from(self.fields.read(slot::IPV6_DST)).into()),
            _ => None,
        }
    }

    /// Fragments go to the host, which reassembles them and hands them back.
    fn listener_for(&mut self, local: &Local) -> Option<(megaflow::Port, Protocol)> {
        let is_ip =
            matches!(self.fields.read(slot::ETH_TYPE) as u16, eth_type::IPV4 | eth_type::IPV6);
        if !is_ip || self.fields.read(slot::NW_FRAG) != 0 {
            return None;
        }
        let udp_port = match self.fields.read(slot::NW_PROTO) as u8 {
            GRE => 0,
            ip_proto::UDP => {
                Some(self.fields.read(slot::TP_DST) as u16).filter(|port| *port != 0)?
            }
            _ => return None,
        };
        let (port, listener) =
            self.snapshot.underlay.shared.iter().find(|(_, it)| it.port == udp_port)?;
        let is_ours = mac(self.fields.read(slot::ETH_DST)) == local.mac
            && !self.fields.vlans()[0].is_present()
            && local.has(self.destination()?);
        (is_ours && (local.is_dummy() || !self.host_must_see(*listener)))
            .then_some((*port, listener.protocol))
    }

    /// Whether an IPsec policy or the firewall may refuse the packet. If they let it pass, the
    /// host's stack hands it back.
    fn host_must_see(&mut self, listener: Listener) -> bool {
        let underlay = &self.snapshot.underlay;
        let policy = &underlay.policy;
        let Some(ipsec) = policy.ipsec.as_ref().filter(|_| policy.is_current) else { return true };
        if policy.has_firewall && underlay.firewalled_tunnels > 0 {
            return true;
        }
        if ipsec.inbound.is_empty() {
            return false;
        }
        let local = self.destination();
        let remote = match local {
            Some(IpAddr::V6(_)) => Ipv6Addr::from(self.fields.read(slot::IPV6_SRC)).into(),
            _ => Ipv4Addr::from(self.fields.read(slot::NW_SRC) as u32).into(),
        };
        let ports = [None, Some(listener.port).filter(|port| *port != 0)];
        let protocol = listener.ip_protocol();
        ipsec.inbound.may_match(&OuterFlow { local, remote, protocol, ports, mark: None })
    }

    /// Learns from an answer to this port, and from an announcement of a neighbour that is known.
    fn overhear(&mut self, local: &Local) {
        let Some((address, mac, is_answer)) = self.claim(local) else { return };
        let (underlay, neighbour) = (&self.snapshot.underlay, local.neighbour(address));
        self.out.tags.push(Topic::Neighbour(&neighbour).tag());
        let is_unicast = mac != [0; 6] && mac[0] & 1 == 0;
        let is_wanted = is_answer || underlay.neighbours.contains(&neighbour);
        if is_unicast
            && is_wanted
            && self.has_effects()
            && underlay.neighbours.learn(&neighbour, mac, self.now)
        {
            self.out.changes.push(Topic::Neighbour(&neighbour).change());
            underlay.lobby.ring();
        }
    }

    /// The IP and Ethernet address that an ARP or neighbour discovery packet states, and whether
    /// it answers this port.
    fn claim(&mut self, local: &Local) -> Option<(IpAddr, Mac, bool)> {
        let fields = &mut self.fields;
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
        let (mac, target) = (mac(self.fields.read(stated)), self.destination()?);
        let concerns_us = local.has(target) || target == address || target.is_multicast();
        (concerns_us && !self.fields.vlans()[0].is_present()).then_some((
            address,
            mac,
            is_reply && local.has(target),
        ))
    }
}
