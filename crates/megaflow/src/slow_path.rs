//! What happens to a packet that no flow matches: translate it, and install the result.

use flow::Key;

use crate::backend::Backend;
use crate::change::Change;
use crate::clock::Millis;
use crate::id::FlowId;
use crate::table::FlowTable;
use crate::translate::{Translate, Translation};

/// A packet to be translated.
pub struct Miss<'a, Job> {
    pub key: &'a Key,
    /// For a packet from the control plane, whose flow is never cached.
    pub job: Option<&'a Job>,
    /// See [`Translation::long_options`].
    pub long_options: &'a [u8],
}

/// One thread's translator, and what it needs between misses.
pub struct SlowPath<T> {
    pub translator: T,
    /// New flows match only their own key.
    pub is_exact: bool,
    /// What translations have changed. This thread's table has been invalidated already, and the
    /// caller passes these on to the other threads.
    pub invalidations: Vec<Change>,
    /// The latest translation, kept so that the next one reuses its memory.
    translation: Translation,
}

impl<T: Translate> SlowPath<T> {
    pub fn new(translator: T) -> Self {
        let (invalidations, translation) = Default::default();
        Self { translator, is_exact: false, invalidations, translation }
    }

    /// Translates a miss and returns the slot of the flow that its packet is to run. Other packets can
    /// match that flow only if it could be cached; see [`FlowTable::install`].
    ///
    /// A translation can change what translations read, as by learning a MAC address. What it read
    /// before the change may then be out of date, so the packet is translated once more. If that
    /// changes something too, the result serves this packet and is not cached.
    pub fn handle_miss(
        &mut self,
        miss: &Miss<T::Job>,
        table: &mut FlowTable<T::XlateCache, impl Backend>,
        now: Millis,
    ) -> FlowId {
        let mut xlate_cache = self.translate(miss, table, now);
        if !self.translation.changes.is_empty() && !self.translation.once {
            // First, so that the recirculation ids which it holds are free for the second try.
            drop(xlate_cache);
            xlate_cache = self.translate(miss, table, now);
        }
        let translation = &mut self.translation;
        if self.is_exact {
            translation.mask.words[..Key::PACKET_WORDS].fill(u64::MAX);
        }
        let may_cache = miss.job.is_none() && !translation.once && translation.changes.is_empty();
        table.install(miss.key, translation, xlate_cache, may_cache, now)
    }

    /// The [work](Translation::work) of the latest translation.
    pub fn last_work(&self) -> usize {
        self.translation.work
    }

    fn translate(
        &mut self,
        miss: &Miss<T::Job>,
        table: &mut FlowTable<T::XlateCache, impl Backend>,
        now: Millis,
    ) -> T::XlateCache {
        self.translation.clear();
        self.translation.long_options.extend_from_slice(miss.long_options);
        self.translation.from_scratch = table.limit() == 0;
        let xlate_cache = self.translator.translate(miss.key, miss.job, now, &mut self.translation);
        for change in &self.translation.changes {
            table.invalidate(change);
            self.invalidations.push(change.clone());
        }
        xlate_cache
    }
}
