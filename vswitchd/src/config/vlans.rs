//! A port's VLAN mode, tag and trunks.

use ovsdb::Row;
use switch::{PriorityTags, VlanMode, Vlans};

use super::reader::Reader;

pub fn read_vlans(port: &Row, reader: &mut Reader) -> Vlans {
    let tag = port.opt_int("tag");
    let mode = match port.str("vlan_mode") {
        "access" => VlanMode::Access,
        "native-tagged" => VlanMode::NativeTagged,
        "native-untagged" => VlanMode::NativeUntagged,
        "dot1q-tunnel" => VlanMode::Dot1qTunnel,
        "" if tag.is_some() => VlanMode::Access,
        _ => VlanMode::Trunk,
    };
    let mut vlans = |column, applies: bool| {
        if !applies && !port.get(column).is_empty() {
            reader.notes.no_effect(column, "the port's vlan_mode does not use it");
        }
        port.ints(column).filter(move |_| applies).map(|vlan| vlan as u16)
    };
    let (never, always) = (PriorityTags::Never, PriorityTags::Always);
    let priority_tags = [
        ("never", never),
        ("false", never),
        ("if-nonzero", PriorityTags::IfNonzero),
        ("true", PriorityTags::IfNonzero),
        ("always", always),
    ];
    Vlans {
        mode,
        tag: vlans("tag", mode != VlanMode::Trunk).next().unwrap_or(0),
        trunks: vlans("trunks", !matches!(mode, VlanMode::Access | VlanMode::Dot1qTunnel))
            .collect(),
        cvlans: vlans("cvlans", mode == VlanMode::Dot1qTunnel).collect(),
        qinq_eth_type: (reader.choice("qinq-ethtype", &[("802.1ad", 0x88a8), ("802.1q", 0x8100)]))
            .unwrap_or(Vlans::default().qinq_eth_type),
        priority_tags: reader.choice("priority-tags", &priority_tags).unwrap_or(never),
    }
}
