//! Copies the table to another tracker while packets go on changing it.
//!
//! First every connection is copied, and then again and again those that packets have touched
//! since. Both trackers must have the same clock.

use flow::action::NatSide;
use serde::{Deserialize, Serialize};

use crate::connection::Extra;
use crate::helper::Expectation;
use crate::protocol::Peer;
use crate::{Connection, Conntrack, Helper, Millis, Tuple};

/// What one of the source's slots holds now. Other releases read this and the types in it, so they
/// keep their fields and the order of those.
#[derive(Serialize, Deserialize)]
pub struct SlotRecord(u32, Option<ConnectionRecord>);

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
        self.table.watch.set(is_on);
    }

    pub fn copy_all(&self) -> impl Iterator<Item = SlotRecord> {
        (0..self.table.slots()).map(|slot| self.copy(slot)).filter(|record| record.1.is_some())
    }

    pub fn copy_changes(&self) -> impl Iterator<Item = SlotRecord> {
        self.table.watch.take(self.table.slots()).into_iter().map(|slot| self.copy(slot))
    }

    fn copy(&self, slot: u32) -> SlotRecord {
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
                peers: connection.peers,
                expectation: expectation
                    .filter(|it| it.parent == connection.original)
                    .map(Box::new),
                extra: connection.extra,
            }
        };
        SlotRecord(slot, self.table.get(slot).map(describe))
    }

    /// Takes in a record of the source. Fails if no table could have it.
    pub fn replicate(&self, replica: &mut Replica, record: SlotRecord, now: Millis) -> Option<()> {
        let SlotRecord(theirs, record) = record;
        let theirs = Some(theirs).filter(|slot| *slot < crate::table::MAX_SLOTS)? as usize;
        replica.0.resize(replica.0.len().max(theirs + 1), None);
        if let Some(slot) = replica.0[theirs].take() {
            self.sweep(slot..slot + 1, now, |_| false);
        }
        let Some(record) = record else { return Some(()) };
        let mut connection = Connection::new(record.original, record.peers);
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
        if self.table.insert(&connection, now).is_err() {
            // What is in the way has gone from the source, and a later record will say so.
            for tuple in [connection.original, connection.reply()] {
                self.table.lookup(&tuple, now).iter_mut().for_each(|found| found.connection.end());
            }
            self.table.insert(&connection, now).ok()?;
        }
        self.limits.count_in(connection.original.zone);
        replica.0[theirs] = self.table.lookup(&connection.original, now).map(|found| found.slot);

        if let Some((tuple, expectation)) = connection.expected().zip(record.expectation) {
            self.expectations.add(&tuple, &expectation, now);
        }
        Some(())
    }
}
