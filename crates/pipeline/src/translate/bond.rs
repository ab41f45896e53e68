//! NORMAL's dealings with bonds: what it takes from a member, and which member it sends to.

use flow::action::Parsed;
use flow::field::eth_type;
use flow::{PortNo, Slot, slot};
use megaflow::Action;
use megaflow::sample::BondMembers;
use openflow::PortConfig;
use packet::DropReason;
use protocols::bond::{Intake, Mode};

use super::normal::{BROADCAST, MULTICAST};
use super::walk::{Flow, Walk};
use super::xlate_cache::Entry;
use crate::bond::{BondId, BondView};
use crate::mac::Station;
use crate::snapshot::PortView;
use crate::tag::Subject;

const ARP_REQUEST: u128 = 1;
const ARP_REPLY: u128 = 2;

impl<'a> Walk<'a> {
    /// Nothing while the bond has yet to run.
    pub fn bond(&mut self, id: BondId) -> Option<&'a BondView> {
        self.depend(Subject::Bond(id));
        self.bridge.bonds.get(&id).map(|bond| &**bond)
    }

    /// The bond's lead, if it takes this packet from the member that it came in on.
    pub fn admit_to_bond(&mut self, id: BondId, sender: Station) -> Option<PortNo> {
        let bond = self.bond(id)?;
        let is_unicast = self.fields.read(slot::ETH_DST) as u64 & MULTICAST == 0;
        let is_taken = match bond.roles.intakes.get(&self.fields.in_port().0)? {
            Intake::Nothing => false,
            Intake::Unicast => is_unicast,
            Intake::Everything => true,
        };
        (is_taken && !(bond.roles.hears_echoes && self.is_echo(bond, sender))).then_some(bond.lead)
    }

    /// A frame from a station that is behind another port is taken to be our own, flooded back.
    /// Only a gratuitous ARP shows that the station has moved, unless it has just sent one here.
    fn is_echo(&mut self, bond: &BondView, sender: Station) -> bool {
        self.depend(sender.subject());
        let known = self.bridge.macs.get(sender);
        let Some(entry) = known.filter(|entry| self.bridge.lead(entry.port) != bond.lead) else {
            return false;
        };
        !self.is_gratuitous_arp() || entry.is_static || entry.has_just_announced(self.now)
    }

    /// Whether the packet is a gratuitous ARP that a bond other than `from` may hear again.
    pub fn may_echo_as_a_move(&mut self, from: PortNo) -> bool {
        if !self.is_broadcast_arp() {
            return false;
        }
        self.depend(Subject::Echoes);
        let mut bonds = self.bridge.bonds.values();
        bonds.any(|bond| bond.roles.hears_echoes && bond.lead != from) && self.is_gratuitous_arp()
    }

    fn is_broadcast_arp(&mut self) -> bool {
        self.fields.read(slot::ETH_DST) as u64 == BROADCAST
            && self.fields.read(slot::ETH_TYPE) == eth_type::ARP.into()
            && self.progress.parsed == Parsed::All
    }

    /// What becomes of one depends on the time, so it is not cached.
    fn is_gratuitous_arp(&mut self) -> bool {
        let is_gratuitous = self.is_broadcast_arp()
            && match self.fields.read(slot::NW_PROTO) {
                ARP_REQUEST => self.fields.read(slot::NW_SRC) == self.fields.read(slot::NW_DST),
                opcode => opcode == ARP_REPLY,
            };
        self.out.once |= is_gratuitous;
        is_gratuitous
    }

    /// Whether a flood goes to `port`: to a bond once, and only if all its members flood.
    pub fn takes_floods(&mut self, port: &PortView) -> bool {
        let Some(id) = port.bond else { return true };
        let floods = |member| {
            self.bridge
                .ports
                .get(&member)
                .is_some_and(|it| !it.config.contains(PortConfig::NO_FLOOD))
        };
        let bond = self.bridge.bonds.get(&id).filter(|bond| bond.lead == port.number);
        let takes = bond.is_some_and(|bond| bond.members().all(floods));
        self.depend(Subject::Bond(id));
        takes
    }

    /// The packet already has the tags that it leaves with.
    #[inline(never)]
    pub fn send_to_bond(&mut self, id: BondId) -> Flow {
        let Some((bond, active)) = self.bond(id).and_then(|bond| Some((bond, bond.active()?)))
        else {
            return self.send_to_member(None);
        };
        let bucket = match bond.roles.mode {
            Mode::ActiveBackup => return self.send_to_member(Some(active)),
            Mode::BalanceTcp if self.datapath_can_choose(bond) => {
                return self.balance(id, bond, active);
            }
            Mode::BalanceTcp => megaflow::key_bucket(|it| self.fields.read(it), bond.roles.basis),
            Mode::BalanceSlb => {
                let sender = Station::new(self.fields.read(slot::ETH_SRC) as u64, 0);
                bond.source_bucket(sender.mac(), self.fields.vlans()[0].vid())
            }
        };
        self.depend(Subject::Bucket(id, bucket));
        self.xlate_cache.entries.push(Entry::Bucket(bond.balancer.clone(), bucket));
        self.send_to_member(bond.owner(bucket))
    }

    fn send_to_member(&mut self, member: Option<PortNo>) -> Flow {
        match member.and_then(|member| self.port(member)) {
            Some(port) => return self.send(port),
            None => self.refuse(DropReason::BondDown, "bond has no enabled member"),
        }
        Ok(())
    }

    /// A sample of the packet as it came in tells the member only if that packet hashes the same.
    fn datapath_can_choose(&mut self, bond: &BondView) -> bool {
        bond.members().all(|member| self.only_outputs(member))
            && (self.arrival.is_none() || self.hashes_as_it_came())
    }

    fn hashes_as_it_came(&mut self) -> bool {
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
            matches!(self.fields.read(slot::ETH_TYPE) as u16, eth_type::IPV4 | eth_type::IPV6);
        let hashed: &[Slot] = if is_ip { &OF_IP } else { &[slot::ETH_SRC, slot::ETH_DST] };
        hashed.iter().chain(&[slot::ETH_TYPE]).all(|slot| self.fields.now.written.get(*slot) == 0)
            && !self.out.actions.iter().any(|action| matches!(action, Action::Track(_)))
    }

    /// Whether sending to a member takes no more than an output, so that any can stand for it.
    fn only_outputs(&mut self, member: PortNo) -> bool {
        self.port(member).is_some_and(|port| {
            port.patch.is_none()
                && port.tunnel.is_none()
                && !port.config.contains(PortConfig::NO_FWD)
                && !self.snapshot.underlay.locals.contains_key(&port.datapath_port)
        })
    }

    /// Sends as if to the active member, and then leaves the choice of member to the datapath.
    fn balance(&mut self, id: BondId, bond: &BondView, active: PortNo) -> Flow {
        let (Some(member), start) = (self.port(active), self.out.actions.len()) else {
            return self.send_to_member(None);
        };
        self.exits.balancing = Some(id);
        let flow = self.send(member);
        self.exits.balancing = None;
        let output = self.out.actions[start..].iter_mut().find_map(|action| {
            let (port, queue, len) = match *action {
                Action::Output(port) => (port, 0, None),
                Action::Enqueue { port, queue } => (port, queue, None),
                Action::Truncate { port, queue, len } => (port, queue, Some(len)),
                _ => return None,
            };
            (port == member.datapath_port).then_some((action, queue, len))
        });
        if let Some((action, queue, len)) = output {
            let balancer = self.out.objects.balancers.add(&bond.balancer);
            *action = Action::Balance { balancer, bond: bond.balancer.id, queue, len };
        }
        flow
    }

    /// What lets a sample name the member that its packet takes.
    pub fn bond_members(&mut self, id: BondId) -> Option<BondMembers> {
        let bond = self.bridge.bonds.get(&id)?;
        let member = |number| Some((number, self.bridge.ports.get(&number)?.datapath_port));
        let members = bond.members().filter_map(member).collect();
        Some(BondMembers { balancer: self.out.objects.balancers.add(&bond.balancer), members })
    }
}
