//! The running daemon's side. It exits only once its successor has everything.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use handover::{Channel, Parcels, Stage, Step, estate};
use nix::sys::signal::{Signal, kill};
use runtime::daemon::Daemon;
use runtime::systemd::Supervisor;
use switch::SharedSwitch;
use transport::{SocketFile, describe};

use super::{Caller, PATIENCE, PROCESS, Process, TOKEN, Token, deadline};
use crate::last_stop;
use crate::options::Options;
use crate::vswitch::Vswitch;

/// How long packets wait for a successor, attempt by attempt, before they flow here again.
const PAUSES: [u64; 8] = [8, 16, 32, 64, 128, 256, 512, 1024];
/// Updates are sent until one takes no longer than this, and so leaves little for the pause.
const QUICK: Duration = Duration::from_millis(2);
const MAX_UPDATES: usize = 12;
/// Link protocols rest for this long after their states have been sent, so that those stay true.
const REST: Duration = Duration::from_millis(20);
/// How long a successor that has taken the ports may be in saying that it forwards.
const START: Duration = Duration::from_secs(3);

struct Predecessor<'a> {
    vswitch: &'a Vswitch,
    switch: SharedSwitch,
    channel: &'a Channel,
    server: Option<&'a ovsdb::Server>,
    supervisor: &'a Supervisor,
    last_heartbeat: Cell<Instant>,
    /// The successor has taken the token.
    has_lost_ports: Cell<bool>,
}

/// Returns only if the takeover has failed, with the switch running as before.
pub async fn hand_over(
    Caller { channel, pid }: Caller,
    vswitch: &mut Vswitch,
    options: &Options,
    process: &mut Daemon,
    supervisor: &Supervisor,
    server: Option<&ovsdb::Server>,
) {
    let who = pid.map_or("another process".to_owned(), |pid| format!("pid {pid}"));
    tracing::info!(target: "takeover", "handing over to {who}");
    SocketFile::remove_unclaimed(estate::process());
    estate::process().close_unclaimed();
    let switch = vswitch.switch();
    // The successor goes on with the same files.
    switch::journalled(&switch).await;
    let account = Process {
        pid: std::process::id(),
        database: options.database_name(),
        pidfile: process.pidfile().map(Into::into),
        control_socket: process.control_socket().map(Into::into),
        supervisor: supervisor.clone(),
    };
    let predecessor = Predecessor {
        vswitch,
        switch: switch.clone(),
        channel: &channel,
        server,
        supervisor,
        last_heartbeat: Instant::now().into(),
        has_lost_ports: false.into(),
    };
    let context = vswitch.upgrade.clone();
    let (standstill, result) = match context.quiesce() {
        Ok(standstill) => (Some(standstill), predecessor.run(&account)),
        Err(error) => (None, Err(error)),
    };
    let has_lost_ports = predecessor.has_lost_ports.get();
    // One that hangs would keep devices and locks open. One that has the ports must end before
    // they are used here again.
    let is_over = |error: &io::Error| match error.kind() {
        ErrorKind::UnexpectedEof => true,
        kind if kind != ErrorKind::TimedOut && !has_lost_ports => true,
        _ => {
            let is_killed = pid.is_some_and(|pid| kill(pid, Signal::SIGKILL).is_ok());
            !has_lost_ports || is_killed && channel.await_end(&mut deadline(PATIENCE)).is_ok()
        }
    };
    let Some(error) = result.err().filter(is_over) else {
        pid.into_iter().for_each(|pid| supervisor.succeeded_by(pid.as_raw()));
        switch.borrow_mut().finish_exports();
        tracing::info!(target: "takeover", "{who} has taken over");
        last_stop::end(&format!("{who} took over"));
        // No destructor may run: the sockets, devices and guests are the successor's.
        std::process::exit(0);
    };
    let reason = describe(&error);
    tracing::warn!(target: "takeover", "{who} has not taken over ({reason}); carrying on");
    channel.refuse(&reason);
    switch.borrow_mut().end_saving();
    if has_lost_ports {
        vswitch.reclaim_devices().await;
        if let Err(error) = process.write_pidfile(true) {
            tracing::warn!(target: "takeover", "{error}");
        }
    } else {
        switch.borrow_mut().release();
    }
    drop(standstill);
}

