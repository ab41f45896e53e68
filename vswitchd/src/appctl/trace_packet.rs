//! The packet of a trace. Controllers get it as they would a real one; no port does.

use std::collections::HashMap;

use megaflow::{Action, Port, Upcall};
use packet::Packet;

pub(super) struct TracedPacket {
    in_port: Port,
    /// The packet as it enters each pass that is still to come, by recirculation id.
    waiting: HashMap<u32, Vec<u8>>,
    pub upcalls: Vec<Upcall>,
}

impl TracedPacket {
    pub fn new(frame: Vec<u8>, in_port: Port, recirc_id: u32) -> Self {
        Self { in_port, waiting: [(recirc_id, frame)].into(), upcalls: Vec::new() }
    }

    /// Takes the packet through the actions of one pass.
    pub fn pass(&mut self, recirc_id: u32, actions: &[Action]) {
        if let Some(frame) = self.waiting.remove(&recirc_id) {
            self.run(&frame, actions);
        }
    }

    /// `None` if the packet ends before the actions do.
    fn run(&mut self, frame: &[u8], actions: &[Action]) -> Option<()> {
        let mut packet = Packet::from_slice(frame).ok()?;
        for action in actions {
            let next_pass = match action {
                Action::Edit(edit) => edit.apply(&mut packet).ok().map(|()| None)?,
                Action::Clone(actions) => self.run(packet.data(), actions).and(None),
                Action::Upcall(cookie) => {
                    let (frame, cookie) = (packet.data().to_vec(), cookie.clone());
                    self.upcalls.push(Upcall { frame, cookie, port: self.in_port });
                    None
                }
                Action::Track(track) => track.resume,
                Action::Recirculate { id, .. } => Some(*id),
                Action::CheckLength { len, longer, other } => {
                    Some(if packet.len() > usize::from(*len) { *longer } else { *other })
                }
                // What follows is about the outer packet, which a trace does not make.
                Action::Encapsulate(_) => return None,
                _ => None,
            };
            self.waiting.extend(next_pass.map(|id| (id, packet.data().to_vec())));
        }
        Some(())
    }
}
