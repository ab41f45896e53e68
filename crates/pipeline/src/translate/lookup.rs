//! Searches tables, and runs what it finds.

use std::sync::Arc;

use classifier::{Classifier, Rank};
use flow::{Action, Controller, Field, PacketInReason, PortNo, Prerequisite, Slot, slot};
use megaflow::Search;
use openflow::{FragHandling, PortConfig, TableMiss};
use packet::DropReason;

use super::fields::Version;
use super::trace::{Kind, describe_rule};
use super::walk::{Flow, Origin, Walk};
use super::xlate_cache::Entry;
use crate::packet_in::Miss;
use crate::rule::{Rule, Stored};
use crate::snapshot::TABLES;
use crate::tag::Subject;

/// Misses that continue from table to table end here.
const LAST_ADVERTISED_TABLE: u8 = 253;

/// The packet's fields, each with the connection's that stands in for it in `resubmit(,,ct)`.
const ORIGINAL_TUPLE: [(Slot, Slot); 7] = [
    (slot::NW_PROTO, slot::CT_NW_PROTO),
    (slot::TP_SRC, slot::CT_TP_SRC),
    (slot::TP_DST, slot::CT_TP_DST),
    (slot::NW_SRC, slot::CT_NW_SRC),
    (slot::NW_DST, slot::CT_NW_DST),
    (slot::IPV6_SRC, slot::CT_IPV6_SRC),
    (slot::IPV6_DST, slot::CT_IPV6_DST),
];

/// How a table is searched.
#[derive(Clone, Copy)]
pub(super) struct Query {
    pub table: u8,
    /// Stands in for the ingress port, unless it is [`PortNo::IN_PORT`].
    pub in_port: PortNo,
    pub original_direction: bool,
    /// Otherwise a miss does nothing.
    pub honours_miss: bool,
}

impl<'a> Walk<'a> {
    pub fn goto(&mut self, table: u8) -> Flow {
        let in_port = PortNo::IN_PORT;
        self.lookup(Query { table, in_port, original_direction: false, honours_miss: true })
    }

    pub fn lookup(&mut self, query: Query) -> Flow {
        let Query { table, honours_miss, .. } = query;
        if usize::from(table) >= TABLES {
            return Ok(());
        }
        if self.bridge.behaviour.frags == FragHandling::Drop && self.is_fragment() {
            self.reason = DropReason::Fragment;
            self.note(Kind::Table, |_| {
                format!("{table:2}. Packets are IP fragments and the fragment handling mode is \"drop\".")
            });
            return Ok(());
        }
        if query.original_direction && !self.fields.has(Field::CtNwProto) {
            self.note(Kind::Error, |_| "resubmit(ct) with non-tracked or non-IP packet!".into());
            return Ok(());
        }
        let (outer, outer_rule) = (self.origin, self.rule);
        let flow = self.nested(self.goes_back_to(table), |walk| {
            walk.rule = walk.search(query);
            let just_learned = walk.fresher_rule(query);
            let rule = just_learned.as_ref().or(walk.rule);
            walk.xlate_cache
                .entries
                .push(Entry::Lookup(table, rule.map(|rule| rule.counters.clone())));
            let (cookie, table_miss_rule) =
                rule.map_or((0, false), |rule| (rule.cookie, rule.is_table_miss()));
            walk.origin = Origin { table, cookie, table_miss_rule, ..outer };
            walk.progress.first_rule.get_or_insert(walk.origin);
            let title = |names: &_| describe_rule(table, rule.map(|rule| &**rule), names);
            let running = walk.enter_lookup(table, rule.map(|rule| &**rule));
            let flow = walk.under(Kind::Table, title, |walk| match rule {
                Some(rule) => walk.run(&rule.actions),
                None if honours_miss => walk.miss(table),
                None => {
                    walk.reason = DropReason::TableMiss;
                    walk.run(&[])
                }
            });
            walk.leave_lookup(running);
            flow
        });
        (self.origin, self.rule) = (outer, outer_rule);
        flow
    }

