//! The switch as a whole.

use flow::named_enum;

use super::PortDesc;

named_enum! {
    /// What happens to IP fragments.
    pub enum FragHandling: u16 {
        /// The ports of every fragment read as zero.
        Normal = 0 => "normal",
        Drop = 1 => "drop",
        Reassemble = 2 => "reassemble",
        /// The first fragment keeps its ports.
        NxMatch = 3 => "nx-match",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SwitchConfig {
    pub frags: FragHandling,
    /// Only OpenFlow 1.0 to 1.2 can say this.
    pub invalid_ttl_to_controller: bool,
    pub miss_send_len: u16,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Capabilities: u32 {
        const FLOW_STATS = 1;
        const TABLE_STATS = 1 << 1;
        const PORT_STATS = 1 << 2;
        const GROUP_STATS = 1 << 3;
        const IP_REASM = 1 << 5;
        const QUEUE_STATS = 1 << 6;
        const ARP_MATCH_IP = 1 << 7;
        const PORT_BLOCKED = 1 << 8;
        const BUNDLES = 1 << 9;
        const FLOW_MONITORING = 1 << 10;
        /// OpenFlow 1.0 has this in place of `GROUP_STATS`.
        const STP = 1 << 16;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub datapath_id: u64,
    pub buffers: u32,
    pub tables: u8,
    pub auxiliary_id: u8,
    pub capabilities: Capabilities,
    /// A bit for each OpenFlow 1.0 action number; sent in that version only.
    pub actions: u32,
    /// Sent before OpenFlow 1.3 only.
    pub ports: Vec<PortDesc>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub manufacturer: String,
    pub hardware: String,
    pub software: String,
    pub serial: String,
    pub datapath: String,
}
