//! Packets that controllers put into the pipeline.

use flow::{PortNo, slot};
use openflow::{Error, PacketIn};

use super::BridgeMut;
use crate::translate::{Continuation, Job, Metadata};

impl BridgeMut<'_> {
    /// Carries on with a packet that `controller(pause)` has sent away.
    pub fn resume(&mut self, paused: PacketIn) -> Result<(), Error> {
        let metadata = Metadata { key: paused.metadata, tlvs: paused.tlvs };
        let rest = Continuation::from_bytes(self.id(), metadata, &paused.continuation)?;
        self.inject(&paused.packet, Job::Resume(Box::new(rest)));
        Ok(())
    }

    /// Handles a frame of the switch's own as if it had come in on `port`.
    pub(crate) fn receive(&mut self, port: PortNo, frame: &[u8], mark: u32) {
        let mut metadata = Box::<Metadata>::default();
        metadata.key.set(slot::IN_PORT, port.0);
        metadata.key.set(slot::PKT_MARK, mark);
        self.inject(frame, Job::Receive { bridge: self.id(), metadata });
    }

    pub(crate) fn inject(&mut self, packet: &[u8], job: Job) {
        let frame = packet::framed(packet, job.metadata().key.packet_type());
        self.common.datapath.execute(frame.into_owned(), job);
        self.common.packet_outs.end += 1;
    }
}
