//! The maps that all of a daemon's programs share.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use ebpf::{GracePeriod, HashMap, SharedArray};

use crate::key::{self, KernelKey};
use crate::records::{FlowRecord, PortRecord, word};

/// The most flows in the kernel, with those that are closed and not yet removed.
pub const SLOTS: u32 = 32_768;
/// One more than the most masks.
pub const MASKS: u32 = 1024;
const PORTS: u32 = 8192;

pub struct Maps {
    /// By the index of the device.
    pub ports: HashMap<u32, PortRecord>,
    pub masks: SharedArray<{ key::LEN / 8 }>,
    pub plain_flows: HashMap<[u8; key::PLAIN_LEN], FlowRecord>,
    pub tunnel_flows: HashMap<KernelKey, FlowRecord>,
    /// A second copy of the flows that have a ticket, by that.
    pub stamped_flows: HashMap<u32, FlowRecord>,
    pub slots: SharedArray<{ word::COUNT }>,
    /// See [`tunnel::PolicyEpoch`].
    pub policy_counter: &'static SharedArray<1>,
    pub grace_period: GracePeriod,
}

impl Maps {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            ports: HashMap::new("turnout_ports", PORTS)?,
            masks: SharedArray::new("turnout_masks", MASKS)?,
            plain_flows: HashMap::new("turnout_flows", SLOTS)?,
            tunnel_flows: HashMap::new("turnout_tunnels", SLOTS)?,
            stamped_flows: HashMap::new("turnout_stamped", SLOTS)?,
            slots: SharedArray::new("turnout_slots", SLOTS)?,
            policy_counter: netdev::host::policy_counter()?,
            grace_period: GracePeriod::new()?,
        })
    }

    /// No port may have a mask of this number.
    pub fn write_mask(&self, number: u16, mask: &KernelKey) {
        let words = mask.0.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word));
        let entry = &self.masks.entries()[usize::from(number)];
        entry.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
    }

    /// Fails if there is a flow with this masked key.
    pub fn add_flow(
        &self,
        key: &KernelKey,
        is_tunnelled: bool,
        flow: &FlowRecord,
    ) -> io::Result<()> {
        if is_tunnelled {
            self.tunnel_flows.add(key, flow)?;
        } else {
            self.plain_flows.add(key.plain(), flow)?;
        }
        if flow.ticket != 0 {
            let added = self.stamped_flows.add(&flow.ticket, flow);
            added.inspect_err(|_| _ = self.remove_flow(key, is_tunnelled, 0))?;
        }
        Ok(())
    }

    pub fn remove_flow(&self, key: &KernelKey, is_tunnelled: bool, ticket: u32) -> io::Result<()> {
        if ticket != 0 {
            self.stamped_flows.remove(&ticket)?;
        }
        if is_tunnelled {
            self.tunnel_flows.remove(key)
        } else {
            self.plain_flows.remove(key.plain())
        }
    }
}
