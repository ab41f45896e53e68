//! Restating an action with those that a version has.

use flow::Version::{self, V10, V11, V12, V15};
use flow::field::eth_type;
use flow::slot::VLAN_PRESENT;
use flow::{Action, Field, Narrow, PortNo, SetField, Subfield};

use crate::check::Known;

/// The actions to write in place of `action`, if `version` needs others. They may need lowering in
/// their turn. OpenFlow 1.0 has no way to say some things, and gets nothing for them.
pub fn lower(
    action: &Action,
    is_last: bool,
    version: Version,
    known: &Known,
) -> Option<Vec<Action>> {
    let set = |field, value: u64| Action::SetField(SetField::whole(field, value.into()));
    let one = |action| Some(vec![action]);
    let after_push = |push: bool, action| {
        let push = (push && !known.has_vlan()).then_some(Action::PushVlan(eth_type::VLAN));
        Some(push.into_iter().chain([action]).collect())
    };
    match (action, version) {
        (&Action::SetVlanVid { vid, push: false }, V10) => {
            one(Action::SetVlanVid { vid, push: true })
        }
        (&Action::SetVlanVid { vid, push: true }, V11) => {
            after_push(true, Action::SetVlanVid { vid, push: false })
        }
        (&Action::SetVlanVid { vid, push }, _) if version >= V12 => {
            after_push(push, set(Field::VlanVid, (vid | VLAN_PRESENT).into()))
        }
        (&Action::SetVlanPcp { pcp, push: false }, V10) => {
            one(Action::SetVlanPcp { pcp, push: true })
        }
        (&Action::SetVlanPcp { pcp, push: true }, V11) => {
            after_push(true, Action::SetVlanPcp { pcp, push: false })
        }
        (&Action::SetVlanPcp { pcp, push }, _) if version >= V12 => {
            after_push(push, set(Field::VlanPcp, pcp.into()))
        }
        (&Action::PopVlan { strip }, _) if strip != (version == V10) => {
            one(Action::PopVlan { strip: !strip })
        }
        (&Action::Modify { field: field @ (Field::NwEcn | Field::NwTtl), value }, V10) => {
            one(Action::SetField(SetField::load(Subfield::whole(field), value.into())))
        }
        (&Action::Modify { field, value }, _) if version >= V12 => match field {
            Field::NwTtl | Field::MplsTtl => None,
            Field::NwTos => one(set(Field::IpDscp, value >> 2)),
            _ => one(set(field, value)),
        },
        (&Action::ModTpSrc(port), _) if version >= V12 => {
            one(set(known.transport_fields()?[0], port.into()))
        }
        (&Action::ModTpDst(port), _) if version >= V12 => {
            one(set(known.transport_fields()?[1], port.into()))
        }
        (&Action::SetTunnel { id, .. }, _) if version >= V12 => one(set(Field::TunId, id)),
        (Action::SetField(set), V10 | V11) if !set.is_load() => legacy_set_field(set, version),
        (&Action::Enqueue { port, queue }, _) if version > V10 => {
            Some(vec![Action::SetQueue(queue), Action::output(port), Action::PopQueue])
        }
        // The extension must come last, and the resubmit that stands for a goto may not precede it.
        (&Action::WriteMetadata { value, mask }, V10) if !is_last => {
            one(Action::SetField(SetField::new(Field::Metadata, value.into(), mask.into(), true)))
        }
        (&Action::GotoTable(table), V10) => {
            one(Action::Resubmit { port: PortNo::IN_PORT, table: Some(table), original: false })
        }
        (&Action::Meter(_), _) if version < V15 => Some(Vec::new()),
        (Action::PushVlan(_) | Action::ClearActions | Action::WriteActions(_), V10) => {
            Some(Vec::new())
        }
        _ => None,
    }
}

/// The action from before `set_field` that does the same, if there is one.
fn legacy_set_field(set: &SetField, version: Version) -> Option<Vec<Action>> {
    let (field, (value, mask)) = (set.field(), set.value_and_mask());
    if mask != field.exact_mask() {
        return None;
    }
    let (value, short) = (value.low::<u64>(), value.low::<u16>());
    let set_vid = Action::SetVlanVid { vid: short & 0x0fff, push: false };
    Some(vec![match field {
        Field::VlanTci if short & VLAN_PRESENT == 0 => Action::PopVlan { strip: true },
        Field::VlanTci if version == V10 => {
            return Some(vec![
                set_vid,
                Action::SetVlanPcp { pcp: (short >> 13) as u8, push: true },
            ]);
        }
        Field::VlanVid => set_vid,
        Field::VlanPcp => Action::SetVlanPcp { pcp: value.low::<u8>(), push: false },
        Field::EthSrc
        | Field::EthDst
        | Field::IpSrc
        | Field::IpDst
        | Field::NwTos
        | Field::NwEcn => Action::Modify { field, value },
        Field::IpDscp => Action::Modify { field: Field::NwTos, value: value << 2 },
        Field::TcpSrc | Field::UdpSrc => Action::ModTpSrc(short),
        Field::TcpDst | Field::UdpDst => Action::ModTpDst(short),
        _ => return None,
    }])
}
