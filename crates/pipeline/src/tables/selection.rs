//! Finds the rules that a request's filter is about, at a cost that follows what it finds.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use openflow::{ANY_GROUP, Selector};

use super::job::{Budget, RULE_CHANGE};
use super::limits::table_range;
use super::referent::Referent;
use super::shapes::Shape;
use super::transaction::Transaction;
use crate::rule::Rule;
use crate::snapshot::BridgeView;

/// Whether the rule is at least as specific as the selector, and passes its filters.
fn is_selected(selector: &Selector, rule: &Rule) -> bool {
    table_range(selector.table).contains(&rule.table)
        && selector.matching.selects(&rule.matching)
        && selector.admits(rule.cookie, &rule.actions)
}

impl BridgeView {
    /// The simple twin of [`Transaction::select`], which needs no index.
    pub fn scan(&self, selector: &Selector) -> Vec<Arc<Rule>> {
        let mut found = Vec::new();
        self.for_each_selected(selector, |rule| found.push(Arc::clone(rule)));
        found
    }

    pub fn for_each_selected<'a>(
        &'a self,
        selector: &Selector,
        mut visit: impl FnMut(&'a Arc<Rule>),
    ) {
        for table in table_range(selector.table).map_while(|table| self.table(table)) {
            table.rules.for_each_overlapping(&selector.matching, |rule| {
                if is_selected(selector, &rule.0) {
                    visit(&rule.0);
                }
            });
        }
    }
}

impl Transaction {
    /// Visits the rules that have to be looked at, by the narrowest way there is. `None` stands for
    /// a step of the search that has led to no rule.
    fn try_for_each_candidate<'a>(
        &'a self,
        selector: &Selector,
        shape: &Shape,
        mut visit: impl FnMut(Option<&'a Arc<Rule>>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        if selector.out_group != ANY_GROUP {
            let users = self.index.referrers(Referent::Group(selector.out_group));
            return users.map(Some).try_for_each(visit);
        }
        if let Some(indexed) = self.index.shapes.candidates(shape, selector) {
            return indexed.map(Some).try_for_each(visit);
        }
        if selector.cookie & selector.cookie_mask != 0 {
            return self.index.try_for_each_with_cookie(
                selector.cookie,
                selector.cookie_mask,
                visit,
            );
        }
        let used = table_range(selector.table).map_while(|id| Some((id, self.view.table(id)?)));
        for (_, table) in used.filter(|(id, _)| shape.fits(self.index.fixed_bits(*id))) {
            table.rules.try_for_each_near(&selector.matching, |rule| visit(Some(&rule.0)))?;
        }
        Continue(())
    }

    pub fn select(&mut self, selector: &Selector) -> Vec<Arc<Rule>> {
        self.compile();
        let (shape, rules) = (Shape::of(selector), self.index.len());
        if self.index.shapes.deserves_index(&shape, rules)
            && (self.may_be_slow || Budget::default().spend(RULE_CHANGE * rules))
        {
            self.index.build_index(&shape);
        }
        let (mut found, mut waste) = (Vec::new(), 0);
        _ = self.try_for_each_candidate(selector, &shape, |rule| {
            match rule.filter(|rule| is_selected(selector, rule)) {
                Some(rule) => found.push(Arc::clone(rule)),
                None => waste += 1,
            }
            Continue(())
        });
        if selector.out_group == ANY_GROUP {
            self.index.shapes.note_search(shape, waste, rules);
        }
        found
    }

    /// Whether `budget` covers a selection, and what `cost` says of each rule that it finds.
    pub fn affords_selection(
        &self,
        selector: &Selector,
        budget: &mut Budget,
        cost: impl Fn(&Rule) -> usize,
    ) -> bool {
        let (shape, rules) = (Shape::of(selector), self.index.len());
        if self.index.shapes.deserves_index(&shape, rules) && !budget.spend(RULE_CHANGE * rules) {
            return false;
        }
        let walk = self.try_for_each_candidate(selector, &shape, |rule| {
            let found = rule.filter(|rule| is_selected(selector, rule));
            if budget.spend(1 + found.map_or(0, |it| cost(it))) { Continue(()) } else { Break(()) }
        });
        walk.is_continue()
    }

    /// The rules that have just the selector's match and this priority: at most one in each table.
    pub(super) fn select_strictly(
        &self,
        selector: &Selector,
        priority: u16,
    ) -> impl Iterator<Item = &Arc<Rule>> {
        let used =
            table_range(selector.table).take_while(|&table| self.view.table(table).is_some());
        let found =
            used.filter_map(move |table| self.index.find(table, priority, &selector.matching));
        found.filter(|rule| selector.admits(rule.cookie, &rule.actions))
    }
}

/// A dump lists rules by table and then by priority. The last to be dumped comes first here.
pub fn sort_for_dump(mut rules: Vec<Arc<Rule>>) -> Vec<Arc<Rule>> {
    rules.sort_by_cached_key(|rule| (std::cmp::Reverse(rule.table), rule.rank));
    rules
}
