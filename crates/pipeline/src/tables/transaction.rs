//! Changes that packets see all at once or not at all.
//!
//! A transaction works on a copy of the bridge's view, and holds its rule index until it ends. It
//! refers to nothing else, so that a long one can run on another thread; see [`super::Job`].

use std::collections::BTreeMap;
use std::sync::Arc;

use flow::PortNo;
use megaflow::{Change as Invalidation, Millis};
use openflow::{Change, Error, NO_BUFFER, PacketOut, PortDesc, PortMod, RemovalReason, RuleEvent};

use super::index::RuleIndex;
use super::limits::MANY;
use super::referent::Referent;
use super::step::Step;
use crate::rule::{Rule, Stored};
use crate::snapshot::BridgeView;

pub struct Transaction {
    /// The bridge as the transaction has made it so far, and as it was.
    pub view: Arc<BridgeView>,
    pub before: Arc<BridgeView>,
    pub index: Box<RuleIndex>,
    pub now: Millis,
    /// Whether it may do upkeep whose cost follows the size of the tables.
    pub may_be_slow: bool,
    /// Whether it has rebuilt the classifier of a large table, or some of that.
    pub has_rebuilt: bool,
    /// The ports that its port-mods name.
    pub ports: BTreeMap<PortNo, PortDesc>,
    pub steps: Vec<Step>,
    /// How many of `steps` have been checked for orphans: learned rules that must go because the last
    /// rule with their `learn(delete_learned)` action has gone.
    pub(super) orphans_deleted: usize,
    pub invalidations: Vec<Invalidation>,
    /// The groups and meters that have changed.
    pub touched: Vec<Referent>,
    pub port_mods: Vec<PortMod>,
    /// Each with the tables as they were when it came.
    pub packet_outs: Vec<(PacketOut, Arc<BridgeView>)>,
}

impl Transaction {
    /// `index` must be that of the rules in `view`.
    #[inline]
    pub fn begin(view: &Arc<BridgeView>, index: Box<RuleIndex>, now: Millis) -> Self {
        Self {
            index,
            view: Arc::clone(view),
            before: Arc::clone(view),
            now,
            may_be_slow: false,
            has_rebuilt: false,
            ports: BTreeMap::new(),
            steps: Vec::new(),
            orphans_deleted: 0,
            invalidations: Vec::new(),
            touched: Vec::new(),
            port_mods: Vec::new(),
            packet_outs: Vec::new(),
        }
    }

    /// The first call copies the view, so that snapshots and `before` keep the old one.
    pub fn view_mut(&mut self) -> &mut BridgeView {
        Arc::make_mut(&mut self.view)
    }

    /// Makes room for so many new rules, which spares a large bundle from growing step by step.
    pub fn reserve(&mut self, rules: usize) {
        self.steps.reserve(rules);
        self.index.reserve(rules);
    }

    pub fn apply(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Flow(request) => self.modify_flows(request)?,
            Change::Group(request) => self.modify_group(request)?,
            Change::Port(request) => {
                self.configure_port(&request)?;
                self.port_mods.push(request);
            }
            Change::PacketOut(request) if request.buffer_id != NO_BUFFER => {
                return Err(Error::OFPBRC_BUFFER_UNKNOWN);
            }
            Change::PacketOut(request) => {
                self.view.check_referents(&request.actions)?;
                self.view.check_tlvs(&request.tlvs)?;
                self.compile();
                self.packet_outs.push((*request, Arc::clone(&self.view)));
            }
        }
        // Not only at the commit: a later change may bring a `learn` action with the same cookie.
        self.delete_orphans();
        Ok(())
    }

    fn configure_port(&mut self, request: &PortMod) -> Result<(), Error> {
        let port = self.ports.get(&request.port).ok_or(Error::OFPPMFC_BAD_PORT)?;
        if request.mac != port.mac {
            return Err(Error::OFPPMFC_BAD_HW_ADDR);
        }
        if !request.advertise.is_empty() && request.advertise != port.advertised {
            return Err(Error::OFPPMFC_BAD_ADVERTISE);
        }
        Arc::make_mut(&mut self.view).modify_port(request, &mut self.invalidations);
        Ok(())
    }

    pub fn add(&mut self, rule: Rule) {
        let rule = Arc::new(rule);
        self.link(&rule);
        self.steps.push(Step::Added(rule));
    }

    /// The two must have the same table, match and rank.
    pub fn replace(&mut self, old: Arc<Rule>, new: Rule, event: RuleEvent) {
        let new = Arc::new(new);
        self.unlink(&old);
        self.link(&new);
        self.steps.push(Step::Replaced { old, new, event });
    }

    pub fn remove(&mut self, rule: Arc<Rule>, reason: RemovalReason) {
        self.unlink(&rule);
        self.steps.push(Step::Removed(rule, reason));
    }

    /// Adds a rule from the journal. They must come oldest first.
    pub fn restore_rule(&mut self, rule: Rule) {
        self.index.serial = rule.serial();
        // Damage may have taken the record of an older one's deletion.
        if let Some(older) = self.index.find(rule.table, rule.priority(), &rule.matching).cloned() {
            self.remove(older, RemovalReason::Delete);
        }
        self.add(rule);
    }

    /// Makes a change that a predecessor has made: adds or replaces `rule`, or else deletes it.
    pub fn replay(&mut self, is_present: bool, rule: Rule) {
        let index = &mut self.index;
        index.serial = index.serial.max(rule.serial());
        match index.find(rule.table, rule.priority(), &rule.matching).cloned() {
            Some(old) if is_present && old.rank == rule.rank => {
                self.replace(old, rule, RuleEvent::Modified);
            }
            old => {
                old.into_iter().for_each(|old| self.remove(old, RemovalReason::Delete));
                is_present.then(|| self.add(rule));
            }
        }
    }

    fn link(&mut self, rule: &Arc<Rule>) {
        self.index.insert(rule);
        self.view_mut().table_mut(rule.table).rules.insert(Stored(Arc::clone(rule)));
    }

    fn unlink(&mut self, rule: &Arc<Rule>) {
        self.index.remove(rule);
        self.compile_table(rule.table);
        let rules = &mut self.view_mut().table_mut(rule.table).rules;
        rules.remove(&Stored(Arc::clone(rule)));
        if rules.is_empty() {
            self.index.note_empty(rule.table);
        }
    }

    /// Moves new rules from each classifier's linear overlay into its tree, once there are more than a
    /// few. Only a transaction that `may_be_slow` also rebalances the trees.
    pub fn compile(&mut self) {
        (0..self.view.tables.len()).for_each(|table| self.compile_table(table as u8));
    }

    #[inline]
    fn compile_table(&mut self, id: u8) {
        if self.view.table(id).is_none_or(|table| table.rules.is_compiled()) {
            return;
        }
        if self.may_be_slow {
            let rules = &mut Arc::make_mut(&mut self.view).table_mut(id).rules;
            rules.compile();
            self.has_rebuilt |= rules.len() >= MANY;
        } else {
            self.view_mut().table_mut(id).rules.graft();
        }
    }

    /// Returns the index as it was before.
    pub fn roll_back(mut self) -> Box<RuleIndex> {
        for [old, new] in self.steps.iter().rev().map(Step::rules) {
            new.into_iter().for_each(|new| self.index.remove(new));
            old.into_iter().for_each(|old| self.index.insert(old));
        }
        self.index
    }
}
