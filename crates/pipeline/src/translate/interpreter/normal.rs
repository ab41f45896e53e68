//! Where NORMAL sends a packet: to a learned port, a VLAN, the listeners of a group (RFC 4541), or a bond.

use flow::action::Parsed;
use flow::{PortNo, slot};
use megaflow::{Action, PuntCause};
use packet::DropReason;
use protocols::bond::Mode;
use protocols::snooping::Kind as Message;

use super::Interpreter;
use crate::bond::{BondId, BondView};
use crate::mac::Station;
use crate::snapshot::PortView;
use crate::snooping::SnoopingView;
use crate::tag::Subject;
use crate::translate::event::Event;
use crate::translate::stages::addresses::{BROADCAST, MULTICAST};
use crate::translate::stages::bridging::Transit;
use crate::translate::stages::multicast::{Class, is_for_everyone};
use crate::translate::stages::{bonds, bridging, multicast};
use crate::translate::stop::Outcome;
use crate::translate::xlate_cache::Entry;
use crate::vlan::{VlanStack, VlanTag};

impl<'a> Interpreter<'a> {
    #[inline(never)]
    pub fn normal(&mut self) -> Outcome {
        if self.packet.progress.parsed == Parsed::Nothing {
            return self.reparse_for(flow::Action::output(PortNo::NORMAL));
        }
        let [source, destination] =
            [slot::ETH_SRC, slot::ETH_DST].map(|slot| self.packet.fields.read(slot) as u64);
        let transit = match bridging::admit(&mut self.cx, &mut self.packet, source, destination) {
            Ok(transit) => transit,
            Err((reason, why)) => {
                self.cx.refuse(reason, why);
                return Ok(());
            }
        };
        let (bridge, vlan) = (self.cx.bridge, transit.vlan());
        let learns = !bridge.behaviour.flood_vlans.contains(&vlan);
        if learns && source & MULTICAST == 0 && bridge.ports.contains_key(&transit.from) {
            bridging::learn_station(
                &mut self.cx,
                &mut self.packet,
                Station::new(source, vlan),
                transit.from,
            );
        }
        let (before, is_unicast) =
            (Box::new(self.packet.fields.now.clone()), destination & MULTICAST == 0);
        let known = (learns && is_unicast)
            .then(|| bridging::find_station(&mut self.cx, Station::new(destination, vlan)));
        match (known.flatten().and_then(|number| self.cx.port(number)), &bridge.snooping) {
            (Some(port), _) if bridge.lead(port.number) == transit.from => {
                self.cx.refuse(DropReason::IngressPort, "learned port is input port, dropping");
            }
            (Some(port), _) => {
                self.cx.note(|| Event::Forwarded("forwarding to learned port"));
                self.cx.drop.reason = DropReason::Vlan;
                self.send_if_allowed(port, transit)?;
            }
            (None, Some(view)) if !is_unicast && destination != BROADCAST => {
                self.snoop(view, transit)?
            }
            (None, _) => self.flood_vlan(transit, "no learned MAC for destination, flooding")?,
        }
        self.packet.fields.restore(*before);
        Ok(())
    }

    fn flood_vlan(&mut self, transit: Transit, why: &'static str) -> Outcome {
        self.cx.note(|| Event::Forwarded(why));
        let (mut has_others, mut has_peers) = (false, false);
        self.flood(false, |this, port| {
            if this.cx.bridge.lead(port.number) != transit.from {
                (has_others, has_peers) = (true, has_peers || port.vlans.carries(transit.tags));
            }
            match bonds::takes_floods(&mut this.cx, port) {
                true => this.send_if_allowed(port, transit),
                false => Ok(()),
            }
        })?;
        if !has_peers && (has_others || transit.vlan() != 0) {
            self.cx.drop.reason = DropReason::AloneInVlan;
        }
        Ok(())
    }

    /// Sends the packet to `port`, or its bond, if it may go there.
    fn send_if_allowed(&mut self, port: &PortView, transit: Transit) -> Outcome {
        if port.number == transit.from
            || !port.vlans.carries(transit.tags)
            || self.cx.is_mirror_target(port.number)
        {
            return Ok(());
        }
        self.send_tagged(port, transit.tags, transit.received)
    }

    /// Sends the packet to `port`, or its bond, tagged as the port wants it.
    pub fn send_tagged(&mut self, port: &PortView, tags: VlanStack, received: VlanTag) -> Outcome {
        let tags = port.vlans.egress(tags, received);
        if tags != self.packet.fields.vlans() {
            self.packet.fields.set_vlans(tags);
        }
        match port.bond {
            Some(bond) => self.send_to_bond(bond),
            None => self.send(port),
        }
    }

