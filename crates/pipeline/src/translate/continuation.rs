//! What is left to do for a packet that must go round the datapath again, or wait for a controller.

use std::net::IpAddr;

use flow::{Action, Controller, PacketType, Subfield, slot};

use super::bits::Stack;
use super::fields::Metadata;
use super::mirror::Mirroring;
use super::trace::Kind;
use super::walk::{Flow, ITEMS_PER_WORK, Origin, Stop, Walk};
use super::xlate_cache::Entry;
use crate::bridge_id::BridgeId;

/// What a continuation costs besides its actions.
const CONTINUATION_WORK: usize = 32;

/// The rest of an action list that was under way.
pub type Frame = (Origin, Box<[Action]>);

/// What the rest of a packet's way waits for.
pub(super) enum Freeze {
    /// Headers that the key does not describe yet.
    Reparse,
    /// The same, before the first table of a bridge.
    Entry,
    /// Whether the packet is longer than `len`, which goes in the bit `target`.
    Length {
        len: u16,
        target: Subfield,
    },
    Pause(Box<Controller>),
}

/// What the datapath does to a packet between two passes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Between {
    Nothing,
    /// Nothing, and the packet then starts at the first table.
    Entry,
    Hash,
    /// It brings the state of its connection.
    Conntrack,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Continuation {
    pub bridge: BridgeId,
    pub between: Between,
    pub metadata: Metadata,
    /// Otherwise the datapath brings the state of the packet's connection.
    pub holds_connection: bool,
    /// Innermost first.
    pub(super) frames: Vec<Frame>,
    pub action_set: Vec<Action>,
    pub(super) first_rule: Option<Origin>,
    pub(super) stack: Stack,
    pub(super) mirroring: Mirroring,
    pub tunnel_end: Option<IpAddr>,
}

impl Walk<'_> {
    /// Takes `frames`, and copies the rest of the packet's state.
    pub fn suspend(&mut self, between: Between) -> Continuation {
        // Reading what the datapath knows anyway would take a megaflow for each connection.
        let is_replaced = self.fields.now.written.get(slot::CT_LABEL) != 0;
        self.suspend_holding(between, between != Between::Conntrack && is_replaced)
    }

    fn suspend_holding(&mut self, between: Between, holds_connection: bool) -> Continuation {
        let left: usize = self.frames.iter().map(|(_, actions)| actions.len()).sum();
        let copied = self.progress.action_set.len() + self.stack.len() / ITEMS_PER_WORK;
        self.out.work += CONTINUATION_WORK + left + copied;
        Continuation {
            bridge: self.bridge.id,
            between,
            metadata: self.fields.metadata(holds_connection),
            holds_connection,
            frames: std::mem::take(&mut self.frames),
            action_set: self.progress.action_set.clone(),
            first_rule: self.progress.first_rule,
            stack: self.stack.clone(),
            mirroring: self.mirroring,
            tunnel_end: self.progress.tunnel_end,
        }
    }

    /// The recirculation id that leads to `continuation` while this megaflow lasts.
    pub fn recirculation_id(&mut self, continuation: Continuation) -> u32 {
        let recirculation = self.recirculation_ids.acquire(continuation);
        let id = recirculation.id;
        self.xlate_cache.entries.push(Entry::Recirculation(recirculation));
        id
    }

    /// Sends the packet round again, to carry on with `frames`.
    pub fn recirculate(&mut self, between: Between) {
        let continuation = self.suspend(between);
        let id = self.recirculation_id(continuation);
        self.emit(megaflow::Action::Recirculate { id, hash: between == Between::Hash });
    }

    #[inline(never)]
    pub fn freeze(&mut self, freeze: Freeze) {
        match freeze {
            Freeze::Reparse => self.recirculate(Between::Nothing),
            Freeze::Entry => self.recirculate(Between::Entry),
            Freeze::Length { len, target } => {
                let rest = self.suspend(Between::Nothing);
                let [other, longer] = [0u8, 1].map(|bit| {
                    let mut branch = rest.clone();
                    branch.frames.insert(
                        0,
                        (self.origin, Box::new([Action::load(target, u128::from(bit).into())])),
                    );
                    self.recirculation_id(branch)
                });
                self.emit(megaflow::Action::CheckLength { len, longer, other });
                self.follow(longer, format!("resume for a packet longer than {len} bytes"));
                self.follow(other, format!("resume for a packet of at most {len} bytes"));
            }
            Freeze::Pause(options) => {
                let rest = self.suspend_holding(Between::Nothing, true);
                self.origin = rest.frames.first().map_or(self.origin, |frame| frame.0);
                self.pause(&options, &rest);
            }
        }
    }

    /// Takes on the state that `continuation` holds.
    pub fn restore(&mut self, continuation: &Continuation) {
        let Continuation { holds_connection, metadata, action_set, first_rule, stack, .. } =
            continuation;
        self.fields.set_metadata(metadata, *holds_connection);
        self.progress.action_set.clone_from(action_set);
        (self.progress.first_rule, self.stack) = (*first_rule, stack.clone());
        self.mirroring = continuation.mirroring;
        self.progress.tunnel_end = continuation.tunnel_end;
        if self.fields.now.key.packet_type() != PacketType::ETHERNET {
            self.xlate_cache.entries.push(Entry::Bare);
        }
    }

    pub fn resume(&mut self, continuation: &Continuation) -> Flow {
        if continuation.between == Between::Entry {
            return self.receive();
        }
        let table = continuation.frames.first().map_or(0, |frame| frame.0.table);
        let thaw = |walk: &mut Self| {
            walk.note(Kind::Thaw, |names| format!("Resuming from table {}", names.table(table)));
            Ok(())
        };
        self.under(Kind::Thaw, |_| "thaw".into(), thaw)?;
        let mut frames = continuation.frames.iter();
        let flow = frames.by_ref().try_for_each(|(origin, actions)| {
            self.origin = *origin;
            match **actions {
                [] => Ok(()),
                [Action::GotoTable(table)] if continuation.between == Between::Conntrack => {
                    self.goto(table)
                }
                _ => self.run(actions),
            }
        });
        self.frames.extend(frames.filter(|_| matches!(flow, Err(Stop::Freeze(_)))).cloned());
        flow
    }
}
