//! The course of one translation: its start, its lookups, its limits and its end.

use datapath::{Millis, Search, Translation};
use flow::{Action, Key, PacketInReason, PortNo, Prerequisite, slot};
use openflow::{FragHandling, PortConfig, TableMiss};
use packet::DropReason;

use super::continuation::{Continuation, Continuations};
use super::fields::Fields;
use super::ledger::{Entry, Ledger};
use super::{Step, Trace, action_set};
use crate::rule::Rule;
use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::{Miss, TABLES};

/// How deep groups, and lookups that do not move to a later table, may nest.
const MAX_DEPTH: usize = 64;
/// How deep all lookups and groups may nest. Each takes about 2 KiB of the stack.
const MAX_NESTING: usize = 1024;
/// The most lookups and groups for one packet.
const MAX_STEPS: usize = 4096;
/// The most OpenFlow actions and outputs for one packet, or what costs as much.
const MAX_WORK: usize = 1 << 17;
/// What a continuation costs besides its actions.
const CONTINUATION_WORK: usize = 32;
/// How many items can be looked over, or bytes copied, for the cost of one action.
pub(super) const ITEMS_PER_WORK: usize = 32;
/// Misses that continue from table to table end here.
const LAST_ADVERTISED_TABLE: u8 = 253;
const STP_ADDRESS: u128 = 0x0180_c200_0000;

/// Where the running actions come from, which a packet-in reports.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub table: u8,
    pub cookie: u64,
    pub reason: PacketInReason,
    pub table_miss_rule: bool,
}

/// Why a translation stops short.
pub(super) enum Stop {
    Exit,
    /// The rest needs headers that a label hid. The unwinding lists add themselves to `frames`.
    Reparse,
    /// Nothing at all is done with the packet.
    Abort(DropReason),
}

pub(super) type Flow = Result<(), Stop>;

/// The state that a group's bucket gets a copy of.
#[derive(Default)]
pub(super) struct Progress {
    pub action_set: Vec<Action>,
    /// The key does not describe what is behind the link headers.
    pub unparsed: bool,
    /// Tags beyond those that the key holds.
    pub hidden_tags: usize,
    /// The datapath actions so far cannot be undone by more edits.
    pub irreversible: bool,
}

pub(super) struct Walk<'a> {
    pub bridge: &'a BridgeView,
    pub fields: Fields,
    pub progress: Progress,
    pub origin: Origin,
    pub frames: Vec<(Origin, Box<[Action]>)>,
    /// Why the packet is dropped, if nothing comes to send it anywhere.
    pub reason: DropReason,
    pub now: Millis,
    pub out: &'a mut Translation,
    pub ledger: &'a mut Ledger,
    pub trace: Option<&'a mut Trace>,
    continuations: &'a mut Continuations,
    depth: usize,
    nesting: usize,
    steps: usize,
}

impl<'a> Walk<'a> {
    #[expect(clippy::too_many_arguments, reason = "each part has another owner")]
    pub fn new(
        bridge: &'a BridgeView,
        key: &Key,
        in_port: PortNo,
        now: Millis,
        out: &'a mut Translation,
        ledger: &'a mut Ledger,
        continuations: &'a mut Continuations,
        trace: Option<&'a mut Trace>,
    ) -> Self {
        ledger.tables = Some(bridge.table_counters.clone());
        out.tags.push(Subject::Bridge.tag(bridge.id));
        let mut fields = Fields::new(key, in_port);
        fields.read(slot::ETH_TYPE);
        if Prerequisite::Ip.holds(key) {
            fields.read(slot::NW_FRAG);
        }
        Self {
            bridge,
            fields,
            progress: Progress::default(),
            origin: Origin {
                table: 0,
                cookie: u64::MAX,
                reason: PacketInReason::Action,
                table_miss_rule: false,
            },
            frames: Vec::new(),
            reason: DropReason::Rule,
            now,
            out,
            ledger,
            trace,
            continuations,
            depth: 0,
            nesting: 0,
            steps: 0,
        }
    }

    #[inline]
    pub fn depend(&mut self, subject: Subject) {
        self.out.tags.push(subject.tag(self.bridge.id));
    }

    #[inline]
    pub fn note(&mut self, step: impl FnOnce() -> Step) {
        if let Some(trace) = &mut self.trace {
            trace.steps.push((self.nesting, step()));
        }
    }

    /// Notes why the packet does not go where it might have.
    pub fn refuse(&mut self, reason: DropReason, why: &'static str) {
        self.reason = reason;
        self.note(|| Step::Warning(why));
    }

