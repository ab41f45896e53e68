//! Passes the server's clients to the next daemon, so that they notice no takeover.
//!
//! A client's replica has values that the file lacks, and later updates are differences from those. So the
//! rows go too. Clients that cannot be passed on reconnect: those with TLS, those that the server has called
//! itself, and all if the new daemon converts the database.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use takeover::SavedState;
use transport::Stream;
use transport::jsonrpc::{Connection, Unfinished};
use uuid::Uuid;

use super::locks::{Locks, SessionId};
use super::service::{Accepted, Db, Pending, Service};
use crate::change::Change;
use crate::database::Database;
use crate::error::Result;
use crate::monitor::{Monitor, MonitorRecord};
use crate::row::Row;
use crate::schema::Table;

const SECTION: &str = "database";

#[derive(Serialize, Deserialize)]
struct Record {
    id: String,
    remotes: BTreeSet<String>,
    /// In the order of [`Db`]. Empty if there is no session.
    databases: Vec<DatabaseRecord>,
    locks: Locks,
    /// In the order of the descriptors.
    sessions: Vec<SessionRecord>,
}

#[derive(Serialize, Deserialize)]
struct DatabaseRecord {
    schema: Value,
    /// Each one's table, UUID and the columns that are not at their defaults.
    rows: Vec<(String, String, Value)>,
}

#[derive(Serialize, Deserialize)]
struct SessionRecord {
    id: SessionId,
    listener: String,
    peer: String,
    unfinished: Unfinished,
    change_aware: bool,
    monitors: Vec<(Db, MonitorRecord)>,
    blocked: Vec<BlockedRecord>,
}

#[derive(Serialize, Deserialize)]
struct BlockedRecord {
    id: Value,
    db: Db,
    operations: Vec<Value>,
    waited: Duration,
}

/// What a server leaves to that of the next daemon.
pub struct SavedServer {
    record: Record,
    sockets: Vec<OwnedFd>,
}

impl SavedServer {
    pub fn put_into(&self, state: &mut SavedState) -> io::Result<()> {
        state.put_with(SECTION, &self.record, self.sockets.iter().map(AsFd::as_fd))
    }

    pub fn take_from(state: &mut SavedState) -> io::Result<Option<Self>> {
        Ok(state.take_with(SECTION)?.map(|(record, sockets)| Self { record, sockets }))
    }
}

impl DatabaseRecord {
    fn of(database: &Database) -> Self {
        let describe = |row: &Arc<Row>| {
            let columns = Table::VERSION..row.table().columns.len();
            let values = row.to_json(columns.filter(|at| !row.is_default(*at)));
            (row.table().name.clone(), row.uuid().to_string(), values)
        };
        Self {
            schema: database.schema().to_json(),
            rows: database.all_rows().map(describe).collect(),
        }
    }

    /// `None` unless it has the schema of `like`.
    fn restore(&self, like: &Database) -> Option<Database> {
        let schema = Some(like.schema()).filter(|schema| schema.to_json() == self.schema)?;
        let insertion = |(table, uuid, values): &(String, String, Value)| {
            let mut row = Row::new(schema.table(table)?, uuid.parse().ok()?);
            row.absorb(values, false).ok().map(|()| Change::insertion(&Arc::new(row)))
        };
        let mut database = Database::new(schema);
        database.apply(&self.rows.iter().map(insertion).collect::<Option<_>>()?);
        Some(database)
    }
}

impl Service {
    /// The result holds only until the server next runs.
    pub(super) fn save(&mut self, now: Instant) -> SavedServer {
        let ids = Vec::from_iter(self.accepted.keys().copied());
        let (sessions, sockets): (Vec<_>, _) =
            ids.into_iter().filter_map(|id| self.save_session(id, now)).unzip();
        let databases = self.databases.iter().filter(|_| !sessions.is_empty());
        let record = Record {
            id: self.id.to_string(),
            remotes: self.remotes.clone(),
            databases: databases.map(DatabaseRecord::of).collect(),
            locks: self.locks.clone(),
            sessions,
        };
        SavedServer { record, sockets }
    }

    fn save_session(&mut self, id: SessionId, now: Instant) -> Option<(SessionRecord, OwnedFd)> {
        let Accepted { listener, connection } = &self.accepted[&id];
        let (mut connection, session) = (connection.borrow_mut(), self.sessions.get_mut(&id)?);
        let socket = connection.socket().filter(|_| session.end_reason.is_none())?;
        let socket = socket.try_clone_to_owned().ok()?;
        session.take_output().iter().for_each(|message| connection.send(message));
        session.wake.notify_one();
        let blocked = self.blocked.iter().filter(|pending| pending.session == id);
        let record = SessionRecord {
            id,
            listener: listener.clone(),
            peer: connection.name().to_owned(),
            unfinished: connection.unfinished(),
            change_aware: session.change_aware,
            monitors: session.monitors.iter().map(|(db, it)| (*db, it.save())).collect(),
            blocked: Vec::from_iter(blocked.map(|pending| BlockedRecord {
                id: pending.id.clone(),
                db: pending.db,
                operations: pending.operations.clone(),
                waited: now - pending.received,
            })),
        };
        Some((record, socket))
    }

    /// For a server that has no session yet. The connections then wait in `inherited` for their listeners.
    pub(super) fn restore(&mut self, SavedServer { record, sockets }: SavedServer, now: Instant) {
        let Record { id, remotes, databases, locks, sessions } = record;
        self.remotes = remotes;
        let restored = databases.iter().zip(&self.databases).map(|(it, like)| it.restore(like));
        let Some(Ok(databases)) = restored.collect::<Option<Vec<_>>>().map(TryFrom::try_from)
        else {
            return;
        };
        (self.id, self.databases) = (id.parse().unwrap_or_else(|_| Uuid::new_v4()), databases);
        // A lock must not pass from the last daemon's own client to one that stands by.
        let carried = BTreeSet::from_iter(sessions.iter().map(|session| session.id));
        let waiting = locks.waiting_behind(|owner| !carried.contains(&owner));
        let mut connections = BTreeMap::new();
        for (session, socket) in sessions.into_iter().zip(sockets) {
            let (id, listener) = (session.id, session.listener.clone());
            self.last_session = self.last_session.max(id);
            match (!waiting.contains(&id)).then(|| self.restore_session(session, socket, now)) {
                Some(Ok(connection)) => drop(connections.insert(id, (listener, connection))),
                Some(Err(error)) => {
                    tracing::warn!(target: "takeover", "a database client must reconnect: {error}")
                }
                None => {}
            }
        }
        self.locks = locks.only_of(|session| connections.contains_key(&session));
        self.inherited = connections;
        self.retry_blocked(now);
    }

    fn restore_session(
        &mut self,
        saved: SessionRecord,
        socket: OwnedFd,
        now: Instant,
    ) -> io::Result<Connection> {
        let restore = |(db, monitor)| Ok((db, Monitor::restore(monitor, self.database(db))?));
        let monitors: Result<_> = saved.monitors.into_iter().map(restore).collect();
        let monitors = monitors.map_err(io::Error::other)?;
        let connection = Connection::resume(Stream::adopt(socket, saved.peer)?, saved.unfinished);
        let session = self.sessions.entry(saved.id).or_default();
        (session.monitors, session.change_aware) = (monitors, saved.change_aware);
        self.blocked.extend(saved.blocked.into_iter().map(|it| Pending {
            session: saved.id,
            id: it.id,
            db: it.db,
            operations: it.operations,
            received: now.checked_sub(it.waited).unwrap_or(now),
            deadline: None,
        }));
        Ok(connection)
    }
}
