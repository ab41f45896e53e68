//! The actions that put tunnel headers on and take them off.

use arrayvec::ArrayVec;
use packet::{BATCH, Batch, DropReason, Packet};
use tunnel::{Encapsulation, Metadata, Outcome, Protocol, Waiting, flags};

use super::forward::{Forwarder, Pass};
use crate::geneve::Stored;
use crate::{Fate, Hosted, Port, Translate, Wait};

impl<T: Translate> Forwarder<T> {
    /// Encapsulates the packets, cut to size first, and passes `then` them in batches.
    pub(super) fn wrap(
        &mut self,
        headers: &Encapsulation,
        batch: &mut Batch,
        pass: Pass,
        then: impl Fn(&mut Self, &mut Batch),
    ) {
        let (mut wrapped, mut errors) = (Batch::new(), Batch::new());
        for packet in batch.drain() {
            let mut id = self.ip_id;
            headers.encapsulate(packet, &mut id, self.flows.now, |outcome| match outcome {
                Outcome::Send(outer) => {
                    if wrapped.is_full() {
                        then(self, &mut wrapped);
                    }
                    wrapped.push(outer);
                }
                Outcome::TooBig { packet, error } => {
                    self.lose(pass, DropReason::TooLong, &packet);
                    errors.push(error);
                }
                Outcome::Drop(reason, Some(packet)) => self.lose(pass, reason, &packet),
                Outcome::Drop(reason, None) => self.count_drops(pass, reason, 1),
            });
            self.ip_id = id;
        }
        if !wrapped.is_empty() {
            then(self, &mut wrapped);
        }
        if !errors.is_empty() {
            self.return_errors(headers, &mut errors, pass);
        }
    }

    /// Starts ICMP errors on their way, as if the tunnel's far end had sent them.
    #[cold]
    fn return_errors(&mut self, headers: &Encapsulation, errors: &mut Batch, pass: Pass) {
        let Some((port, mut metadata, options)) = headers.return_path() else { return };
        self.flows.long_options.clear();
        let options = self.flows.long_options.store(options);
        metadata.set(flags::LONG_OPTIONS, options.is_digest);
        self.go_round(errors, pass.on(port), |_, key| {
            metadata.store(key);
            options.write(key);
        });
    }

    #[inline(never)]
    pub(super) fn send_hosted(&mut self, hosted: &Hosted, batch: &mut Batch, pass: Pass) {
        if !hosted.is_routed {
            return self.drop_all(batch, pass, DropReason::NoRoute);
        }
        self.wrap(&hosted.headers, batch, pass, |this, batch| {
            this.ports.push_all(hosted.port, batch)
        });
    }

    #[cold]
    pub(super) fn wait(&mut self, wait: &Wait, batch: &mut Batch, pass: Pass) {
        let hold = |packet: &Packet| {
            let waiting =
                Waiting { frame: packet.data().to_vec(), port: pass.in_port, mark: wait.mark };
            wait.lobby.hold(&wait.neighbour, wait.source, waiting, self.flows.now)
        };
        batch.retain(|packet| !hold(packet));
        self.drop_all(batch, pass, DropReason::NoNeighbour);
    }

    /// Starts the inner packets on their way, as if they had come in on `port`.
    #[inline(never)]
    pub(super) fn decapsulate(
        &mut self,
        port: Port,
        protocol: Protocol,
        batch: &mut Batch,
        pass: Pass,
    ) {
        let (is_hosted, inside) = (pass.in_port == port, pass.on(port));
        let mut found = ArrayVec::<(Metadata, Stored), BATCH>::new();
        self.flows.long_options.clear();
        batch.retain(|packet| {
            let mut options = Stored::default();
            let keep = |raw: &[u8]| options = self.flows.long_options.store(raw);
            let outcome = tunnel::decapsulate(packet, protocol, keep);
            outcome
                .map(|metadata| found.push((metadata, options)))
                .inspect_err(|reason| self.lose(inside, *reason, packet))
                .is_ok()
        });
        if !is_hosted {
            self.ports.witness.passing(port, Fate::Received, batch);
        }
        if !batch.is_empty() {
            self.go_round(batch, inside, |lane, key| {
                let (mut metadata, options) = found[lane];
                metadata.set(flags::HOSTED, is_hosted);
                metadata.set(flags::LONG_OPTIONS, options.is_digest);
                metadata.store(key);
                options.write(key);
            });
        }
    }
}