impl Predecessor<'_> {
    fn run(&self, account: &Process) -> io::Result<()> {
        self.open(account)?;
        for limit in PAUSES {
            self.catch_up()?;
            if self.pause(Duration::from_millis(limit))? {
                return self.close();
            }
        }
        Err(io::Error::other("the new daemon was too slow, each time that packets waited for it"))
    }

    /// What to do while waiting for at most `limit`.
    fn idle(&self, limit: Duration) -> impl FnMut() -> io::Result<()> {
        let (start, check) = (Instant::now(), deadline(limit));
        move || {
            if start.elapsed() > REST && !self.has_lost_ports.get() {
                self.switch.borrow_mut().keep_alive();
            }
            if self
                .supervisor
                .heartbeat()
                .is_some_and(|it| self.last_heartbeat.get().elapsed() > it)
            {
                self.supervisor.alive();
                self.last_heartbeat.set(Instant::now());
            }
            check()
        }
    }

    /// Sends `parcels`, and gives the successor the time that they deserve.
    fn exchange(&self, step: Step, parcels: Parcels) -> io::Result<()> {
        let (bytes, fds) = parcels.size();
        // Setting up asks the kernel about devices, and that can be busy with others for seconds.
        let least = if step == Step::Opening { 2 * PATIENCE } else { PATIENCE };
        let limit = least + Duration::from_micros(2 * bytes as u64 + 20_000 * fds as u64);
        let mut idle = self.idle(limit);
        self.channel.send(step, &parcels, &mut idle)?;
        drop(parcels);
        self.channel.receive(&[Step::Ready], &mut idle).map(drop)
    }

    fn open(&self, account: &Process) -> io::Result<()> {
        let bulk = self.switch.borrow_mut().begin_saving();
        let settled = self.switch.borrow().datapath().settle();
        wait(settled, PATIENCE)?;
        let packer = thread::Builder::new().name("takeover".into()).spawn(|| {
            let mut parcels = Parcels::new();
            bulk.pack(&mut parcels).map(|()| parcels)
        })?;
        let mut idle = self.idle(Duration::MAX);
        while !packer.is_finished() {
            idle()?;
            thread::sleep(Duration::from_millis(1));
        }
        let mut parcels = packer.join().map_err(|_| io::Error::other("packing has failed"))??;
        parcels.put(PROCESS, account)?;
        estate::process().save_registered(&mut parcels)?;
        if let Some(lock) = self.server.map(ovsdb::Server::duplicate_lock).transpose()?.flatten() {
            parcels.put_with(super::DATABASE_LOCK, &(), [lock.as_fd()])?;
        }
        if let Some(lock) = self.switch.borrow().journal_lock() {
            parcels.put_with(super::JOURNAL_LOCK, &(), [lock])?;
        }
        self.vswitch.pack_configuration(&mut parcels)?;
        self.vswitch.pack_devices(Stage::Opening, &mut parcels)?;
        self.switch.borrow().pack_clock(&mut parcels)?;
        self.exchange(Step::Opening, parcels)
    }

    /// Each round carries what changed during the one before, so they get shorter. The last one
    /// leaves out the control thread's decisions, which take the same time in every round.
    fn catch_up(&self) -> io::Result<()> {
        let update = |with_decisions: bool| {
            let (start, mut parcels) = (Instant::now(), Parcels::new());
            if with_decisions {
                self.switch.borrow_mut().keep_alive();
                self.switch.borrow_mut().pack_decisions(&mut parcels)?;
            }
            self.switch.borrow_mut().pack_changes(&mut parcels)?;
            self.exchange(Step::Update, parcels).map(|()| start.elapsed())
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
    fn pause(&self, limit: Duration) -> io::Result<bool> {
        let (token, mut parcels) = (Token::new()?, Parcels::new());
        parcels.put_with(TOKEN, &(), [token.0.as_fd()])?;
        let held = self.switch.borrow_mut().hold();
        wait(held, START)?;
        self.switch.borrow_mut().pack_changes(&mut parcels)?;
        self.vswitch.pack_devices(Stage::Pause, &mut parcels)?;

        let is_decided = Cell::new(false);
        let decide = || match (is_decided.replace(true), token.take()) {
            (true, _) => {}
            (false, true) => self.switch.borrow_mut().release(),
            (false, false) => self.has_lost_ports.set(true),
        };
        let (start, mut idle, starting) = (Instant::now(), self.idle(PATIENCE), deadline(START));
        let mut idle = || {
            if start.elapsed() < limit {
                return Ok(());
            }
            decide();
            if self.has_lost_ports.get() { starting() } else { idle() }
        };
        let answer = (self.channel.send(Step::Pause, &parcels, &mut idle))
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

    fn close(&self) -> io::Result<()> {
        // The successor's first packets all miss its caches, and should have the processors.
        thread::sleep(Duration::from_millis(5));
        let counted = self.switch.borrow().datapath().sync_counters();
        wait(counted, PATIENCE)?;
        let mut parcels = Parcels::new();
        self.switch.borrow_mut().pack_counters(&mut parcels)?;
        self.vswitch.pack_devices(Stage::Closing, &mut parcels)?;
        self.exchange(Step::Closing, parcels)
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
