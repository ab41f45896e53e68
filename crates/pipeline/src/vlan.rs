//! Which VLANs a port carries for NORMAL, and how it tags them.

use std::collections::BTreeSet;

use flow::field::eth_type;
use flow::slot::VLAN_PRESENT;

const VID: u16 = 0x0fff;
const PCP: u16 = 0xe000;

/// An empty set of trunks or customer VLANs stands for all.
pub type VlanSet = BTreeSet<u16>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VlanMode {
    #[default]
    Trunk,
    Access,
    NativeTagged,
    NativeUntagged,
    Dot1qTunnel,
}

/// When a packet that leaves without a VLAN ID keeps a tag for its priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PriorityTags {
    #[default]
    Never,
    IfNonzero,
    Always,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vlans {
    pub mode: VlanMode,
    /// The access, native or service VLAN.
    pub tag: u16,
    pub trunks: VlanSet,
    pub cvlans: VlanSet,
    pub qinq_eth_type: u16,
    pub priority_tags: PriorityTags,
}

impl Default for Vlans {
    fn default() -> Self {
        Self {
            mode: VlanMode::Trunk,
            tag: 0,
            trunks: VlanSet::new(),
            cvlans: VlanSet::new(),
            qinq_eth_type: eth_type::QINQ,
            priority_tags: PriorityTags::Never,
        }
    }
}

/// A VLAN tag as a key holds it; all zero for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VlanTag {
    pub tpid: u16,
    pub tci: u16,
}

/// The outer tag and the inner one.
pub(crate) type VlanStack = [VlanTag; 2];

impl VlanTag {
    pub fn new(tpid: u16, tci: u16) -> Self {
        Self { tpid: if tpid == 0 { eth_type::VLAN } else { tpid }, tci: tci | VLAN_PRESENT }
    }

    pub fn is_present(self) -> bool {
        self.tci & VLAN_PRESENT != 0
    }

    pub fn vid(self) -> u16 {
        self.tci & VID
    }

    fn with_vid(self, vid: u16) -> Self {
        Self::new(self.tpid, self.tci & PCP | vid)
    }
}

fn allows(set: &VlanSet, vid: u16) -> bool {
    set.is_empty() || set.contains(&vid)
}

impl Vlans {
    /// The tags inside the bridge of a packet that comes in with `tags`; none if it may not.
    pub(crate) fn ingress(&self, [outer, inner]: VlanStack) -> Option<VlanStack> {
        match (self.mode, outer.vid()) {
            (VlanMode::Access | VlanMode::NativeTagged | VlanMode::NativeUntagged, 0) => {
                Some([outer.with_vid(self.tag), inner])
            }
            (VlanMode::Access, _) => None,
            (VlanMode::Dot1qTunnel, vid) => allows(&self.cvlans, vid)
                .then_some([VlanTag::new(self.qinq_eth_type, self.tag), outer]),
            _ => self.carries([outer, inner]).then_some([outer, inner]),
        }
    }

    pub(crate) fn carries(&self, [outer, inner]: VlanStack) -> bool {
        let own = outer.vid() == self.tag;
        match self.mode {
            VlanMode::Access => own,
            VlanMode::Trunk => allows(&self.trunks, outer.vid()),
            VlanMode::NativeTagged | VlanMode::NativeUntagged => {
                own || allows(&self.trunks, outer.vid())
            }
            VlanMode::Dot1qTunnel => own && allows(&self.cvlans, inner.vid()),
        }
    }

    /// The tags with which a packet that the port carries leaves it.
    pub(crate) fn egress(&self, [outer, inner]: VlanStack) -> VlanStack {
        let vid = match self.mode {
            VlanMode::Dot1qTunnel => return [inner, VlanTag::default()],
            VlanMode::Access => 0,
            VlanMode::NativeUntagged if outer.vid() == self.tag => 0,
            _ => outer.vid(),
        };
        let keeps_tag = match self.priority_tags {
            PriorityTags::Never => vid != 0,
            PriorityTags::IfNonzero => vid != 0 || outer.tci & PCP != 0,
            PriorityTags::Always => true,
        };
        if keeps_tag { [outer.with_vid(vid), inner] } else { [inner, VlanTag::default()] }
    }
}
