//! Moves messages between sockets and the service.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::task::JoinSet;
use transport::jsonrpc::{Connection, Message};
use transport::{Action, Listener, Reconnect, Stream, Target, Tls, describe, sleep_until};

use super::Shared;
use super::locks::SessionId;
use super::service::{Accepted, Service};

const MAX_PER_LISTENER: usize = 1024;
const CLAIM_TIME: Duration = Duration::from_secs(5);

pub type Link = Rc<RefCell<Reconnect>>;

/// The settings and the connections of one listener or active target.
pub struct Peers {
    probe_interval: Cell<Duration>,
    pub links: RefCell<BTreeMap<SessionId, Link>>,
    /// Notified when a peer comes or goes.
    pub changed: Rc<Notify>,
}

impl Peers {
    /// Probes are off, as suits `db.sock` and connections in memory.
    pub fn new(changed: Rc<Notify>) -> Rc<Self> {
        Rc::new(Self { probe_interval: Cell::default(), links: RefCell::default(), changed })
    }

    pub fn set_probe_interval(&self, interval: Duration, service: &mut Service) {
        if self.probe_interval.replace(interval) != interval {
            for (&session, link) in self.links.borrow().iter() {
                link.borrow_mut().set_probe_interval(interval);
                service.session(session).wake.notify_one();
            }
        }
    }
}

/// An open session. Dropping it, as when its task is cancelled, releases its locks and monitors.
struct SessionGuard<'a> {
    service: &'a Shared,
    peers: &'a Peers,
    link: &'a Link,
    id: SessionId,
    wake: Rc<Notify>,
    /// Borrowed only while it is polled, so that a takeover can save it at any other time.
    connection: Rc<RefCell<Connection>>,
}

impl Drop for SessionGuard<'_> {
    fn drop(&mut self) {
        self.service.borrow_mut().close_session(self.id);
        self.peers.links.borrow_mut().remove(&self.id);
        self.peers.changed.notify_one();
    }
}

impl SessionGuard<'_> {
    /// Takes no request and no update while output is unwritten, which bounds the backlog.
    async fn step(&mut self) -> io::Result<()> {
        let deadline = {
            let mut service = self.service.borrow_mut();
            let session = service.session(self.id);
            if let Some(reason) = session.end_reason {
                return Err(io::Error::other(reason));
            }
            let mut connection = self.connection.borrow_mut();
            if connection.backlog() == 0 {
                session.take_output().iter().for_each(|message| connection.send(message));
            }
            service.deadline(self.id).into_iter().chain(self.link.borrow().deadline()).min()
        };
        let backlog = self.connection.borrow().backlog();
        let transfer = poll_fn(|context| match backlog {
            0 => self.connection.borrow_mut().poll_receive(context).map_ok(Some),
            _ => self.connection.borrow_mut().poll_flush(context).map_ok(|()| None),
        });
        tokio::select! {
            biased;
            received = transfer => if let Some(message) = received? {
                self.link.borrow_mut().activity(Instant::now());
                self.service.borrow_mut().handle(self.id, message, Instant::now());
                tokio::task::consume_budget().await;
            },
            () = self.wake.notified() => {}
            () = sleep_until(deadline) => self.on_deadline(backlog)?,
        }
        Ok(())
    }

    fn on_deadline(&mut self, earlier_backlog: usize) -> io::Result<()> {
        let (now, mut link) = (Instant::now(), self.link.borrow_mut());
        self.service.borrow_mut().retry_blocked(now);
        // A peer that is still taking a long reply is alive.
        if self.connection.borrow().backlog() < earlier_backlog {
            link.activity(now);
        }
        match link.poll(now) {
            Some(Action::Probe) => self.connection.borrow_mut().send(&Message::probe()),
            Some(_) => return Err(io::Error::other("no response to inactivity probe")),
            None => {}
        }
        Ok(())
    }
}

/// Serves the connection of an open session, and returns why it ended.
async fn serve(
    service: &Shared,
    id: SessionId,
    connection: Rc<RefCell<Connection>>,
    peers: &Peers,
    link: &Link,
) -> io::Error {
    let wake = service.borrow_mut().session(id).wake.clone();
    link.borrow_mut().set_probe_interval(peers.probe_interval.get());
    link.borrow_mut().connected(Instant::now());
    peers.links.borrow_mut().insert(id, link.clone());
    peers.changed.notify_one();
    let mut guard = SessionGuard { service, peers, link, id, wake, connection };
    loop {
        if let Err(error) = guard.step().await {
            if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::Other) {
                tracing::warn!(target: "jsonrpc", "{}: connection dropped ({error})", guard.connection.borrow().name());
            }
            return error;
        }
    }
}

async fn serve_new(service: &Shared, stream: Stream, peers: &Peers, link: &Link) -> io::Error {
    let id = service.borrow_mut().open_session();
    serve(service, id, Rc::new(Connection::new(stream).into()), peers, link).await
}

fn new_link() -> Link {
    Rc::new(RefCell::new(Reconnect::new(Instant::now())))
}

pub async fn serve_in_memory(service: Shared, stream: Stream) {
    serve_new(&service, stream, &Peers::new(Rc::default()), &new_link()).await;
}

async fn serve_accepted(
    service: Shared,
    id: SessionId,
    listener: String,
    connection: Connection,
    peers: Rc<Peers>,
) {
    let connection = Rc::new(RefCell::new(connection));
    service.borrow_mut().accepted.insert(id, Accepted { listener, connection: connection.clone() });
    serve(&service, id, connection, &peers, &new_link()).await;
}

/// Serves the clients of the listener for `target`, those of the last daemon among them. Dropping the future
/// disconnects them.
pub async fn accept(service: Shared, target: String, listener: Listener, peers: Rc<Peers>) {
    let mut clients = JoinSet::new();
    let inherited =
        Vec::from_iter(service.borrow_mut().inherited.extract_if(.., |_, it| it.0 == target));
    for (id, (target, connection)) in inherited {
        clients.spawn_local(serve_accepted(service.clone(), id, target, connection, peers.clone()));
    }
    loop {
        tokio::select! {
            incoming = listener.accept(), if clients.len() < MAX_PER_LISTENER => {
                let (service, target, peers) = (service.clone(), target.clone(), peers.clone());
                clients.spawn_local(async move {
                    match incoming.establish().await {
                        Ok(stream) => {
                            let id = service.borrow_mut().open_session();
                            serve_accepted(service, id, target, Connection::new(stream), peers).await;
                        }
                        Err(error) => tracing::warn!(target: "stream_ssl", "handshake failed ({})", describe(&error)),
                    }
                });
            }
            Some(_) = clients.join_next() => {}
        }
    }
}

/// Ends the sessions of the last daemon's clients whose listeners have not come back.
pub async fn drop_unclaimed(service: Shared) {
    tokio::time::sleep(CLAIM_TIME).await;
    let mut service = service.borrow_mut();
    std::mem::take(&mut service.inherited).into_keys().for_each(|id| service.close_session(id));
}

/// One attempt to reach an active target, and its service if it succeeds. Returns why it ended.
pub async fn dial(
    service: &Shared,
    target: &Target,
    tls: &Tls,
    peers: &Peers,
    link: &Link,
) -> io::Error {
    let deadline = link.borrow().deadline();
    tokio::select! {
        connected = Stream::connect(target, tls) => match connected {
            Ok(stream) => serve_new(service, stream, peers, link).await,
            Err(error) => error,
        },
        () = sleep_until(deadline) => io::ErrorKind::TimedOut.into(),
    }
}
