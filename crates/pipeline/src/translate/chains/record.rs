//! Works out a chain, by running lookups and their plainest actions on a copy of the fields.
//!
//! On that copy nothing counts as written at first, not even the registers. So its mask collects all the
//! bits that the chain reads, and its written bits are the chain's own.

use std::sync::Arc;

use classifier::{Classifier, Rank};
use flow::{Action, Field, Key, Match, PackedMatch, PortNo, Term, slot};
use megaflow::{SharedSearch, SharedSearches, SharedStats, Tag};

use super::{Chain, Last, Need};
use crate::rule::{Counters, Rule, Stored};
use crate::snapshot::{BridgeView, TABLES};
use crate::tag::Subject;
use crate::translate::drop_cause::DropEffect;
use crate::translate::origin::Origin;
use crate::translate::packet_state::fields::Fields;
use crate::translate::stages::rivals::{self, Floor};
use crate::translate::stages::search::{self, Query, Searcher};
use crate::translate::xlate_cache::Lookups;

const MAX_LOOKUPS: usize = 48;
/// The more bits a chain reads, the fewer megaflows share it. So once it has read this many, enough for
/// a logical switch and one address or port, it ends before a rule that leads to more than a few flags.
const MAX_BITS: u32 = 176;
const FEW_BITS: u32 = 4;

/// A chain, and what it took.
pub struct Recorded<'a> {
    /// None if the first search already depends on more than the key.
    pub chain: Option<Box<Chain>>,
    /// The chain's rule, as the table holds it.
    pub rule: Option<&'a Arc<Rule>>,
    /// How many subtrees and rules it has looked at.
    pub effort: usize,
}

/// All that [`Recorder::extend`] takes back if the chain cannot grow.
#[derive(Clone)]
struct State<'a> {
    key: Key,
    written: Key,
    mask: Key,
    /// How many of each the recorder has.
    lens: [usize; 3],
    rule: Option<&'a Arc<Rule>>,
    last: Last,
    drop: DropEffect,
    work: usize,
}

struct Recorder<'a> {
    bridge: &'a BridgeView,
    start: Key,
    /// The bits that the megaflow has matched or rewritten already.
    free: Key,
    /// The bits of `free` that it has chosen to rule rivals out with.
    assumed: Key,
    tags: Vec<Tag>,
    searches: Vec<SharedSearch>,
    lookups: Vec<(u8, Option<Arc<Counters>>)>,
    drop: DropEffect,
    work: usize,
    effort: usize,
    /// A search has looked at Geneve options, which are not in the key.
    has_read_options: bool,
}

/// The longest useful chain from `table` on. The packet must be no fragment, and have all its headers parsed.
#[inline(never)]
pub fn record<'a>(bridge: &'a BridgeView, table: u8, packet: &Fields) -> Recorded<'a> {
    let mut fields = Fields::unwritten(&packet.now.key);
    // Searches and actions take the first two for granted. The third spares them most rules of a cloud.
    [slot::ETH_TYPE, slot::PACKET_TYPE, slot::METADATA]
        .into_iter()
        .for_each(|it| fields.mask.fill(it));
    let mut recorder = Recorder {
        bridge,
        start: packet.now.key,
        free: packet.mask | packet.now.written,
        assumed: Key::ZERO,
        tags: vec![Subject::Bridge.tag(bridge.id)],
        searches: Vec::new(),
        lookups: Vec::new(),
        drop: DropEffect::default(),
        work: 0,
        effort: 0,
        has_read_options: false,
    };
    let rule = recorder.look_up(&mut fields, table);
    recorder.drop.enter_lookup(bridge.id, table, rule.map(|rule| &**rule));
    if recorder.has_read_options {
        return Recorded { chain: None, rule, effort: recorder.effort };
    }
    let first = Origin::NO_RULE.found(table, rule.map(|rule| &**rule));
    let mut state = recorder.state(&fields, rule, Last { table, honours_miss: None, levels: 0 });
    while let Some(longer) = recorder.extend(&mut fields, &state) {
        state = longer;
    }
    let (rule, effort) = (state.rule, recorder.effort);
    Recorded { chain: Some(Box::new(recorder.finish(state, first))), rule, effort }
}

fn count_bits(mask: &Key) -> u32 {
    mask.words.iter().filter(|word| **word != 0).map(|word| word.count_ones()).sum()
}

/// The table that an action looks the packet up in as it is, and whether it honours a miss.
fn jump(action: &Action) -> Option<(u8, bool)> {
    match *action {
        Action::GotoTable(table) => Some((table, true)),
        Action::Resubmit { port: PortNo::IN_PORT, table: Some(table), original: false } => {
            Some((table, false))
        }
        _ => None,
    }
}

/// Whether writing the field changes only its bits in the key.
fn is_plain(field: Field) -> bool {
    !matches!(field, Field::EthType | Field::NwProto) && field.tlv_index().is_none()
}

