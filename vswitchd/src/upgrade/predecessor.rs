//! The running daemon's side. It exits only once its successor has everything.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use ovsdb::{Frozen, Server};
use runtime::daemon::Daemon;
use runtime::systemd::Supervisor;
use switch::SharedSwitch;
use takeover::{Channel, Descriptors, SavedState, Stage, Step};
use transport::{SocketFile, describe};

use super::configuration;
use super::protocol::{
    DATABASE_LOCK, PROCESS, ProcessRecord, STEP_TIMEOUT, TOKEN, Token, deadline,
};
use super::socket::Caller;
use crate::apply::{Devices, JOURNAL_LOCK};
use crate::last_stop;
use crate::options::Options;
use crate::vswitch::Vswitch;

/// How long packets wait for a successor, attempt by attempt, before they flow here again.
const PAUSES: [u64; 8] = [8, 16, 32, 64, 128, 256, 512, 1024];
/// Updates are sent until one takes no longer than this, and so leaves little for the pause.
const QUICK: Duration = Duration::from_millis(2);
const MAX_UPDATES: usize = 12;
/// How often the link protocols are served while the rules are being encoded.
const IDLE_INTERVAL: Duration = Duration::from_millis(1);
/// Link protocols rest for this long after their states have been sent, so that those stay true.
const REST: Duration = Duration::from_millis(20);
/// How long a successor that has taken the ports may be in saying that it forwards.
const START: Duration = Duration::from_secs(3);

/// What a takeover needs of the process, besides the switch.
pub struct Process<'a> {
    pub options: &'a Options,
    pub daemon: &'a mut Daemon,
    pub supervisor: &'a Supervisor,
    pub descriptors: &'a Descriptors,
    /// The database server, unless the database is external.
    pub server: Option<&'a Server>,
}

struct Predecessor<'a> {
    vswitch: &'a Vswitch,
    switch: &'a SharedSwitch,
    process: &'a Process<'a>,
    channel: &'a Channel,
    last_heartbeat: Cell<Instant>,
    /// The successor has taken the token.
    has_lost_ports: Cell<bool>,
    /// The database server, from when its clients have been offered.
    frozen: Cell<Option<Frozen>>,
}

/// Gives the switch to `caller`, and exits. Returns only if the takeover has failed, with the
/// switch running as before.
pub async fn hand_over(caller: &Caller, vswitch: &mut Vswitch, process: &mut Process<'_>) {
    let who = caller.pid.map_or("another process".to_owned(), |pid| format!("pid {pid}"));
    tracing::info!(target: "takeover", "handing over to {who}");
    SocketFile::remove_unclaimed(process.descriptors);
    process.descriptors.close_unclaimed();
    let switch = vswitch.applier.switch.clone();
    // The successor goes on with the same files.
    switch::journalled(&switch).await;

    let predecessor = Predecessor {
        vswitch,
        switch: &switch,
        process,
        channel: &caller.channel,
        last_heartbeat: Instant::now().into(),
        has_lost_ports: false.into(),
        frozen: None.into(),
    };
    let ports = predecessor.devices().upgrade().clone();
    let (quiesce_guard, result) = match ports.quiesce(|| switch.borrow_mut().keep_alive()) {
        Ok(guard) => (Some(guard), predecessor.run()),
        Err(error) => (None, Err(error)),
    };
    let has_lost_ports = predecessor.has_lost_ports.get();
    let Some(error) = result.err().filter(|error| stop_successor(caller, error, has_lost_ports))
    else {
        caller.pid.into_iter().for_each(|pid| process.supervisor.succeeded_by(pid.as_raw()));
        switch.borrow_mut().finish_exports();
        tracing::info!(target: "takeover", "{who} has taken over");
        last_stop::end(&format!("{who} took over"));
        // No destructor may run: the sockets, devices and guests are the successor's.
        std::process::exit(0);
    };

    drop(predecessor);
    let reason = describe(&error);
    tracing::warn!(target: "takeover", "{who} has not taken over ({reason}); carrying on");
    caller.channel.refuse(&reason);
    switch.borrow_mut().end_saving();
    switch.borrow().connection_keeper.remove_draft();
    if has_lost_ports {
        configuration::reclaim_devices(vswitch).await;
        if let Err(error) = process.daemon.write_pidfile(true) {
            tracing::warn!(target: "takeover", "{error}");
        }
    } else {
        switch.borrow_mut().release();
    }
    drop(quiesce_guard);
}

