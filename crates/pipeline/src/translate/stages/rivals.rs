//! The thorough way to rule out the rules that would beat a search's winner: it costs several plain
//! searches, and leaves megaflows wider.

use std::sync::Arc;

use classifier::{Classifier, Rank};
use flow::{Key, Prerequisite};

use crate::rule::{Rule, Stored};

/// What has won a search. Rules up to its rank do not matter.
#[derive(Clone, Copy)]
pub struct Floor {
    pub rank: Rank,
    /// A conjunction, by priority and id. Those of its priority with higher ids come after it.
    conjunction: Option<(u16, u32)>,
}

impl Floor {
    #[inline]
    pub fn of(found: Option<&Arc<Rule>>) -> Self {
        Self { rank: found.map_or(0, |rule| rule.rank), conjunction: None }
    }

    pub fn of_conjunction(priority: u16, id: u32) -> Self {
        Self { rank: Rule::floor_of(priority), conjunction: Some((priority, id)) }
    }

    fn can_lose_to(self, priority: u16, id: u32) -> bool {
        self.conjunction.is_none_or(|ours| priority > ours.0 || id < ours.1)
    }
}

/// One clause of one rule. The order keeps a conjunction together, and each of its dimensions.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    /// Its priority, its id and how many dimensions it has.
    conjunction: (u16, u32, u8),
    dimension: u8,
    /// The rule's index among the rivals.
    rule: usize,
}

/// Adds bits to `mask` so that no key that equals `key` within it finds an ordinary rule above `floor`,
/// or completes a conjunction there, unless `key` does. The bits of `free` cost nothing. Returns
/// how many subtrees and rules it has looked at.
///
/// A conjunction needs all its dimensions, so only the rules of one are ruled out. A firewall that lists
/// sources and services for some ports thus adds neither to the megaflows of other ports.
pub fn rule_out(
    rules: &Classifier<Stored>,
    key: &Key,
    floor: Floor,
    free: &Key,
    mask: &mut Key,
) -> usize {
    let mut rivals = rules.rivals(key, floor.rank, free, mask);
    let effort = rivals.effort();
    let listed = rivals.rules_mut();
    let (mut parts, mut is_needed) = (Vec::new(), Vec::with_capacity(listed.len()));
    // Otherwise a clause may fail although the key matches it, and all that the key fails are ruled out.
    let mut is_key_enough = Prerequisite::Ethernet.holds(key);
    for (index, Stored(rule)) in listed.iter().enumerate() {
        is_needed.push(!rule.is_clause());
        is_key_enough &= !rule.matching.has_tlvs();
        let clauses = rule.clauses().filter(|clause| floor.can_lose_to(rule.priority(), clause.id));
        parts.extend(clauses.map(|clause| Part {
            conjunction: (rule.priority(), clause.id, clause.count),
            dimension: clause.index,
            rule: index,
        }));
    }
    parts.sort_unstable();
    for conjunction in parts.chunk_by(|a, b| a.conjunction == b.conjunction) {
        let dimensions = conjunction.chunk_by(|a, b| a.dimension == b.dimension);
        // Otherwise the mask rules out all rules of one already.
        if dimensions.clone().count() == usize::from(conjunction[0].conjunction.2) {
            let matching = |part: &Part| &listed[part.rule].0.matching;
            let failed = dimensions.filter(|all| !all.iter().any(|it| matching(it).matches(key)));
            let cheapest = failed.min_by_key(|all| {
                let dear = all.iter().filter(|it| !classifier::refutes(free, matching(it), key));
                (dear.count(), all.len())
            });
            cheapest.into_iter().flatten().for_each(|part| is_needed[part.rule] = true);
        }
    }
    let mut is_needed = is_needed.into_iter();
    listed.retain(|_| is_needed.next() == Some(true) || !is_key_enough);
    rivals.rule_out(key, free, mask);
    effort
}
