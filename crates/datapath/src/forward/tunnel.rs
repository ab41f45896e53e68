//! Putting tunnel headers on and taking them off.

use arrayvec::ArrayVec;
use megaflow::{Millis, Port};
use packet::{BATCH, Batch, DropReason, Packet};
use tunnel::{Metadata, Numbering, Outcome, Protocol};

use super::geneve::{LongOptions, Stored};
use super::output::on_wire;
use super::pass::Pass;
use crate::action_list::TunnelOp;
use crate::ports::Ports;

pub(super) struct Encapsulator {
    /// Numbers the outer IPv4 packets that may be fragmented.
    ip_id: u16,
    /// What [`Self::encapsulate`] has made, for its caller to take. Segments can outnumber a batch.
    pub outer: Vec<Packet>,
    /// For the senders of packets that were too long for their tunnel.
    icmp_errors: Vec<Packet>,
}

impl Encapsulator {
    pub fn new(ip_id: u16) -> Self {
        Self { ip_id, outer: Vec::new(), icmp_errors: Vec::new() }
    }

    /// Empties `batch` into [`Self::outer`].
    #[inline]
    pub fn encapsulate(
        &mut self,
        ports: &mut Ports,
        tunnel: &TunnelOp,
        batch: &mut Batch,
        pass: Pass,
        now: Millis,
    ) {
        let mut outer = std::mem::take(&mut self.outer);
        on_wire(ports, batch, pass, |ports, batch| {
            self.wrap(ports, tunnel, batch, pass, now, |_, packet| outer.push(packet));
        });
        self.outer = outer;
    }

    /// Encapsulates the packets, and sends them on `port`.
    #[inline]
    pub fn send(
        &mut self,
        ports: &mut Ports,
        tunnel: &TunnelOp,
        port: Port,
        batch: &mut Batch,
        pass: Pass,
        now: Millis,
    ) {
        on_wire(ports, batch, pass, |ports, batch| {
            let mut outer = Batch::new();
            self.wrap(ports, tunnel, batch, pass, now, |ports, packet| {
                if outer.is_full() {
                    ports.push_all(port, &mut outer);
                }
                outer.push(packet);
            });
            if !outer.is_empty() {
                ports.push_all(port, &mut outer);
            }
        });
    }

    /// Encapsulates the packets, cut to size first, and passes `emit` each outer packet.
    #[inline]
    fn wrap(
        &mut self,
        ports: &mut Ports,
        tunnel: &TunnelOp,
        batch: &mut Batch,
        pass: Pass,
        now: Millis,
        mut emit: impl FnMut(&mut Ports, Packet),
    ) {
        let mut numbering = Numbering { ip_id: self.ip_id, sequence: tunnel.sequence.as_deref() };
        for packet in batch.drain() {
            tunnel.headers.encapsulate(packet, &mut numbering, now, |outcome| match outcome {
                Outcome::Send(outer) => emit(ports, outer),
                Outcome::TooBig { packet, error } => {
                    pass.drop_one(ports, DropReason::TooLong, &packet);
                    self.icmp_errors.push(error);
                }
                Outcome::Drop(reason, Some(packet)) => pass.drop_one(ports, reason, &packet),
                Outcome::Drop(reason, None) => pass.count_drops(ports, reason, 1),
            });
        }
        self.ip_id = numbering.ip_id;
    }

    /// Up to a batch of the ICMP errors that encapsulating has made.
    #[inline]
    pub fn take_icmp_errors(&mut self) -> Option<Batch> {
        let count = self.icmp_errors.len().min(BATCH);
        (count > 0).then(|| self.icmp_errors.drain(..count).collect())
    }
}

/// Takes the headers off, and drops the packets whose headers are bad. For each that stays, `found`
/// gets what its headers said.
#[inline]
pub(super) fn decapsulate(
    ports: &Ports,
    long_options: &mut LongOptions,
    protocol: Protocol,
    batch: &mut Batch,
    pass: Pass,
    found: &mut ArrayVec<(Metadata, Stored), BATCH>,
) {
    long_options.clear();
    batch.retain(|packet| {
        let mut options = Stored::default();
        let outcome =
            tunnel::decapsulate(packet, protocol, |raw| options = long_options.store(raw));
        outcome
            .map(|metadata| found.push((metadata, options)))
            .inspect_err(|reason| pass.drop_one(ports, *reason, packet))
            .is_ok()
    });
}