/// Deals with the successor after `error`, and says whether this daemon can carry on.
///
/// One that hangs is killed, since it would keep devices and locks open. One that has the ports is
/// killed too, and must have ended before they are used here again. If that cannot be confirmed,
/// the ports stay with it.
fn stop_successor(
    Caller { channel, pid, .. }: &Caller,
    error: &io::Error,
    has_ports: bool,
) -> bool {
    match error.kind() {
        ErrorKind::UnexpectedEof => true,
        kind if kind != ErrorKind::TimedOut && !has_ports => true,
        _ => {
            let is_killed = pid.is_some_and(|pid| kill(pid, Signal::SIGKILL).is_ok());
            !has_ports || is_killed && channel.await_end(&mut deadline(STEP_TIMEOUT)).is_ok()
        }
    }
}

impl Predecessor<'_> {
    fn devices(&self) -> &Devices {
        &self.vswitch.applier.interfaces.devices
    }

    fn run(&self) -> io::Result<()> {
        self.open()?;
        for limit in PAUSES {
            self.catch_up()?;
            if self.pause(Duration::from_millis(limit))? {
                return self.close();
            }
        }
        Err(io::Error::other("the new daemon was too slow, each time that packets waited for it"))
    }

    /// What to do again and again while waiting: serve the link protocols and systemd's watchdog, and
    /// fail after `limit`.
    fn idle(&self, limit: Duration) -> impl FnMut() -> io::Result<()> {
        let (start, check) = (Instant::now(), deadline(limit));
        move || {
            if start.elapsed() > REST && !self.has_lost_ports.get() {
                self.switch.borrow_mut().keep_alive();
            }
            if self
                .process
                .supervisor
                .heartbeat()
                .is_some_and(|it| self.last_heartbeat.get().elapsed() > it)
            {
                self.process.supervisor.alive();
                self.last_heartbeat.set(Instant::now());
            }
            check()
        }
    }

    /// Sends `state`, and waits for the answer, longer the more there is to take in.
    fn exchange(&self, step: Step, state: SavedState) -> io::Result<()> {
        let (bytes, fds) = state.size();
        // Setting up asks the kernel about devices, and that can be busy with others for seconds.
        let least = if step == Step::Opening { 2 * STEP_TIMEOUT } else { STEP_TIMEOUT };
        let limit = least + Duration::from_micros(2 * bytes as u64 + 20_000 * fds as u64);
        let mut idle = self.idle(limit);
        self.channel.send(step, &state, &mut idle)?;
        drop(state);
        self.channel.receive(&[Step::Ready], &mut idle).map(drop)
    }

    /// Sends everything but what packets go on changing. The rules and connections are encoded on
    /// another thread, since that can take seconds.
    fn open(&self) -> io::Result<()> {
        let bulk = self.switch.borrow_mut().begin_saving();
        let settled = self.switch.borrow().datapath().settle();
        wait(settled, STEP_TIMEOUT)?;
        let (sender, encoded) = mpsc::sync_channel(1);
        thread::Builder::new().name("takeover".into()).spawn(move || {
            let mut state = SavedState::new();
            _ = sender.send(bulk.save(&mut state).map(|()| state));
        })?;
        let mut idle = self.idle(Duration::MAX);
        let mut state = loop {
            match encoded.recv_timeout(IDLE_INTERVAL) {
                Ok(result) => break result?,
                Err(RecvTimeoutError::Timeout) => idle()?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("packing has failed"));
                }
            }
        };
        self.save_process(&mut state)?;
        configuration::save(self.vswitch, &mut state)?;
        configuration::save_devices(self.devices(), Stage::Opening, &mut state)?;
        self.switch.borrow().save_clock(&mut state)?;
        self.exchange(Step::Opening, state)
    }

    /// Saves the daemon's own files, its listening sockets and its locks.
    fn save_process(&self, state: &mut SavedState) -> io::Result<()> {
        let Process { options, daemon, supervisor, descriptors, server } = self.process;
        let record = ProcessRecord {
            pid: std::process::id(),
            database: options.database_name(),
            pidfile: daemon.pidfile().map(Into::into),
            control_socket: daemon.control_socket().map(Into::into),
            supervisor: Supervisor::clone(supervisor),
        };
        state.put(PROCESS, &record)?;
        if let Some(lock) = server.map(Server::duplicate_lock).transpose()?.flatten() {
            state.put_with(DATABASE_LOCK, &(), [lock.as_fd()])?;
        }
        if let Some(lock) = self.switch.borrow().journal_lock() {
            state.put_with(JOURNAL_LOCK, &(), [lock])?;
        }
        descriptors.save_registered(state)
    }

    /// Each round carries what changed during the one before, so they get shorter. The last one
    /// leaves out the control thread's decisions, which take the same time in every round.
    fn catch_up(&self) -> io::Result<()> {
        let update = |with_decisions: bool| {
            let (start, mut state) = (Instant::now(), SavedState::new());
            if with_decisions {
                self.switch.borrow_mut().keep_alive();
                self.switch.borrow_mut().save_decisions(&mut state)?;
            }
            self.switch.borrow_mut().save_changes(&mut state)?;
            self.exchange(Step::Update, state).map(|()| start.elapsed())
        };
        for _ in 0..MAX_UPDATES {
            if update(false)? <= QUICK {
                break;
            }
        }
        update(true)?;
        update(false).map(drop)
    }

    /// Stops the packets and offers the ports. Says whether the successor has taken them; if it has
    /// not within `limit`, packets flow here again.
    ///
    /// The token settles who has them. Once `limit` has passed or the successor has answered, this
    /// side tries to read it back: if that works the successor cannot have it, and otherwise the
    /// successor has. The answer is awaited either way, so that the two stay in step.
    fn pause(&self, limit: Duration) -> io::Result<bool> {
        let (token, mut state) = (Token::new()?, SavedState::new());
        state.put_with(TOKEN, &(), [token.0.as_fd()])?;
        let held = self.switch.borrow_mut().hold();
        wait(held, START)?;
        self.switch.borrow_mut().save_changes(&mut state)?;
        configuration::save_devices(self.devices(), Stage::Pause, &mut state)?;

        let is_decided = Cell::new(false);
        let decide = || match (is_decided.replace(true), token.take()) {
            (true, _) => {}
            (false, true) => self.switch.borrow_mut().release(),
            (false, false) => self.has_lost_ports.set(true),
        };
        let (start, mut idle, starting) =
            (Instant::now(), self.idle(STEP_TIMEOUT), deadline(START));
        let mut idle = || {
            if start.elapsed() < limit {
                return Ok(());
            }
            decide();
            if self.has_lost_ports.get() { starting() } else { idle() }
        };
        let answer = (self.channel.send(Step::Pause, &state, &mut idle))
            .and_then(|()| self.channel.receive(&[Step::Ready, Step::Go], &mut idle));
        decide();
        let has_gone = answer?.0 == Step::Go;
        if has_gone != self.has_lost_ports.get() {
            return Err(io::Error::other("the new daemon is mistaken about who has the ports"));
        }
        if has_gone {
            tracing::info!(target: "takeover", "the new daemon has the ports, {:.1?} after they were offered", start.elapsed());
        }
        Ok(has_gone)
    }

    /// Sends the counters and the database's clients, once the successor forwards.
    fn close(&self) -> io::Result<()> {
        // The successor's first packets all miss its caches, and should have the processors. It
        // also runs the link protocols by now, so this thread has nothing to serve meanwhile.
        thread::sleep(Duration::from_millis(5));
        let counted = self.switch.borrow().datapath().sync_counters();
        wait(counted, STEP_TIMEOUT)?;
        let mut state = SavedState::new();
        self.switch.borrow_mut().save_counters(&mut state)?;
        configuration::save_devices(self.devices(), Stage::Closing, &mut state)?;
        if let Some(frozen) = self.process.server.and_then(|it| it.handle().freeze(START)) {
            frozen.saved.put_into(&mut state)?;
            self.frozen.set(Some(frozen));
        }
        self.exchange(Step::Closing, state)
    }
}

/// Waits for the poll-mode threads, without letting this thread's other tasks run.
fn wait(answers: impl Future<Output = ()>, limit: Duration) -> io::Result<()> {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (waker, start) = (Waker::from(Arc::new(Unpark(thread::current()))), Instant::now());
    let mut answers = pin!(tokio::task::coop::unconstrained(answers));
    while answers.as_mut().poll(&mut Context::from_waker(&waker)) == Poll::Pending {
        let left = limit.checked_sub(start.elapsed());
        thread::park_timeout(left.ok_or_else(|| io::Error::other("a poll-mode thread is stuck"))?);
    }
    Ok(())
}
