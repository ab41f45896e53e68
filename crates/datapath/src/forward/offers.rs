//! Offers the kernel the flows whose packets keep coming to this thread.

use flow::slot;
use megaflow::{Millis, Port, Translate, flow_hash};
use offload::{Offer, OfferFilter, Offload};
use packet::Batch;

use crate::cache::Lookups;

pub(crate) struct Offers<T: Translate> {
    pub offload: Offload<T>,
    filter: OfferFilter,
}

impl<T: Translate> Offers<T> {
    pub fn new(offload: Offload<T>) -> Self {
        Self { offload, filter: OfferFilter::default() }
    }

    /// For a batch that has been looked up for the first time.
    #[inline(never)]
    pub fn consider(&mut self, batch: &Batch, lookups: &Lookups, port: Port, now: Millis) {
        let epoch = self.offload.epoch();
        for ((packet, key), flow) in batch.iter().zip(&lookups.keys).zip(&lookups.found) {
            // The hash is the same for both directions, and each has a flow of its own.
            if self.filter.wants(*flow, flow_hash(key) ^ u32::from(port), epoch, now) {
                self.offload
                    .offer(|| Offer::new(port, key.get(slot::PKT_MARK) as u32, packet.data()));
            }
        }
    }
}
