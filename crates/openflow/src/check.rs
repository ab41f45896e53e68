//! Whether actions make sense for the packets that a match selects.

use flow::action::{Conntrack, Learn, LearnSource, LearnTarget};
use flow::field::{ct_state, eth_type, ip_proto};
use flow::{Action, Field, Key, Match, Narrow, PacketType, PortNo, Prerequisite, slot};

use crate::error::Error;
use crate::{ALL_TABLES, MAX_METER, Result};

const MAX_VLAN_TAGS: u8 = 2;

/// What a match, and the actions so far, say for certain about a packet.
#[derive(Clone)]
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
        let fields = match self.key.get(slot::NW_PROTO).narrow::<u8>() {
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
                if mask.low::<u16>() & slot::VLAN_PRESENT != 0 {
                    let is_tagged = value.low::<u16>() & slot::VLAN_PRESENT != 0;
                    self.vlan_tags = if is_tagged { self.vlan_tags.max(1) } else { 0 };
                }
            }
            Action::SetField(set) if matches!(set.field(), Field::EthType | Field::NwProto) => {
                let (value, mask) = set.value_and_mask();
                set.field().set_masked(&mut self.key, value, mask);
            }
            Action::PushPbb(_) | Action::PopPbb => {
                let inner = if let Action::PushPbb(_) = action { eth_type::PBB } else { 0 };
                self.reveal(PacketType::ETHERNET, inner);
            }
            Action::Encap(encap) if encap.header == PacketType::ETHERNET => {
                self.key.set(slot::ETH_TYPE, self.key.network_type());
                self.key.set(slot::PACKET_TYPE, PacketType::ETHERNET.0);
            }
            Action::Encap(encap) => self.reveal(encap.header, 0),
            Action::Decap(_) if Prerequisite::Ethernet.holds(&self.key) => {
                self.key.set(slot::PACKET_TYPE, PacketType::bare(self.key.network_type()).0);
            }
            Action::Decap(PacketType::NEXT_PROTOCOL) => self.reveal(PacketType::UNKNOWN, 0),
            Action::Decap(inner) => self.reveal(*inner, 0),
            Action::PushMpls(eth_type) => {
                self.key.set(slot::ETH_TYPE, *eth_type);
                self.key.set(slot::NW_PROTO, 0u8);
            }
            Action::PopMpls(eth_type) => self.key.set(slot::ETH_TYPE, *eth_type),
            _ => {}
        }
    }

    /// Forgets all but the outermost header.
    fn reveal(&mut self, packet_type: PacketType, eth_type: u16) {
        self.key.set(slot::PACKET_TYPE, packet_type.0);
        self.key.set(slot::ETH_TYPE, eth_type);
        self.key.set(slot::NW_PROTO, 0u8);
        self.vlan_tags = 0;
    }

    /// Whether the packet has the header that `action` works on. OpenFlow 1.0 does not insist.
    fn suits(&self, action: &Action) -> bool {
        match action {
            Action::ModTpSrc(_) | Action::ModTpDst(_) => self.transport_fields().is_some(),
            _ => action.expected_field().is_none_or(|field| self.has(field)),
        }
    }

    /// The checks that hold in every version.
    fn check(&self, action: &Action, table: u8) -> Result<()> {
        let need = |field| ensure(self.has(field), Error::OFPBAC_MATCH_INCONSISTENT);
        let mut has_sources = true;
        action.for_each_source(|source| has_sources &= self.has(source.field));
        ensure(has_sources, Error::OFPBAC_MATCH_INCONSISTENT)?;
        if let Some(field) = action.written_field() {
            need(field)?;
            ensure(field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT)?;
        }
        action.required_field().map_or(Ok(()), need)?;
        match action {
            Action::Learn(learn) => check_learned_rule(learn),
            Action::Conntrack(ct) => self.check_conntrack(ct),
            Action::PushVlan(_) => ensure(self.vlan_tags < MAX_VLAN_TAGS, Error::OFPBAC_BAD_TAG),
            Action::Meter(id) => ensure((1..=MAX_METER).contains(id), Error::OFPMMFC_INVALID_METER),
            Action::GotoTable(next) => ensure(
                *next != ALL_TABLES && (table == ALL_TABLES || *next > table),
                Error::OFPBIC_BAD_TABLE_ID,
            ),
            _ => check_port(action),
        }
    }

    fn check_conntrack(&self, ct: &Conntrack) -> Result<()> {
        let is_invalid = self.key.get(slot::CT_STATE).narrow::<u8>() & ct_state::INVALID != 0;
        let suits_helper = match ct.alg {
            0 => true,
            Conntrack::FTP => self.has(Field::TcpSrc),
            Conntrack::TFTP => self.has(Field::UdpSrc),
            _ => return Err(Error::OFPBAC_BAD_ARGUMENT),
        };
        let suits_addresses = ct.actions.iter().all(|action| match action {
            Action::Nat(nat) => nat.addresses.is_none_or(|(address, _)| {
                self.has(if address.is_ipv4() { Field::IpSrc } else { Field::Ipv6Src })
            }),
            _ => true,
        });
        let suits = self.has(Field::NwProto) && suits_helper && suits_addresses;
        ensure(suits && !(ct.commit && is_invalid), Error::OFPBAC_MATCH_INCONSISTENT)
    }

    fn walk(&mut self, actions: &[Action], table: u8) -> Result<bool> {
        let mut all_suit = true;
        for action in actions {
            self.check(action, table)?;
            all_suit &= self.suits(action);
            self.apply(action);
            match action {
                // What the packet will be when the action set runs is not known.
                Action::WriteActions(inner) => _ = self.walk(inner, table)?,
                _ if !action.inner().is_empty() => {
                    all_suit &= self.clone().walk(action.inner(), table)?;
                }
                _ => {}
            }
        }
        Ok(all_suit)
    }
}

