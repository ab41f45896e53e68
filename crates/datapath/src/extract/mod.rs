//! Turns frames into keys.

#[cfg(test)]
mod tests;

use flow::Key;
use megaflow::{LANES, Lanes};
use packet::{Packet, extract};

use crate::implementation::Implementation;
use crate::vector::Vector;

#[derive(Clone, Copy)]
pub struct Extractor {
    pub implementation: Implementation,
    pub vlan_limit: usize,
}

/// What extracting a batch found.
#[derive(Default)]
pub struct Extracted {
    /// The packets that have a key. The others are too short to be Ethernet.
    pub valid: Lanes,
    /// How many of them the vector code handled.
    pub vectored: u64,
    /// For how many the implementations disagreed, if they were compared. The scalar key stands.
    pub disagreed: u64,
}

impl Extractor {
    pub fn extract(self, packets: &[Packet], in_port: u16, keys: &mut [Key; LANES]) -> Extracted {
        let mut left = Lanes::first(packets.len());
        let mut report = Extracted { valid: left, ..Extracted::default() };
        if let Some(vector) =
            Vector::detect().filter(|_| self.implementation != Implementation::Scalar)
        {
            left = vector.run(
                &mut &*packets,
                keys,
                #[inline(always)]
                move |packets, keys| {
                    let mut left = Lanes::NONE;
                    for (lane, (packet, key)) in packets.iter().zip(&mut *keys).enumerate() {
                        if !vector.extract(packet.head(), packet.len(), in_port, key) {
                            left.insert(lane);
                        }
                    }
                    left
                },
            );
        }
        let vectored = report.valid.without(left);
        report.vectored = vectored.len();
        for lane in left {
            if !extract(packets[lane].data(), in_port, self.vlan_limit, &mut keys[lane]) {
                report.valid.remove(lane);
            }
        }
        if self.implementation == Implementation::Autovalidator {
            let disagreed = vectored.those(|lane| {
                let vector = keys[lane];
                extract(packets[lane].data(), in_port, self.vlan_limit, &mut keys[lane]);
                keys[lane] != vector
            });
            report.disagreed = disagreed.len();
        }
        report
    }
}
