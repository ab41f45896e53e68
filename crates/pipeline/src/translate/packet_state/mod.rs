//! One copy of the packet, as the actions so far have left it.
//!
//! Actions change only its key. The edits that make the real packet agree are emitted when it is about
//! to leave, so changes that cancel out cost nothing.

mod bits;
mod commit;
mod encap;
pub mod fields;
mod tags;

use std::net::IpAddr;

use flow::action::Parsed;
use flow::{Block, slot};
use megaflow::Action;
use packet::DropReason;
use packet::rewrite::Edit;

use super::origin::Origin;
use crate::action_set;
use fields::{Fields, Version};

/// What belongs to one copy of the packet, besides its fields.
#[derive(Clone, Default)]
pub struct Progress {
    pub action_set: Vec<flow::Action>,
    /// The rule in whose name the action set runs: the first that the packet met.
    pub first_rule: Option<Origin>,
    pub parsed: Parsed,
    /// Tags beyond those that the key holds.
    pub hidden_tags: usize,
    /// The datapath actions so far cannot be undone by more edits.
    pub irreversible: bool,
    /// The zone in which a `ct` of this pass may have translated the packet.
    pub translated_in: Option<u16>,
    /// The local address of the tunnel that the packet came out of.
    pub tunnel_end: Option<IpAddr>,
    pub undo: Option<Box<Undo>>,
    /// It came in on a port that a spanning tree lets learn, but not forward.
    pub only_learns: bool,
}

/// How to take off the labels that a copy has pushed.
#[derive(Clone)]
pub struct Undo {
    /// The Ethernet type that each of them replaced.
    pub eth_types: Vec<u16>,
    /// The packet before the first.
    pub before: Version,
}

const FIRST_QUEUE_PRIORITY: u32 = 0x1_0001;

pub struct Packet {
    pub fields: Fields,
    pub progress: Progress,
    /// The datapath actions so far.
    pub actions: Vec<Action>,
}

impl Packet {
    #[inline]
    pub fn emit(&mut self, action: Action) {
        self.fields.commit(&mut self.actions);
        self.actions.push(action);
    }

    /// For an edit that no comparison of keys could arrive at. `update` makes the key follow it.
    pub fn edit_at_once(&mut self, edit: Edit, update: impl FnOnce(&mut Self)) {
        self.emit(Action::Edit(edit));
        update(self);
        self.fields.sent = self.fields.now.clone();
        self.progress.irreversible = true;
    }

    /// Makes the actions from `start` on a whole list, which ends in a terminal action: a drop for `reason`
    /// unless there is another.
    pub fn end_actions(&mut self, start: usize, reason: DropReason) {
        let actions = &mut self.actions;
        while let [.., Action::Edit(_)] = actions[start..] {
            actions.pop();
        }
        match &actions[start..] {
            [] | [.., Action::Meter { .. } | Action::Sample(_)] => {
                actions.push(Action::Drop(reason));
            }
            // No one needs the packet after the last copy.
            [.., Action::Clone(inner)] => {
                let inner = inner.clone();
                actions.pop();
                actions.extend(inner);
            }
            _ => {}
        }
    }

    pub fn edit_action_set(&mut self, edit: impl FnOnce(&mut Vec<flow::Action>)) {
        edit(&mut self.progress.action_set);
        self.fields.write(slot::ACTSET_OUTPUT, action_set::output(&self.progress.action_set).0);
    }

    /// Chooses the queue for later outputs. It is kept as the priority that Linux would give it.
    pub fn set_queue(&mut self, queue: u32) {
        self.fields.write(slot::SKB_PRIORITY, FIRST_QUEUE_PRIORITY.wrapping_add(queue));
    }

    pub fn queue(&mut self) -> Option<u32> {
        (self.fields.read(slot::SKB_PRIORITY) as u32).checked_sub(FIRST_QUEUE_PRIORITY)
    }

    pub fn ct_clear(&mut self) {
        self.fields.clear_block(Block::Conntrack);
        self.progress.translated_in = None;
    }
}