/// Each field of the new rule needs its prerequisites among the constants before it.
fn check_learned_rule(learn: &Learn) -> Result<()> {
    let mut matching = Match::default();
    for spec in &learn.specs {
        let (LearnTarget::Match(target) | LearnTarget::Load(target)) = spec.target else {
            continue;
        };
        ensure(target.field.is_present(&matching.value), Error::OFPBAC_MATCH_INCONSISTENT)?;
        match (spec.target, &spec.source) {
            (LearnTarget::Load(_), _) => {
                ensure(target.field.info().writable, Error::OFPBAC_BAD_SET_ARGUMENT)?;
            }
            (_, LearnSource::Immediate(value)) => matching.require_bits(target, value),
            _ => {}
        }
    }
    Ok(())
}

pub(crate) fn ensure(condition: bool, otherwise: Error) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Refuses output to a port that cannot exist.
pub(crate) fn check_port(action: &Action) -> Result<()> {
    let exists =
        |port: &PortNo| !port.is_reserved() || (PortNo::IN_PORT..=PortNo::LOCAL).contains(port);
    let is_valid = match action {
        Action::Output { port, .. } => exists(port),
        Action::Enqueue { port, .. } | Action::OutputTruncated { port, .. } => port.is_single(),
        Action::Bundle(bundle) => (bundle.members.iter())
            .all(|port| *port == PortNo::NONE || exists(port) && *port != PortNo::CONTROLLER),
        _ => true,
    };
    ensure(is_valid, Error::OFPBAC_BAD_OUT_PORT)
}

/// Checks the actions of a rule in `table` whose match has the value `key`. Returns false if they
/// are valid in OpenFlow 1.0 only, where an action may work on a header that the packet lacks.
pub fn check_actions(actions: &[Action], key: &Key, table: u8) -> Result<bool> {
    Known::new(key).walk(actions, table)
}
