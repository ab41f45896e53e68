//! Finds the rule that wins in a table, and makes the megaflow just narrow enough for it to win.

use std::sync::Arc;

use classifier::{Classifier, Rank};
use flow::{Key, PortNo, Prerequisite, Slot, slot};
use openflow::FragHandling;

use super::rivals::{self, Floor};
use crate::rule::{Rule, Stored};
use crate::snapshot::BridgeView;
use crate::tag::Subject;
use crate::translate::context::Context;
use crate::translate::packet_state::fields::{Fields, Version};
use crate::translate::xlate_cache::Entry;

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
pub struct Query {
    pub table: u8,
    /// Stands in for the ingress port, unless it is [`PortNo::IN_PORT`].
    pub in_port: PortNo,
    pub original_direction: bool,
    /// Otherwise a miss does nothing.
    pub honours_miss: bool,
}

impl Query {
    /// A search for the packet as it is.
    pub fn plain(table: u8, honours_miss: bool) -> Self {
        Self { table, in_port: PortNo::IN_PORT, original_direction: false, honours_miss }
    }

    pub fn is_plain(self) -> bool {
        self.in_port == PortNo::IN_PORT && !self.original_direction
    }
}

/// Who searches, and keeps the record: a translation for its megaflow, or the recorder of a chain.
pub trait Searcher<'a> {
    fn bridge(&self) -> &'a BridgeView;
    fn depend_on_rule(&mut self, rank: Rank);
    /// Whether it always uses [`Self::rule_out`], and not only for conjunctions.
    fn is_thorough(&self) -> bool;
    /// See [`rivals::rule_out`].
    fn rule_out(&mut self, rules: &Classifier<Stored>, key: &Key, floor: Floor, known: &mut Key);
    /// Notes that no rule above `rank` has won in `table`.
    fn record(&mut self, fields: &Fields, table: u8, rank: Rank);
    fn add_work(&mut self, work: usize);
    /// Notes that the outcome depends on Geneve options.
    fn read_options(&mut self) {}
    /// Notes the rules that have made up the conjunction that has won.
    fn note_clauses<'r>(&mut self, _: impl Iterator<Item = &'r Arc<Rule>>) {}
}

impl<'a> Searcher<'a> for Context<'a> {
    #[inline]
    fn bridge(&self) -> &'a BridgeView {
        self.bridge
    }

    #[inline]
    fn depend_on_rule(&mut self, rank: Rank) {
        self.depend(Subject::Rule(rank));
    }

    /// A trace shows the mask that chains would give.
    #[inline]
    fn is_thorough(&self) -> bool {
        self.tracer.is_on()
    }

    fn rule_out(&mut self, rules: &Classifier<Stored>, key: &Key, floor: Floor, known: &mut Key) {
        rivals::rule_out(rules, key, floor, &Key::ZERO, known);
    }

    fn record(&mut self, Fields { now, .. }: &Fields, table: u8, rank: Rank) {
        let table = Subject::Table(table).tag(self.bridge.id);
        self.out.searches.add(table, rank, &now.key, &now.written);
    }

    fn add_work(&mut self, work: usize) {
        self.out.work += work;
    }

    fn note_clauses<'r>(&mut self, rules: impl Iterator<Item = &'r Arc<Rule>>) {
        self.tracer.edit(|trace| trace.clauses = rules.cloned().collect());
    }
}

/// Returns the rule that wins in a table. Adds the bits that decided to the megaflow's mask, and
/// records the search, so that a new rule which would have won it invalidates the megaflow.
#[inline(never)]
pub fn search<'a>(
    cx: &mut impl Searcher<'a>,
    fields: &mut Fields,
    query: Query,
) -> Option<&'a Arc<Rule>> {
    as_queried(cx, fields, query, |cx, fields| {
        let Some(rules) = cx.bridge().table(query.table).map(|table| &table.rules) else {
            cx.record(fields, query.table, 0);
            return None;
        };
        let found = rules.lookup(&fields.now.key).map(|rule| &rule.0);
        if found.is_some_and(|rule| !is_plain(cx, fields, rule)) {
            return search_conjunctions(cx, fields, query.table, rules);
        }
        unwildcard(cx, fields, query.table, rules, Floor::of(found), found, false);
        found
    })
}

