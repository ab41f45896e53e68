//! What the control thread keeps of a bridge's tables, besides the view that translation reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use journal::Recorder;
use megaflow::Millis;
use openflow::Error;
use pipeline::rule::Rule;
use pipeline::tables::{MANY, RuleIndex, Upkeep};

use super::meters::MeterTable;
use super::properties::TableProperties;
use crate::event::{Listeners, Removals};
use crate::notifier::Notifier;
use crate::view::ViewMut;

/// What a request gets whose bridge has just been removed.
pub(crate) const GONE: Error = Error::OFPBRC_EPERM;

pub(crate) struct Tables {
    /// `None` while a transaction has it.
    pub index: Option<Box<RuleIndex>>,
    /// Held by the task whose transaction is next, or under way.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    pub upkeep: Upkeep,
    pub is_in_upkeep: bool,
    pub meters: MeterTable,
    pub properties: TableProperties,
    /// The `tun_metadata` fields whose mappings are from the journal and have not been changed since.
    pub restored_tlvs: BTreeSet<u8>,
    /// During a takeover, the rules that have come, with `true`, and gone since the last update.
    pub unsent_rules: Option<Vec<(bool, Arc<Rule>)>>,
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            index: Some(Box::default()),
            turn: Arc::default(),
            upkeep: Upkeep::default(),
            is_in_upkeep: false,
            meters: MeterTable::default(),
            properties: TableProperties::default(),
            restored_tlvs: BTreeSet::new(),
            unsent_rules: None,
        }
    }
}

impl Tables {
    /// Whether a transaction could begin now, without overtaking another.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.index.is_some() && Arc::strong_count(&self.turn) == 1 && !self.upkeep.is_due()
    }

    /// Whether a rule will expire unless counters that have yet to come in save it.
    pub fn has_expiry_due(&mut self, now: Millis) -> bool {
        self.index.as_mut().is_some_and(|index| {
            // This sets aside the rules that are known to have been used.
            index.expired(now, MANY);
            index.due(now).next().is_some()
        })
    }
}

/// What commits leave for the switch's tasks to do. All bridges share it.
#[derive(Default)]
pub(crate) struct TableWork {
    pub removals: Removals,
    /// Notified when a bridge has upkeep to do.
    pub upkeep_due: Notifier,
}

/// A bridge's tables, with what a change to them touches. Every change is in force when its method returns.
pub struct TablesMut<'a> {
    pub(crate) tables: &'a mut Tables,
    pub(crate) view: ViewMut<'a>,
    pub(crate) journal: &'a mut Recorder,
    pub(crate) listeners: &'a mut Listeners,
    pub(crate) work: &'a mut TableWork,
}
