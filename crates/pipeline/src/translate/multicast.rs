//! Where NORMAL sends IP multicast while it snoops (RFC 4541, section 2.1).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::{PortNo, slot};
use megaflow::{Action, PuntCause};
use packet::DropReason;
use packet::layout::{eth_type, protocol};
use protocols::snooping::{Audience, Kind as Message};

use super::normal::Transit;
use super::trace::Kind;
use super::walk::{Flow, Walk};
use crate::snapshot::PortView;
use crate::snooping::SnoopingView;
use crate::tag::Subject;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

enum Class {
    /// IGMP or MLD; of a kind that only others know, if none.
    Control(Option<Message>),
    Data(IpAddr),
    Other,
}

/// Hosts listen to these without saying so.
fn is_for_everyone(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group == ALL_NODES,
    }
}

impl<'a> Walk<'a> {
    /// For a packet to a multicast Ethernet address.
    #[inline(never)]
    pub fn snoop(&mut self, view: &'a SnoopingView, transit: Transit) -> Flow {
        let group = match self.classify() {
            Class::Control(message) => return self.relay_control(view, message, transit),
            Class::Data(group) if is_for_everyone(group) => {
                return self.flood_vlan(transit, "RFC4541: section 2.1.2, item 2, flooding");
            }
            Class::Data(group) if group.is_multicast() => group,
            _ => return self.flood_vlan(transit, "no learned MAC for destination, flooding"),
        };
        let listeners = self.audience(view, transit, Some(group));
        if listeners.is_empty() && view.floods_unregistered {
            return self.flood_vlan(transit, "unregistered multicast, flooding");
        }
        self.note(Kind::Detail, |_| "forwarding to listeners, routers and flood ports".into());
        let routers = self.audience(view, transit, None);
        self.send_to_those(transit, |port| {
            let is_among = |ports: &[PortNo]| ports.binary_search(&port.number).is_ok();
            port.snooping.flood || is_among(listeners) || is_among(routers)
        })
    }

    fn classify(&mut self) -> Class {
        let is_parsed = self.progress.parsed == Parsed::All;
        let mut read = |slot| self.fields.read(slot);
        match read(slot::ETH_TYPE) as u16 {
            _ if !is_parsed => Class::Other,
            eth_type::IPV4 if read(slot::NW_PROTO) == protocol::IGMP.into() => {
                Class::Control(Message::of_igmp(read(slot::TP_SRC) as u8))
            }
            eth_type::IPV4 => Class::Data(Ipv4Addr::from(read(slot::NW_DST) as u32).into()),
            eth_type::IPV6 => {
                let is_icmp = read(slot::NW_PROTO) == protocol::ICMPV6.into();
                match is_icmp.then(|| Message::of_icmpv6(read(slot::TP_SRC) as u8)).flatten() {
                    None => Class::Data(Ipv6Addr::from(read(slot::IPV6_DST)).into()),
                    message => Class::Control(message),
                }
            }
            _ => Class::Other,
        }
    }

    /// A host that hears another's report keeps its own back, so reports go to routers only.
    fn relay_control(
        &mut self,
        view: &'a SnoopingView,
        it: Option<Message>,
        transit: Transit,
    ) -> Flow {
        if it.is_some() && self.bridge.ports.contains_key(&transit.from) {
            let handler = self.out.objects.punt_handlers.add(&view.punt_target.0);
            let cause = PuntCause::Snooping { port: transit.from, vlan: transit.vlan() };
            self.emit(Action::Punt { handler, cause });
        }
        if matches!(it, None | Some(Message::Query)) {
            return self.flood_vlan(transit, "multicast traffic, flooding");
        }
        self.note(Kind::Detail, |_| "forwarding report to routers".into());
        let routers = self.audience(view, transit, None);
        self.send_to_those(transit, |port| {
            port.snooping.flood_reports || routers.binary_search(&port.number).is_ok()
        })
    }

    fn audience(
        &mut self,
        view: &'a SnoopingView,
        it: Transit,
        group: Option<IpAddr>,
    ) -> &'a [PortNo] {
        let audience = Audience { vlan: it.vlan(), group };
        self.depend(Subject::audience(audience));
        view.ports(audience)
    }

    fn send_to_those(&mut self, transit: Transit, wants: impl Fn(&PortView) -> bool) -> Flow {
        let flow = self.flood(true, |walk, port| {
            let is_wanted = wants(port) && walk.bridge.lead(port.number) == port.number;
            if is_wanted { walk.offer(port, transit) } else { Ok(()) }
        });
        self.reason = DropReason::NoListener;
        flow
    }
}
