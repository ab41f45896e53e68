//! The daemon's side of the database: a replica that follows a server, and writes of status.

mod link;
mod replica;
mod status;

use std::time::{Duration, Instant};

pub use link::Remote;
use serde_json::{Map, Value, json};
use transport::jsonrpc::Message;
use transport::sleep_until;

use self::link::{Event, Link};
use self::status::Status;
use crate::Uuid;
use crate::change::Changes;
use crate::database::Database;
use crate::datum::Datum;
use crate::error::ErrorKind;
use crate::row::Row;
use crate::schema::{ROOT, Schema, vswitch};

/// Only the holder of this lock may act on the database.
const LOCK: &str = "ovs_vswitchd";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The request whose answer is awaited. There is at most one.
#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Schema,
    Lock,
    MonitorCond,
    Monitor,
    Status,
}

/// Follows the `Open_vSwitch` database. It works only while `changed` or `flush` is awaited.
///
/// The replica keeps its rows while the server is away, and is empty while another daemon holds
/// the lock. It always has the built-in schema, whatever the server's.
pub struct Client {
    link: Link,
    replica: Database,
    status: Status,
    server_schema: Option<Schema>,
    awaited: Option<Awaited>,
    /// Whether the replica follows the server now.
    live: bool,
    /// What `changed` will return; `None` while there is nothing to report.
    unreported: Option<Changes>,
    retry_at: Option<Instant>,
    /// The lock is this daemon's by inheritance, whoever the server thinks has it.
    inherits_lock: bool,
}

impl Client {
    pub fn new(remote: Remote) -> Self {
        Self {
            link: Link::new(remote),
            replica: Database::new(vswitch()),
            status: Status::default(),
            server_schema: None,
            awaited: None,
            live: false,
            unreported: None,
            retry_at: None,
            inherits_lock: false,
        }
    }

    pub fn replica(&self) -> &Database {
        &self.replica
    }

    /// Every row of the replica, as a monitor lists them.
    pub fn snapshot(&self) -> Value {
        replica::snapshot(&self.replica)
    }

    /// Starts from the [snapshot](Self::snapshot) of a daemon that is about to go, and will take
    /// its lock. Returns every row.
    pub fn inherit(&mut self, snapshot: &Value) -> Result<Changes, String> {
        self.inherits_lock = true;
        self.take_in(&replica::known_part(&self.replica, snapshot), true)?;
        Ok(self.unreported.take().unwrap_or_default())
    }

    /// What [`Self::changed`] would return at once.
    pub fn take_changes(&mut self) -> Option<Changes> {
        self.unreported.take()
    }

    /// Whether the replica is empty only because another daemon has the lock.
    pub fn is_standing_by(&self) -> bool {
        !self.live && self.replica.root().is_none()
    }

    /// Waits until the replica has changed, and says how. The first result lists every row, and
    /// comes even if there is none. Changes to ephemeral columns alone are not reported.
    /// Cancel-safe.
    pub async fn changed(&mut self) -> Changes {
        loop {
            self.send_status();
            if let Some(changes) = self.unreported.take() {
                return changes;
            }
            self.step().await;
        }
    }

    /// Sets a column that the daemon owns, unless it has that value or the row is gone. Writes go
    /// out together, in one transaction, when the client is next awaited, and again if the server
    /// restarts.
    pub fn write(&mut self, table: &str, uuid: Uuid, column: &str, value: impl Into<Datum>) {
        if let Some(row) = self.replica.row(table, uuid) {
            self.status.set(row, column, value.into());
        }
    }

    /// As `write`, for a row at hand.
    pub fn write_row(&mut self, row: &Row, column: &str, value: impl Into<Datum>) {
        self.write(&row.table().name, row.uuid(), column, value);
    }

    /// Waits until the server has answered the writes so far, or is unreachable. Cancel-safe.
    pub async fn flush(&mut self) {
        self.send_status();
        while self.awaited == Some(Awaited::Status) {
            self.step().await;
            self.send_status();
        }
    }

    fn request(&mut self, awaited: Awaited, method: &str, params: Vec<Value>) {
        self.link.request(method, params);
        self.awaited = Some(awaited);
    }

    fn send_status(&mut self) {
        if let Some(schema) = self
            .server_schema
            .as_ref()
            .filter(|_| self.live && self.awaited.is_none() && self.retry_at.is_none())
        {
            let updates = self.status.take_operations(&self.replica, schema);
            if !updates.is_empty() {
                let start = [ROOT.into(), json!({"op": "assert", "lock": LOCK})];
                self.request(
                    Awaited::Status,
                    "transact",
                    start.into_iter().chain(updates).collect(),
                );
            }
        }
    }

