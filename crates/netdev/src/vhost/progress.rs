//! How far a guest's connection has come, and what it waits for.

use std::collections::BTreeMap;

use super::features::Features;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConnectionStatus {
    /// The step that is missing, and what to do about it.
    pub waiting_for: Option<String>,
    pub is_connected: bool,
    pub features: Option<Features>,
    /// The size of each running ring, by its number.
    pub rings: BTreeMap<usize, u32>,
    pub memory_regions: usize,
    /// The MTU that the front end tells the guest.
    pub guest_mtu: Option<u64>,
    /// Why the port is stopped.
    pub fault: Option<String>,
    /// What last ended a connection or stopped the port.
    pub last_error: Option<String>,
}

impl ConnectionStatus {
    pub fn is_up(&self) -> bool {
        self.is_connected && self.waiting_for.is_none() && self.fault.is_none()
    }

    pub fn clear_fault(&mut self) {
        self.last_error = self.fault.take().or(self.last_error.take());
    }

    pub fn disconnect(&mut self, waiting_for: String) {
        self.clear_fault();
        *self = Self {
            waiting_for: Some(waiting_for),
            last_error: self.last_error.take(),
            ..Self::default()
        };
    }

    pub fn status(self) -> BTreeMap<String, String> {
        let connection = if self.is_connected { "connected" } else { "disconnected" };
        let facts = [
            ("status", Some(connection.to_owned())),
            ("waiting_for", self.waiting_for),
            ("fault", self.fault),
            ("last_error", self.last_error),
            ("features", self.features.map(|features| format!("{:#018x}", features.bits()))),
            ("guest_mtu", self.guest_mtu.map(|mtu| mtu.to_string())),
            ("memory_regions", self.is_connected.then(|| self.memory_regions.to_string())),
            ("num_of_vrings", self.is_connected.then(|| self.rings.len().to_string())),
        ];
        let sizes =
            self.rings.iter().map(|(ring, size)| (format!("vring_{ring}_size"), size.to_string()));
        facts
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value?)))
            .chain(sizes)
            .collect()
    }
}
