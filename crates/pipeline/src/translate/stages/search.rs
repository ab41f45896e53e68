//! Finds the rule that wins in a table, and makes the megaflow just narrow enough for it to win.

use std::sync::Arc;

use classifier::{Classifier, Rank};
use flow::{Action, PortNo, Prerequisite, Slot, slot};
use megaflow::Search;
use openflow::FragHandling;

use crate::rule::{Rule, Stored};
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

/// Returns the rule that wins in a table. Adds the bits that decided to the megaflow's mask, and
/// records the search, so that a new rule which would have won it invalidates the megaflow.
#[inline(never)]
pub fn search<'a>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    query: Query,
) -> Option<&'a Arc<Rule>> {
    as_queried(cx, fields, query, |cx, fields| {
        let Some(rules) = cx.bridge.table(query.table).map(|table| &table.rules) else {
            record_search(cx, fields, query.table, 0);
            return None;
        };
        let found = rules.lookup(&fields.now.key).map(|rule| &rule.0);
        if found.is_some_and(|rule| !is_plain(fields, rule)) {
            return search_conjunctions(cx, fields, query.table, rules);
        }
        unwildcard(cx, fields, query.table, rules, found.map_or(0, |rule| rule.rank), found);
        found
    })
}

/// Counts the packet on the first rule that it would meet, and does not run that rule.
pub fn count_only(cx: &mut Context, fields: &mut Fields) {
    let in_port = PortNo::IN_PORT;
    let rule = search(
        cx,
        fields,
        Query { table: 0, in_port, original_direction: false, honours_miss: false },
    );
    cx.credit(Entry::Lookup(0, rule.map(|rule| rule.counters.clone())));
}

pub fn is_fragment(fields: &Fields) -> bool {
    fields.now.key.get(slot::NW_FRAG) != 0
}

/// Runs `body` while the fields are as the search is to see them.
#[inline]
fn as_queried<'a, R>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    query: Query,
    body: impl FnOnce(&mut Context<'a>, &mut Fields) -> R,
) -> R {
    let hides_ports = is_fragment(fields) && cx.bridge.behaviour.frags == FragHandling::Normal;
    if !hides_ports && query.in_port == PortNo::IN_PORT && !query.original_direction {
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
fn is_plain(fields: &Fields, rule: &Rule) -> bool {
    clauses(rule).next().is_none() && passes_other_terms(fields, rule)
}

/// Tests what the key cannot tell the classifier. All packets of a megaflow are alike in that.
#[inline]
fn passes_other_terms(fields: &Fields, rule: &Rule) -> bool {
    let now = &fields.now;
    (!rule.matching.has_tlvs() || rule.matching.tlvs().covers(&now.tlvs))
        && (Prerequisite::Ethernet.holds(&now.key) || !rule.matching.unpack().has_ethernet_terms())
}

/// Makes the megaflow hold only packets that match `needed`, and that match no rule above
/// `floor` which this one does not.
#[inline]
fn unwildcard<'r>(
    cx: &mut Context,
    fields: &mut Fields,
    table: u8,
    rules: &Classifier<Stored>,
    floor: Rank,
    needed: impl IntoIterator<Item = &'r Arc<Rule>>,
) {
    let (bridge, tags) = (cx.bridge.id, &mut cx.out.tags);
    fields.search(|key, known| {
        for rule in needed {
            rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
            tags.push(Subject::Rule(rule.rank).tag(bridge));
        }
        rules.exclude(key, floor, known);
    });
    record_search(cx, fields, table, floor);
}

fn record_search(cx: &mut Context, fields: &mut Fields, table: u8, rank: Rank) {
    let table = Subject::Table(table).tag(cx.bridge.id);
    let terms = fields.rewritten();
    let earlier = cx.out.searches.last().map(|it| &it.rewritten).filter(|it| ***it == *terms);
    let rewritten = earlier.cloned().unwrap_or_else(|| terms[..].into());
    cx.out.searches.push(Search { table, rank, rewritten });
}

/// The rules that the packet matches, the best first: clauses of conjunctions, and others.
fn matching_rules<'a>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    rules: &'a Classifier<Stored>,
) -> [Vec<&'a Arc<Rule>>; 2] {
    let mut found = Vec::new();
    rules.for_each_match(&fields.now.key, |rule| found.push(&rule.0));
    cx.out.work += found.len();
    found.retain(|rule| passes_other_terms(fields, rule));
    found.sort_unstable_by_key(|rule| std::cmp::Reverse(rule.rank));
    found.into_iter().partition(|rule| clauses(rule).next().is_some()).into()
}

/// The slow search, for when the best rule is a clause of a conjunction or has terms that the classifier cannot test.
///
/// It lists every rule that matches. Clauses above the best ordinary rule are taken by priority; if those of one
/// priority complete a conjunction, the table is searched again with its `conj_id`, and what that finds wins.
#[cold]
fn search_conjunctions<'a>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    table: u8,
    rules: &'a Classifier<Stored>,
) -> Option<&'a Arc<Rule>> {
    let [mut parts, ordinary] = matching_rules(cx, fields, rules);
    let best = ordinary.first().copied();
    parts.retain(|part| best.is_none_or(|best| part.rank > best.rank));
    // A change to any of them may complete a conjunction, or make it an ordinary rule.
    parts.iter().for_each(|part| cx.depend(Subject::Rule(part.rank)));
    parts.retain(|part| best.is_none_or(|best| part.priority() > best.priority()));
    for peers in parts.chunk_by(|a, b| a.priority() == b.priority()) {
        for id in complete_conjunctions(peers) {
            if let Some(rule) = search_for_conjunction(cx, fields, table, rules, id) {
                let needed = peers.iter().filter(|part| clauses(part).any(|it| it.id == id));
                let floor = Rule::floor_of(peers[0].priority());
                unwildcard(cx, fields, table, rules, floor, needed.copied());
                return Some(rule);
            }
        }
    }
    unwildcard(cx, fields, table, rules, best.map_or(0, |rule| rule.rank), best);
    best
}

fn search_for_conjunction<'a>(
    cx: &mut Context<'a>,
    fields: &mut Fields,
    table: u8,
    rules: &'a Classifier<Stored>,
    id: u32,
) -> Option<&'a Arc<Rule>> {
    fields.now.key.set(slot::CONJ_ID, id);
    let [parts, ordinary] = matching_rules(cx, fields, rules);
    // One of them may be changed into an ordinary rule.
    parts.iter().for_each(|part| cx.depend(Subject::Rule(part.rank)));
    let found = ordinary.first().copied();
    unwildcard(cx, fields, table, rules, found.map_or(0, |rule| rule.rank), found);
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
    as_queried(cx, fields, query, |_, fields| {
        let least = found.map_or(0, |rule| rule.priority());
        for rule in fresh.into_iter().filter(|rule| rule.priority() >= least) {
            let matches = fields.search(|key, known| {
                rule.matching.terms().for_each(|(word, term)| known.words[word] |= term.mask);
                rule.matching.matches(key)
            });
            let is_best = best.as_ref().is_none_or(|best| best.priority() <= rule.priority());
            if matches && is_best && passes_other_terms(fields, &rule) {
                best = Some(rule);
            }
        }
    });
    cx.out.once |= best.is_some();
    best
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
