//! Sends packets to ports and controllers.

use flow::action::Parsed;
use flow::{Controller, Field, PortNo, Prerequisite, Subfield, slot};
use megaflow::Action;
use openflow::{CONTROLLER_METER, PortConfig};
use packet::DropReason;

use super::continuation::Freeze;
use super::trace::Kind;
use super::walk::{Flow, ITEMS_PER_WORK, Stop, Walk};
use crate::packet_in::Cookie;
use crate::packet_in::Miss;
use crate::snapshot::Interest;
use crate::snapshot::PortView;
use crate::tag::Subject;

const FIRST_QUEUE_PRIORITY: u32 = 0x1_0001;

impl<'a> Walk<'a> {
    pub fn port(&mut self, number: PortNo) -> Option<&'a PortView> {
        self.depend(Subject::Port(number));
        self.bridge.ports.get(&number)
    }

    pub fn interest(&mut self) -> Interest {
        self.depend(Subject::Interest);
        self.bridge.interest
    }

    pub fn is_port_live(&mut self, number: PortNo) -> bool {
        self.depend(Subject::Liveness(number));
        self.bridge.ports.get(&number).is_some_and(|port| port.live)
    }

    pub fn output(&mut self, port: PortNo, max_len: u16) -> Flow {
        let in_port = self.fields.in_port();
        match port {
            PortNo::TABLE => return self.output_to_table(),
            PortNo::NORMAL => return self.normal(),
            PortNo::FLOOD | PortNo::ALL => return self.flood(port == PortNo::ALL, Self::send),
            PortNo::CONTROLLER => self.output_to_controller(max_len),
            PortNo::IN_PORT if in_port == PortNo::CONTROLLER => self.output_to_controller(u16::MAX),
            PortNo::NONE => {}
            _ => return self.find_output(port).map_or(Ok(()), |port| self.send(port)),
        }
        Ok(())
    }

    fn output_to_table(&mut self) -> Flow {
        if self.progress.parsed < Parsed::All {
            self.frames.push((self.origin, Box::new([flow::Action::output(PortNo::TABLE)])));
            return Err(Stop::Freeze(Freeze::Reparse));
        }
        self.goto(0)
    }

    pub fn output_to_field(&mut self, source: Subfield, max_len: u16) -> Flow {
        let number = self.read_bits(source);
        let Ok(port) = u16::try_from(number) else {
            self.reason = DropReason::NoSuchPort;
            self.note(Kind::Warning, |_| format!("output port {number} is out of range"));
            return Ok(());
        };
        self.note(Kind::Detail, |_| format!("output port is {port}"));
        self.output(PortNo(port), max_len)
    }

    pub fn output_truncated(&mut self, number: PortNo, len: u32) -> Flow {
        let Some(port) =
            self.find_output(number).filter(|port| self.tree_lets_out(port) && self.may_send(port))
        else {
            return Ok(());
        };
        if port.patch.is_none() {
            return self.send_at_most(port, Some(len));
        }
        self.reason = DropReason::PortConfig;
        self.note(Kind::Error, |_| format!("output_trunc does not support patch port {number}"));
        Ok(())
    }

    /// The one port that `number` stands for, unless the packet may not go back there.
    fn find_output(&mut self, number: PortNo) -> Option<&'a PortView> {
        let in_port = self.fields.in_port();
        if number == in_port {
            self.refuse(DropReason::IngressPort, "skipping output to input port");
            return None;
        }
        let port = self.port(if number == PortNo::IN_PORT { in_port } else { number });
        if port.is_none() {
            self.refuse(DropReason::NoSuchPort, "Nonexistent output port");
        }
        port
    }

    fn may_send(&mut self, port: &PortView) -> bool {
        let (reason, why) = if port.config.contains(PortConfig::NO_FWD) {
            (DropReason::PortConfig, "OFPPC_NO_FWD set, skipping output")
        } else if port.protected
            && self.port(self.fields.in_port()).is_some_and(|from| from.protected)
        {
            (DropReason::PortConfig, "Flow between protected ports dropped.")
        } else if !Prerequisite::Ethernet.holds(&self.fields.now.key)
            && port.patch.is_none()
            && port.tunnel.is_none()
        {
            let why = "Trying to send non-Ethernet packet through legacy L2 port. Dropping packet.";
            (DropReason::PacketType, why)
        } else {
            return true;
        };
        self.refuse(reason, why);
        false
    }

    pub fn send(&mut self, port: &PortView) -> Flow {
        if self.tree_lets_out(port) { self.send_past_tree(port) } else { Ok(()) }
    }

    pub fn send_past_tree(&mut self, port: &PortView) -> Flow {
        if self.may_send(port) { self.send_at_most(port, None) } else { Ok(()) }
    }

    fn send_at_most(&mut self, port: &PortView, longest: Option<u32>) -> Flow {
        if self.bridge.mirrors.is_none() && self.bridge.exports.is_none() {
            return self.transmit(port, longest);
        }
        self.send_observed(port, |walk| walk.transmit(port, longest))
    }

    fn transmit(&mut self, port: &PortView, longest: Option<u32>) -> Flow {
        if let Some(patch) = &port.patch {
            return self.send_to_patch(patch);
        }
        let longest = longest.into_iter().chain(self.mirroring.snaplen.map(u32::from)).min();
        if let Some(tunnel) = &port.tunnel {
            // The outer packet is sent whole.
            let snaplen = self.mirroring.snaplen.take();
            let flow = self.send_to_tunnel(port.number, tunnel, longest);
            self.mirroring.snaplen = snaplen;
            return flow;
        }
        if longest.is_none() && self.terminates(port.datapath_port) {
            return Ok(());
        }
        let chosen = port.qos.as_ref().and_then(|qos| qos.queues.get_key_value(&self.queue()?));
        let port = port.datapath_port;
        let action = match (longest, chosen) {
            (Some(len), _) => Action::Truncate { port, queue: chosen.map_or(0, |it| *it.0), len },
            (None, Some((&queue, _))) => Action::Enqueue { port, queue },
            (None, None) => Action::Output(port),
        };
        match chosen.and_then(|(_, settings)| settings.dscp) {
            Some(dscp) if self.progress.parsed == Parsed::All => self.emit_marked(action, dscp),
            _ => self.emit(action),
        }
        Ok(())
    }

    /// Chooses the queue for later outputs. It is kept as the priority that Linux would give it.
    pub fn set_queue(&mut self, queue: u32) {
        self.fields.write(slot::SKB_PRIORITY, FIRST_QUEUE_PRIORITY.wrapping_add(queue));
    }

    fn queue(&mut self) -> Option<u32> {
        (self.fields.read(slot::SKB_PRIORITY) as u32).checked_sub(FIRST_QUEUE_PRIORITY)
    }

    #[inline(never)]
    fn emit_marked(&mut self, output: Action, dscp: u8) {
        let before = self.fields.now.clone();
        self.set(Field::IpDscp, dscp.into());
        self.emit(output);
        self.fields.restore(before);
    }

    /// Calls `offer` for every port but the one that the packet came in on, and unless `to_all`,
    /// those that do not flood.
    pub fn flood(
        &mut self,
        to_all: bool,
        mut offer: impl FnMut(&mut Self, &PortView) -> Flow,
    ) -> Flow {
        self.depend(Subject::Flooding);
        (self.reason, self.exits.is_flood) = (DropReason::NoOtherPort, true);
        let (bridge, in_port) = (self.bridge, self.fields.in_port());
        for (_, port) in bridge.ports.iter().filter(|(number, _)| **number != in_port) {
            self.spend()?;
            if to_all || !port.config.contains(PortConfig::NO_FLOOD) {
                offer(self, port)?;
            }
        }
        Ok(())
    }

    fn output_to_controller(&mut self, max_len: u16) {
        let miss = if self.origin.table_miss_rule { Miss::Explicit } else { Miss::No };
        self.send_to_controller(
            &Controller { max_len, reason: self.origin.reason, ..Controller::default() },
            miss,
        );
    }

    pub fn send_to_controller(&mut self, options: &Controller, miss: Miss) {
        self.send_packet_in(options, miss, &[]);
    }

    #[inline(never)]
    pub fn send_packet_in(&mut self, options: &Controller, miss: Miss, continuation: &[u8]) {
        let mut metadata = self.fields.metadata(true);
        metadata.key.set(slot::ACTSET_OUTPUT, 0u16);
        if metadata.key.get(slot::CT_STATE) != 0 {
            // The original direction's addresses have it as their prerequisite.
            metadata.key.set(slot::ETH_TYPE, self.fields.read(slot::ETH_TYPE));
        }
        let cookie = Cookie {
            metadata: metadata.key.words,
            rule_cookie: self.origin.cookie,
            bridge: self.bridge.id.0,
            controller: options.id,
            max_len: options.max_len,
            table: self.origin.table,
            reason: options.reason as u8,
            miss: miss as u8,
        };
        let cookie = cookie.encode(&options.userdata, continuation, &metadata.tlvs);
        self.out.work += cookie.len() / ITEMS_PER_WORK;
        let id = if options.meter == 0 { CONTROLLER_METER } else { options.meter };
        self.depend(Subject::Meter(id));
        let meter = self.bridge.meters.get(&id).map(|meter| self.out.objects.meters.add(meter));
        self.emit(match meter {
            Some(meter) => {
                Action::Clone([Action::Meter { meter, number: id }, Action::Upcall(cookie)].into())
            }
            None => Action::Upcall(cookie),
        });
    }
}
