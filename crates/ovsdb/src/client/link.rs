//! A JSON-RPC connection that re-establishes itself and answers and sends probes.

use std::io;
use std::pin::Pin;
use std::time::{Duration, Instant};

use serde_json::Value;
use transport::jsonrpc::{Connection, Message};
use transport::{Action, Listeners, Reconnect, Stream, Target, Tls, describe, sleep_until};

use crate::server::Handle;

/// The server that a client follows.
#[derive(Clone)]
pub enum Remote {
    Own(Handle),
    /// `name` is the target as the user wrote it.
    External {
        name: String,
        target: Target,
        tls: Tls,
        /// Opens the socket, if the target is passive.
        listeners: Listeners,
    },
}

impl Remote {
    fn name(&self) -> &str {
        match self {
            Self::Own(_) => "database",
            Self::External { name, .. } => name,
        }
    }

    fn is_passive(&self) -> bool {
        matches!(self, Self::External { target, .. } if target.passive)
    }

    async fn connect(self) -> io::Result<Stream> {
        match self {
            Self::Own(handle) => handle.connect().await,
            Self::External { target, tls, listeners, .. } if target.passive => {
                listeners.bind(&target, &tls).await?.accept().await.establish().await
            }
            Self::External { target, tls, .. } => Stream::connect(&target, &tls).await,
        }
    }
}

pub enum Event {
    Connected,
    Disconnected,
    Message(Message),
}

enum State {
    Waiting,
    Connecting(Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>>),
    Connected(Connection),
}

pub struct Link {
    remote: Remote,
    reconnect: Reconnect,
    state: State,
}

impl Link {
    pub fn new(remote: Remote) -> Self {
        let mut reconnect = Reconnect::new(Instant::now());
        if !matches!(&remote, Remote::External { target, .. } if !target.is_unix()) {
            // Trying a local server costs nothing, and it cannot vanish unnoticed.
            reconnect.set_probe_interval(Duration::ZERO);
            reconnect.set_max_backoff(Duration::ZERO);
        }
        Self { remote, reconnect, state: State::Waiting }
    }

    pub fn request(&mut self, method: &str, params: Vec<Value>) {
        if let State::Connected(connection) = &mut self.state {
            connection.request(method, params);
        }
    }

    pub fn disconnect(&mut self, reason: String) {
        if self.reconnect.is_connected() {
            tracing::warn!(target: "reconnect", "{}: connection dropped ({reason})", self.remote.name());
        } else {
            tracing::info!(target: "reconnect", "{}: connection attempt failed ({reason})", self.remote.name());
        }
        self.reconnect.disconnected(Instant::now(), reason);
        self.state = State::Waiting;
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Event {
        loop {
            match self.step().await {
                Ok(Some(event)) => return event,
                Ok(None) => {}
                Err(error) => {
                    // The server going away in good order is no cause for a warning.
                    if error.kind() == io::ErrorKind::UnexpectedEof {
                        tracing::info!(target: "reconnect", "{}: connection closed by peer", self.remote.name());
                        self.reconnect.disconnected(Instant::now(), describe(&error));
                        self.state = State::Waiting;
                    } else {
                        self.disconnect(describe(&error));
                    }
                    return Event::Disconnected;
                }
            }
        }
    }

    async fn step(&mut self) -> io::Result<Option<Event>> {
        let deadline = self.reconnect.deadline();
        match &mut self.state {
            State::Waiting if deadline <= Some(Instant::now()) => {}
            State::Waiting => sleep_until(deadline).await,
            State::Connecting(attempt) => tokio::select! {
                biased;
                stream = attempt => {
                    self.state = State::Connected(Connection::new(stream?));
                    self.reconnect.connected(Instant::now());
                    tracing::info!(target: "reconnect", "{}: connected", self.remote.name());
                    return Ok(Some(Event::Connected));
                }
                () = sleep_until(deadline), if !self.remote.is_passive() => {}
            },
            State::Connected(connection) => tokio::select! {
                biased;
                message = connection.receive() => {
                    self.reconnect.activity(Instant::now());
                    let answers_ours = |message: &Message| matches!(message, Message::Reply { id, .. } if id == "echo");
                    let message = connection.answer_probe(message?);
                    return Ok(message.filter(|message| !answers_ours(message)).map(Event::Message));
                }
                () = sleep_until(deadline) => {}
            },
        }
        match (self.reconnect.poll(Instant::now()), &mut self.state) {
            (Some(Action::Connect), state) => {
                *state = State::Connecting(Box::pin(self.remote.clone().connect()))
            }
            (Some(Action::Probe), State::Connected(connection)) => {
                connection.send(&Message::probe())
            }
            (Some(_), _) => return Err(io::ErrorKind::TimedOut.into()),
            (None, _) => {}
        }
        Ok(None)
    }
}
