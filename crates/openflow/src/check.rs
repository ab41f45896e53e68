//! Whether actions make sense for the packets that a match selects.

use flow::field::ip_proto;
use flow::{Action, Field, Key, PortNo, Prerequisite, slot};

use crate::{ALL_TABLES, Error, MAX_METER, Result};

const MAX_VLAN_TAGS: u8 = 2;

/// What a match, and the actions so far, say for certain about a packet.
pub(crate) struct Known {
    key: Key,
    vlan_tags: u8,
}

impl Known {
    pub fn new(key: &Key) -> Self {
        Self { key: *key, vlan_tags: Prerequisite::Vlan.holds(key).into() }
    }

    pub fn has_vlan(&self) -> bool {
        self.vlan_tags > 0
    }

    /// The source and destination port fields, if the packet has ports.
    pub fn transport_fields(&self) -> Option<[Field; 2]> {
        let fields = match self.key.get(slot::NW_PROTO) as u8 {
            ip_proto::TCP => [Field::TcpSrc, Field::TcpDst],
            ip_proto::UDP => [Field::UdpSrc, Field::UdpDst],
            ip_proto::SCTP => [Field::SctpSrc, Field::SctpDst],
            _ => return None,
        };
        self.has(fields[0]).then_some(fields)
    }

    fn has(&self, field: Field) -> bool {
        if field == Field::VlanPcp { self.has_vlan() } else { field.is_present(&self.key) }
    }

    /// Accounts for what `action` does to the packet's headers.
    pub fn apply(&mut self, action: &Action) {
        match action {
            Action::PushVlan(_) => self.vlan_tags = self.vlan_tags.saturating_add(1),
            Action::PopVlan { .. } => self.vlan_tags = self.vlan_tags.saturating_sub(1),
            Action::SetVlanVid { .. } | Action::SetVlanPcp { .. } => {
                self.vlan_tags = self.vlan_tags.max(1);
            }
            Action::SetField(set) if set.field() == Field::VlanTci => {
                let (value, mask) = set.value_and_mask();
                if mask as u16 & slot::VLAN_PRESENT != 0 {
                    let is_tagged = value as u16 & slot::VLAN_PRESENT != 0;
                    self.vlan_tags = if is_tagged { self.vlan_tags.max(1) } else { 0 };
                }
            }
            Action::PushMpls(eth_type) => {
                self.key.set(slot::ETH_TYPE, *eth_type);
                self.key.set(slot::NW_PROTO, 0u8);
            }
            Action::PopMpls(eth_type) => self.key.set(slot::ETH_TYPE, *eth_type),
            _ => {}
        }
    }

    /// Whether the packet has the header that `action` works on. OpenFlow 1.0 does not insist.
    fn suits(&self, action: &Action) -> bool {
        match action {
            Action::Modify { field, .. } => self.has(*field),
            Action::ModTpSrc(_) | Action::ModTpDst(_) => self.transport_fields().is_some(),
            Action::SetVlanVid { push, .. } | Action::SetVlanPcp { push, .. } => {
                *push || self.has_vlan()
            }
            Action::PopVlan { .. } => self.has_vlan(),
            Action::PopMpls(_) | Action::DecMplsTtl => self.has(Field::MplsTtl),
            Action::DecTtl { .. } => self.has(Field::NwTtl),
            _ => true,
        }
    }

    /// The checks that hold in every version.
    fn check(&self, action: &Action, table: u8) -> Result<()> {
        let need = |field| ensure(self.has(field), Error::OFPBAC_MATCH_INCONSISTENT);
        match action {
            Action::OutputField { source, .. } => need(source.field),
            Action::Move { source, target } => {
                need(source.field).and(need(target.field))?;
                ensure(target.field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT)
            }
            Action::SetField(set) if set.field() == Field::VlanVid => need(Field::VlanPcp),
            Action::SetField(set) => need(set.field()),
            Action::PushVlan(_) => ensure(self.vlan_tags < MAX_VLAN_TAGS, Error::OFPBAC_BAD_TAG),
            Action::Meter(id) => ensure((1..=MAX_METER).contains(id), Error::OFPMMFC_INVALID_METER),
            Action::GotoTable(next) => ensure(
                *next != ALL_TABLES && (table == ALL_TABLES || *next > table),
                Error::OFPBIC_BAD_TABLE_ID,
            ),
            _ => check_port(action),
        }
    }

    fn walk(&mut self, actions: &[Action], table: u8) -> Result<bool> {
        let mut all_suit = true;
        for action in actions {
            self.check(action, table)?;
            all_suit &= self.suits(action);
            self.apply(action);
            if let Action::WriteActions(inner) = action {
                // What the packet will be when the action set runs is not known.
                self.walk(inner, table)?;
            }
        }
        Ok(all_suit)
    }
}

pub(crate) fn ensure(condition: bool, otherwise: Error) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Refuses output to a port that cannot exist.
pub(crate) fn check_port(action: &Action) -> Result<()> {
    let is_valid = match *action {
        Action::Output { port, .. } => {
            !port.is_reserved() || (PortNo::IN_PORT..=PortNo::LOCAL).contains(&port)
        }
        Action::Enqueue { port, .. } => {
            !port.is_reserved() || matches!(port, PortNo::IN_PORT | PortNo::LOCAL)
        }
        _ => true,
    };
    ensure(is_valid, Error::OFPBAC_BAD_OUT_PORT)
}

/// Checks the actions of a rule in `table` whose match has the value `key`. Returns false if they
/// are valid in OpenFlow 1.0 only, where an action may work on a header that the packet lacks.
pub fn check_actions(actions: &[Action], key: &Key, table: u8) -> Result<bool> {
    Known::new(key).walk(actions, table)
}
