//! A running bridge, and what it derives from its ports.

use std::collections::{BTreeMap, BTreeSet};

use agent::ControlMode;
use netdev::{Link, Mac};
use switch::BridgeId;

use super::numbers::OpenFlowNumbers;
use crate::config::{BridgeConfig, InterfaceConfig, LocalAddress};

pub struct Bridge {
    pub id: BridgeId,
    pub config: BridgeConfig,
    /// Whether `config`, or a global setting that bears on it, has yet to be applied.
    pub is_config_new: bool,
    /// `None` until the configuration has first been applied.
    pub datapath_id: Option<u64>,
    /// The mode that the journal names as the one that the tables were filled in.
    pub journalled_mode: ControlMode,
    /// What a controller's row has put on the kernel device with this index.
    pub local_address: Option<(u32, LocalAddress)>,
    pub numbers: OpenFlowNumbers,
    pub port_links: PortLinks,
    /// The internal interfaces without `mtu_request`. Their MTU is the smallest of the other ports'.
    pub mtu_followers: BTreeSet<String>,
    /// What they were last given.
    pub followed_mtu: Option<u32>,
    /// The fake bridges that share its address.
    pub mac_followers: BTreeSet<String>,
}

impl Bridge {
    pub fn new(id: BridgeId, config: BridgeConfig, numbers: OpenFlowNumbers) -> Self {
        Self {
            id,
            config,
            is_config_new: true,
            datapath_id: None,
            journalled_mode: ControlMode::default(),
            local_address: None,
            numbers,
            port_links: PortLinks::default(),
            mtu_followers: BTreeSet::new(),
            followed_mtu: None,
            mac_followers: BTreeSet::new(),
        }
    }
}

/// The addresses that a bridge could borrow from its ports, and the MTUs of those that are not
/// internal. Both are kept sorted, so that a change to one port does not visit the others.
#[derive(Default)]
pub struct PortLinks {
    by_name: BTreeMap<String, (Option<Mac>, Option<u32>)>,
    addresses: BTreeSet<(Mac, String)>,
    mtus: BTreeSet<(u32, String)>,
}

impl PortLinks {
    /// Takes in a port's link, and says whether that changes what the port contributes.
    pub fn update(&mut self, name: &str, config: &InterfaceConfig, link: &Link) -> bool {
        // A made-up address may change with each boot, and the datapath ID would change with it.
        let is_lasting = |mac: &Mac| mac[0] & 3 == 0 && *mac != [0; 6];
        let outside = Some(link).filter(|_| !config.is_internal);
        let mac = config.port_mac.or(outside.map(|link| link.mac)).filter(is_lasting);
        let mtu = outside.map(|link| link.mtu);
        if self.by_name.get(name).copied().unwrap_or_default() == (mac, mtu) {
            return false;
        }
        self.remove(name);
        self.by_name.insert(name.to_owned(), (mac, mtu));
        self.addresses.extend(mac.map(|mac| (mac, name.to_owned())));
        self.mtus.extend(mtu.map(|mtu| (mtu, name.to_owned())));
        true
    }

    pub fn remove(&mut self, name: &str) {
        let (mac, mtu) = self.by_name.remove(name).unwrap_or_default();
        mac.map(|mac| self.addresses.remove(&(mac, name.to_owned())));
        mtu.map(|mtu| self.mtus.remove(&(mtu, name.to_owned())));
    }

    pub fn lowest_address(&self) -> Option<Mac> {
        self.addresses.first().map(|(mac, _)| *mac)
    }

    pub fn smallest_mtu(&self) -> Option<u32> {
        self.mtus.first().map(|(mtu, _)| *mtu)
    }
}
