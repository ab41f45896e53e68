//! Holds what a port sends to its MTU.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use flow::Narrow;
use packet::layers::Link;
use packet::layout::{ETH_HEADER, VLAN_HEADER};
use packet::{Batch, DropReason, Drops, Packet};

const UNLIMITED: u32 = u32::MAX;
/// This many VLAN tags do not count towards the MTU.
const FREE_TAGS: usize = 2;

pub struct Mtu {
    port: String,
    mtu: AtomicU32,
    /// Whether TCP is cut to size even if its sender did not leave that to the device.
    cuts_any_tcp: bool,
    /// The size of the last packet that was too long in the high half, and the MTU at that time in
    /// the low half.
    refused: AtomicU64,
}

impl Mtu {
    pub fn unlimited(port: &str) -> Self {
        Self { port: port.to_owned(), mtu: UNLIMITED.into(), cuts_any_tcp: true, refused: 0.into() }
    }

    pub fn new(port: &str, mtu: u32) -> Self {
        Self { mtu: mtu.into(), ..Self::unlimited(port) }
    }

    /// For a port that stands in for one of Open vSwitch's in tests, and so drops what that does.
    pub fn strict(port: &str, mtu: u32) -> Self {
        Self { cuts_any_tcp: false, ..Self::new(port, mtu) }
    }

    pub fn set(&self, mtu: u32) {
        self.mtu.store(mtu, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> usize {
        self.mtu.load(Relaxed) as usize
    }

    /// Leaves in `batch` the packets that fit, or will once they are segmented.
    #[inline]
    pub fn enforce(&self, batch: &mut Batch, drops: &mut Drops) {
        let mtu = self.get();
        if mtu != UNLIMITED as usize && batch.iter().any(|packet| packet.len() > mtu + ETH_HEADER) {
            let offered = batch.len();
            batch.retain(|packet| {
                let fits = self.fit(packet, mtu);
                if !fits {
                    drops.keep_frames();
                    drops.keep(DropReason::TooLong, packet.data());
                }
                fits
            });
            drops.add(DropReason::TooLong, (offered - batch.len()).narrow::<u32>());
        }
    }

    fn fit(&self, packet: &mut Packet, mtu: usize) -> bool {
        let tags = Link::parse(packet.data(), FREE_TAGS).map_or(0, |link| link.tags);
        let (len, link_header) = (packet.wire_len(), ETH_HEADER + tags * VLAN_HEADER);
        let may_cut = self.cuts_any_tcp || packet.gso().is_some();
        if len <= link_header + mtu || may_cut && packet.segment_to_fit(link_header + mtu) {
            return true;
        }
        let sizes = ((len - link_header) as u64) << 32 | mtu as u64;
        if self.refused.swap(sizes, Relaxed) != sizes {
            tracing::info!(target: "netdev", "{}: dropped {}", self.port, describe(sizes));
        }
        false
    }

    /// For the `status` column.
    pub fn status(&self) -> Option<(String, String)> {
        let sizes = self.refused.load(Relaxed);
        (sizes != 0).then(|| ("last_too_long".to_owned(), describe(sizes)))
    }
}

fn describe(sizes: u64) -> String {
    format!("a packet of {} bytes, over the MTU of {}", sizes >> 32, sizes.low::<u32>())
}
