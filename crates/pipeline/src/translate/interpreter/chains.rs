//! Takes a [chain](crate::translate::chains) in place of the lookups that it sums up.

use std::sync::Arc;

use flow::action::Parsed;

use super::Interpreter;
use crate::rule::Rule;
use crate::translate::chains::{self, Chain, Found, Last, NewChain};
use crate::translate::origin::Origin;
use crate::translate::stages::search;
use crate::translate::xlate_cache::Entry;

/// The most chains that one translation records.
const MAX_NEW_CHAINS: usize = 64;

/// Where a chain has led: the rule that is to run next, and the lookup that found it.
pub type End<'a> = (Option<&'a Arc<Rule>>, Last);

impl<'a> Interpreter<'a> {
    /// Does the lookup in `table` and perhaps later ones, but for running the rule that the last finds.
    /// None if the table must be searched plainly.
    #[inline(never)]
    pub fn follow_chain(&mut self, table: u8) -> Option<End<'a>> {
        let store = self.cx.chains.filter(|_| self.is_ordinary())?;
        let (bridge, fields) = (self.cx.bridge, &self.packet.fields);
        match store.find(bridge.id, table, fields) {
            Found::Chain(chain) => {
                let last = self.take(chain)?;
                // The megaflow holds none of the chain's memory by itself.
                self.cx.shared_work += chain.work * 3 / 4;
                Some((chain.rule.as_ref(), last))
            }
            Found::Missing if self.cx.new_chains.len() < MAX_NEW_CHAINS => self.record_chain(table),
            Found::Missing | Found::Resting => None,
        }
    }

    /// Whether lookups and writes have none of the further effects that chains know nothing of.
    #[inline]
    fn is_ordinary(&self) -> bool {
        let snapshot = self.cx.snapshot;
        self.packet.progress.parsed == Parsed::All
            && self.mirroring.done == 0
            && self.cx.drop.takes_effects()
            && !search::is_fragment(&self.packet.fields)
            && !self.packet.fields.has_only_inner_tag()
            && !snapshot.learn_queue.has_from(snapshot.learned)
    }

    #[inline(never)]
    fn record_chain(&mut self, table: u8) -> Option<End<'a>> {
        let (bridge, key) = (self.cx.bridge, self.packet.fields.now.key);
        let recorded = chains::record(bridge, table, &self.packet.fields);
        let (chain, effort) = (recorded.chain, recorded.effort);
        let last = chain.as_ref().and_then(|chain| self.take(chain));
        self.cx.new_chains.push(NewChain { bridge: bridge.id, table, key, chain, effort });
        Some((recorded.rule, last?))
    }

    /// None, with nothing done, if a limit could be reached on the way.
    #[inline]
    fn take(&mut self, chain: &Chain) -> Option<Last> {
        if !self.nesting.has_room_for(chain.steps) || !self.cx.has_room_for(chain.work) {
            return None;
        }
        let (cx, fields) = (&mut self.cx, &mut self.packet.fields);
        cx.out.searches.add_shared(&chain.searches, &fields.now.key, &fields.now.written);
        cx.credit(Entry::Lookups(chain.lookups.clone()));
        chain.apply(fields);
        cx.drop.apply(&chain.drop);
        cx.out.work += chain.work;
        self.nesting.steps += chain.steps;
        let first = Origin { reason: self.cursor.origin.reason, ..chain.first };
        self.packet.progress.first_rule.get_or_insert(first);
        Some(chain.last)
    }
}
