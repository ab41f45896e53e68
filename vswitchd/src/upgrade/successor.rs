//! The new daemon's side. Until it has taken the token, it changes nothing that the other uses.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::Duration;

use ovsdb::SavedServer;
use runtime::daemon::Daemon;
use runtime::dirs;
use runtime::systemd::Supervisor;
use runtime::unixctl::Commands;
use switch::{Replica, SharedSwitch};
use takeover::{Channel, Descriptors, SavedState, Stage, Step};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use transport::{AcceptPause, Listeners, SocketFile, describe};

use super::configuration;
use super::protocol::{
    DATABASE_LOCK, PROCESS, ProcessRecord, STEP_TIMEOUT, TOKEN, Token, deadline, socket_path,
};
use crate::SERVER_NAME;
use crate::apply::Devices;
use crate::options::Options;
use crate::vswitch::Vswitch;

/// The running daemon may have another caller to deal with first, and much to encode.
const TIMEOUT: Duration = Duration::from_secs(120);
/// How long inherited sockets that this daemon has no use for stay open. The predecessor's control
/// sockets are served meanwhile, for an `appctl` that has just read the old pidfile.
const GRACE_PERIOD: Duration = Duration::from_secs(5);

pub struct Successor {
    channel: Channel,
    predecessor: ProcessRecord,
    /// The sections of the opening message that have no descriptors.
    state: SavedState,
    server: Option<SavedServer>,
    is_predecessor_stuck: bool,
    /// Clients wait until the takeover is finished.
    _clients: AcceptPause,
    descriptors: Descriptors,
    listeners: Listeners,
}

fn failure(error: io::Error) -> String {
    format!("cannot take over: {}", describe(&error))
}

