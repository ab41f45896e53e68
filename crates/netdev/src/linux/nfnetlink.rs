//! The numbers of nf_tables' netlink protocol, from `linux/netfilter/nf_tables.h`.

use netlink_packet_core::DefaultNla;

use super::netlink::{Attributes, Message};

const SUBSYSTEM: u8 = 10;
const BATCH_BEGIN: u16 = 0x10;
const BATCH_END: u16 = 0x11;
/// Of `nfgenmsg`: the family, a version, and a resource id.
const HEADER_LEN: usize = 4;

pub const FAMILY_ANY: u8 = 0;
pub const FAMILY_INET: u8 = 1;
pub const FAMILY_ARP: u8 = 3;
pub const FAMILY_NETDEV: u8 = 5;

/// Tables, chains, rules and sets all have their table's name in this attribute.
pub const TABLE: u16 = 1;
pub const TABLE_FLAGS: u16 = 2;
pub const CHAIN_NAME: u16 = 3;
pub const CHAIN_HOOK: u16 = 4;
pub const CHAIN_POLICY: u16 = 5;
/// How many rules the chain has, and how many jump to it.
pub const CHAIN_USE: u16 = 6;
pub const CHAIN_TYPE: u16 = 7;
pub const HOOK_NUMBER: u16 = 1;
pub const HOOK_PRIORITY: u16 = 2;
pub const HOOK_DEVICE: u16 = 3;
pub const RULE_CHAIN: u16 = 2;
pub const RULE_EXPRESSIONS: u16 = 4;
/// Also in a message about the set's elements.
pub const SET_NAME: u16 = 2;
pub const SET_ELEMENTS: u16 = 3;
pub const SET_KEY_TYPE: u16 = 4;
pub const SET_KEY_LEN: u16 = 5;
pub const SET_ID: u16 = 10;
pub const SET_USER_DATA: u16 = 13;
pub const ELEMENT_KEY: u16 = 1;
pub const LIST_ELEMENT: u16 = 1;
pub const DATA_VALUE: u16 = 1;

#[derive(Clone, Copy)]
pub enum Command {
    NewTable = 0,
    GetTable = 1,
    DeleteTable = 2,
    NewChain = 3,
    GetChain = 4,
    DeleteChain = 5,
    NewRule = 6,
    NewSet = 9,
    NewElements = 12,
    GetElements = 13,
    DeleteElements = 14,
}

pub fn request(command: Command, family: u8, attributes: &[DefaultNla]) -> Message {
    Message::new(u16::from(SUBSYSTEM) << 8 | command as u16, &[family, 0, 0, 0], attributes)
}

/// The messages that begin and end a transaction.
pub fn batch_delimiters() -> [Message; 2] {
    [BATCH_BEGIN, BATCH_END].map(|kind| Message::new(kind, &[FAMILY_ANY, 0, 0, SUBSYSTEM], &[]))
}

/// The family and the attributes of the table, chain or rule in a message.
pub fn object(message: &Message) -> (u8, Attributes<'_>) {
    (message.body.first().copied().unwrap_or(FAMILY_ANY), message.attributes(HEADER_LEN))
}
