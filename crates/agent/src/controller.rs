//! Maintains the connection to a controller, or serves the connections of a listening socket.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use openflow::Role;
use tokio::task::JoinSet;
use transport::{Incoming, Listener, Reconnect, Stream, Target, Tls, describe, sleep_until};

use crate::connection::Connection;
use crate::limiter::Limiter;
use crate::manager::ConnectionManager;
use crate::peer::Origin;
use crate::settings::ControllerSettings;
use crate::task::Task;

pub const DEFAULT_PORT: u16 = 6653;
/// The most connections through one listening socket. Others wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// The keys of the `status` column for the counts of both limiters.
const LIMITER_KEYS: [&str; 8] = [
    "packet-in-miss-backlog",
    "packet-in-miss-bypassed",
    "packet-in-miss-queued",
    "packet-in-miss-dropped",
    "packet-in-action-backlog",
    "packet-in-action-bypassed",
    "packet-in-action-queued",
    "packet-in-action-dropped",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerStatus {
    pub connected: bool,
    /// As the `role` column spells it.
    pub role: &'static str,
    pub status: Vec<(&'static str, String)>,
}

pub struct Controller {
    state: Rc<State>,
    _task: Task,
}

struct State {
    manager: Rc<ConnectionManager>,
    origin: Rc<Origin>,
    dscp: u8,
    /// Of the connection if the target is active, and of the listening socket if it is passive.
    reconnect: RefCell<Reconnect>,
}

impl Controller {
    pub fn start(
        manager: &Rc<ConnectionManager>,
        settings: &ControllerSettings,
        tls: &Tls,
    ) -> Self {
        let origin = Rc::new(Origin::new(settings.target.clone(), settings.kind()));
        let reconnect = RefCell::new(Reconnect::new(Instant::now()));
        let state =
            Rc::new(State { manager: Rc::clone(manager), origin, dscp: settings.dscp, reconnect });
        let controller = Self { _task: Task::spawn(Rc::clone(&state).run(tls.clone())), state };
        controller.reconfigure(settings);
        controller
    }

    /// Takes on `settings` if they are for this controller, and says whether they were.
    pub fn reconfigure(&self, settings: &ControllerSettings) -> bool {
        let State { origin, dscp, reconnect, .. } = &*self.state;
        let is_ours = origin.target == settings.target
            && (origin.kind, *dscp) == (settings.kind(), settings.dscp);
        if is_ours {
            origin.async_messages.set(settings.async_messages);
            origin.probe_interval.set(settings.probe_interval());
            origin.rate_limit.set(settings.rate_limit);
            origin.queue_size.set(settings.queue_size);
            origin.timers_changed.notify_waiters();
            reconnect
                .borrow_mut()
                .set_max_backoff(settings.max_backoff.unwrap_or(Reconnect::DEFAULT_MAX_BACKOFF));
        }
        is_ours
    }

    pub fn status(&self) -> ControllerStatus {
        let State { manager, origin, reconnect, .. } = &*self.state;
        let peers = manager.peers();
        let peer = peers.iter().find(|peer| Rc::ptr_eq(&peer.origin, origin));
        let role = match peer.map(|peer| peer.preferences().role) {
            Some(Role::Primary) => "master",
            Some(Role::Secondary) => "slave",
            _ => "other",
        };
        let mut status = reconnect.borrow().status(Instant::now());
        if let Some(peer) = peer.filter(|_| origin.rate_limit.get().is_some()) {
            let counts = peer.limiters.borrow().each_ref().map(Limiter::counts).concat();
            status.extend(LIMITER_KEYS.into_iter().zip(counts.iter().map(u64::to_string)));
        }
        ControllerStatus { connected: peer.is_some(), role, status }
    }
}

impl State {
    async fn run(self: Rc<Self>, tls: Tls) {
        self.manager.listeners.unpaused().await;
        tokio::select! {
            biased;
            _ = follow_warps(&self.manager, &self.origin, &self.reconnect) => {}
            _ = self.maintain(tls) => {}
        }
    }

    async fn maintain(&self, tls: Tls) -> Infallible {
        let (bridge, target) = (&self.manager.name, &self.origin.target);
        loop {
            let deadline = self.reconnect.borrow().deadline();
            tokio::select! {
                () = sleep_until(deadline) => {}
                () = self.origin.timers_changed.notified() => {}
            }
            if self.reconnect.borrow_mut().poll(Instant::now()).is_none() {
                continue;
            }
            let (Ok(error) | Err(error)) = self.attempt(&tls).await;
            let reason = describe(&error);
            if matches!(
                error.kind(),
                io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput | io::ErrorKind::AddrInUse
            ) {
                tracing::warn!(target: "rconn", "{bridge}<->{target}: cannot be used ({reason})");
            } else {
                tracing::info!(target: "rconn", "{bridge}<->{target}: connection failed or ended ({reason})");
            }
            self.reconnect.borrow_mut().disconnected(Instant::now(), reason);
            self.manager.status_changed.notify_one();
        }
    }

    /// Connects or listens. Fails if that fails, and otherwise returns why it came to an end.
    async fn attempt(&self, tls: &Tls) -> io::Result<io::Error> {
        let target = Target::parse(&self.origin.target, DEFAULT_PORT, &runtime::dirs::run())?;
        let target = target.with_dscp(self.dscp);
        if target.passive {
            let owner = format!("{}/{}", self.manager.name, self.origin.target);
            let listener = self.manager.listeners.bind_for(&owner, &target, tls).await?;
            self.note_success("listening");
            match accept(Rc::clone(&self.manager), Rc::clone(&self.origin), listener).await {}
        }
        let (deadline, versions) =
            (self.reconnect.borrow().deadline(), self.manager.settings().versions);
        let connection = tokio::select! {
            connection = async { Connection::handshake(Stream::connect(&target, tls).await?, &self.origin.name, versions).await } => connection?,
            () = sleep_until(deadline) => return Err(io::Error::new(io::ErrorKind::TimedOut, "Connection timed out")),
        };
        self.note_success("connected");
        Ok(connection.serve(&self.manager, &self.origin, &self.reconnect).await)
    }

    fn note_success(&self, what: &str) {
        tracing::info!(target: "rconn", "{}<->{}: {what}", self.manager.name, self.origin.target);
        self.reconnect.borrow_mut().connected(Instant::now());
        self.manager.status_changed.notify_one();
    }
}

/// Has a connection's timers move along when `time/warp` moves the clock.
async fn follow_warps(
    manager: &ConnectionManager,
    origin: &Origin,
    timers: &RefCell<Reconnect>,
) -> Infallible {
    let mut warped = manager.warped.subscribe();
    let mut known = *warped.borrow();
    while warped.changed().await.is_ok() {
        let total = *warped.borrow_and_update();
        timers.borrow_mut().skip(total - std::mem::replace(&mut known, total));
        origin.timers_changed.notify_waiters();
    }
    std::future::pending().await
}

/// Serves whoever connects to `listener`.
pub async fn accept(
    manager: Rc<ConnectionManager>,
    origin: Rc<Origin>,
    listener: Listener,
) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            incoming = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                connections.spawn_local(serve(Rc::clone(&manager), Rc::clone(&origin), incoming));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn serve(manager: Rc<ConnectionManager>, origin: Rc<Origin>, incoming: Incoming) {
    let versions = manager.settings().versions;
    let error = match async {
        Connection::handshake(incoming.establish().await?, &origin.name, versions).await
    }
    .await
    {
        Ok(connection) => {
            let mut liveness = Reconnect::new(Instant::now());
            liveness.connected(Instant::now());
            let liveness = RefCell::new(liveness);
            tokio::select! {
                biased;
                never = follow_warps(&manager, &origin, &liveness) => match never {},
                error = connection.serve(&manager, &origin, &liveness) => error,
            }
        }
        Err(error) => error,
    };
    if error.kind() != io::ErrorKind::UnexpectedEof {
        tracing::info!(target: "rconn", "{}<->{}: connection dropped ({})", manager.name, origin.target, describe(&error));
    }
}

/// Has a standalone bridge fail open when its controllers have been away for too long.
///
/// That empties the tables, so only the time counts in which the daemon could have connected. It is
/// added up in steps: a takeover counts for nothing, and a stall of any length for one step.
pub async fn run_fail_open_timer(manager: Rc<ConnectionManager>) {
    const STEP: Duration = Duration::from_secs(1);
    loop {
        manager.listeners.unpaused().await;
        manager.fail_open_if_due();
        let (start, step) = (Instant::now(), manager.until_fail_open().map(|left| left.min(STEP)));
        tokio::select! {
            () = sleep_until(step.map(|step| start + step)) => {}
            () = manager.deadline_moved.notified() => {}
        }
        if let Some(step) = step.filter(|_| !manager.listeners.is_paused()) {
            manager.count_disconnected(start.elapsed().min(step));
        }
    }
}
