//! The server's state: databases, sessions and blocked transactions. It reads and writes no socket.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Instant;

use ahash::HashMap;
use runtime::coverage::Counter;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Notify;
use transport::jsonrpc::{Connection, Message};
use uuid::Uuid;

use super::locks::{Locks, SessionId};
use super::settings;
use crate::database::Database;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::row::Row;
use crate::schema::{self, ROOT};
use crate::storage::Storage;
use crate::transaction::{Context, Outcome, Prepared, Transaction, execute};

/// Messages that may queue for a client that is not reading. Monitor updates merge instead.
const MAX_SEND_QUEUE: usize = 4096;

static CHANGED: Counter = Counter::new("txn_success");
static UNCHANGED: Counter = Counter::new("txn_unchanged");
static FAILED: Counter = Counter::new("txn_error");

/// Which of the two databases.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Db {
    Switch,
    Server,
}

#[derive(Default)]
pub struct Session {
    /// Notified whenever the session has output.
    pub wake: Rc<Notify>,
    send_queue: Vec<Message>,
    pub monitors: Vec<(Db, Monitor)>,
    pub change_aware: bool,
    /// Why the connection must end.
    pub end_reason: Option<&'static str>,
}

impl Session {
    /// Queues the updates that are due, which must precede any later message.
    pub fn queue_updates(&mut self) {
        self.send_queue
            .extend(self.monitors.iter_mut().filter_map(|(_, monitor)| monitor.take_update()));
    }

    pub fn send(&mut self, message: Message) {
        if self.send_queue.len() >= MAX_SEND_QUEUE {
            return self.end("the client is not reading");
        }
        self.queue_updates();
        self.send_queue.push(message);
        self.wake.notify_one();
    }

    pub fn notify(&mut self, method: &str, argument: Value) {
        self.send(Message::Notification { method: method.into(), params: vec![argument] });
    }

    pub fn end(&mut self, reason: &'static str) {
        self.end_reason = Some(reason);
        self.wake.notify_one();
    }

    pub fn take_output(&mut self) -> Vec<Message> {
        self.queue_updates();
        std::mem::take(&mut self.send_queue)
    }
}

/// A `transact` request that has not been answered.
pub struct Pending {
    pub session: SessionId,
    pub id: Value,
    pub db: Db,
    pub operations: Vec<Value>,
    pub received: Instant,
    pub deadline: Option<Instant>,
}

/// A client that has come in through a listener.
pub struct Accepted {
    /// The listener's target. That of `db.sock` is empty.
    pub listener: String,
    pub connection: Rc<RefCell<Connection>>,
}

pub struct Service {
    pub id: Uuid,
    pub databases: [Database; 2],
    pub storage: Storage,
    pub sessions: HashMap<SessionId, Session>,
    pub last_session: SessionId,
    pub accepted: BTreeMap<SessionId, Accepted>,
    /// The last daemon's clients, each with its listener's target, until that listener serves them.
    pub inherited: BTreeMap<SessionId, (String, Connection)>,
    /// Targets that are served although no Manager row names them.
    pub remotes: BTreeSet<String>,
    pub locks: Locks,
    pub blocked: Vec<Pending>,
    /// Notified when the managers or their TLS settings may have changed.
    pub managers_changed: Rc<Notify>,
}

impl Service {
    pub fn new(storage: Storage, database: Database) -> Result<Self> {
        settings::check_schema(database.schema())?;
        [&CHANGED, &UNCHANGED, &FAILED].into_iter().for_each(Counter::register);
        let mut service = Self {
            id: Uuid::new_v4(),
            databases: [database, Database::new(&schema::server())],
            storage,
            sessions: HashMap::default(),
            last_session: 0,
            accepted: BTreeMap::new(),
            inherited: BTreeMap::new(),
            remotes: BTreeSet::new(),
            locks: Locks::default(),
            blocked: Vec::new(),
            managers_changed: Rc::default(),
        };
        service.describe_databases()?;
        let switch = service.database(Db::Switch);
        if switch.root().is_none() {
            service.store(
                Db::Switch,
                vec![Row::new(switch.schema().require(ROOT)?, Uuid::new_v4())],
            )?;
        }
        Ok(service)
    }

    pub fn database(&self, db: Db) -> &Database {
        &self.databases[db as usize]
    }

