//! `controller(pause)`: a continuation that travels to a controller and back.
//!
//! It is a list of OpenFlow properties. Actions go as text, which unlike any one version of the
//! protocol can say all of them exactly. Other metadata is in the packet-in, for the controller to change.

use flow::text::{ActionsText, Names, parse_instructions};
use flow::{Action, PacketInReason, slot};
use openflow::Error;

use super::continuation::{BetweenPasses, Continuation, Mirroring};
use super::origin::Origin;
use super::packet_state::fields::Metadata;
use crate::action_set;
use crate::bridge_id::BridgeId;

/// The property that Open vSwitch's tools know too.
const STACK: u16 = 0x8001;
const BRIDGE: u16 = 0x8100;
const PRIORITY: u16 = 0x8101;
const FRAME: u16 = 0x8102;
const ACTION_SET: u16 = 0x8103;
const MIRRORS: u16 = 0x8104;

fn put(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    // A value that is too long makes the message too long, and that is not sent.
    out.extend([kind, (4 + value.len()) as u16].into_iter().flat_map(u16::to_be_bytes));
    out.extend(value);
    out.resize(out.len().next_multiple_of(8), 0);
}

fn take<'a>(rest: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let [a, b, c, d] = *rest.first_chunk()?;
    let len = usize::from(u16::from_be_bytes([c, d]));
    let value = rest.get(4..len)?;
    *rest = rest.get(len.next_multiple_of(8)..).unwrap_or_default();
    Some((u16::from_be_bytes([a, b]), value))
}

fn write_list(origin: Origin, actions: &[Action]) -> Vec<u8> {
    let Origin { table, cookie, reason, table_miss_rule } = origin;
    let text = ActionsText(actions, Names::NONE).to_string();
    [&cookie.to_be_bytes()[..], &[table, reason as u8, table_miss_rule.into()], text.as_bytes()]
        .concat()
}

fn read_list(bytes: &[u8]) -> Option<(Origin, Box<[Action]>)> {
    let (cookie, rest) = bytes.split_first_chunk()?;
    let (&[table, reason, is_miss], text) = rest.split_first_chunk()?;
    let (cookie, reason) = (u64::from_be_bytes(*cookie), PacketInReason::try_from(reason).ok()?);
    let actions = parse_instructions(str::from_utf8(text).ok()?, Names::NONE).ok()?;
    let origin = Origin { table, cookie, reason, table_miss_rule: is_miss != 0 };
    Some((origin, actions))
}

impl Continuation {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put(&mut out, BRIDGE, &self.bridge.0.to_be_bytes());
        put(&mut out, PRIORITY, self.metadata.key.bytes(slot::SKB_PRIORITY));
        if self.mirroring != Mirroring::default() {
            let Mirroring { done, snaplen } = self.mirroring;
            let snaplen = snaplen.unwrap_or(0).to_be_bytes();
            put(&mut out, MIRRORS, &[&done.to_be_bytes()[..], &snaplen].concat());
        }
        self.stack.entries().iter().for_each(|entry| put(&mut out, STACK, entry));
        for (origin, actions) in &self.frames {
            put(&mut out, FRAME, &write_list(*origin, actions));
        }
        let first_rule = self.first_rule.unwrap_or(Origin::NO_RULE);
        put(&mut out, ACTION_SET, &write_list(first_rule, &self.action_set));
        out
    }

    /// Reads what a controller has sent back to `bridge`.
    pub fn from_bytes(
        bridge: BridgeId,
        metadata: Metadata,
        mut bytes: &[u8],
    ) -> Result<Self, Error> {
        let mut it = Self {
            bridge: BridgeId::default(),
            between: BetweenPasses::Nothing,
            holds_connection: true,
            metadata,
            frames: Vec::new(),
            action_set: Vec::new(),
            first_rule: None,
            stack: Default::default(),
            mirroring: Mirroring::default(),
            tunnel_end: None,
        };
        let list = |value| read_list(value).ok_or(Error::OFPBPC_BAD_VALUE);
        while !bytes.is_empty() {
            match take(&mut bytes).ok_or(Error::OFPBPC_BAD_LEN)? {
                (BRIDGE, &[a, b, c, d]) => it.bridge = BridgeId(u32::from_be_bytes([a, b, c, d])),
                (PRIORITY, value @ [_, _, _, _]) => {
                    it.metadata.key.bytes_mut(slot::SKB_PRIORITY).copy_from_slice(value);
                }
                (MIRRORS, &[a, b, c, d, e, f]) => {
                    it.mirroring.done = u32::from_be_bytes([a, b, c, d]);
                    it.mirroring.snaplen = Some(u16::from_be_bytes([e, f])).filter(|len| *len > 0);
                }
                (STACK, entry) => it.stack.push(entry),
                (FRAME, value) => it.frames.push(list(value)?),
                (ACTION_SET, value) => {
                    let (origin, actions) = list(value)?;
                    (it.first_rule, it.action_set) = (Some(origin), actions.into());
                }
                _ => return Err(Error::OFPBPC_BAD_TYPE),
            }
        }
        it.metadata.key.set(slot::ACTSET_OUTPUT, action_set::output(&it.action_set).0);
        if it.bridge == bridge { Ok(it) } else { Err(Error::NXR_STALE) }
    }
}
