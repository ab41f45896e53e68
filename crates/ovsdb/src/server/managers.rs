//! Connects to, or listens for, the managers that the database lists, and reports their status.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_local};
use transport::{Listener, Listeners, Reconnect, Target, Tls, describe, sleep_until};
use uuid::Uuid;

use super::Shared;
use super::connection::{self, Link, Peers};
use super::service::{Db, Service};
use super::settings::{dscp, manager_rows, millis, tls_files, without_effect};
use crate::DEFAULT_PORT;
use crate::datum::Datum;
use crate::row::Row;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

/// What a manager's task and the status report share.
struct State {
    peers: Rc<Peers>,
    /// Paces the attempts to connect or to listen.
    link: Link,
    bound_port: Cell<Option<u16>>,
    listening: Cell<bool>,
    dscp: u8,
    listeners: Listeners,
}

struct Manager {
    state: Rc<State>,
    task: JoinHandle<()>,
}

impl Drop for Manager {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Managers {
    service: Shared,
    run_dir: PathBuf,
    tls: Tls,
    listeners: Listeners,
    peers_changed: Rc<Notify>,
    by_target: BTreeMap<String, Manager>,
}

pub async fn follow(service: Shared, run_dir: PathBuf, listeners: Listeners) {
    let settings_changed = service.borrow().managers_changed.clone();
    let mut managers = Managers {
        service,
        run_dir,
        tls: Tls::default(),
        listeners,
        peers_changed: Rc::default(),
        by_target: BTreeMap::new(),
    };
    loop {
        managers.reconfigure();
        managers.report();
        tokio::select! {
            () = settings_changed.notified() => {}
            () = managers.peers_changed.notified() => {}
            () = tokio::time::sleep(STATUS_INTERVAL), if !managers.by_target.is_empty() => {}
        }
    }
}

impl Managers {
    /// The Manager rows, and one of default values for each remote that none of them names.
    fn wanted(&self) -> Vec<Arc<Row>> {
        let service = self.service.borrow();
        let database = service.database(Db::Switch);
        let mut rows = manager_rows(database);
        let named = BTreeSet::from_iter(rows.iter().map(|row| row.str("target").to_owned()));
        let blank = database.schema().table("Manager").map(|table| Row::new(table, Uuid::nil()));
        let row = |target: &String| Some(Arc::new(blank.clone()?.with("target", target.as_str())));
        rows.extend(service.remotes.difference(&named).filter_map(row));
        rows
    }

    fn reconfigure(&mut self) {
        self.tls.set(tls_files(self.service.borrow().database(Db::Switch)));
        let mut before = std::mem::take(&mut self.by_target);
        for row in self.wanted() {
            let target = row.str("target");
            let dscp = dscp(&row).unwrap_or(Target::DEFAULT_DSCP);
            let kept = before.remove(target).filter(|manager| manager.state.dscp == dscp);
            let manager = kept.unwrap_or_else(|| self.start(target, dscp));
            let State { peers, link, .. } = &*manager.state;
            link.borrow_mut().set_max_backoff(millis(
                &row,
                "max_backoff",
                Reconnect::DEFAULT_MAX_BACKOFF,
            ));
            let default_probe = if target.contains("unix:") {
                Duration::ZERO
            } else {
                Reconnect::DEFAULT_PROBE_INTERVAL
            };
            peers.set_probe_interval(
                millis(&row, "inactivity_probe", default_probe),
                &mut self.service.borrow_mut(),
            );
            self.by_target.insert(target.to_owned(), manager);
        }
    }

    fn start(&self, target: &str, dscp: u8) -> Manager {
        let state = Rc::new(State {
            peers: Peers::new(self.peers_changed.clone()),
            link: Rc::new(RefCell::new(Reconnect::new(Instant::now()))),
            bound_port: Cell::default(),
            listening: Cell::default(),
            dscp,
            listeners: self.listeners.clone(),
        });
        let (service, tls, run_dir, name) =
            (self.service.clone(), self.tls.clone(), self.run_dir.clone(), target.to_owned());
        let shared = state.clone();
        Manager {
            state,
            task: spawn_local(async move { shared.run(&service, &name, &tls, &run_dir).await }),
        }
    }

    fn report(&self) {
        let (mut service, now) = (self.service.borrow_mut(), Instant::now());
        let rows = manager_rows(service.database(Db::Switch)).into_iter().filter_map(|row| {
            let state = &self.by_target.get(row.str("target"))?.state;
            let mut status = state.status(&service, now);
            if let Some(settings) = without_effect(&row) {
                if row.map_str("status", "no_effect") != Some(&settings) {
                    tracing::info!("manager {}: no effect: {settings}", row.str("target"));
                }
                status.push(("no_effect", settings));
            }
            let connected = !state.peers.links.borrow().is_empty();
            Some(
                Row::clone(&row).with("is_connected", connected).with("status", Datum::map(status)),
            )
        });
        let rows = rows.collect();
        if service.store(Db::Switch, rows).is_ok() {
            service.retry_blocked(now);
        }
    }
}

impl State {
    async fn run(&self, service: &Shared, name: &str, tls: &Tls, run_dir: &Path) {
        let mut last_reason = None;
        loop {
            let deadline = self.link.borrow().deadline();
            sleep_until(deadline).await;
            self.link.borrow_mut().poll(Instant::now());
            let error = match Target::parse(name, DEFAULT_PORT, run_dir)
                .map(|it| it.with_dscp(self.dscp))
            {
                Ok(target) if target.passive => {
                    match self.listeners.bind_for(name, &target, tls).await {
                        Ok(listener) => return self.listen(service, name, listener).await,
                        Err(error) => error,
                    }
                }
                Ok(target) => {
                    connection::dial(service, &target, tls, &self.peers, &self.link).await
                }
                Err(error) => error,
            };
            let reason = describe(&error);
            if last_reason.replace(reason.clone()).as_ref() != Some(&reason) {
                tracing::warn!(target: "reconnect", "{name}: connection attempt failed or ended ({reason})");
            }
            self.link.borrow_mut().disconnected(Instant::now(), reason);
            self.peers.changed.notify_one();
        }
    }

    async fn listen(&self, service: &Shared, name: &str, listener: Listener) {
        self.bound_port.set(listener.port());
        self.listening.set(true);
        self.peers.changed.notify_one();
        connection::accept(service.clone(), name.to_owned(), listener, self.peers.clone()).await;
    }

    fn status(&self, service: &Service, now: Instant) -> Vec<(&'static str, String)> {
        let links = self.peers.links.borrow();
        let mut status = match links.first_key_value() {
            Some((&session, link)) => {
                [link.borrow().status(now), service.locks.status(session)].concat()
            }
            None if self.listening.get() => Vec::new(),
            None => self.link.borrow().status(now),
        };
        status.extend((links.len() > 1).then(|| ("n_connections", links.len().to_string())));
        status.extend(self.bound_port.get().map(|port| ("bound_port", port.to_string())));
        status
    }
}
