//! Ends a pass with `ct` or another recirculation, and takes it up again in the next.

use conntrack::{Dialect, Helper, Masked, Request};
use flow::action::{Conntrack, Zone};
use flow::{Action, Block, PacketType, PortNo, slot};
use megaflow::Track;

use super::Interpreter;
use crate::packet_in::Miss;
use crate::translate::context::ITEMS_PER_WORK;
use crate::translate::continuation::{BetweenPasses, Continuation};
use crate::translate::event::Event;
use crate::translate::origin::Origin;
use crate::translate::stages::{ct, packet_in};
use crate::translate::stop::{Freeze, Outcome, Stop};
use crate::translate::trace::PassCause;
use crate::translate::xlate_cache::Entry;

/// What a continuation costs besides its actions.
const CONTINUATION_WORK: usize = 32;

impl Interpreter<'_> {
    /// Translates `ct` into a `Track` action, since only the datapath can look a connection up.
    ///
    /// With `table=`, a copy of the packet goes on in that table in a later pass, whose key has the
    /// connection's state. Either way the actions after `ct` are translated now, for an untracked
    /// packet.
    pub fn conntrack(&mut self, ct: &Conntrack) -> Outcome {
        let zone = match ct.zone {
            Zone::Number(zone) => zone,
            Zone::Field(source) => self.packet.read_bits(source) as u16,
        };
        let nat = ct.actions.iter().find_map(|action| match action {
            Action::Nat(nat) => Some((**nat).clone()),
            _ => None,
        });
        let dialect = self.cx.bridge.behaviour.ct_dialect;
        let is_repeat =
            dialect == Dialect::Kernel && ct::tracked_in(&mut self.packet) == Some(zone);
        let translated = ct::translated_in(&mut self.packet) == Some(zone);
        self.packet.progress.translated_in = (translated || nat.is_some()).then_some(zone);
        let helper = match ct.alg {
            Conntrack::FTP => Some(Helper::Ftp),
            Conntrack::TFTP => Some(Helper::Tftp),
            _ => None,
        };
        let (mark, label) = self.marks(&ct.actions)?;
        let request = Request {
            dialect,
            zone,
            commit: ct.commit,
            force: ct.force,
            mark,
            label,
            nat,
            helper,
            translated,
            is_repeat,
        };
        self.packet.fields.clear_block(Block::Conntrack);
        let resume = ct.table.map(|table| self.fork(table, &request));
        self.packet.emit(megaflow::Action::Track(Box::new(Track { request, resume })));
        self.packet.progress.irreversible = true;
        self.cx.note(|| Event::Untracked);
        Ok(())
    }

    /// The bits of the mark and of the label that `actions` write.
    fn marks(&mut self, actions: &[Action]) -> Result<(Masked<u32>, Masked<u128>), Stop> {
        if actions.iter().all(|action| matches!(action, Action::Nat(_))) {
            return Ok(Default::default());
        }
        let slots = [slot::CT_MARK, slot::CT_LABEL];
        slots.into_iter().for_each(|slot| self.packet.fields.now.written.set(slot, 0u8));
        self.run(actions)?;
        let [mark, label] = slots.map(|slot| {
            let mask = self.packet.fields.now.written.get(slot);
            Masked { value: self.packet.fields.now.key.get(slot) & mask, mask }
        });
        Ok((Masked { value: mark.value as u32, mask: mark.mask as u32 }, label))
    }

    /// Stores a continuation that goes to `table`, and returns its recirculation id.
    fn fork(&mut self, table: u8, request: &Request) -> u32 {
        // No rule's cookie is in it, so that all rules that lead there share the later megaflows.
        self.cursor
            .frames
            .push((Origin { table, ..Origin::NO_RULE }, Box::new([Action::GotoTable(table)])));
        let mut continuation = self.suspend(BetweenPasses::Conntrack);
        // The action set stays with the packet itself.
        (continuation.action_set, continuation.first_rule) = (Vec::new(), None);
        continuation.metadata.key.set(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
        let id = self.cx.recirculation_id(continuation);
        self.cx.note(|| Event::ConntrackFork { table });
        if let Some(pass) = self.cx.tracer.follow(&self.packet.fields, id, PassCause::Conntrack) {
            ct::as_first_packet(request, &mut pass.key);
        }
        id
    }

    /// Sends the packet round again to have its headers parsed, and runs `action` then.
    pub fn reparse_for(&mut self, action: Action) -> Outcome {
        self.cursor.frames.push((self.cursor.origin, Box::new([action])));
        Err(Stop::Freeze(Freeze::Reparse))
    }

    /// Emits the action that ends this pass, and stores what is left to do for the next.
    #[inline(never)]
    pub fn freeze(&mut self, freeze: Freeze) {
        match freeze {
            Freeze::Reparse => self.recirculate(BetweenPasses::Nothing),
            Freeze::Entry => self.recirculate(BetweenPasses::Entry),
            Freeze::Length { len, target } => {
                let rest = self.suspend(BetweenPasses::Nothing);
                let [other, longer] = [0u8, 1].map(|bit| {
                    let (mut branch, load) =
                        (rest.clone(), Action::load(target, u128::from(bit).into()));
                    branch.frames.insert(0, (self.cursor.origin, Box::new([load])));
                    self.cx.recirculation_id(branch)
                });
                self.packet.emit(megaflow::Action::CheckLength { len, longer, other });
                self.cx.tracer.follow(&self.packet.fields, longer, PassCause::Longer(len));
                self.cx.tracer.follow(&self.packet.fields, other, PassCause::AtMost(len));
            }
            Freeze::Pause(options) => {
                let rest = self.suspend_holding(BetweenPasses::Nothing, true);
                self.cursor.origin =
                    rest.frames.first().map_or(self.cursor.origin, |frame| frame.0);
                let (cx, packet, origin) = (&mut self.cx, &mut self.packet, self.cursor.origin);
                packet_in::send_packet_in(cx, packet, origin, &options, Miss::No, &rest.to_bytes());
            }
        }
    }

    /// Sends the packet round again, to carry on with `frames`.
    pub fn recirculate(&mut self, between: BetweenPasses) {
        let continuation = self.suspend(between);
        let id = self.cx.recirculation_id(continuation);
        self.packet
            .emit(megaflow::Action::Recirculate { id, hash: between == BetweenPasses::Hash });
    }

    /// Makes a continuation of `cursor.frames`, which it takes, and a copy of the packet's other state.
    fn suspend(&mut self, between: BetweenPasses) -> Continuation {
        // The datapath carries the conntrack fields to the next pass, so store them only if this
        // translation has overwritten them. Storing reads them, which would take a megaflow for each
        // connection.
        let is_replaced = self.packet.fields.now.written.get(slot::CT_LABEL) != 0;
        self.suspend_holding(between, between != BetweenPasses::Conntrack && is_replaced)
    }

    fn suspend_holding(&mut self, between: BetweenPasses, holds_connection: bool) -> Continuation {
        let left: usize = self.cursor.frames.iter().map(|(_, actions)| actions.len()).sum();
        let copied = self.packet.progress.action_set.len() + self.stack.len() / ITEMS_PER_WORK;
        self.cx.out.work += CONTINUATION_WORK + left + copied;
        Continuation {
            bridge: self.cx.bridge.id,
            between,
            metadata: self.packet.fields.metadata(holds_connection),
            holds_connection,
            frames: std::mem::take(&mut self.cursor.frames),
            action_set: self.packet.progress.action_set.clone(),
            first_rule: self.packet.progress.first_rule,
            stack: self.stack.clone(),
            mirroring: self.mirroring,
            tunnel_end: self.packet.progress.tunnel_end,
        }
    }

    /// Takes on the state that `continuation` holds.
    pub fn restore_state(&mut self, continuation: &Continuation) {
        let Continuation { holds_connection, metadata, action_set, first_rule, stack, .. } =
            continuation;
        self.packet.fields.set_metadata(metadata, *holds_connection);
        self.packet.progress.action_set.clone_from(action_set);
        (self.packet.progress.first_rule, self.stack) = (*first_rule, stack.clone());
        self.mirroring = continuation.mirroring;
        self.packet.progress.tunnel_end = continuation.tunnel_end;
        if self.packet.fields.now.key.packet_type() != PacketType::ETHERNET {
            self.cx.credit(Entry::WithoutEthernet);
        }
    }

    /// Runs what an earlier pass left to do: the saved action lists, innermost first. After `ct` that
    /// is one jump to its table. If a list freezes again, those not yet run join the new continuation.
    pub fn resume(&mut self, continuation: &Continuation) -> Outcome {
        if continuation.between == BetweenPasses::Entry {
            return self.receive();
        }
        let table = continuation.frames.first().map_or(0, |frame| frame.0.table);
        let note_table = |this: &mut Self| {
            this.cx.note(|| Event::ResumeAt { table });
            Ok(())
        };
        self.under(|| Event::Resume, note_table)?;
        let mut frames = continuation.frames.iter();
        let outcome = frames.by_ref().try_for_each(|(origin, actions)| {
            self.cursor.origin = *origin;
            match **actions {
                [] => Ok(()),
                [Action::GotoTable(table)] if continuation.between == BetweenPasses::Conntrack => {
                    self.goto_table(table)
                }
                _ => self.run(actions),
            }
        });
        self.cursor
            .frames
            .extend(frames.filter(|_| matches!(outcome, Err(Stop::Freeze(_)))).cloned());
        outcome
    }
}