/// Counts the packet on the first rule that it would meet, and does not run that rule.
pub fn count_only(cx: &mut Context, fields: &mut Fields) {
    let rule = search(cx, fields, Query::plain(0, false));
    cx.credit(Entry::Lookup(0, rule.map(|rule| rule.counters.clone())));
}

pub fn is_fragment(fields: &Fields) -> bool {
    fields.now.key.get(slot::NW_FRAG) != 0
}

/// Runs `body` while the fields are as the search is to see them.
#[inline]
fn as_queried<'a, S: Searcher<'a>, R>(
    cx: &mut S,
    fields: &mut Fields,
    query: Query,
    body: impl FnOnce(&mut S, &mut Fields) -> R,
) -> R {
    let hides_ports = is_fragment(fields) && cx.bridge().behaviour.frags == FragHandling::Normal;
    if !hides_ports && query.is_plain() {
        return body(cx, fields);
    }
    let real = substitute_fields(fields, query, hides_ports);
    let result = body(cx, fields);
    fields.restore(*real);
    result
}

#[inline(never)]
fn substitute_fields(fields: &mut Fields, query: Query, hides_ports: bool) -> Box<Version> {
    let real = Box::new(fields.now.clone());
    for (packet, connection) in ORIGINAL_TUPLE.into_iter().filter(|_| query.original_direction) {
        let [ours, original] = [packet, connection].map(|slot| fields.read(slot));
        fields.write(packet, original);
        fields.write(connection, ours);
    }
    if hides_ports {
        fields.write(slot::TP_SRC, 0u16);
        fields.write(slot::TP_DST, 0u16);
    }
    if query.in_port != PortNo::IN_PORT {
        fields.write(slot::IN_PORT, query.in_port.0);
    }
    real
}

/// Whether a rule wins as soon as the classifier finds it.
#[inline]
fn is_plain<'a>(cx: &mut impl Searcher<'a>, fields: &Fields, rule: &Rule) -> bool {
    !rule.is_clause() && passes_other_terms(cx, fields, rule)
}

/// Tests what the key cannot tell the classifier. All packets of a megaflow are alike in that.
#[inline]
fn passes_other_terms<'a>(cx: &mut impl Searcher<'a>, fields: &Fields, rule: &Rule) -> bool {
    let now = &fields.now;
    if rule.matching.has_tlvs() {
        cx.read_options();
    }
    (!rule.matching.has_tlvs() || rule.matching.tlvs().covers(&now.tlvs))
        && (Prerequisite::Ethernet.holds(&now.key) || !rule.matching.unpack().has_ethernet_terms())
}

/// Makes the megaflow hold only packets that match `needed`, and for which nothing above `floor` wins.
/// A search that has met clauses is slow already, and gains the most from being thorough.
#[inline]
fn unwildcard<'a, 'r>(
    cx: &mut impl Searcher<'a>,
    fields: &mut Fields,
    table: u8,
    rules: &Classifier<Stored>,
    floor: Floor,
    needed: impl IntoIterator<Item = &'r Arc<Rule>>,
    has_met_clauses: bool,
) {
    fields.search(|key, known| {
        for rule in needed {
            rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
            cx.depend_on_rule(rule.rank);
        }
        if has_met_clauses || cx.is_thorough() {
            cx.rule_out(rules, key, floor, known);
        } else {
            rules.exclude(key, floor.rank, known);
        }
    });
    cx.record(fields, table, floor.rank);
}

/// The rules that the packet matches, the best first: clauses of conjunctions, and others.
fn matching_rules<'a>(
    cx: &mut impl Searcher<'a>,
    fields: &mut Fields,
    rules: &'a Classifier<Stored>,
) -> [Vec<&'a Arc<Rule>>; 2] {
    let mut found = Vec::new();
    rules.for_each_match(&fields.now.key, |rule| found.push(&rule.0));
    cx.add_work(found.len());
    found.retain(|rule| passes_other_terms(cx, fields, rule));
    found.sort_unstable_by_key(|rule| std::cmp::Reverse(rule.rank));
    found.into_iter().partition(|rule| rule.is_clause()).into()
}

