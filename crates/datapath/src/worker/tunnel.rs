//! The actions that put tunnel headers on and take them off.

use arrayvec::ArrayVec;
use packet::{BATCH, Batch, DropReason, Packet};
use tunnel::{Encapsulation, Metadata, Protocol, Waiting, flags};

use super::forward::{Forwarder, Pass};
use crate::geneve::Stored;
use crate::{Action, Fate, Hosted, Port, Translate, Wait};

impl<T: Translate> Forwarder<T> {
    /// Encapsulates the packets, cut to size first, and passes `then` them in batches.
    fn wrap(
        &mut self,
        headers: &Encapsulation,
        batch: &mut Batch,
        pass: Pass,
        then: impl Fn(&mut Self, &mut Batch),
    ) {
        let mut wrapped = Batch::new();
        for packet in batch.drain() {
            let finished = packet.finish(|mut segment: Packet| {
                self.ip_id = self.ip_id.wrapping_add(1);
                match headers.apply(&mut segment, self.ip_id, self.flows.now) {
                    Ok(()) => wrapped.push(segment),
                    Err(reason) => self.lose(pass, reason, &segment),
                }
                if wrapped.is_full() {
                    then(self, &mut wrapped);
                }
            });
            finished.unwrap_or_else(|reason| self.count_drops(pass, reason, 1));
        }
        if !wrapped.is_empty() {
            then(self, &mut wrapped);
        }
    }

    /// Runs `rest` on the outer packets, and leaves `batch` empty.
    #[inline(never)]
    pub(super) fn encapsulate(
        &mut self,
        headers: &Encapsulation,
        rest: &[Action],
        batch: &mut Batch,
        pass: Pass,
    ) {
        self.wrap(headers, batch, pass, |this, batch| this.run(rest, batch, pass));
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