    /// Brings `_Server` up to date.
    pub fn describe_databases(&mut self) -> Result<()> {
        let server = self.database(Db::Server);
        let rows = self.databases.iter().map(|database| {
            let name = database.schema().name.as_str();
            let known = server.all_rows().find(|row| row.str("name") == name);
            known
                .map_or_else(
                    || Row::new(&server.schema().tables[0], Uuid::new_v4()),
                    |row| Row::clone(row),
                )
                .with("name", name)
                .with("model", "standalone")
                .with("connected", true)
                .with("leader", true)
                .with("schema", database.schema().to_json().to_string())
        });
        self.store(Db::Server, rows.collect())
    }

    pub fn open_session(&mut self) -> SessionId {
        self.last_session += 1;
        self.sessions.insert(self.last_session, Session::default());
        self.last_session
    }

    pub fn close_session(&mut self, id: SessionId) {
        self.sessions.remove(&id);
        self.accepted.remove(&id);
        self.blocked.retain(|pending| pending.session != id);
        for (owner, name) in self.locks.release_all(id) {
            self.session(owner).notify("locked", name.into());
        }
    }

    pub fn session(&mut self, id: SessionId) -> &mut Session {
        self.sessions.get_mut(&id).expect("only open sessions are known by id")
    }

    pub fn compact(&mut self) -> Result<()> {
        self.storage.compact(&self.databases[Db::Switch as usize])
    }

    /// Inserts or replaces rows on the server's own behalf.
    pub fn store(&mut self, db: Db, rows: Vec<Row>) -> Result<()> {
        let mut transaction = Transaction::new(self.database(db));
        rows.into_iter().for_each(|row| transaction.put(row));
        self.commit(db, &Prepared { changes: transaction.finish()?, ..Prepared::default() })
    }

    fn commit(&mut self, db: Db, prepared: &Prepared) -> Result<()> {
        let changes = &prepared.changes;
        if db == Db::Switch {
            let database = &self.databases[db as usize];
            self.storage
                .append(prepared, database)
                .inspect_err(|error| tracing::warn!("{error}"))?;
        }
        if changes.is_empty() {
            return Ok(());
        }
        let database = &mut self.databases[db as usize];
        database.apply(changes);
        if db == Db::Switch {
            self.storage.compact_if_due(database);
        }
        for session in self.sessions.values_mut() {
            for (_, monitor) in session.monitors.iter_mut().filter(|(watched, _)| *watched == db) {
                if monitor.record(changes) {
                    session.wake.notify_one();
                }
            }
        }
        if changes.iter().any(settings::are_affected_by) {
            self.managers_changed.notify_one();
        }
        Ok(())
    }

    /// Answers a transaction, or leaves it blocked. Returns whether it changed the database.
    pub fn attempt(&mut self, mut pending: Pending, now: Instant) -> bool {
        let context = Context {
            read_only: pending.db == Db::Server,
            waited: now - pending.received,
            holds_lock: &|name| self.locks.owner(name) == Some(pending.session),
        };
        match execute(self.database(pending.db), &pending.operations, &context) {
            Outcome::Blocked(timeout) => {
                pending.deadline =
                    timeout.and_then(|timeout| pending.received.checked_add(timeout));
                self.blocked.push(pending);
                false
            }
            Outcome::Done(mut results, prepared) => {
                let changed = prepared.and_then(|prepared| {
                    let stored = self
                        .commit(pending.db, &prepared)
                        .inspect_err(|error| results.push(error.to_json()));
                    stored.ok().map(|()| !prepared.changes.is_empty())
                });
                match changed {
                    Some(true) => CHANGED.add(1),
                    Some(false) => UNCHANGED.add(1),
                    None => FAILED.add(1),
                }
                self.session(pending.session)
                    .send(Message::Reply { result: Ok(results.into()), id: pending.id });
                changed == Some(true)
            }
        }
    }

    /// Tries the blocked transactions again, until none of them changes anything more.
    pub fn retry_blocked(&mut self, now: Instant) {
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for pending in std::mem::take(&mut self.blocked) {
                changed |= self.attempt(pending, now);
            }
        }
    }

    /// When a blocked transaction of this session next times out.
    pub fn deadline(&self, session: SessionId) -> Option<Instant> {
        self.blocked
            .iter()
            .filter(|pending| pending.session == session)
            .filter_map(|pending| pending.deadline)
            .min()
    }
}
