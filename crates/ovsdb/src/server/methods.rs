//! The JSON-RPC methods.

use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use transport::jsonrpc::Message;

use super::locks::SessionId;
use super::service::{Db, Pending, Service};
use crate::atom::parse_uuid;
use crate::error::{Error, Result, refuse};
use crate::json;
use crate::monitor::{Format, Monitor};
use crate::schema::Schema;

const MAX_MONITORS: usize = 256;
const MAX_BLOCKED: usize = 256;

/// The `error` of a reply. A few are bare strings, and clients compare them.
enum Refusal {
    Bare(&'static str),
    Full(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Full(error)
    }
}

type Answer = std::result::Result<Value, Refusal>;

impl Service {
    pub fn handle(&mut self, session: SessionId, message: Message, now: Instant) {
        match message {
            Message::Request { method, params, id } if method == "transact" => {
                if let Err(error) = self.transact(session, params, id.clone(), now) {
                    self.reply(session, id, Err(error.into()));
                }
            }
            Message::Request { method, params, id } => {
                let answer = self.call(session, &method, &params);
                self.reply(session, id, answer);
            }
            Message::Notification { method, params } if method == "cancel" => {
                self.cancel(|pending| {
                    pending.session == session && params.first() == Some(&pending.id)
                });
            }
            // The only replies are to our probes, and their arrival has already counted as
            // activity.
            Message::Notification { .. } | Message::Reply { .. } => {}
        }
    }

    fn reply(&mut self, session: SessionId, id: Value, answer: Answer) {
        let result = answer.map_err(|refusal| match refusal {
            Refusal::Bare(text) => text.into(),
            Refusal::Full(error) => error.to_json(),
        });
        self.session(session).send(Message::Reply { result, id });
    }

    fn call(&mut self, session: SessionId, method: &str, params: &[Value]) -> Answer {
        let argument = |at: usize| params.get(at).unwrap_or(&Value::Null);
        let arity = |count| {
            if params.len() == count {
                Ok(())
            } else {
                refuse!(Syntax, "{method} takes {count} parameter(s)")
            }
        };
        Ok(match method {
            "echo" => params.into(),
            "list_dbs" => {
                self.databases.iter().map(|database| database.schema().name.as_str()).collect()
            }
            "get_schema" => self.database(self.find_database(argument(0))?).schema().to_json(),
            "get_server_id" => self.id.to_string().into(),
            "set_db_change_aware" => {
                self.session(session).change_aware =
                    arity(1).and_then(|()| json::boolean(argument(0)))?;
                json!({})
            }
            "monitor" => arity(3).and_then(|()| self.monitor(session, Format::Update, params))?,
            "monitor_cond" => {
                arity(3).and_then(|()| self.monitor(session, Format::Update2, params))?
            }
            "monitor_cond_since" => {
                argument(3)
                    .as_str()
                    .and_then(parse_uuid)
                    .ok_or_else(|| json::expected("last-txn-id", argument(3)))?;
                arity(4).and_then(|()| self.monitor(session, Format::Update3, params))?
            }
            "monitor_cond_change" => {
                arity(3).and_then(|()| self.change_conditions(session, params))?
            }
            "monitor_cancel" => {
                arity(1).map_err(|_| Refusal::Bare("invalid parameters"))?;
                let at = self
                    .find_monitor(session, argument(0))
                    .ok_or(Refusal::Bare("unknown monitor"))?;
                self.session(session).queue_updates();
                self.session(session).monitors.remove(at);
                json!({})
            }
            "lock" | "steal" => arity(1)
                .and_then(|()| self.lock(session, json::id(argument(0))?, method == "steal"))?,
            "unlock" => arity(1).and_then(|()| self.unlock(session, json::id(argument(0))?))?,
            "convert" => arity(2).and_then(|()| self.convert(session, argument(0), argument(1)))?,
            _ => return Err(Refusal::Bare("unknown method")),
        })
    }

    fn find_database(&self, name: &Value) -> Result<Db> {
        let name = json::string(name)?;
        let found = [Db::Switch, Db::Server]
            .into_iter()
            .find(|&db| self.database(db).schema().name == name);
        found.map_or_else(
            || refuse!(UnknownDatabase, "request specifies unknown database {name}"),
            Ok,
        )
    }

