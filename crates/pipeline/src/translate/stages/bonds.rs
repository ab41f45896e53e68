//! What NORMAL takes from a member of a bond, and who may choose the member that it sends to.

use flow::action::Parsed;
use flow::field::eth_type;
use flow::{PortNo, Slot, slot};
use megaflow::Action;
use megaflow::sample::BondMembers;
use openflow::PortConfig;
use protocols::bond::Intake;

use super::addresses::{BROADCAST, MULTICAST};
use crate::bond::{BondId, BondView};
use crate::mac::Station;
use crate::snapshot::PortView;
use crate::tag::Subject;
use crate::translate::context::Context;
use crate::translate::packet_state::Packet;

const ARP_REQUEST: u128 = 1;

const ARP_REPLY: u128 = 2;

/// The bond's lead, if it takes this packet from the member that it came in on.
pub fn admit_to_bond(
    cx: &mut Context,
    packet: &mut Packet,
    id: BondId,
    sender: Station,
) -> Option<PortNo> {
    let bond = cx.bond(id)?;
    let is_unicast = packet.fields.read(slot::ETH_DST) as u64 & MULTICAST == 0;
    let is_taken = match bond.roles.intakes.get(&packet.fields.in_port().0)? {
        Intake::Nothing => false,
        Intake::Unicast => is_unicast,
        Intake::Everything => true,
    };
    (is_taken && !(bond.roles.hears_echoes && is_echo(cx, packet, bond, sender)))
        .then_some(bond.lead)
}

/// A frame from a station that is behind another port is taken to be our own, flooded back.
/// Only a gratuitous ARP shows that the station has moved, unless it has just sent one here.
fn is_echo(cx: &mut Context, packet: &mut Packet, bond: &BondView, sender: Station) -> bool {
    cx.depend(sender.subject());
    let known = cx.bridge.macs.get(sender);
    let Some(entry) = known.filter(|entry| cx.bridge.lead(entry.port) != bond.lead) else {
        return false;
    };
    !is_gratuitous_arp(cx, packet) || entry.is_static || entry.has_just_announced(cx.now)
}

/// Whether the packet is a gratuitous ARP that a bond other than `from` may hear again.
pub fn may_echo_as_a_move(cx: &mut Context, packet: &mut Packet, from: PortNo) -> bool {
    if !is_broadcast_arp(packet) {
        return false;
    }
    cx.depend(Subject::Echoes);
    let mut bonds = cx.bridge.bonds.values();
    bonds.any(|bond| bond.roles.hears_echoes && bond.lead != from) && is_gratuitous_arp(cx, packet)
}

fn is_broadcast_arp(packet: &mut Packet) -> bool {
    packet.fields.read(slot::ETH_DST) as u64 == BROADCAST
        && packet.fields.read(slot::ETH_TYPE) == eth_type::ARP.into()
        && packet.progress.parsed == Parsed::All
}

/// What becomes of one depends on the time, so it is not cached.
fn is_gratuitous_arp(cx: &mut Context, packet: &mut Packet) -> bool {
    let is_gratuitous = is_broadcast_arp(packet)
        && match packet.fields.read(slot::NW_PROTO) {
            ARP_REQUEST => packet.fields.read(slot::NW_SRC) == packet.fields.read(slot::NW_DST),
            opcode => opcode == ARP_REPLY,
        };
    cx.out.once |= is_gratuitous;
    is_gratuitous
}

/// Whether a flood goes to `port`: to a bond once, and only if all its members flood.
pub fn takes_floods(cx: &mut Context, port: &PortView) -> bool {
    let Some(id) = port.bond else { return true };
    let floods = |member| {
        cx.bridge.ports.get(&member).is_some_and(|it| !it.config.contains(PortConfig::NO_FLOOD))
    };
    let bond = cx.bridge.bonds.get(&id).filter(|bond| bond.lead == port.number);
    let takes = bond.is_some_and(|bond| bond.members().all(floods));
    cx.depend(Subject::Bond(id));
    takes
}

/// A sample of the packet as it came in tells the member only if that packet hashes the same.
pub fn datapath_can_choose(
    cx: &mut Context,
    packet: &mut Packet,
    bond: &BondView,
    is_sampled: bool,
) -> bool {
    bond.members().all(|member| only_outputs(cx, member))
        && (!is_sampled || hashes_as_it_came(packet))
}

fn hashes_as_it_came(packet: &mut Packet) -> bool {
    const OF_IP: [Slot; 7] = [
        slot::NW_SRC,
        slot::NW_DST,
        slot::IPV6_SRC,
        slot::IPV6_DST,
        slot::NW_PROTO,
        slot::TP_SRC,
        slot::TP_DST,
    ];
    let is_ip =
        matches!(packet.fields.read(slot::ETH_TYPE) as u16, eth_type::IPV4 | eth_type::IPV6);
    let hashed: &[Slot] = if is_ip { &OF_IP } else { &[slot::ETH_SRC, slot::ETH_DST] };
    hashed.iter().chain(&[slot::ETH_TYPE]).all(|slot| packet.fields.now.written.get(*slot) == 0)
        && !packet.actions.iter().any(|action| matches!(action, Action::Track(_)))
}

/// Whether sending to a member takes no more than an output, so that any can stand for it.
fn only_outputs(cx: &mut Context, member: PortNo) -> bool {
    cx.port(member).is_some_and(|port| {
        port.patch.is_none()
            && port.tunnel.is_none()
            && !port.config.contains(PortConfig::NO_FWD)
            && !cx.snapshot.underlay.locals.contains_key(&port.datapath_port)
    })
}

/// What lets a sample name the member that its packet takes.
pub fn bond_members(cx: &mut Context, id: BondId) -> Option<BondMembers> {
    let bond = cx.bridge.bonds.get(&id)?;
    let member = |number| Some((number, cx.bridge.ports.get(&number)?.datapath_port));
    let members = bond.members().filter_map(member).collect();
    Some(BondMembers { balancer: cx.out.objects.balancers.add(&bond.balancer), members })
}
