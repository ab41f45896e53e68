//! Sends packets to ports and controllers.

use datapath::Action;
use flow::{Controller, PacketInReason, PortNo, slot};
use openflow::PortConfig;
use packet::DropReason;

use super::walk::{Flow, ITEMS_PER_WORK, Walk};
use crate::event::Cookie;
use crate::snapshot::PortView;
use crate::tag::Subject;
use crate::{Interest, Miss};

impl<'a> Walk<'a> {
    pub fn port(&mut self, number: PortNo) -> Option<&'a PortView> {
        self.depend(Subject::Port(number));
        self.bridge.ports.get(&number)
    }

    pub fn interest(&mut self) -> Interest {
        self.depend(Subject::Interest);
        self.bridge.interest
    }

    pub fn output(&mut self, port: PortNo, max_len: u16) -> Flow {
        let in_port = self.fields.in_port();
        match port {
            PortNo::TABLE => {
                let origin = self.origin;
                self.origin.reason = PacketInReason::Action;
                let flow = self.lookup(0, PortNo::IN_PORT, true);
                self.origin = origin;
                return flow;
            }
            PortNo::NORMAL => return self.normal(),
            PortNo::FLOOD | PortNo::ALL => {
                return self.flood(|walk, view| {
                    if port == PortNo::ALL || !view.config.contains(PortConfig::NO_FLOOD) {
                        walk.send(view);
                    }
                });
            }
            PortNo::CONTROLLER => self.output_to_controller(max_len),
            PortNo::IN_PORT if in_port == PortNo::CONTROLLER => self.output_to_controller(u16::MAX),
            PortNo::IN_PORT => self.output_to_port(in_port),
            PortNo::NONE => {}
            _ if port == in_port => {
                self.refuse(DropReason::IngressPort, "skipping output to input port")
            }
            _ => self.output_to_port(port),
        }
        Ok(())
    }

    fn output_to_port(&mut self, number: PortNo) {
        match self.port(number) {
            Some(port) => self.send(port),
            None => self.refuse(DropReason::NoSuchPort, "Nonexistent output port"),
        }
    }

    pub fn send(&mut self, port: &PortView) {
        if port.config.contains(PortConfig::NO_FWD) {
            self.refuse(DropReason::PortConfig, "OFPPC_NO_FWD set, skipping output");
        } else if port.protected
            && self.port(self.fields.in_port()).is_some_and(|from| from.protected)
        {
            self.refuse(DropReason::PortConfig, "Flow between protected ports dropped.");
        } else {
            self.emit(Action::Output(port.datapath_port));
        }
    }

    /// Calls `offer` for every port but the one that the packet came in on.
    pub fn flood(&mut self, mut offer: impl FnMut(&mut Self, &PortView)) -> Flow {
        self.depend(Subject::Flooding);
        self.reason = DropReason::NoOtherPort;
        let (bridge, in_port) = (self.bridge, self.fields.in_port());
        for (_, port) in bridge.ports.iter().filter(|(number, _)| **number != in_port) {
            self.spend()?;
            offer(self, port);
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
        let mut metadata = self.fields.metadata();
        metadata.set(slot::ACTSET_OUTPUT, 0u16);
        let cookie = Cookie {
            metadata: metadata.words,
            rule_cookie: self.origin.cookie,
            bridge: self.bridge.id.0,
            controller: options.id,
            max_len: options.max_len,
            table: self.origin.table,
            reason: options.reason as u8,
            miss: miss as u8,
        };
        let cookie = cookie.encode(&options.userdata);
        self.out.work += cookie.len() / ITEMS_PER_WORK;
        self.emit(Action::Upcall(cookie));
    }
}
