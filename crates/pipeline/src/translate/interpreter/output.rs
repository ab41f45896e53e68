//! Output to a port, which may lead on to mirrors, tunnels and other bridges.

use flow::action::Parsed;
use flow::{Action, PortNo, Subfield};
use openflow::PortConfig;
use packet::DropReason;

use super::Interpreter;
use crate::snapshot::PortView;
use crate::tag::Subject;
use crate::translate::event::Event;
use crate::translate::stages::tunnel::{send, terminate};
use crate::translate::stages::{egress, packet_in};
use crate::translate::stop::Outcome;
use crate::underlay::TunnelView;

impl Interpreter<'_> {
    pub fn output(&mut self, port: PortNo, max_len: u16) -> Outcome {
        let in_port = self.packet.fields.in_port();
        match port {
            PortNo::TABLE => return self.output_to_table(),
            PortNo::NORMAL => return self.normal(),
            PortNo::FLOOD | PortNo::ALL => return self.flood(port == PortNo::ALL, Self::send),
            PortNo::CONTROLLER => packet_in::output_to_controller(
                &mut self.cx,
                &mut self.packet,
                self.cursor.origin,
                max_len,
            ),
            PortNo::IN_PORT if in_port == PortNo::CONTROLLER => packet_in::output_to_controller(
                &mut self.cx,
                &mut self.packet,
                self.cursor.origin,
                u16::MAX,
            ),
            PortNo::NONE => {}
            _ => {
                return egress::find_output(&mut self.cx, &mut self.packet.fields, port)
                    .map_or(Ok(()), |port| self.send(port));
            }
        }
        Ok(())
    }

    fn output_to_table(&mut self) -> Outcome {
        if self.packet.progress.parsed < Parsed::All {
            return self.reparse_for(Action::output(PortNo::TABLE));
        }
        self.goto_table(0)
    }

    pub fn output_to_field(&mut self, source: Subfield, max_len: u16) -> Outcome {
        let number = self.packet.read_bits(source);
        let Ok(port) = u16::try_from(number) else {
            self.cx.drop.reason = DropReason::NoSuchPort;
            self.cx.note(|| Event::OutputPortOutOfRange(number));
            return Ok(());
        };
        self.cx.note(|| Event::OutputPort(port));
        self.output(PortNo(port), max_len)
    }

    pub fn output_truncated(&mut self, number: PortNo, len: u32) -> Outcome {
        let Some(port) =
            egress::find_output(&mut self.cx, &mut self.packet.fields, number).filter(|port| {
                egress::stp_lets_out(&mut self.cx, &mut self.packet, port)
                    && egress::may_send(&mut self.cx, &mut self.packet.fields, port)
            })
        else {
            return Ok(());
        };
        if port.patch.is_none() {
            return self.send_at_most(port, Some(len));
        }
        self.cx.drop.reason = DropReason::PortConfig;
        self.cx.note(|| Event::TruncatedToPatch(number));
        Ok(())
    }

    /// Calls `offer` for every port but the one that the packet came in on, and unless `to_all`,
    /// those that do not flood. The bridge's own port is left out while it is down, as most are for good:
    /// each flood would otherwise count as a drop there, and never as one of the port that it came in on.
    pub fn flood(
        &mut self,
        to_all: bool,
        mut offer: impl FnMut(&mut Self, &PortView) -> Outcome,
    ) -> Outcome {
        self.cx.depend(Subject::Flooding);
        (self.cx.drop.reason, self.sampler.egress.is_flood) = (DropReason::NoOtherPort, true);
        let (bridge, in_port) = (self.cx.bridge, self.packet.fields.in_port());
        for (_, port) in bridge.ports.iter().filter(|(number, _)| **number != in_port) {
            self.cx.spend()?;
            if port.number == PortNo::LOCAL {
                self.cx.depend(Subject::Liveness(port.number));
            }
            let is_unused = port.number == PortNo::LOCAL && !port.live && port.stp.is_none();
            if !is_unused && (to_all || !port.config.contains(PortConfig::NO_FLOOD)) {
                offer(self, port)?;
            }
        }
        Ok(())
    }

    pub fn send(&mut self, port: &PortView) -> Outcome {
        if egress::stp_lets_out(&mut self.cx, &mut self.packet, port) {
            self.send_past_stp(port)
        } else {
            Ok(())
        }
    }

    pub fn send_past_stp(&mut self, port: &PortView) -> Outcome {
        if egress::may_send(&mut self.cx, &mut self.packet.fields, port) {
            self.send_at_most(port, None)
        } else {
            Ok(())
        }
    }

    fn send_at_most(&mut self, port: &PortView, longest: Option<u32>) -> Outcome {
        if self.cx.bridge.mirrors.is_none() && self.cx.bridge.exports.is_none() {
            return self.transmit(port, longest);
        }
        self.send_observed(port, |this| this.transmit(port, longest))
    }

    /// Sends the packet out of a bridge that has mirrors or exporters.
    #[inline(never)]
    fn send_observed(
        &mut self,
        port: &PortView,
        transmit: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        let (number, bond) = (port.number, self.sampler.egress.balancing.take());
        if let Some(exports) = self.cx.bridge.exports.as_deref() {
            self.sampler.sample_departure(&mut self.cx, &mut self.packet, exports, port, bond);
        }
        transmit(self)?;
        self.mirror_departure(number, port)
    }

    fn transmit(&mut self, port: &PortView, longest: Option<u32>) -> Outcome {
        if let Some(patch) = &port.patch {
            return self.send_to_patch(patch);
        }
        let longest = longest.into_iter().chain(self.mirroring.snaplen.map(u32::from)).min();
        if let Some(tunnel) = &port.tunnel {
            // The outer packet is sent whole.
            let snaplen = self.mirroring.snaplen.take();
            let outcome = self.send_to_tunnel(port.number, tunnel, longest);
            self.mirroring.snaplen = snaplen;
            return outcome;
        }
        if longest.is_none()
            && terminate::terminates(&mut self.cx, &mut self.packet, port.datapath_port)
        {
            return Ok(());
        }
        egress::emit_output(&mut self.packet, port, longest);
        Ok(())
    }

    /// Sends the packet, or its first `longest` bytes.
    #[inline(never)]
    fn send_to_tunnel(
        &mut self,
        number: PortNo,
        tunnel: &TunnelView,
        longest: Option<u32>,
    ) -> Outcome {
        match send::encapsulate(
            &mut self.cx,
            &mut self.packet,
            number,
            tunnel,
            longest,
            self.sampler.egress.is_flood,
        ) {
            Ok(Some(outer)) => self.enter_underlay(outer),
            Ok(None) => Ok(()),
            Err(reason) => self.cx.dropped(reason),
        }
    }
}
