//! What all threads share for one port: its buffers and its rate limits.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use netdev::Netdev;
use packet::{Buffers, Claim};

use crate::qos::{Egress, Ingress, nanoseconds};
use crate::settings::PortSettings;

/// The rate that a shaper assumes of a link that does not tell its own, in Mbit/s.
const DEFAULT_SPEED: u32 = 10_000;

#[derive(Clone, Default)]
pub(crate) struct Resources {
    claim: Option<Arc<Claim>>,
    pub ingress: Option<Arc<Ingress>>,
    pub egress: Option<Egress>,
    /// Whether the kernel could take some of its frames.
    pub may_offload: Arc<AtomicBool>,
}

impl Resources {
    pub fn buffers(&self) -> Buffers {
        self.claim.as_ref().map_or(Buffers::SHARED, |claim| claim.buffers())
    }

    pub fn claim_buffers(&mut self, device: &dyn Netdev, settings: &PortSettings) {
        let (queues, node) = (device.rx_queues(), packet::numa::node_for(device.numa_node()));
        let private = (settings.private_memory && queues > 0)
            .then(|| Claim::private(device.name(), queues, node));
        if matches!(private, Some(None)) {
            tracing::warn!(target: "dpif_netdev", "{} shares its buffers, since there are too many private pools", device.name());
        }
        // A port that only sends still has a batch waiting for it.
        self.claim =
            Some(Arc::new(private.flatten().unwrap_or_else(|| Claim::shared(queues.max(1), node))));
    }

    /// Returns how many waiting frames were lost with their queues.
    pub fn limit(&mut self, device: &dyn Netdev, old: &PortSettings, new: &PortSettings) -> usize {
        if old.policing != new.policing {
            self.ingress = Ingress::new(new.policing).map(Arc::new);
        }
        let Some(qos) = &new.qos else {
            return self.egress.take().map_or(0, |old| old.discard());
        };
        let link_rate = 1_000_000 * u64::from(device.link().speed.unwrap_or(DEFAULT_SPEED));
        let (egress, lost) = Egress::new(self.egress.take(), qos, link_rate, nanoseconds());
        self.egress = Some(egress);
        lost
    }

    pub fn has_shaper(&self) -> bool {
        matches!(self.egress, Some(Egress::Shape(_)))
    }
}
