//! NORMAL: a learning Ethernet bridge with VLANs.

use flow::field::eth_type;
use flow::{PortNo, slot};
use packet::DropReason;

use super::continuation::Freeze;
use super::ledger::Entry;
use super::trace::Kind;
use super::walk::{Flow, Parsed, Stop, Walk};
use crate::mac::Station;
use crate::snapshot::PortView;
use crate::vlan::{VlanStack, VlanTag};

const MULTICAST: u64 = 1 << 40;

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

impl Walk<'_> {
    #[inline(never)]
    pub fn normal(&mut self) -> Flow {
        if self.progress.parsed == Parsed::Nothing {
            self.frames.push((self.origin, Box::new([flow::Action::output(PortNo::NORMAL)])));
            return Err(Stop::Freeze(Freeze::Reparse));
        }
        let [source, destination] =
            [slot::ETH_SRC, slot::ETH_DST].map(|slot| self.fields.read(slot) as u64);
        let tags = match self.admit(destination) {
            Ok(tags) => tags,
            Err((reason, why)) => {
                self.refuse(reason, why);
                return Ok(());
            }
        };
        let (vlan, in_port) = (tags[0].vid(), self.fields.in_port());
        let learns = !self.bridge.behaviour.flood_vlans.contains(&vlan);
        if learns && source & MULTICAST == 0 && self.bridge.ports.contains_key(&in_port) {
            self.learn_station(Station::new(source, vlan), in_port);
        }
        let known = (learns && destination & MULTICAST == 0)
            .then(|| self.locate(Station::new(destination, vlan)));
        let (before, received) = (Box::new(self.fields.now.clone()), self.fields.vlans()[0]);
        match known.flatten().and_then(|number| Some((number, self.port(number)?))) {
            Some((number, _)) if number == in_port => {
                self.refuse(DropReason::IngressPort, "learned port is input port, dropping");
            }
            Some((_, port)) => {
                self.note(Kind::Detail, |_| "forwarding to learned port".into());
                self.reason = DropReason::Vlan;
                self.offer(port, tags, received)?;
            }
            None => {
                self.note(Kind::Detail, |_| "no learned MAC for destination, flooding".into());
                self.flood(false, |walk, port| walk.offer(port, tags, received))?;
            }
        }
        self.fields.restore(*before);
        Ok(())
    }

    /// The packet's tags inside the bridge.
    fn admit(&mut self, destination: u64) -> Result<VlanStack, (DropReason, &'static str)> {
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
        self.ledger.entries.extend(entry.map(Entry::Sender));
    }

    fn locate(&mut self, station: Station) -> Option<PortNo> {
        self.depend(station.subject());
        self.bridge.macs.get(station).map(|entry| entry.port)
    }

    fn offer(&mut self, port: &PortView, tags: VlanStack, received: VlanTag) -> Flow {
        if !port.vlans.carries(tags) || self.is_kept_for_mirrors(port) {
            return Ok(());
        }
        self.send_tagged(port, tags, received)
    }

    pub fn send_tagged(&mut self, port: &PortView, tags: VlanStack, received: VlanTag) -> Flow {
        let tags = port.vlans.egress(tags, received);
        if tags != self.fields.vlans() {
            self.fields.set_vlans(tags);
        }
        self.send(port)
    }
}