    fn transact(
        &mut self,
        session: SessionId,
        mut params: Vec<Value>,
        id: Value,
        now: Instant,
    ) -> Result<()> {
        let db = self.find_database(params.first().unwrap_or(&Value::Null))?;
        if self.blocked.iter().filter(|pending| pending.session == session).count() == MAX_BLOCKED {
            return refuse!(
                Resources,
                "this connection already has {MAX_BLOCKED} blocked transactions"
            );
        }
        params.remove(0);
        if self.attempt(
            Pending { session, id, db, operations: params, received: now, deadline: None },
            now,
        ) {
            self.retry_blocked(now);
        }
        Ok(())
    }

    fn cancel(&mut self, unwanted: impl Fn(&Pending) -> bool) {
        for pending in self.blocked.extract_if(.., |pending| unwanted(pending)).collect::<Vec<_>>()
        {
            self.reply(pending.session, pending.id, Err(Refusal::Bare("canceled")));
        }
    }

    fn find_monitor(&self, session: SessionId, id: &Value) -> Option<usize> {
        self.sessions[&session].monitors.iter().position(|(_, monitor)| monitor.id == *id)
    }

    fn monitor(&mut self, session: SessionId, format: Format, params: &[Value]) -> Result<Value> {
        let db = self.find_database(&params[0])?;
        if self.find_monitor(session, &params[1]).is_some() {
            return refuse!(Syntax, "duplicate monitor ID");
        }
        if self.session(session).monitors.len() == MAX_MONITORS {
            return refuse!(Resources, "a connection may have at most {MAX_MONITORS} monitors");
        }
        let monitor =
            Monitor::new(params[1].clone(), format, self.database(db).schema(), &params[2])?;
        let initial = monitor.initial(self.database(db));
        self.session(session).monitors.push((db, monitor));
        Ok(initial)
    }

    fn change_conditions(&mut self, id: SessionId, params: &[Value]) -> Result<Value> {
        let Some(at) = self.find_monitor(id, &params[0]) else {
            return refuse!(Syntax, "unknown monitor session");
        };
        if self.find_monitor(id, &params[1]).is_some_and(|other| other != at) {
            return refuse!(Syntax, "duplicate monitor ID");
        }
        if let Some(session) = self.sessions.get_mut(&id) {
            session.queue_updates();
            let (db, monitor) = &mut session.monitors[at];
            if let Some(update) = monitor.change_conditions(
                params[1].clone(),
                &self.databases[*db as usize],
                &params[2],
            )? {
                session.send(update);
            }
        }
        Ok(json!({}))
    }

    fn lock(&mut self, session: SessionId, name: &str, steal: bool) -> Result<Value> {
        if let Some(victim) = self.locks.request(session, name, steal)? {
            self.session(victim).notify("stolen", name.into());
        }
        Ok(json!({"locked": self.locks.owner(name) == Some(session)}))
    }

    fn unlock(&mut self, session: SessionId, name: &str) -> Result<Value> {
        if let Some(owner) = self.locks.release(session, name)? {
            self.session(owner).notify("locked", name.into());
        }
        Ok(json!({}))
    }

    fn convert(&mut self, requester: SessionId, name: &Value, schema: &Value) -> Result<Value> {
        let (db, schema) = (self.find_database(name)?, Arc::new(Schema::from_json(schema)?));
        if db == Db::Server {
            return refuse!(NotAllowed, "_Server is read-only");
        }
        if *name != schema.name {
            return refuse!(
                Syntax,
                "new schema name ({}) does not match database name ({name})",
                schema.name
            );
        }
        super::settings::check_schema(&schema)?;
        self.sessions.values_mut().for_each(|session| session.queue_updates());
        self.databases[db as usize] =
            self.storage.convert(&self.databases[db as usize], &schema)?;
        self.cancel(|pending| pending.db == db);
        for (&id, session) in &mut self.sessions {
            for (_, monitor) in
                session.monitors.extract_if(.., |(watched, _)| *watched == db).collect::<Vec<_>>()
            {
                session.notify("monitor_canceled", monitor.id);
            }
            if !session.change_aware && id != requester {
                session.end("the database was converted");
            }
        }
        self.managers_changed.notify_one();
        self.describe_databases().map(|()| json!({}))
    }
}
