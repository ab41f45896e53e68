//! What is decided before the first table: link protocols' frames, port settings and in-band control.

use flow::{Field, slot};
use megaflow::{Action, PuntCause, PuntTarget};
use openflow::PortConfig;
use protocols::{Mac, bfd, cfm, lldp, tree};
use tunnel::Choice;

use crate::in_band::InBand;
use crate::punt::PuntFilter;
use crate::translate::context::Context;
use crate::translate::event::Event;
use crate::translate::packet_state::Packet;
use crate::translate::packet_state::fields::Fields;
use crate::translate::xlate_cache::Entry;

const SLOW_PROTOCOLS: u16 = 0x8809;

/// Lower values stand for frames that have a length instead.
const MIN_ETH_TYPE: u16 = 0x600;

const STP_ADDRESS: u128 = 0x0180_c200_0000;

/// Returns whether the packet was for one of the protocols.
#[cold]
pub fn intercept(cx: &mut Context, packet: &mut Packet, filter: &PuntFilter) -> bool {
    let eth_type = packet.fields.read(slot::ETH_TYPE) as u16;
    match filter {
        PuntFilter { bfd: Some((settings, target)), .. }
            if is_bfd(&mut packet.fields, settings) =>
        {
            punt(cx, packet, target, PuntCause::Bfd)
        }
        PuntFilter { lacp: Some(target), .. } if eth_type == SLOW_PROTOCOLS => {
            punt(cx, packet, target, PuntCause::Lacp)
        }
        PuntFilter { cfm: Some((address, target)), .. }
            if eth_type == cfm::ETH_TYPE
                && is_for(&mut packet.fields, *address)
                && has_own_tunnel_key(cx, &mut packet.fields) =>
        {
            punt(cx, packet, target, PuntCause::Cfm)
        }
        PuntFilter { lldp: Some(target), .. } if eth_type == lldp::ETH_TYPE => {
            punt(cx, packet, target, PuntCause::Lldp)
        }
        // Testing the type first keeps the address out of the masks of IP megaflows.
        PuntFilter { bpdu: Some(target), .. }
            if eth_type < MIN_ETH_TYPE && is_for(&mut packet.fields, tree::DESTINATION) =>
        {
            punt(cx, packet, target, PuntCause::Stp)
        }
        _ => return false,
    }
    true
}

fn punt(cx: &mut Context, packet: &mut Packet, target: &PuntTarget, cause: PuntCause) {
    let handler = cx.out.objects.punt_handlers.add(&target.0);
    packet.emit(Action::Punt { handler, cause });
}

fn is_for(fields: &mut Fields, address: Mac) -> bool {
    fields.equals(slot::ETH_DST, number(address))
}

/// A tunnel that takes any key carries its users' frames under all but zero.
fn has_own_tunnel_key(cx: &mut Context, fields: &mut Fields) -> bool {
    let tunnel = cx.port(fields.in_port()).and_then(|port| port.tunnel.as_ref());
    tunnel.is_none_or(|tunnel| tunnel.config.in_key != Some(Choice::Flow))
        || fields.equals(slot::TUN_ID, 0)
}

/// Reads as little as it can, since all of the port's megaflows pay for it.
fn is_bfd(fields: &mut Fields, settings: &bfd::Settings) -> bool {
    let mut equals = |slot, value: u128| fields.equals(slot, value);
    settings.expected_mac.is_none_or(|mac| equals(slot::ETH_DST, number(mac)))
        && fields.has(Field::IpDst)
        && fields.has(Field::UdpDst)
        && fields.equals(slot::TP_DST, bfd::UDP_PORT.into())
        && settings.source_ip.is_none_or(|ours| fields.equals(slot::NW_DST, ours.to_bits().into()))
        && (!settings.checks_tunnel_key || fields.equals(slot::TUN_ID, 0))
}

pub fn may_receive(fields: &mut Fields, config: PortConfig) -> bool {
    if !config.intersects(PortConfig::NO_RECV | PortConfig::NO_RECV_STP) {
        return true;
    }
    let is_stp = fields.read(slot::ETH_DST) == STP_ADDRESS;
    !config.contains(if is_stp { PortConfig::NO_RECV_STP } else { PortConfig::NO_RECV })
}

/// Whether a hidden rule takes the packet. If so, it is ready for NORMAL.
#[inline(never)]
pub fn is_in_band(cx: &mut Context, packet: &mut Packet, in_band: &InBand) -> bool {
    let mut rules = in_band.rules.iter();
    let Some(rule) = rules
        .find(|rule| rule.terms.iter().all(|&(slot, value)| packet.fields.equals(slot, value)))
    else {
        return false;
    };
    cx.note(|| Event::InBand);
    cx.credit(Entry::Counters(rule.counters.clone()));
    in_band.settings.queue.into_iter().for_each(|queue| packet.set_queue(queue));
    true
}

fn number(mac: Mac) -> u128 {
    mac.into_iter().fold(0, |number, byte| number << 8 | u128::from(byte))
}