    async fn step(&mut self) {
        let event = tokio::select! {
            event = self.link.next() => event,
            () = sleep_until(self.retry_at) => return self.retry_at = None,
        };
        let handled = match event {
            Event::Connected => {
                self.request(Awaited::Schema, "get_schema", vec![ROOT.into()]);
                Ok(())
            }
            Event::Disconnected => {
                (self.live, self.awaited) = (false, None);
                Ok(())
            }
            Event::Message(Message::Reply { result, .. }) => self.on_reply(result),
            Event::Message(Message::Notification { method, params }) => {
                self.on_notification(&method, &params)
            }
            Event::Message(Message::Request { .. }) => Ok(()),
        };
        if let Err(reason) = handled {
            (self.live, self.awaited) = (false, None);
            self.link.disconnect(reason);
        }
    }

    fn on_reply(&mut self, result: Result<Value, Value>) -> Result<(), String> {
        match (self.awaited.take(), result) {
            (Some(Awaited::Schema), Ok(schema)) => {
                self.server_schema =
                    Some(Schema::from_json(&schema).map_err(|error| error.to_string())?);
                let method = if self.inherits_lock { "steal" } else { "lock" };
                self.request(Awaited::Lock, method, vec![LOCK.into()]);
            }
            (Some(Awaited::Lock), Ok(answer)) if answer["locked"] == true => {
                self.inherits_lock = false;
                self.monitor(Awaited::MonitorCond)
            }
            (Some(Awaited::Lock), Ok(_)) => self.stand_by()?,
            (Some(Awaited::MonitorCond), Err(_)) => self.monitor(Awaited::Monitor),
            (Some(Awaited::MonitorCond | Awaited::Monitor), Ok(rows)) => {
                self.take_in(&rows, true)?;
                self.live = true;
                self.status.repeat();
            }
            (Some(Awaited::Status), Ok(results)) => self.on_status_results(&results),
            (_, Err(error)) => return Err(format!("request refused: {error}")),
            (None, Ok(_)) => {}
        }
        Ok(())
    }

    fn on_status_results(&mut self, results: &Value) {
        if let Some(failure) =
            results.as_array().into_iter().flatten().find(|result| !result["error"].is_null())
        {
            tracing::warn!("could not write status to the database: {failure}");
            if failure["error"] == ErrorKind::Io.to_string() {
                self.status.repeat();
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
            }
        }
    }

    fn on_notification(&mut self, method: &str, params: &[Value]) -> Result<(), String> {
        match (method, params) {
            ("update" | "update2", [_, rows]) => self.take_in(rows, false),
            // Open vSwitch repeats this to the holder when a waiting client leaves.
            ("locked", _) if !self.live && self.awaited.is_none() => {
                self.monitor(Awaited::MonitorCond);
                Ok(())
            }
            ("stolen", _) => self.stand_by().and(Err("the lock was stolen".into())),
            ("monitor_canceled", _) => Err("the database was converted or removed".into()),
            _ => Ok(()),
        }
    }

    fn stand_by(&mut self) -> Result<(), String> {
        tracing::error!(
            target: "bridge",
            "another ovs-vswitchd process is running, disabling this process (pid {}) until it goes away",
            std::process::id()
        );
        self.take_in(&json!({}), true)
    }

    /// Asks for the columns that both schemas have.
    fn monitor(&mut self, kind: Awaited) {
        let shared = |ours: &std::sync::Arc<crate::schema::Table>| {
            let theirs = self.server_schema.as_ref()?.table(&ours.name)?;
            let columns = ours
                .own_columns()
                .iter()
                .map(|column| &column.name)
                .filter(|name| theirs.column(name).is_some());
            Some((ours.name.clone(), json!([{"columns": columns.collect::<Vec<_>>()}])))
        };
        let requests: Map<_, _> = vswitch().tables.iter().filter_map(shared).collect();
        let method = if kind == Awaited::Monitor { "monitor" } else { "monitor_cond" };
        self.request(kind, method, vec![ROOT.into(), "replica".into(), requests.into()]);
    }

    fn take_in(&mut self, rows: &Value, is_snapshot: bool) -> Result<(), String> {
        let changes = replica::changes(&self.replica, rows, is_snapshot)
            .map_err(|error| error.to_string())?;
        self.replica.apply(&changes);
        if is_snapshot {
            self.unreported.get_or_insert_default();
        }
        for change in changes.iter() {
            if change.new.is_none() {
                self.status.forget(change.row());
            }
            let columns = change.row().table().own_columns();
            if columns.iter().any(|column| !column.ephemeral && change.differs(column.index)) {
                self.unreported.get_or_insert_default().record(change.clone());
            }
        }
        Ok(())
    }
}
