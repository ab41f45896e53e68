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
    /// Carries no VLAN, so that only rules that name the port reach it.
    Excluded,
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
pub struct VlanTag {
    pub tpid: u16,
    pub tci: u16,
}

/// The outer tag and the inner one.
pub type VlanStack = [VlanTag; 2];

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

    pub fn with_vid(self, vid: u16) -> Self {
        Self::new(self.tpid, self.tci & PCP | vid)
    }
}

fn allows(set: &VlanSet, vid: u16) -> bool {
    set.is_empty() || set.contains(&vid)
}

impl Vlans {
    /// The tags inside the bridge of a packet that comes in with `tags`; none if it may not.
    pub fn ingress(&self, [outer, inner]: VlanStack) -> Option<VlanStack> {
        match (self.mode, outer.vid()) {
            (VlanMode::Access, 0) => Some([outer.with_vid(self.tag), VlanTag::default()]),
            (VlanMode::Access, _) => None,
            (VlanMode::NativeTagged | VlanMode::NativeUntagged, 0) => {
                Some([outer.with_vid(self.tag), inner])
            }
            (VlanMode::Dot1qTunnel, vid) => allows(&self.cvlans, vid)
                .then_some([VlanTag::new(self.qinq_eth_type, self.tag), outer]),
            _ => self.carries([outer, inner]).then_some([outer, inner]),
        }
    }

    /// The tags inside the bridge of a plain packet that came in here and is in `vlan`.
    pub fn sample_tags(&self, vlan: u16) -> VlanStack {
        let tpid = if self.mode == VlanMode::Dot1qTunnel { self.qinq_eth_type } else { 0 };
        [if vlan == 0 { VlanTag::default() } else { VlanTag::new(tpid, vlan) }, VlanTag::default()]
    }

    pub fn carries(&self, [outer, inner]: VlanStack) -> bool {
        let own = outer.vid() == self.tag;
        match self.mode {
            // The inner tag would take the packet into another VLAN.
            VlanMode::Access => own && inner.vid() == 0,
            VlanMode::Trunk => allows(&self.trunks, outer.vid()),
            // Without a tag, VLAN 0 would pass for the native one.
            VlanMode::NativeTagged | VlanMode::NativeUntagged => {
                own || (outer.vid() != 0 && allows(&self.trunks, outer.vid()))
            }
            VlanMode::Dot1qTunnel => own && allows(&self.cvlans, inner.vid()),
            VlanMode::Excluded => false,
        }
    }

    /// The tags with which a packet that the port carries leaves it. It came in with `received`
    /// outermost.
    pub fn egress(&self, [outer, inner]: VlanStack, received: VlanTag) -> VlanStack {
        let none = VlanTag::default();
        let [mut outer, inner] = match self.mode {
            VlanMode::Access => [none; 2],
            VlanMode::Dot1qTunnel => [inner, none],
            VlanMode::NativeUntagged if outer.vid() == self.tag => [inner, none],
            _ => [outer, inner],
        };
        if self.priority_tags != PriorityTags::Never {
            outer.tci = outer.tci & !PCP | received.tci & PCP;
        }
        let kept = |tag: VlanTag| {
            let keeps_empty = self.priority_tags == PriorityTags::Always && tag.is_present();
            (keeps_empty || tag.tci & (VID | PCP) != 0).then(|| VlanTag::new(tag.tpid, tag.tci))
        };
        kept(outer).map_or([none; 2], |outer| [outer, kept(inner).unwrap_or(none)])
    }
}

#[cfg(test)]
mod tests {
    use PriorityTags::*;
    use VlanMode::*;

    use super::*;

    /// The TCIs with which a packet from a trunk leaves a port of VLAN 10.
    fn leaving(mode: VlanMode, priority_tags: PriorityTags, tcis: &[u16]) -> Option<Vec<u16>> {
        let tags =
            [0, 1].map(|at| tcis.get(at).map(|&tci| VlanTag::new(0, tci)).unwrap_or_default());
        let port = Vlans { mode, tag: 10, priority_tags, ..Vlans::default() };
        let present = port.egress(tags, tags[0]).into_iter().filter(|tag| tag.is_present());
        port.carries(tags).then(|| present.map(|tag| tag.tci & !VLAN_PRESENT).collect())
    }

    #[test]
    fn no_packet_crosses_into_another_vlan() {
        assert_eq!(leaving(NativeUntagged, Never, &[]), None);
        assert_eq!(leaving(NativeTagged, Never, &[0xa000]), None);
        assert_eq!(leaving(Access, Never, &[10, 11]), None);
        assert_eq!(leaving(Trunk, Never, &[0, 11]), Some(vec![]));
    }

    #[test]
    fn priority_tags_are_those_of_ovs() {
        let cases: [(_, _, &[u16], &[u16]); 7] = [
            (Access, Never, &[0xa00a], &[]),
            (Access, IfNonzero, &[0xa00a], &[0xa000]),
            (Dot1qTunnel, IfNonzero, &[0xa00a], &[0xa000]),
            (Trunk, Never, &[0xa000], &[0xa000]),
            (Trunk, IfNonzero, &[0], &[]),
            (Trunk, Always, &[0], &[0]),
            (Trunk, Always, &[], &[]),
        ];
        for (mode, priority_tags, before, after) in cases {
            assert_eq!(leaving(mode, priority_tags, before).as_deref(), Some(after));
        }
    }
}
