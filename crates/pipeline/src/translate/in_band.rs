//! Keeps the switch's own control traffic out of the tables.

use super::trace::Kind;
use super::walk::Walk;
use super::xlate_cache::Entry;
use crate::in_band::InBand;

impl Walk<'_> {
    /// Whether a hidden rule takes the packet. If so, it is ready for NORMAL.
    #[inline(never)]
    pub fn is_in_band(&mut self, in_band: &InBand) -> bool {
        let mut rules = in_band.rules.iter();
        let Some(rule) = rules
            .find(|rule| rule.terms.iter().all(|&(slot, value)| self.fields.equals(slot, value)))
        else {
            return false;
        };
        self.note(Kind::Action, |_| "NORMAL, for in-band control".into());
        self.xlate_cache.entries.push(Entry::Counters(rule.counters.clone()));
        in_band.settings.queue.into_iter().for_each(|queue| self.set_queue(queue));
        true
    }
}
