//! NORMAL: a learning Ethernet bridge with VLANs.

use flow::action::Parsed;
use flow::field::eth_type;
use flow::{PortNo, slot};
use packet::DropReason;

use super::continuation::Freeze;
use super::trace::Kind;
use super::walk::{Flow, Stop, Walk};
use super::xlate_cache::Entry;
use crate::mac::{STATIC_NOT_MOVED, Station};
use crate::snapshot::PortView;
use crate::vlan::{VlanStack, VlanTag};

pub(super) const MULTICAST: u64 = 1 << 40;
pub(super) const BROADCAST: u64 = 0xffff_ffff_ffff;

/// The addresses of link-local control protocols, each with the mask of its range.
const RESERVED: [(u64, u64); 7] = [
    (0x0180_c200_0000, !0xf),
    (0x00e0_2b00_0000, !0),
    (0x00e0_2b00_0004, !0x2),
    (0x0100_0c00_0000, !0),
    (0x0100_0ccc_cccc, !0x1),
    (0x0100_0ccd_cdcd, !0),
    (0x0100_0ccc_ccc0, !0x7),
];

pub(super) fn is_reserved(destination: u64) -> bool {
    RESERVED.iter().any(|(address, mask)| destination & mask == *address)
}

/// Why a packet is dropped, for its counter and for a trace.
type Refusal = (DropReason, &'static str);

/// A packet on its way through the bridge.
#[derive(Clone, Copy)]
pub(super) struct Transit {
    /// The port that it came in on, or the lead of that bond.
    pub from: PortNo,
    /// Its tags inside the bridge.
    tags: VlanStack,
    /// The outer tag that it came with.
    received: VlanTag,
}

impl Transit {
    pub fn vlan(self) -> u16 {
        self.tags[0].vid()
    }
}

impl Walk<'_> {
    #[inline(never)]
    pub fn normal(&mut self) -> Flow {
        if self.progress.parsed == Parsed::Nothing {
            self.frames.push((self.origin, Box::new([flow::Action::output(PortNo::NORMAL)])));
            return Err(Stop::Freeze(Freeze::Reparse));
        }
        let [source, destination] =
            [slot::ETH_SRC, slot::ETH_DST].map(|slot| self.fields.read(slot) as u64);
        let transit = match self.admit(source, destination) {
            Ok(transit) => transit,
            Err((reason, why)) => {
                self.refuse(reason, why);
                return Ok(());
            }
        };
        let (bridge, vlan) = (self.bridge, transit.vlan());
        let learns = !bridge.behaviour.flood_vlans.contains(&vlan);
        if learns && source & MULTICAST == 0 && bridge.ports.contains_key(&transit.from) {
            self.learn_station(Station::new(source, vlan), transit.from);
        }
        let (before, is_unicast) =
            (Box::new(self.fields.now.clone()), destination & MULTICAST == 0);
        let known = (learns && is_unicast).then(|| self.locate(Station::new(destination, vlan)));
        match (known.flatten().and_then(|number| self.port(number)), &bridge.snooping) {
            (Some(port), _) if bridge.lead(port.number) == transit.from => {
                self.refuse(DropReason::IngressPort, "learned port is input port, dropping");
            }
            (Some(port), _) => {
                self.note(Kind::Detail, |_| "forwarding to learned port".into());
                self.reason = DropReason::Vlan;
                self.offer(port, transit)?;
            }
            (None, Some(view)) if !is_unicast && destination != BROADCAST => {
                self.snoop(view, transit)?
            }
            (None, _) => self.flood_vlan(transit, "no learned MAC for destination, flooding")?,
        }
        self.fields.restore(*before);
        Ok(())
    }

    fn admit(&mut self, source: u64, destination: u64) -> Result<Transit, Refusal> {
        let (in_port, tags) = (self.fields.in_port(), self.admit_to_vlan(destination)?);
        let from = match self.bridge.ports.get(&in_port).and_then(|port| port.bond) {
            Some(bond) => (self.admit_to_bond(bond, Station::new(source, tags[0].vid())))
                .ok_or((DropReason::BondIntake, "bonding refused admissibility, dropping"))?,
            None => in_port,
        };
        Ok(Transit { from, tags, received: self.fields.vlans()[0] })
    }

    /// The packet's tags inside the bridge.
    fn admit_to_vlan(&mut self, destination: u64) -> Result<VlanStack, Refusal> {
        let (in_port, tags) = (self.fields.in_port(), self.fields.vlans());
        if !self.fields.has(flow::Field::EthType) {
            return Err((DropReason::PacketType, "dropping non-Ethernet packet"));
        }
        if matches!(self.fields.read(slot::ETH_TYPE) as u16, eth_type::VLAN | eth_type::QINQ)
            && !tags[0].is_present()
        {
            return Err((DropReason::Runt, "dropping packet with partial VLAN tag"));
        }
        if self.is_mirror_target(in_port) {
            return Err((DropReason::MirrorPort, "input port is mirror port, dropping"));
        }
        if is_reserved(destination) && !self.bridge.behaviour.forward_bpdu {
            return Err((
                DropReason::ReservedAddress,
                "packet has reserved destination MAC, dropping",
            ));
        }
        match self.port(in_port) {
            Some(port) => port
                .vlans
                .ingress(tags)
                .ok_or((DropReason::Vlan, "disallowed VLAN VID for this input port, dropping")),
            None if matches!(in_port, PortNo::NONE | PortNo::CONTROLLER) => Ok(tags),
            None => Err((DropReason::NoSuchPort, "no input bundle, dropping")),
        }
    }

    fn learn_station(&mut self, station: Station, port: PortNo) {
        if !self.has_effects() {
            return;
        }
        self.depend(station.subject());
        let macs = &self.bridge.macs;
        let known = macs.get(station).filter(|entry| entry.port == port || entry.is_static);
        let entry = known.or_else(|| {
            macs.edit(&mut self.out.changes, |macs| macs.learn(station, port, false, self.now))
        });
        let Some(entry) = entry else { return };
        if entry.port != port {
            STATIC_NOT_MOVED.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        } else if self.may_echo_as_a_move(port) {
            entry.note_announcement(self.now);
        }
        self.xlate_cache.entries.push(Entry::Sender(entry));
    }

    fn locate(&mut self, station: Station) -> Option<PortNo> {
        self.depend(station.subject());
        self.bridge.macs.get(station).map(|entry| entry.port)
    }

    pub(super) fn flood_vlan(&mut self, transit: Transit, why: &'static str) -> Flow {
        self.note(Kind::Detail, |_| why.into());
        self.flood(false, |walk, port| match walk.takes_floods(port) {
            true => walk.offer(port, transit),
            false => Ok(()),
        })
    }

    /// Sends the packet to `port`, or its bond, if it may go there.
    pub(super) fn offer(&mut self, port: &PortView, transit: Transit) -> Flow {
        if port.number == transit.from
            || !port.vlans.carries(transit.tags)
            || self.is_mirror_target(port.number)
        {
            return Ok(());
        }
        self.send_tagged(port, transit.tags, transit.received)
    }

    /// Sends the packet to `port`, or its bond, tagged as the port wants it.
    pub fn send_tagged(&mut self, port: &PortView, tags: VlanStack, received: VlanTag) -> Flow {
        let tags = port.vlans.egress(tags, received);
        if tags != self.fields.vlans() {
            self.fields.set_vlans(tags);
        }
        match port.bond {
            Some(bond) => self.send_to_bond(bond),
            None => self.send(port),
        }
    }
}
