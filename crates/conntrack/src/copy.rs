//! Copies the table to another tracker while packets go on changing it.
//!
//! First every connection is copied, and then again and again those that packets have touched
//! since. Both trackers must have the same clock.

use flow::action::NatSide;
use serde::{Deserialize, Serialize};

use crate::connection::{Connection, Extra};
use crate::expectations::Expectation;
use crate::helper_state::Helper;
use crate::protocol::{Peer, State};
use crate::tuple::Tuple;
use crate::{Conntrack, Millis};

/// What one of the source's slots holds now. Other releases read this and the types in it, so they
/// keep their fields and the order of those.
#[derive(Serialize, Deserialize)]
pub struct SlotRecord(u32, Option<ConnectionRecord>);

/// What a record leaves out of its connection's state. It travels apart, so that releases which do
/// not know it can still read the records.
#[derive(Default, Serialize, Deserialize)]
pub struct ExactState(Option<State>);

#[derive(Serialize, Deserialize)]
struct ConnectionRecord {
    original: Tuple,
    /// Whether it is the source that is translated, and the tuple after that.
    nat: Option<(bool, Tuple)>,
    mark: u32,
    label: u128,
    helper: Option<Helper>,
    expires: u32,
    peers: [Peer; 2],
    extra: Option<Box<Extra>>,
    expectation: Option<Box<Expectation>>,
}

/// For each slot of the source, the one that its connection has here. Nothing else may add or
/// remove connections while this is in use.
#[derive(Default)]
pub struct Replica(Vec<Option<u32>>);

impl Conntrack {
    /// Starts or stops noting changes. Threads do so from their next batch on.
    pub fn watch(&self, is_on: bool) {
        self.table().watch.set(is_on);
    }

    pub fn copy_all(&self) -> impl Iterator<Item = (SlotRecord, ExactState)> {
        (0..self.slots()).map(|slot| self.copy(slot)).filter(|(record, _)| record.1.is_some())
    }

    pub fn copy_changes(&self) -> impl Iterator<Item = (SlotRecord, ExactState)> {
        let changed = self.table().take_changes();
        changed.into_iter().map(|slot| self.copy(slot))
    }

    fn copy(&self, slot: u32) -> (SlotRecord, ExactState) {
        let describe = |connection: Connection| {
            let expectation =
                connection.expected().and_then(|tuple| self.expectations.find(&tuple, 0));
            ConnectionRecord {
                original: connection.original,
                nat: connection.nat.map(|side| (side == NatSide::Source, connection.translated())),
                mark: connection.mark,
                label: connection.label(),
                helper: connection.helper,
                expires: connection.expires,
                peers: connection.state.to_peers(),
                expectation: expectation
                    .filter(|it| it.parent == connection.original)
                    .map(Box::new),
                extra: connection.extra,
            }
        };
        let connection = self.table().get(slot);
        let state = ExactState(connection.as_ref().map(|connection| connection.state));
        (SlotRecord(slot, connection.map(describe)), state)
    }

    /// Takes in a record of the source. Fails if no table could have it.
    pub fn replicate(
        &self,
        replica: &mut Replica,
        (SlotRecord(theirs, record), ExactState(state)): (SlotRecord, ExactState),
        now: Millis,
    ) -> Option<()> {
        let table = self.table();
        let theirs = Some(theirs).filter(|slot| *slot < crate::table::MAX_SLOTS)? as usize;
        replica.0.resize(replica.0.len().max(theirs + 1), None);
        if let Some(slot) = replica.0[theirs].take() {
            self.remove_if(&table, slot, |_| true);
        }
        let Some(record) = record else { return Some(()) };
        let state = state.unwrap_or_else(|| State::from_peers(&record.original, record.peers));
        let mut connection = Connection::new(record.original, state);
        if let Some((is_source, to)) = &record.nat {
            connection
                .translate(if *is_source { NatSide::Source } else { NatSide::Destination }, to);
        }
        connection.set_label(record.label);
        (connection.mark, connection.helper) = (record.mark, record.helper);
        (connection.expires, connection.extra) = (record.expires, record.extra);
        if !connection.is_live(now) {
            return Some(());
        }
        if table.insert(&connection, now).is_err() {
            // A connection here with the same tuple has ended in the source; the record of that has
            // just not arrived yet.
            for tuple in [connection.original, connection.reply()] {
                if let Some(mut found) = table.lookup(&tuple, now) {
                    table.end(found.slot, &mut found.connection);
                }
            }
            table.insert(&connection, now).ok()?;
        }
        self.limits.count_in(connection.original.zone);
        replica.0[theirs] = table.lookup(&connection.original, now).map(|found| found.slot);

        if let Some((tuple, expectation)) = connection.expected().zip(record.expectation) {
            self.expectations.add(&tuple, &expectation, now);
        }
        Some(())
    }
}