impl<'a> Recorder<'a> {
    fn state(&self, fields: &Fields, rule: Option<&'a Arc<Rule>>, last: Last) -> State<'a> {
        let (key, written, mask) = (fields.now.key, fields.now.written, fields.mask);
        let lens = [self.tags.len(), self.searches.len(), self.lookups.len()];
        State { key, written, mask, lens, rule, last, drop: self.drop, work: self.work }
    }

    /// Runs the last rule, if it ends in a jump, and makes that lookup the last.
    fn extend(&mut self, fields: &mut Fields, state: &State<'a>) -> Option<State<'a>> {
        let (tail, actions) = state.rule?.actions.split_last()?;
        let (table, honours_miss) = jump(tail)?;
        self.run(fields, state.last.table, actions)?;
        let rule = self.jump_to(fields, state.last.table, table)?;
        self.drop.enter_lookup(self.bridge.id, table, rule.map(|rule| &**rule));
        let (before, after) = (count_bits(&state.mask), count_bits(&fields.mask));
        let is_shared = after <= MAX_BITS || after - before <= FEW_BITS;
        let last = Last { table, honours_miss: Some(honours_miss), levels: state.last.levels + 1 };
        (is_shared && !self.has_read_options).then(|| self.state(fields, rule, last))
    }

    /// Does what the interpreter does with actions of a rule in `table`. None for any that does more than
    /// change the key, or leads to one that does.
    fn run(&mut self, fields: &mut Fields, table: u8, actions: &[Action]) -> Option<()> {
        for action in actions {
            match *action {
                Action::SetField(ref set) if is_plain(set.field()) => {
                    fields.write_field(set.field(), set.slot_bits());
                }
                Action::Move { source, target }
                    if is_plain(source.field) && is_plain(target.field) =>
                {
                    if fields.has(source.field) {
                        let value = fields.read_subfield(source);
                        fields.write_field(target.field, target.slot_bits(value));
                    }
                }
                Action::WriteMetadata { value, mask } => {
                    let bits = Field::Metadata.slot_bits(value.into(), mask.into());
                    fields.write_field(Field::Metadata, bits);
                }
                Action::Note(_) => {}
                _ => {
                    self.call(fields, table, jump(action)?)?;
                    continue;
                }
            }
            self.work += 1;
        }
        Some(())
    }

    /// A lookup whose rule runs to its end within the chain.
    fn call(
        &mut self,
        fields: &mut Fields,
        from: u8,
        (table, honours_miss): (u8, bool),
    ) -> Option<()> {
        let rule = self.jump_to(fields, from, table)?;
        let outer = self.drop.enter_lookup(self.bridge.id, table, rule.map(|rule| &**rule));
        match rule {
            Some(rule) => self.run(fields, table, &rule.actions)?,
            None if honours_miss => return None,
            None => self.drop.miss(),
        }
        self.drop.leave_lookup(outer);
        Some(())
    }

    /// Chains only go forward, so they add nothing to the depth that loops are limited by.
    fn jump_to(
        &mut self,
        fields: &mut Fields,
        from: u8,
        table: u8,
    ) -> Option<Option<&'a Arc<Rule>>> {
        // One for the action, and one for the lookup.
        self.work += 2;
        (from < table && usize::from(table) < TABLES && self.lookups.len() < MAX_LOOKUPS)
            .then(|| self.look_up(fields, table))
    }

    fn look_up(&mut self, fields: &mut Fields, table: u8) -> Option<&'a Arc<Rule>> {
        let rule = search::search(self, fields, Query::plain(table, false));
        self.lookups.push((table, rule.map(|rule| rule.counters.clone())));
        rule
    }

    fn finish(mut self, state: State, first: Origin) -> Chain {
        let State { key, written, mask, lens: [tags, searches, lookups], rule, last, drop, work } =
            state;
        self.tags.truncate(tags);
        self.searches.truncate(searches);
        self.lookups.truncate(lookups);
        let matching = Match::new(&self.start, &mask).pack();
        let need = |(word, term): (usize, Term)| Need {
            word: word as u8,
            term,
            assumed: term.mask & self.assumed.words[word],
        };
        let writes = Match::new(&key, &written).pack();
        Chain {
            needs: matching.terms().map(need).collect(),
            writes: writes.terms().map(|(word, term)| (word as u8, term)).collect(),
            searches: Arc::new(SharedSearches {
                matching,
                tags: self.tags.into(),
                searches: self.searches.into(),
            }),
            lookups: Arc::new(SharedStats::new(Lookups {
                tables: self.bridge.table_counters.clone(),
                found: self.lookups.into(),
            })),
            first,
            rule: rule.cloned(),
            last,
            drop,
            steps: lookups - 1,
            work,
        }
    }
}

impl<'a> Searcher<'a> for Recorder<'a> {
    fn bridge(&self) -> &'a BridgeView {
        self.bridge
    }

    fn depend_on_rule(&mut self, rank: Rank) {
        self.tags.push(Subject::Rule(rank).tag(self.bridge.id));
    }

    fn is_thorough(&self) -> bool {
        true
    }

    fn rule_out(&mut self, rules: &Classifier<Stored>, key: &Key, floor: Floor, known: &mut Key) {
        let before = *known;
        self.effort += rivals::rule_out(rules, key, floor, &self.free, known);
        self.assumed |= *known & !before & self.free;
    }

    fn record(&mut self, fields: &Fields, table: u8, rank: Rank) {
        // The search for a conjunction sets its id without counting it as written.
        let (key, mask) = (&fields.now.key, fields.now.written | (fields.now.key ^ self.start));
        let now: PackedMatch = Match::new(key, &mask).pack();
        let earlier = self.searches.last().map(|it| &it.rewritten).filter(|it| ***it == now);
        let rewritten = earlier.cloned().unwrap_or_else(|| now.into());
        let table = Subject::Table(table).tag(self.bridge.id);
        self.searches.push(SharedSearch { table, rank, rewritten });
    }

    fn add_work(&mut self, work: usize) {
        self.work += work;
    }

    fn read_options(&mut self) {
        self.has_read_options = true;
    }
}