    pub fn take_metadata(&mut self, metadata: &Key) {
        self.fields.set_metadata(metadata);
        self.fields.write(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
    }

    fn begin(&mut self) {
        if let Some(trace) = &mut self.trace {
            (trace.bridge, trace.first) = (Some(self.bridge.id), self.fields.now.key);
        }
    }

    /// Handles a packet that came in on a port.
    pub fn receive(&mut self) {
        self.begin();
        if !self.may_receive() {
            return self
                .refuse(DropReason::PortConfig, "input port is set not to receive, dropping");
        }
        let flow = if self.bridge.behaviour.fail_open {
            self.normal()
        } else {
            self.lookup(0, PortNo::IN_PORT, true)
        };
        self.conclude(flow);
    }

    fn may_receive(&mut self) -> bool {
        let config = self.port(self.fields.in_port()).map(|port| port.config).unwrap_or_default();
        if !config.intersects(PortConfig::NO_RECV | PortConfig::NO_RECV_STP) {
            return true;
        }
        let is_stp = self.fields.read(slot::ETH_DST) == STP_ADDRESS;
        !config.contains(if is_stp { PortConfig::NO_RECV_STP } else { PortConfig::NO_RECV })
    }

    pub fn packet_out(&mut self, actions: &[Action]) {
        self.begin();
        self.origin.reason = PacketInReason::PacketOut;
        let flow = self.run(actions);
        self.conclude(flow);
    }

    pub fn resume(&mut self, continuation: &Continuation) {
        self.fields.set_metadata(&continuation.metadata);
        self.progress.action_set.clone_from(&continuation.action_set);
        self.begin();
        let mut frames = continuation.frames.iter();
        let flow = frames.by_ref().try_for_each(|(origin, actions)| {
            self.origin = *origin;
            self.run(actions)
        });
        self.frames.extend(frames.filter(|_| matches!(flow, Err(Stop::Reparse))).cloned());
        self.conclude(flow);
    }

    /// Runs the action set, unless that is for a later pass.
    fn conclude(&mut self, mut flow: Flow) {
        if let Ok(()) | Err(Stop::Exit) = flow
            && !self.progress.action_set.is_empty()
        {
            let actions = action_set::in_order(&std::mem::take(&mut self.progress.action_set));
            self.note(|| Step::ActionSet);
            self.origin =
                Origin { reason: PacketInReason::ActionSet, cookie: u64::MAX, ..self.origin };
            flow = self.run(&actions);
        }
        match flow {
            Ok(()) | Err(Stop::Exit) => {}
            Err(Stop::Reparse) => self.recirculate(false),
            Err(Stop::Abort(reason)) => {
                self.out.actions.clear();
                self.refuse(reason, reason.description());
                self.trace.iter_mut().for_each(|trace| trace.failure = Some(reason));
            }
        }
    }

    /// Sends the packet round again, to carry on with `frames`.
    pub fn recirculate(&mut self, hash: bool) {
        let left: usize = self.frames.iter().map(|(_, actions)| actions.len()).sum();
        self.out.work += CONTINUATION_WORK + left + self.progress.action_set.len();
        let id = self.continuations.acquire(Continuation {
            bridge: self.bridge.id,
            metadata: self.fields.metadata(),
            frames: std::mem::take(&mut self.frames),
            action_set: self.progress.action_set.clone(),
            hashed: hash,
        });
        self.ledger.entries.push(Entry::Continuation(id));
        self.emit(datapath::Action::Recirculate { id, hash });
    }

    #[inline]
    pub fn emit(&mut self, action: datapath::Action) {
        self.fields.commit(&mut self.out.actions);
        self.out.actions.push(action);
    }

    pub fn finish(mut self) {
        self.end_actions(0);
        let mask = &mut self.fields.mask;
        // Ports mean nothing without their protocol.
        if mask.get(slot::TP_SRC) | mask.get(slot::TP_DST) | mask.get(slot::TCP_FLAGS) != 0 {
            mask.fill(slot::NW_PROTO);
        }
        self.out.mask = *mask;
        if let Some(trace) = self.trace {
            trace.last = self.fields.now.key;
        }
    }

    /// Makes the actions from `start` on a whole list, which ends by disposing of the packet.
    pub fn end_actions(&mut self, start: usize) {
        let actions = &mut self.out.actions;
        while let [.., datapath::Action::Edit(_)] = actions[start..] {
            actions.pop();
        }
        if let [] | [.., datapath::Action::Meter(_)] = actions[start..] {
            actions.push(datapath::Action::Drop(self.reason));
        }
    }

    /// Counts one unit of work, and stops if that or what was added since the last is too much.
    #[inline]
    pub fn spend(&mut self) -> Flow {
        self.out.work += 1;
        if self.out.work > MAX_WORK { Err(Stop::Abort(DropReason::TooManySteps)) } else { Ok(()) }
    }

    /// Runs a rule's or a group's actions, within the limits.
    pub fn nested(&mut self, deepens: bool, body: impl FnOnce(&mut Self) -> Flow) -> Flow {
        if self.depth >= MAX_DEPTH || self.nesting >= MAX_NESTING {
            return Err(Stop::Abort(DropReason::TooDeep));
        }
        if self.steps >= MAX_STEPS {
            return Err(Stop::Abort(DropReason::TooManySteps));
        }
        self.spend()?;
        self.steps += 1;
        self.depth += usize::from(deepens);
        self.nesting += 1;
        let flow = body(self);
        self.nesting -= 1;
        self.depth -= usize::from(deepens);
        flow
    }

    /// Searches `table` and runs what it finds. A miss does nothing unless `honour_miss`.
    pub fn lookup(&mut self, table: u8, in_port: PortNo, honour_miss: bool) -> Flow {
        if self.progress.unparsed {
            return Err(Stop::Reparse);
        }
        if usize::from(table) >= TABLES {
            return Ok(());
        }
        if self.bridge.behaviour.frags == FragHandling::Drop && self.is_fragment() {
            self.reason = DropReason::Fragment;
            self.note(|| Step::Fragment(table));
            return Ok(());
        }
        let outer = self.origin;
        self.nested(table <= outer.table && self.steps > 0, |walk| {
            let rule = walk.search(table, in_port);
            let (cookie, table_miss_rule) =
                rule.map_or((0, false), |rule| (rule.cookie, rule.is_table_miss()));
            walk.origin = Origin { table, cookie, table_miss_rule, ..outer };
            let flow = match rule {
                Some(rule) => walk.run(&rule.actions),
                None if honour_miss => walk.miss(table),
                None => {
                    walk.reason = DropReason::TableMiss;
                    Ok(())
                }
            };
            // The action set runs in the name of the last table that the pipeline went to.
            if !honour_miss {
                walk.origin = outer;
            }
            flow
        })
    }

    fn is_fragment(&self) -> bool {
        self.fields.now.key.get(slot::NW_FRAG) != 0
    }

    fn search(&mut self, table: u8, in_port: PortNo) -> Option<&'a Rule> {
        let hides_ports = self.is_fragment() && self.bridge.behaviour.frags == FragHandling::Normal;
        let real = (hides_ports || in_port != PortNo::IN_PORT).then(|| self.fields.now.clone());
        if hides_ports {
            self.fields.write(slot::TP_SRC, 0u16);
            self.fields.write(slot::TP_DST, 0u16);
        }
        if in_port != PortNo::IN_PORT {
            self.fields.write(slot::IN_PORT, in_port.0);
        }
        let rules = self.bridge.table(table).map(|table| &table.rules);
        let rule = self.fields.search(|key, known| Some(&rules?.lookup_masking(key, known)?.0));
        let rank = rule.map_or(0, |rule| rule.rank);
        let mut search = Search {
            table: Subject::Table(table).tag(self.bridge.id),
            rank,
            rewritten: Default::default(),
        };
        self.fields.describe(&mut search);
        self.out.searches.push(search);
        if let Some(real) = real {
            self.fields.restore(real);
        }
        if rule.is_some() {
            self.depend(Subject::Rule(rank));
        }
        self.ledger.entries.push(Entry::Lookup(table, rule.map(|rule| rule.counters.clone())));
        self.note(|| Step::Lookup(table, rule.cloned()));
        rule.map(|rule| &**rule)
    }

    fn miss(&mut self, table: u8) -> Flow {
        self.reason = DropReason::TableMiss;
        let miss = match self.bridge.table(table).and_then(|table| table.miss) {
            Some(TableMiss::Drop) => return Ok(()),
            Some(TableMiss::Continue) if table < LAST_ADVERTISED_TABLE => {
                return self.lookup(table + 1, PortNo::IN_PORT, true);
            }
            Some(_) => Miss::No,
            None if self.interest().table_miss => Miss::Implicit,
            None => return Ok(()),
        };
        if !self
            .port(self.fields.in_port())
            .is_some_and(|port| port.config.contains(PortConfig::NO_PACKET_IN))
        {
            let options =
                flow::Controller { reason: PacketInReason::NoMatch, ..Default::default() };
            self.note(|| Step::Detail("sending the packet to the controller"));
            self.send_to_controller(&options, miss);
        }
        Ok(())
    }
}
