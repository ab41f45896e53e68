//! A list of the rules that a mask has yet to rule out.

use flow::{Key, PackedMatch};

use crate::tree::Entry;
use crate::{Classifier, Rank, Rule, cover, proof};

/// The most subtrees and rules that are looked at for one list.
const MAX_EFFORT: usize = 4096;

/// See [`Classifier::rivals`].
pub struct Rivals<'a, R> {
    classifier: &'a Classifier<R>,
    floor: Rank,
    rules: Vec<&'a R>,
    /// Each covers a subtree that free bits rule out, whose rules are not listed.
    pub(crate) guards: Vec<&'a PackedMatch>,
    pub(crate) effort: usize,
}

impl<'a, R: Rule> Rivals<'a, R> {
    pub(crate) fn new(classifier: &'a Classifier<R>, floor: Rank) -> Self {
        Self { classifier, floor, rules: Vec::new(), guards: Vec::new(), effort: 0 }
    }

    /// How many subtrees and rules were looked at.
    pub fn effort(&self) -> usize {
        self.effort
    }

    pub(crate) fn is_given_up(&self) -> bool {
        self.effort > MAX_EFFORT
    }

    /// The caller may remove those that do not matter. Empty if there were too many to list.
    pub fn rules_mut(&mut self) -> &mut Vec<&'a R> {
        if self.is_given_up() {
            self.rules.clear();
        }
        &mut self.rules
    }

    #[inline]
    pub(crate) fn offer(&mut self, entry: &'a Entry<R>, key: &Key, mask: &Key) {
        self.effort += 1;
        if !proof::refutes(mask, entry.rule.matcher(), key) {
            self.rules.push(&entry.rule);
        }
    }

    /// Adds bits to `mask` that rule out all of them that `key` fails, chosen for all together. Those of
    /// `free` cost nothing, but `mask` gets only the ones that are needed.
    pub fn rule_out(self, key: &Key, free: &Key, mask: &mut Key) {
        if self.is_given_up() {
            *mask |= *free;
            return self.classifier.exclude(key, self.floor, mask);
        }
        let Self { rules, guards: mut failed, .. } = self;
        failed.extend(rules.into_iter().map(Rule::matcher).filter(|it| !it.matches(key)));
        if !failed.is_empty() {
            cover::rule_out(failed, key, free, mask);
        }
    }
}
