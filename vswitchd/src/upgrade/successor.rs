//! The new daemon's side. Until it has taken the token, it changes nothing that the other uses.

use std::io::{self, ErrorKind};
use std::time::Duration;

use handover::{Channel, Parcels, Stage, Step, estate};
use runtime::daemon::Daemon;
use runtime::systemd::Supervisor;
use runtime::unixctl::Commands;
use switch::{Replica, SharedSwitch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use transport::{AcceptPause, Listeners, SocketFile, describe};

use super::{PROCESS, Process, TOKEN, Token, deadline, socket_path};
use crate::options::Options;
use crate::vswitch::Vswitch;

/// The running daemon may have another caller to deal with first, and much to pack.
const PATIENCE: Duration = Duration::from_secs(120);
/// How long the predecessor's own sockets are kept for those who have just looked them up.
const AFTERMATH: Duration = Duration::from_secs(5);

pub struct Succession {
    channel: Channel,
    predecessor: Process,
    /// All of the opening that holds no descriptor.
    state: Parcels,
    is_predecessor_stuck: bool,
    _clients: AcceptPause,
    pub listeners: Listeners,
}

fn failure(error: io::Error) -> String {
    format!("cannot take over: {}", describe(&error))
}

impl Succession {
    /// Gets the running daemon's descriptors, and lays them out for whatever would open their like.
    pub async fn begin(options: &Options, process: &mut Daemon) -> Result<Self, String> {
        let path = socket_path();
        let stream = transport::connect_unix(&path).await.and_then(|stream| stream.into_std());
        let stream = stream.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
                "cannot take over: no daemon listens on {}; start without --takeover",
                path.display()
            ),
            _ => format!("cannot take over: {}: {}", path.display(), describe(&error)),
        })?;
        let channel = Channel::ask(stream, &mut deadline(PATIENCE)).map_err(failure)?;
        let opening = channel.receive(&[Step::Opening], &mut deadline(PATIENCE));
        let (_, mut state) = opening.map_err(failure)?;
        let predecessor: Process = state.require(PROCESS).map_err(failure)?;
        let (theirs, ours) = (&predecessor.database, options.database_name());
        if *theirs != ours {
            let reason = format!("the running daemon's database is {theirs}, not {ours}");
            channel.refuse(&reason);
            return Err(failure(io::Error::other(reason)));
        }
        process.draft_pidfile(predecessor.pidfile.clone())?;
        estate::inherit(state.split_off_descriptors());
        let listeners = Listeners::new(estate::process().clone());
        Ok(Self {
            channel,
            predecessor,
            state,
            is_predecessor_stuck: false,
            _clients: listeners.pause(),
            listeners,
        })
    }

    /// Returns once the predecessor has exited. Clients wait until this is [finished](Self::finish).
    pub async fn take_over(
        &mut self,
        vswitch: &mut Vswitch,
        process: &mut Daemon,
    ) -> Result<(), String> {
        let context = vswitch.upgrade.clone();
        let (switch, _front_ends) = (vswitch.switch(), context.quiesce().map_err(failure)?);
        let taken = async {
            let heir = self.set_up(vswitch, &switch).await?;
            self.follow(vswitch, &switch, heir)
        };
        taken.await.inspect_err(|error| self.channel.refuse(&describe(error))).map_err(failure)?;

        // From here on there is no failing. If this process dies, the other takes the ports back.
        let complain =
            |what: &str, why: String| tracing::warn!(target: "takeover", "{what}: {why}");
        if let Err(error) = self.take_counters(vswitch, &switch) {
            complain("some counters start afresh", describe(&error));
        }
        process.publish_pidfile().unwrap_or_else(|error| complain("no pidfile", error));
        let mut idle = keep_alive(&switch);
        _ = self.channel.send(Step::Ready, &Parcels::new(), &mut idle);
        if let Err(error) = self.channel.await_end(&mut idle) {
            complain("the last daemon has not exited", describe(&error));
            self.is_predecessor_stuck = true;
        }
        estate::process().complete_takeover();
        vswitch.finish_inheriting();
        tracing::info!(target: "takeover", "took over from pid {}", self.predecessor.pid);
        Ok(())
    }

    async fn set_up(
        &mut self,
        vswitch: &mut Vswitch,
        switch: &SharedSwitch,
    ) -> io::Result<Replica> {
        let held = switch.borrow_mut().hold();
        held.await;
        switch.borrow_mut().inherit_tables(&mut self.state)?;
        vswitch.inherit_configuration(&mut self.state).await?;
        let mut heir = Replica::default();
        switch.borrow_mut().inherit(&mut heir, &mut std::mem::take(&mut self.state))?;
        // The threads have then started, and have all their queues.
        switch::settle(switch).await;
        Ok(heir)
    }

    /// Takes in updates until the ports are this daemon's.
    fn follow(
        &self,
        vswitch: &Vswitch,
        switch: &SharedSwitch,
        mut heir: Replica,
    ) -> io::Result<()> {
        loop {
            let mut idle = deadline(PATIENCE);
            let sent = self.channel.send(Step::Ready, &Parcels::new(), &mut idle);
            // If the other has given up, its reason is waiting.
            let (step, mut parcels) =
                self.channel.receive(&[Step::Update, Step::Pause], &mut idle)?;
            sent?;
            switch.borrow_mut().inherit(&mut heir, &mut parcels)?;
            if step == Step::Pause {
                vswitch.inherit_devices(Stage::Pause, &mut parcels)?;
                let pipe = parcels.take_with::<()>(TOKEN)?.and_then(|(_, mut fds)| fds.pop());
                if pipe.is_some_and(|pipe| Token(pipe.into()).take()) {
                    vswitch.take_possession();
                    _ = self.channel.send(Step::Go, &Parcels::new(), &mut idle);
                    return Ok(());
                }
            }
        }
    }

    fn take_counters(&self, vswitch: &Vswitch, switch: &SharedSwitch) -> io::Result<()> {
        let (_, mut parcels) = self.channel.receive(&[Step::Closing], &mut keep_alive(switch))?;
        switch.borrow_mut().inherit_counters(&mut parcels)?;
        vswitch.inherit_devices(Stage::Closing, &mut parcels)
    }

    /// Lets the clients in. Returns who supervises the daemon.
    pub async fn finish(self, commands: &Commands, process: &Daemon) -> Supervisor {
        let Process { control_socket, supervisor, .. } = self.predecessor;
        if self.is_predecessor_stuck {
            // If it woke to a closed channel, it would take this daemon for dead and the ports back.
            std::mem::forget(self.channel);
        }
        let theirs = control_socket.filter(|path| process.control_socket() != Some(path));
        if let Some(path) = theirs
            && let Ok(serving) = commands.listen(&path, &self.listeners).await
        {
            spawn_local(timeout(AFTERMATH, serving));
        }
        spawn_local(async {
            let _leftovers = Leftovers;
            sleep(AFTERMATH).await;
        });
        supervisor
    }
}

/// Dropping it closes the inherited sockets that have found no use.
struct Leftovers;

impl Drop for Leftovers {
    fn drop(&mut self) {
        SocketFile::remove_unclaimed(estate::process());
        estate::process().close_unclaimed();
    }
}

fn keep_alive(switch: &SharedSwitch) -> impl FnMut() -> io::Result<()> {
    let check = deadline(super::PATIENCE);
    move || {
        switch.borrow_mut().keep_alive();
        check()
    }
}