    /// Counts the packet on the first rule that it would meet, and does not run that rule.
    pub fn count_only(&mut self) {
        let in_port = PortNo::IN_PORT;
        let rule = self.search(Query {
            table: 0,
            in_port,
            original_direction: false,
            honours_miss: false,
        });
        self.xlate_cache.entries.push(Entry::Lookup(0, rule.map(|rule| rule.counters.clone())));
    }

    fn is_fragment(&self) -> bool {
        self.fields.now.key.get(slot::NW_FRAG) != 0
    }

    /// Runs `body` while the fields are as the search is to see them.
    #[inline]
    pub fn as_queried<R>(&mut self, query: Query, body: impl FnOnce(&mut Self) -> R) -> R {
        let hides_ports = self.is_fragment() && self.bridge.behaviour.frags == FragHandling::Normal;
        if !hides_ports && query.in_port == PortNo::IN_PORT && !query.original_direction {
            return body(self);
        }
        let real = self.disguise(query, hides_ports);
        let result = body(self);
        self.fields.restore(*real);
        result
    }

    #[inline(never)]
    fn disguise(&mut self, query: Query, hides_ports: bool) -> Box<Version> {
        let real = Box::new(self.fields.now.clone());
        for (packet, connection) in ORIGINAL_TUPLE.into_iter().filter(|_| query.original_direction)
        {
            let [ours, original] = [packet, connection].map(|slot| self.fields.read(slot));
            self.fields.write(packet, original);
            self.fields.write(connection, ours);
        }
        if hides_ports {
            self.fields.write(slot::TP_SRC, 0u16);
            self.fields.write(slot::TP_DST, 0u16);
        }
        if query.in_port != PortNo::IN_PORT {
            self.fields.write(slot::IN_PORT, query.in_port.0);
        }
        real
    }