impl Successor {
    /// Asks the running daemon for its saved state and its descriptors.
    pub async fn connect(options: &Options, daemon: &mut Daemon) -> Result<Self, String> {
        let path = socket_path();
        let stream = transport::connect_unix(&path).await.and_then(|stream| stream.into_std());
        let stream = stream.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
                "cannot take over: no daemon listens on {}; start without --takeover",
                path.display()
            ),
            _ => format!("cannot take over: {}: {}", path.display(), describe(&error)),
        })?;
        let channel = Channel::ask(stream, &mut deadline(TIMEOUT)).map_err(failure)?;
        let opening = channel.receive(&[Step::Opening], &mut deadline(TIMEOUT));
        let (_, mut state) = opening.map_err(failure)?;
        let predecessor: ProcessRecord = state.require(PROCESS).map_err(failure)?;
        let (theirs, ours) = (&predecessor.database, options.database_name());
        if *theirs != ours {
            let reason = format!("the running daemon's database is {theirs}, not {ours}");
            channel.refuse(&reason);
            return Err(failure(io::Error::other(reason)));
        }
        daemon.draft_pidfile(predecessor.pidfile.clone())?;
        let descriptors = Descriptors::inherited(state.split_off_descriptors());
        let listeners = Listeners::new(descriptors.clone());
        Ok(Self {
            channel,
            predecessor,
            state,
            server: None,
            is_predecessor_stuck: false,
            _clients: listeners.pause(),
            descriptors,
            listeners,
        })
    }

    /// What the daemon must open its sockets and devices with, so that it gets its predecessor's.
    pub fn inherited(&self) -> (Descriptors, Listeners) {
        (self.descriptors.clone(), self.listeners.clone())
    }

    pub fn database_lock(&self) -> Option<OwnedFd> {
        self.descriptors.claim(DATABASE_LOCK)
    }

    /// The clients of the predecessor's database, once it has been [taken over](Self::take_over).
    pub fn take_server(&mut self) -> Option<SavedServer> {
        self.server.take()
    }

    /// Returns once the predecessor has exited. Clients wait until this is [finished](Self::finish).
    pub async fn take_over(
        &mut self,
        vswitch: &mut Vswitch,
        daemon: &mut Daemon,
    ) -> Result<(), String> {
        let ports = vswitch.applier.interfaces.devices.upgrade().clone();
        let _quiesce_guard = ports.quiesce(|| {}).map_err(failure)?;
        let switch = vswitch.applier.switch.clone();
        let taken = async {
            let replica = self.set_up(vswitch, &switch).await?;
            self.follow(&vswitch.applier.interfaces.devices, &switch, replica)
        };
        taken.await.inspect_err(|error| self.channel.refuse(&describe(error))).map_err(failure)?;

        // The takeover cannot be called off any more. If this process dies, the other takes the ports back.
        let complain =
            |what: &str, why: String| tracing::warn!(target: "takeover", "{what}: {why}");
        if let Err(error) = self.take_closing(&vswitch.applier.interfaces.devices, &switch) {
            complain("some counters start afresh", describe(&error));
        }
        daemon.publish_pidfile().unwrap_or_else(|error| complain("no pidfile", error));
        let mut idle = keep_alive(&switch);
        _ = self.channel.send(Step::Ready, &SavedState::new(), &mut idle);
        if let Err(error) = self.channel.await_end(&mut idle) {
            complain("the last daemon has not exited", describe(&error));
            self.is_predecessor_stuck = true;
        }
        self.descriptors.complete_takeover();
        configuration::finish_restoring(vswitch).await;
        tracing::info!(target: "takeover", "took over from pid {}", self.predecessor.pid);
        Ok(())
    }

    /// Builds the bridges, ports, tables and connections, with the poll-mode threads held.
    async fn set_up(
        &mut self,
        vswitch: &mut Vswitch,
        switch: &SharedSwitch,
    ) -> io::Result<Replica> {
        let held = switch.borrow_mut().hold();
        held.await;
        switch.borrow_mut().restore_tables(&mut self.state)?;
        configuration::restore(vswitch, &mut self.state).await?;
        let mut replica = Replica::default();
        switch.borrow_mut().restore_changes(&mut replica, &mut std::mem::take(&mut self.state))?;
        // The threads have then started, and have all their queues.
        switch::settle(switch).await;
        Ok(replica)
    }

    /// Takes in updates until the ports are this daemon's.
    fn follow(
        &self,
        devices: &Devices,
        switch: &SharedSwitch,
        mut replica: Replica,
    ) -> io::Result<()> {
        loop {
            let mut idle = deadline(TIMEOUT);
            let sent = self.channel.send(Step::Ready, &SavedState::new(), &mut idle);
            // If the other has given up, its reason is waiting.
            let (step, mut state) =
                self.channel.receive(&[Step::Update, Step::Pause], &mut idle)?;
            sent?;
            switch.borrow_mut().restore_changes(&mut replica, &mut state)?;
            if step == Step::Pause {
                configuration::restore_devices(devices, Stage::Pause, &mut state)?;
                let pipe = state.take_with::<()>(TOKEN)?.and_then(|(_, mut fds)| fds.pop());
                if pipe.is_some_and(|pipe| Token(pipe.into()).take()) {
                    netdev::resume_inherited(devices.iter().map(|(_, device)| device));
                    switch.borrow_mut().release();
                    _ = self.channel.send(Step::Go, &SavedState::new(), &mut idle);
                    return Ok(());
                }
            }
        }
    }

    fn take_closing(&mut self, devices: &Devices, switch: &SharedSwitch) -> io::Result<()> {
        let (_, mut state) = self.channel.receive(&[Step::Closing], &mut keep_alive(switch))?;
        switch.borrow_mut().restore_counters(&mut state)?;
        configuration::restore_devices(devices, Stage::Closing, &mut state)?;
        SavedServer::take_from(&mut state).map(|server| self.server = server)
    }

    /// Lets the clients in. Returns who supervises the daemon.
    pub async fn finish(
        self,
        commands: &Commands,
        server_commands: Option<&Commands>,
        daemon: &Daemon,
    ) -> Supervisor {
        let ProcessRecord { pid, control_socket, supervisor, .. } = self.predecessor;
        if self.is_predecessor_stuck {
            // If it woke to a closed channel, it would take this daemon for dead and the ports back.
            std::mem::forget(self.channel);
        }
        let theirs = control_socket.filter(|path| daemon.control_socket() != Some(path));
        let of_server = Some(dirs::control_socket(SERVER_NAME, pid)).filter(|path| path.exists());
        for (path, commands) in
            theirs.zip(Some(commands)).into_iter().chain(of_server.zip(server_commands))
        {
            if let Ok(serving) = commands.listen(&path, &self.listeners).await {
                spawn_local(timeout(GRACE_PERIOD, serving));
            }
        }
        let unclaimed = Unclaimed(self.descriptors);
        spawn_local(async move {
            let _unclaimed = unclaimed;
            sleep(GRACE_PERIOD).await;
        });
        supervisor
    }
}

/// Dropping it closes the inherited sockets that have found no use.
struct Unclaimed(Descriptors);

impl Drop for Unclaimed {
    fn drop(&mut self) {
        SocketFile::remove_unclaimed(&self.0);
        self.0.close_unclaimed();
    }
}

/// What to do again and again while waiting for a step: serve the link protocols, or time out.
fn keep_alive(switch: &SharedSwitch) -> impl FnMut() -> io::Result<()> {
    let check = deadline(STEP_TIMEOUT);
    move || {
        switch.borrow_mut().keep_alive();
        check()
    }
}
