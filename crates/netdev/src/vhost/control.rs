//! The control queue (Virtio 1.2, section 5.1.6.5).
//!
//! QEMU, cloud-hypervisor and DPDK serve it themselves, and never mention its ring. For a front end
//! that passes it on, the port's own thread answers the commands.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::device::TO_GUEST;
use super::features::Features;
use super::session::Session;

/// A class and a command.
const ANNOUNCE_ACK: [u8; 2] = [3, 0];
const SET_QUEUE_PAIRS: [u8; 2] = [4, 0];

impl Session {
    /// The control queue follows the last pair, so it is a last ring that has no partner.
    pub fn control_ring(&self) -> Option<usize> {
        let (&last, _) = self.rings.last_key_value()?;
        let is_alone = last >= 2 && last % 2 == TO_GUEST;
        (is_alone && self.features?.contains(Features::CTRL_VQ)).then_some(last)
    }

    pub fn control_kick(&self) -> Option<Arc<File>> {
        self.rings.get(&self.control_ring()?)?.kick.clone()
    }

    /// Whether frames may go to the guest through `pair`.
    pub fn steers_to(&self, pair: usize) -> bool {
        self.control_ring().is_none_or(|ring| pair < self.pairs_in_use.min(ring / 2))
    }

    /// Answers the commands that wait.
    pub fn serve_control(&mut self) {
        let Some(number) = self.control_ring() else { return };
        // A kick descriptor that cannot be drained would keep the thread spinning.
        self.rings.entry(number).or_default().kick.take_if(|kick| {
            match (&**kick).read(&mut [0; 8]) {
                Ok(len) => len == 0,
                Err(error) => error.kind() != ErrorKind::WouldBlock,
            }
        });
        let device = Arc::clone(&self.device);
        let Some(pair) = device.pairs().nth(number / 2) else { return };
        if let Some(queue) = &mut pair.virtqueues[TO_GUEST].lock().queue
            && !device.is_broken.load(Relaxed)
            && let Err(fault) = queue.answer(&mut |command| self.execute(command, number / 2))
        {
            device.fail(number, fault);
        }
    }

    /// Returns whether the command succeeded.
    fn execute(&mut self, command: &[u8], pairs: usize) -> bool {
        match command.split_first_chunk() {
            Some((&ANNOUNCE_ACK, [])) => true,
            Some((&SET_QUEUE_PAIRS, &[low, high])) => {
                let wanted = u16::from_le_bytes([low, high]).into();
                let is_possible = (1..=pairs).contains(&wanted);
                if is_possible {
                    self.pairs_in_use = wanted;
                    self.publish_running();
                }
                is_possible
            }
            _ => false,
        }
    }
}
