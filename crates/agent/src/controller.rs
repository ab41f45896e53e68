//! Keeps up the connections of a controller or of a listening socket.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use openflow::Role;
use tokio::task::JoinSet;
use transport::{Incoming, Listener, Reconnect, Stream, Target, Tls, describe, sleep_until};

use crate::hub::Hub;
use crate::limiter::Limiter;
use crate::link::Link;
use crate::peer::{Kind, Origin};
use crate::task::Task;
use crate::{ControllerSettings, ControllerStatus};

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

impl ControllerSettings {
    pub(crate) fn kind(&self) -> Kind {
        if self.is_service.unwrap_or(self.target.starts_with('p')) {
            Kind::Service
        } else {
            Kind::Primary
        }
    }

    pub(crate) fn probe_interval(&self) -> Duration {
        self.probe_interval.unwrap_or(Reconnect::DEFAULT_PROBE_INTERVAL)
    }
}

pub struct Controller {
    state: Rc<State>,
    _task: Task,
}

struct State {
    hub: Rc<Hub>,
    origin: Rc<Origin>,
    dscp: u8,
    /// Of the connection if the target is active, and of the listening socket if it is passive.
    reconnect: RefCell<Reconnect>,
}

impl Controller {
    pub fn start(hub: &Rc<Hub>, settings: &ControllerSettings, tls: &Tls) -> Self {
        let origin = Rc::new(Origin::new(settings.target.clone(), settings.kind()));
        let reconnect = RefCell::new(Reconnect::new(Instant::now()));
        let state = Rc::new(State { hub: Rc::clone(hub), origin, dscp: settings.dscp, reconnect });
        let controller = Self { _task: Task::spawn(Rc::clone(&state).run(tls.clone())), state };
        controller.adopt(settings);
        controller
    }

    /// Takes on `settings` if they are for this controller, and says whether they were.
    pub fn adopt(&self, settings: &ControllerSettings) -> bool {
        let State { origin, dscp, reconnect, .. } = &*self.state;
        let is_ours = origin.target == settings.target
            && (origin.kind, *dscp) == (settings.kind(), settings.dscp);
        if is_ours {
            origin.async_messages.set(settings.async_messages);
            origin.probe_interval.set(settings.probe_interval());
            origin.rate_limit.set(settings.rate_limit);
            origin.queue_size.set(settings.queue_size);
            origin.retimed.notify_waiters();
            reconnect
                .borrow_mut()
                .set_max_backoff(settings.max_backoff.unwrap_or(Reconnect::DEFAULT_MAX_BACKOFF));
        }
        is_ours
    }

    pub fn status(&self) -> ControllerStatus {
        let State { hub, origin, reconnect, .. } = &*self.state;
        let peers = hub.peers();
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
        self.hub.listeners.unpaused().await;
        tokio::select! {
            biased;
            _ = follow_warps(&self.hub, &self.origin, &self.reconnect) => {}
            _ = self.keep_up(tls) => {}
        }
    }

    async fn keep_up(&self, tls: Tls) -> Infallible {
        let (bridge, target) = (&self.hub.name, &self.origin.target);
        loop {
            let deadline = self.reconnect.borrow().deadline();
            tokio::select! {
                () = sleep_until(deadline) => {}
                () = self.origin.retimed.notified() => {}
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
            self.hub.status_changed.notify_one();
        }
    }

    /// Connects or listens. Fails if that fails, and otherwise returns why it came to an end.
    async fn attempt(&self, tls: &Tls) -> io::Result<io::Error> {
        let target = Target::parse(&self.origin.target, DEFAULT_PORT, &runtime::dirs::run())?;
        let target = target.with_dscp(self.dscp);
        if target.passive {
            let owner = format!("{}/{}", self.hub.name, self.origin.target);
            let listener = self.hub.listeners.bind_for(&owner, &target, tls).await?;
            self.note_success("listening");
            match accept(Rc::clone(&self.hub), Rc::clone(&self.origin), listener).await {}
        }
        let (deadline, versions) =
            (self.reconnect.borrow().deadline(), self.hub.settings().versions);
        let link = tokio::select! {
            link = async { Link::greet(Stream::connect(&target, tls).await?, &self.origin.name, versions).await } => link?,
            () = sleep_until(deadline) => return Err(io::Error::new(io::ErrorKind::TimedOut, "Connection timed out")),
        };
        self.note_success("connected");
        Ok(link.serve(&self.hub, &self.origin, &self.reconnect).await)
    }

    fn note_success(&self, what: &str) {
        tracing::info!(target: "rconn", "{}<->{}: {what}", self.hub.name, self.origin.target);
        self.reconnect.borrow_mut().connected(Instant::now());
        self.hub.status_changed.notify_one();
    }
}

/// Has a connection's timers move along when the clock is moved by hand.
async fn follow_warps(hub: &Hub, origin: &Origin, timers: &RefCell<Reconnect>) -> Infallible {
    let mut warped = hub.warped.subscribe();
    let mut known = *warped.borrow();
    while warped.changed().await.is_ok() {
        let total = *warped.borrow_and_update();
        timers.borrow_mut().skip(total - std::mem::replace(&mut known, total));
        origin.retimed.notify_waiters();
    }
    std::future::pending().await
}

/// Serves whoever connects to `listener`.
pub async fn accept(hub: Rc<Hub>, origin: Rc<Origin>, listener: Listener) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            incoming = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                connections.spawn_local(serve(Rc::clone(&hub), Rc::clone(&origin), incoming));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn serve(hub: Rc<Hub>, origin: Rc<Origin>, incoming: Incoming) {
    let versions = hub.settings().versions;
    let error = match async {
        Link::greet(incoming.establish().await?, &origin.name, versions).await
    }
    .await
    {
        Ok(link) => {
            let mut liveness = Reconnect::new(Instant::now());
            liveness.connected(Instant::now());
            let liveness = RefCell::new(liveness);
            tokio::select! {
                biased;
                never = follow_warps(&hub, &origin, &liveness) => match never {},
                error = link.serve(&hub, &origin, &liveness) => error,
            }
        }
        Err(error) => error,
    };
    if error.kind() != io::ErrorKind::UnexpectedEof {
        tracing::info!(target: "rconn", "{}<->{}: connection dropped ({})", hub.name, origin.target, describe(&error));
    }
}

/// Has a standalone bridge take over when its controllers have been away for too long.
///
/// That empties the tables, so only the time counts in which the daemon could have connected. It is
/// added up in steps: a takeover counts for nothing, and a stall of any length for one step.
pub async fn watch_for_failure(hub: Rc<Hub>) {
    const STEP: Duration = Duration::from_secs(1);
    loop {
        hub.listeners.unpaused().await;
        hub.fail_open_if_due();
        let (start, step) = (Instant::now(), hub.patience_left().map(|left| left.min(STEP)));
        tokio::select! {
            () = sleep_until(step.map(|step| start + step)) => {}
            () = hub.deadline_moved.notified() => {}
        }
        if let Some(step) = step.filter(|_| !hub.listeners.is_paused()) {
            hub.note_waiting(start.elapsed().min(step));
        }
    }
}
