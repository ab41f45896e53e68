//! Tells the kinds of IP multicast apart, for snooping.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use flow::action::Parsed;
use flow::{PortNo, slot};
use packet::layout::{eth_type, protocol};
use protocols::snooping::{GroupKey, Kind as Message};

use super::bridging::Transit;
use crate::snooping::SnoopingView;
use crate::tag::Subject;
use crate::translate::context::Context;
use crate::translate::packet_state::Packet;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

pub enum Class {
    /// IGMP or MLD; of a kind that only others know, if none.
    Control(Option<Message>),
    Data(IpAddr),
    Other,
}

pub fn classify(packet: &mut Packet) -> Class {
    let is_parsed = packet.progress.parsed == Parsed::All;
    let mut read = |slot| packet.fields.read(slot);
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

pub fn member_ports<'a>(
    cx: &mut Context<'a>,
    view: &'a SnoopingView,
    it: Transit,
    group: Option<IpAddr>,
) -> &'a [PortNo] {
    let key = GroupKey { vlan: it.vlan(), group };
    cx.depend(Subject::multicast_group(key));
    view.ports(key)
}

/// Hosts listen to these without saying so.
pub fn is_for_everyone(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group == ALL_NODES,
    }
}
