//! The settings that a set-up for OVS with DPDK brings along.

use std::path::{Component, Path, PathBuf};

use netdev::{FlowControl, inherited};
use ovsdb::Row;

use super::reader::{Notes, Reader};

const NOT_NEEDED: [&str; 10] = [
    "dpdk-init",
    "dpdk-probe-at-init",
    "dpdk-lcore-mask",
    "dpdk-alloc-mem",
    "dpdk-socket-mem",
    "dpdk-socket-limit",
    "dpdk-hugepage-dir",
    "dpdk-extra",
    "shared-mempool-config",
    "tx-flush-interval",
];
pub const NEEDLESS_OPTIONS: [&str; 6] = [
    "dpdk-lsc-interrupt",
    "n_rxq_desc",
    "n_txq_desc",
    "rx-steering",
    "tx-retries-max",
    "vhost-max-queue-pairs",
];
pub const NO_DPDK: &str = "the switch needs no DPDK";
pub const VF_OPTION: &str = "dpdk-vf-mac";
pub const NO_VFS: &str = "the kernel keeps the NIC; use `ip link set DEVICE vf N mac ADDRESS`";
pub const FLOW_CONTROL_OPTIONS: [&str; 3] = ["flow-ctrl-autoneg", "rx-flow-ctrl", "tx-flow-ctrl"];

/// The settings of the whole switch that its ports depend on.
#[derive(Default)]
pub struct PortDefaults {
    pub private_memory: bool,
    socket_folder: PathBuf,
    guest_offloads: bool,
}

impl PortDefaults {
    pub const KEYS: [&str; 3] =
        [inherited::PER_PORT_MEMORY, inherited::SOCKET_FOLDER, inherited::TSO];

    pub fn read(root: &mut Reader) -> Self {
        NOT_NEEDED.into_iter().for_each(|key| root.needless(key, NO_DPDK));
        root.lacking(&["vhost-iommu-support"], "guests must use physical addresses");
        root.lacking(&["vhost-postcopy-support"], "there is no post-copy migration");
        // Whoever can write to the database must not thereby replace sockets elsewhere.
        let inside = |text: &str| {
            let parts = Path::new(text).components().filter(|part| *part != Component::RootDir);
            parts.map(|part| (part != Component::ParentDir).then_some(part)).collect()
        };
        Self {
            private_memory: root.flag(inherited::PER_PORT_MEMORY).unwrap_or(false),
            socket_folder: root
                .parse(inherited::SOCKET_FOLDER, "a path without '..'", inside)
                .unwrap_or_default(),
            guest_offloads: root.flag(inherited::TSO).unwrap_or(false),
        }
    }

    pub fn options(&self) -> [(&'static str, String); 3] {
        let folder = runtime::dirs::run().join(&self.socket_folder);
        [
            (Self::KEYS[0], self.private_memory.to_string()),
            (Self::KEYS[1], folder.display().to_string()),
            (Self::KEYS[2], self.guest_offloads.to_string()),
        ]
    }
}

/// `None` leaves the device as it is.
pub fn read_flow_control(interface: &Row, notes: &mut Notes) -> Option<FlowControl> {
    let flags = FLOW_CONTROL_OPTIONS.map(|key| {
        let text = interface.map_str("options", key)?;
        let invalid = |_| {
            notes.invalid(
                format_args!("options:{key}"),
                format_args!("'{text}' is not true or false"),
            )
        };
        text.to_ascii_lowercase().parse::<bool>().map_err(invalid).ok()
    });
    let [autonegotiate, rx, tx] = flags.map(Option::unwrap_or_default);
    flags.iter().any(Option::is_some).then_some(FlowControl { autonegotiate, rx, tx })
}