    /// For a packet to a multicast Ethernet address.
    #[inline(never)]
    fn snoop(&mut self, view: &'a SnoopingView, transit: Transit) -> Outcome {
        let group = match multicast::classify(&mut self.packet) {
            Class::Control(message) => return self.relay_control(view, message, transit),
            Class::Data(group) if is_for_everyone(group) => {
                return self.flood_vlan(transit, "RFC4541: section 2.1.2, item 2, flooding");
            }
            Class::Data(group) if group.is_multicast() => group,
            _ => return self.flood_vlan(transit, "no learned MAC for destination, flooding"),
        };
        let listeners = multicast::member_ports(&mut self.cx, view, transit, Some(group));
        if listeners.is_empty() && view.floods_unregistered {
            return self.flood_vlan(transit, "unregistered multicast, flooding");
        }
        self.cx.note(|| Event::Forwarded("forwarding to listeners, routers and flood ports"));
        let routers = multicast::member_ports(&mut self.cx, view, transit, None);
        self.send_to_those(transit, |port| {
            let is_among = |ports: &[PortNo]| ports.binary_search(&port.number).is_ok();
            port.snooping.flood || is_among(listeners) || is_among(routers)
        })
    }

    /// A host that hears another's report keeps its own back, so reports go to routers only.
    fn relay_control(
        &mut self,
        view: &'a SnoopingView,
        it: Option<Message>,
        transit: Transit,
    ) -> Outcome {
        if it.is_some() && self.cx.bridge.ports.contains_key(&transit.from) {
            let handler = self.cx.out.objects.punt_handlers.add(&view.punt_target.0);
            let cause = PuntCause::Snooping { port: transit.from, vlan: transit.vlan() };
            self.packet.emit(Action::Punt { handler, cause });
        }
        if matches!(it, None | Some(Message::Query)) {
            return self.flood_vlan(transit, "multicast traffic, flooding");
        }
        self.cx.note(|| Event::Forwarded("forwarding report to routers"));
        let routers = multicast::member_ports(&mut self.cx, view, transit, None);
        self.send_to_those(transit, |port| {
            port.snooping.flood_reports || routers.binary_search(&port.number).is_ok()
        })
    }

    fn send_to_those(&mut self, transit: Transit, wants: impl Fn(&PortView) -> bool) -> Outcome {
        let outcome = self.flood(true, |this, port| {
            let is_wanted = wants(port) && this.cx.bridge.lead(port.number) == port.number;
            if is_wanted { this.send_if_allowed(port, transit) } else { Ok(()) }
        });
        self.cx.drop.reason = DropReason::NoListener;
        outcome
    }

    /// The packet already has the tags that it leaves with.
    #[inline(never)]
    fn send_to_bond(&mut self, id: BondId) -> Outcome {
        let Some((bond, active)) = self.cx.bond(id).and_then(|bond| Some((bond, bond.active()?)))
        else {
            return self.send_to_member(None);
        };
        let bucket = match bond.roles.mode {
            Mode::ActiveBackup => return self.send_to_member(Some(active)),
            Mode::BalanceTcp
                if bonds::datapath_can_choose(
                    &mut self.cx,
                    &mut self.packet,
                    bond,
                    self.sampler.samples_arrival(),
                ) =>
            {
                return self.balance(id, bond, active);
            }
            Mode::BalanceTcp => {
                megaflow::key_bucket(|it| self.packet.fields.read(it), bond.roles.basis)
            }
            Mode::BalanceSlb => {
                let sender = Station::new(self.packet.fields.read(slot::ETH_SRC) as u64, 0);
                bond.source_bucket(sender.mac(), self.packet.fields.vlans()[0].vid())
            }
        };
        self.cx.depend(Subject::Bucket(id, bucket));
        self.cx.credit(Entry::Bucket(bond.balancer.clone(), bucket));
        self.send_to_member(bond.owner(bucket))
    }

    fn send_to_member(&mut self, member: Option<PortNo>) -> Outcome {
        match member.and_then(|member| self.cx.port(member)) {
            Some(port) => return self.send(port),
            None => self.cx.refuse(DropReason::BondDown, "bond has no enabled member"),
        }
        Ok(())
    }

    /// Sends as if to the active member, and then leaves the choice of member to the datapath.
    fn balance(&mut self, id: BondId, bond: &BondView, active: PortNo) -> Outcome {
        let (Some(member), start) = (self.cx.port(active), self.packet.actions.len()) else {
            return self.send_to_member(None);
        };
        self.sampler.egress.balancing = Some(id);
        let outcome = self.send(member);
        self.sampler.egress.balancing = None;
        let output = self.packet.actions[start..].iter_mut().find_map(|action| {
            let action = match action {
                Action::Clone(inner) => match &mut **inner {
                    [Action::SetMark(_), output] => output,
                    _ => return None,
                },
                other => other,
            };
            let (port, queue, len) = match *action {
                Action::Output(port) => (port, 0, None),
                Action::Enqueue { port, queue } => (port, queue, None),
                Action::Truncate { port, queue, len } => (port, queue, Some(len)),
                _ => return None,
            };
            (port == member.datapath_port).then_some((action, queue, len))
        });
        if let Some((action, queue, len)) = output {
            let balancer = self.cx.out.objects.balancers.add(&bond.balancer);
            *action = Action::Balance { balancer, bond: bond.balancer.id, queue, len };
        }
        outcome
    }
}