/// The slow search, for when the best rule is a clause of a conjunction or has terms that the classifier cannot test.
///
/// It lists every rule that matches. Clauses above the best ordinary rule are taken by priority; if those of one
/// priority complete a conjunction, the table is searched again with its `conj_id`, and what that finds wins.
#[cold]
fn search_conjunctions<'a>(
    cx: &mut impl Searcher<'a>,
    fields: &mut Fields,
    table: u8,
    rules: &'a Classifier<Stored>,
) -> Option<&'a Arc<Rule>> {
    let [mut parts, ordinary] = matching_rules(cx, fields, rules);
    let best = ordinary.first().copied();
    parts.retain(|part| best.is_none_or(|best| part.priority() > best.priority()));
    for peers in parts.chunk_by(|a, b| a.priority() == b.priority()) {
        for id in complete_conjunctions(peers) {
            if let Some(rule) = search_for_conjunction(cx, fields, table, rules, id) {
                let needed = peers.iter().filter(|part| part.clauses().any(|it| it.id == id));
                cx.note_clauses(needed.clone().copied());
                let floor = Floor::of_conjunction(peers[0].priority(), id);
                unwildcard(cx, fields, table, rules, floor, needed.copied(), true);
                return Some(rule);
            }
        }
    }
    unwildcard(cx, fields, table, rules, Floor::of(best), best, true);
    best
}

fn search_for_conjunction<'a>(
    cx: &mut impl Searcher<'a>,
    fields: &mut Fields,
    table: u8,
    rules: &'a Classifier<Stored>,
    id: u32,
) -> Option<&'a Arc<Rule>> {
    fields.now.key.set(slot::CONJ_ID, id);
    let [_, ordinary] = matching_rules(cx, fields, rules);
    let found = ordinary.first().copied();
    unwildcard(cx, fields, table, rules, Floor::of(found), found, true);
    fields.now.key.set(slot::CONJ_ID, 0u8);
    found
}

/// A rule that beats the one `found`, and that was learned too lately to be in the tables.
#[inline]
pub fn search_learn_queue(
    cx: &mut Context,
    fields: &mut Fields,
    query: Query,
    found: Option<&Arc<Rule>>,
) -> Option<Arc<Rule>> {
    let numbers = cx.snapshot.learned..cx.first_learned;
    cx.snapshot.learn_queue.has_from(numbers.start).then_some(())?;
    let fresh = cx.snapshot.learn_queue.rules(numbers, cx.bridge.id, query.table);
    let mut best: Option<Arc<Rule>> = None;
    as_queried(cx, fields, query, |cx, fields| {
        let least = found.map_or(0, |rule| rule.priority());
        for rule in fresh.into_iter().filter(|rule| rule.priority() >= least) {
            let matches = fields.search(|key, known| {
                rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
                rule.matching.matches(key)
            });
            let is_best = best.as_ref().is_none_or(|best| best.priority() <= rule.priority());
            if matches && is_best && passes_other_terms(cx, fields, &rule) {
                best = Some(rule);
            }
        }
    });
    cx.out.once |= best.is_some();
    best
}

/// The conjunctions that have all their clauses among `rules`, the lowest id first.
fn complete_conjunctions(rules: &[&Arc<Rule>]) -> Vec<u32> {
    let mut found: Vec<_> = rules.iter().flat_map(|rule| rule.clauses()).collect();
    found.sort_unstable_by_key(|clause| (clause.id, clause.count, clause.index));
    found.dedup();
    let conjunctions = found.chunk_by(|a, b| (a.id, a.count) == (b.id, b.count));
    conjunctions.filter(|all| all.len() == usize::from(all[0].count)).map(|all| all[0].id).collect()
}
