//! A blocking connection to the database server.

use std::collections::BTreeSet;
use std::io;
use std::time::Instant;

use ovsdb::schema::{ROOT, Schema};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use transport::jsonrpc::{Connection, Message};
use transport::{Listener, Listeners, Reconnect, Stream, Target, Tls, describe};

use crate::settings::Options;
use crate::{Result, Stop, bail};

pub struct Session {
    // Sockets must be dropped before their runtime.
    connection: Option<Connection>,
    listener: Option<Listener>,
    runtime: Runtime,
    name: String,
    targets: Vec<Target>,
    tls: Tls,
    pub retry: bool,
    backoff: Reconnect,
    /// Fetched only once the server has turned out to lack a table or column.
    pub schema: Option<Schema>,
    monitored: BTreeSet<&'static str>,
    /// Whether a monitored table has changed since `wait_for_change` last returned.
    changed: bool,
}

impl Session {
    pub fn new(options: &Options) -> Result<Self> {
        let run_dir = runtime::dirs::run();
        let name = options
            .db
            .clone()
            .unwrap_or_else(|| format!("unix:{}", run_dir.join("db.sock").display()));
        let failed = |error| failure(&name, &error);
        let targets = name
            .split(',')
            .map(|target| Target::parse(target.trim(), ovsdb::DEFAULT_PORT, &run_dir));
        let targets: Vec<_> = targets.collect::<io::Result<_>>().map_err(failed)?;
        Ok(Self {
            connection: None,
            listener: None,
            runtime: tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(failed)?,
            retry: options.retry || targets.iter().any(|target| target.passive),
            name,
            targets,
            tls: Tls::new(options.tls.clone()),
            backoff: Reconnect::new(Instant::now()),
            schema: None,
            monitored: BTreeSet::new(),
            changed: false,
        })
    }

    /// Deals with a lost or failed connection: gives up, or waits until it is time to try again.
    pub fn recover(&mut self, error: &io::Error) -> Result<()> {
        if !self.retry {
            return Err(failure(&self.name, error));
        }
        tracing::info!(target: "reconnect", "{}: {}", self.name, describe(error));
        (self.connection, self.schema) = (None, None);
        self.monitored.clear();
        self.backoff.disconnected(Instant::now(), describe(error));
        std::thread::sleep(
            self.backoff.deadline().map(|at| at - Instant::now()).unwrap_or_default(),
        );
        Ok(())
    }

    /// Uses the first target that answers.
    fn connect(&mut self) -> io::Result<Connection> {
        let mut stream = Err(io::ErrorKind::NotConnected.into());
        for target in &self.targets {
            stream = stream
                .or_else(|_| self.runtime.block_on(open(target, &self.tls, &mut self.listener)));
        }
        stream.map(Connection::new)
    }

    /// Sends a request, if one is given, and receives until `pick` takes a message.
    fn exchange<T>(
        &mut self,
        request: Option<Message>,
        pick: impl Fn(Message) -> Option<T>,
    ) -> Result<T> {
        let connection = self
            .connection
            .take()
            .map_or_else(|| self.connect(), Ok)
            .map_err(Stop::Disconnected)?;
        let connection = self.connection.insert(connection);
        request.inspect(|request| connection.send(request));
        loop {
            let message =
                self.runtime.block_on(connection.receive()).map_err(Stop::Disconnected)?;
            self.changed |= matches!(message, Message::Notification { .. });
            if let Some(picked) = connection.answer_probe(message).and_then(&pick) {
                return Ok(picked);
            }
        }
    }

    fn call(
        &mut self,
        method: &str,
        params: Vec<Value>,
    ) -> Result<std::result::Result<Value, Value>> {
        let request = Message::Request { method: method.into(), params, id: 0.into() };
        self.exchange(Some(request), |message| {
            if let Message::Reply { result, .. } = message { Some(result) } else { None }
        })
    }

    /// The result of each operation.
    pub fn transact(&mut self, operations: Vec<Value>) -> Result<Vec<Value>> {
        let count = operations.len();
        match self.call("transact", [ROOT.into()].into_iter().chain(operations).collect())? {
            Ok(Value::Array(results)) if results.len() >= count => Ok(results),
            Ok(other) | Err(other) => bail!("transaction error: {other}"),
        }
    }

    pub fn fetch_schema(&mut self) -> Result<()> {
        let schema = self
            .call("get_schema", vec![ROOT.into()])?
            .map_err(|error| format!("cannot read the schema: {error}"))?;
        self.schema = Some(Schema::from_json(&schema)?);
        Ok(())
    }

    /// Returns when one of `tables` may differ from what was read since the last call.
    pub fn wait_for_change(&mut self, tables: &BTreeSet<&'static str>) -> Result<()> {
        let new: Vec<_> = tables.difference(&self.monitored).copied().collect();
        if !new.is_empty() {
            let requests =
                new.iter().map(|&table| (table, json!({"select": {"initial": false}}))).collect();
            let params = vec![ROOT.into(), self.monitored.len().into(), requests];
            if self.call("monitor_cond", params.clone())?.is_err() {
                self.call("monitor", params)?
                    .map_err(|error| format!("cannot monitor the database: {error}"))?;
            }
            self.monitored.extend(new);
        } else if !self.changed {
            self.exchange(None, Some)?;
        }
        self.changed = false;
        Ok(())
    }
}

async fn open(target: &Target, tls: &Tls, listener: &mut Option<Listener>) -> io::Result<Stream> {
    if !target.passive {
        return Stream::connect(target, tls).await;
    }
    let listener = match listener {
        Some(listener) => listener,
        None => listener.insert(Listeners::default().bind(target, tls).await?),
    };
    listener.accept().await.establish().await
}

fn failure(name: &str, error: &io::Error) -> Stop {
    format!("{name}: database connection failed ({})", describe(error)).into()
}

/// The first error among the results of a transaction.
pub fn first_error(results: &[Value]) -> Option<&Value> {
    results.iter().find(|result| !result["error"].is_null())
}