    #[inline(never)]
    fn search(&mut self, query: Query) -> Option<&'a Arc<Rule>> {
        self.as_queried(query, |walk| {
            let Some(rules) = walk.bridge.table(query.table).map(|table| &table.rules) else {
                walk.record_search(query.table, 0);
                return None;
            };
            let found = rules.lookup(&walk.fields.now.key).map(|rule| &rule.0);
            if found.is_some_and(|rule| !walk.is_plain(rule)) {
                return walk.search_carefully(query.table, rules);
            }
            walk.conclude_search(query.table, rules, found.map_or(0, |rule| rule.rank), found);
            found
        })
    }

    /// Whether a rule wins as soon as the classifier finds it.
    #[inline]
    fn is_plain(&self, rule: &Rule) -> bool {
        clauses(rule).next().is_none() && self.passes_other_terms(rule)
    }

    /// Tests what the key cannot tell the classifier. All packets of a megaflow are alike in that.
    #[inline]
    pub fn passes_other_terms(&self, rule: &Rule) -> bool {
        let now = &self.fields.now;
        (!rule.matching.has_tlvs() || rule.matching.tlvs().covers(&now.tlvs))
            && (Prerequisite::Ethernet.holds(&now.key)
                || !rule.matching.unpack().has_ethernet_terms())
    }

    /// Makes the megaflow hold only packets that match `needed`, and that match no rule above
    /// `floor` which this one does not.
    #[inline]
    fn conclude_search<'r>(
        &mut self,
        table: u8,
        rules: &Classifier<Stored>,
        floor: Rank,
        needed: impl IntoIterator<Item = &'r Arc<Rule>>,
    ) {
        let (bridge, tags) = (self.bridge.id, &mut self.out.tags);
        self.fields.search(|key, known| {
            for rule in needed {
                rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
                tags.push(Subject::Rule(rule.rank).tag(bridge));
            }
            rules.exclude(key, floor, known);
        });
        self.record_search(table, floor);
    }

    fn record_search(&mut self, table: u8, rank: Rank) {
        let table = Subject::Table(table).tag(self.bridge.id);
        let terms = self.fields.rewritten();
        let earlier = self.out.searches.last().map(|it| &it.rewritten).filter(|it| ***it == *terms);
        let rewritten = earlier.cloned().unwrap_or_else(|| terms[..].into());
        self.out.searches.push(Search { table, rank, rewritten });
    }

    /// The rules that the packet matches, the best first: clauses of conjunctions, and others.
    fn matching_rules(&mut self, rules: &'a Classifier<Stored>) -> [Vec<&'a Arc<Rule>>; 2] {
        let mut found = Vec::new();
        rules.for_each_match(&self.fields.now.key, |rule| found.push(&rule.0));
        self.out.work += found.len();
        found.retain(|rule| self.passes_other_terms(rule));
        found.sort_unstable_by_key(|rule| std::cmp::Reverse(rule.rank));
        found.into_iter().partition(|rule| clauses(rule).next().is_some()).into()
    }

    #[cold]
    fn search_carefully(
        &mut self,
        table: u8,
        rules: &'a Classifier<Stored>,
    ) -> Option<&'a Arc<Rule>> {
        let [mut parts, ordinary] = self.matching_rules(rules);
        let best = ordinary.first().copied();
        parts.retain(|part| best.is_none_or(|best| part.rank > best.rank));
        // A change to any of them may complete a conjunction, or make it an ordinary rule.
        parts.iter().for_each(|part| self.depend(Subject::Rule(part.rank)));
        parts.retain(|part| best.is_none_or(|best| part.priority() > best.priority()));
        for peers in parts.chunk_by(|a, b| a.priority() == b.priority()) {
            for id in complete_conjunctions(peers) {
                if let Some(rule) = self.search_for_conjunction(table, rules, id) {
                    let needed = peers.iter().filter(|part| clauses(part).any(|it| it.id == id));
                    let floor = Rule::floor_of(peers[0].priority());
                    self.conclude_search(table, rules, floor, needed.copied());
                    return Some(rule);
                }
            }
        }
        self.conclude_search(table, rules, best.map_or(0, |rule| rule.rank), best);
        best
    }

    fn search_for_conjunction(
        &mut self,
        table: u8,
        rules: &'a Classifier<Stored>,
        id: u32,
    ) -> Option<&'a Arc<Rule>> {
        self.fields.now.key.set(slot::CONJ_ID, id);
        let [parts, ordinary] = self.matching_rules(rules);
        // One of them may be changed into an ordinary rule.
        parts.iter().for_each(|part| self.depend(Subject::Rule(part.rank)));
        let found = ordinary.first().copied();
        self.conclude_search(table, rules, found.map_or(0, |rule| rule.rank), found);
        self.fields.now.key.set(slot::CONJ_ID, 0u8);
        found
    }

    fn miss(&mut self, table: u8) -> Flow {
        self.reason = DropReason::TableMiss;
        let miss = match self.bridge.table(table).and_then(|table| table.miss) {
            Some(TableMiss::Drop) => return self.run(&[]),
            Some(TableMiss::Continue) if table < LAST_ADVERTISED_TABLE => {
                // The action set will run in the name of the rule that is found.
                self.progress.first_rule.take_if(|first| *first == self.origin);
                return self.goto(table + 1);
            }
            Some(_) => Miss::No,
            None if self.interest().table_miss => Miss::Implicit,
            None => return self.run(&[]),
        };
        let in_port = self.port(self.fields.in_port());
        if in_port.is_some_and(|port| port.config.contains(PortConfig::NO_PACKET_IN)) {
            return self.run(&[]);
        }
        self.note(Kind::Action, |_| "controller(reason=no_match)".into());
        let options = Controller { reason: PacketInReason::NoMatch, ..Default::default() };
        self.send_to_controller(&options, miss);
        Ok(())
    }
}

#[inline]
fn clauses(rule: &Rule) -> impl Iterator<Item = &flow::action::Clause> {
    let actions = rule.actions.iter().filter(|action| !matches!(action, Action::Note(_)));
    actions.map_while(|action| if let Action::Conjunction(it) = action { Some(it) } else { None })
}

/// The conjunctions that have all their clauses among `rules`, the lowest id first.
fn complete_conjunctions(rules: &[&Arc<Rule>]) -> Vec<u32> {
    let mut found: Vec<_> = rules.iter().flat_map(|rule| clauses(rule)).collect();
    found.sort_unstable_by_key(|clause| (clause.id, clause.count, clause.index));
    found.dedup();
    let conjunctions = found.chunk_by(|a, b| (a.id, a.count) == (b.id, b.count));
    conjunctions.filter(|all| all.len() == usize::from(all[0].count)).map(|all| all[0].id).collect()
}
