//! Start-up and the main loop.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{future, io};

use datapath::Topology;
use netdev::{LinkWatcher, UpgradeContext};
use ovsdb::{Client, Remote, SavedServer, Server, ServerOptions};
use runtime::daemon::{Daemon, termination};
use runtime::dirs;
use runtime::systemd::Supervisor;
use runtime::unixctl::Commands;
use switch::{SharedSwitch, Switch};
use takeover::Descriptors;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use transport::{Listeners, Target, Tls, sleep_until};

use crate::apply::{Applier, Bridges, Devices, GlobalSettings, Interfaces};
use crate::main_loop::{MainLoop, Request};
use crate::options::Options;
use crate::running::Running;
use crate::status::StatisticsTimer;
use crate::updates::{Update, UpdateQueue};
use crate::upgrade::{self, Process, Successor, UpgradeSocket};
use crate::vswitch::Vswitch;
use crate::{SERVER_NAME, appctl, coverage, identity, last_stop, metrics, prometheus};

/// How long a database server that does not answer may hold up the loop.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// What the parts of the daemon open their sockets and devices with.
struct Environment {
    /// Empty, unless this daemon takes over from another.
    descriptors: Descriptors,
    listeners: Listeners,
    tls: Tls,
}

pub async fn run(options: &Options, daemon: &mut Daemon) -> Result<(), String> {
    let failed = |what: &str, error: io::Error| format!("cannot watch {what} ({error})");
    let catch_signals = || termination().map_err(|error| failed("signals", error));
    // A signal must end a successor at once, while the other daemon can still carry on.
    let terminated = (!options.takes_over()).then(catch_signals).transpose()?;
    let links = LinkWatcher::new().map_err(|error| failed("devices", error))?;
    let successor = match options.takes_over() {
        true => Some(Successor::connect(options, daemon).await?),
        false => None,
    };
    let (descriptors, listeners) =
        successor.as_ref().map(Successor::inherited).unwrap_or_else(|| {
            let descriptors = Descriptors::default();
            (descriptors.clone(), Listeners::new(descriptors))
        });
    let environment = Environment { descriptors, listeners, tls: Tls::new(options.tls_files()) };
    let lock = successor.as_ref().and_then(Successor::database_lock);
    let (mut server, remote) = open_database(options, &environment, lock)?;
    let switch = start_switch(options, &environment)?;

    let (commands, (main_loop, requests)) = (Commands::default(), MainLoop::new());
    appctl::register(&commands, options, &switch, &main_loop, server.as_ref());
    if let Some(path) = daemon.control_socket() {
        spawn_local(commands.listen(path, &environment.listeners).await?);
    }
    let server_commands = server.as_ref().map(|server| appctl::server_commands(&server.handle()));
    if let Some(commands) = server_commands.as_ref().filter(|_| daemon.control_socket().is_some()) {
        let path = dirs::control_socket(SERVER_NAME, std::process::id());
        spawn_local(commands.listen(&path, &environment.listeners).await?);
    }
    let mut vswitch = assemble(options, &environment, &switch, Client::new(remote), &main_loop);
    let mut upgrade_socket = UpgradeSocket::new(environment.listeners);
    let mut supervisor = Supervisor::from_environment();
    if let Some(mut successor) = successor {
        successor.take_over(&mut vswitch, daemon).await?;
        spawn_local(switch::run(switch.clone()));
        begin_serving(server.as_mut(), successor.take_server(), options, daemon).await;
        resume_database(&mut vswitch).await;
        supervisor = successor.finish(&commands, server_commands.as_ref(), daemon).await;
        upgrade_socket.set_open(true).await;
    } else {
        spawn_local(switch::run(switch.clone()));
        begin_serving(server.as_mut(), None, options, daemon).await;
    }
    let terminated = terminated.map_or_else(catch_signals, Ok)?;
    if options.takes_over() {
        daemon.ready();
    }
    spawn_local(feed_watchdog(supervisor.clone(), switch.clone()));
    let (descriptors, server) = (&environment.descriptors, server.as_ref());
    let process = Process { options, daemon, supervisor: &supervisor, descriptors, server };
    let reason = tokio::select! {
        never = serve(vswitch, links, requests, upgrade_socket, process) => match never {},
        () = main_loop.exited() => "appctl exit",
        signal = terminated => signal,
    };
    supervisor.stopping();
    netdev::closer::leave_sockets();
    switch.borrow_mut().finish_exports();
    last_stop::end(reason);
    switch::close_journals(&switch).await;
    switch.borrow_mut().connection_keeper.finish();
    Ok(())
}

/// A successor's server is not started yet, and begins with its predecessor's `lock`.
fn open_database(
    options: &Options,
    Environment { listeners, tls, .. }: &Environment,
    lock: Option<OwnedFd>,
) -> Result<(Option<Server>, Remote), String> {
    let (listeners, tls) = (listeners.clone(), tls.clone());
    if let Some(name) = options.external_database() {
        let target = Target::parse(&name, ovsdb::DEFAULT_PORT, &dirs::run()).map_err(|error| {
            format!("{name}: not a database socket such as unix:FILE or tcp:HOST ({error})")
        })?;
        return Ok((None, Remote::External { name, target, tls, listeners }));
    }
    let open = if options.takes_over() { Server::prepare } else { Server::start };
    let server = open(ServerOptions {
        file: dirs::db().join("conf.db"),
        socket: dirs::run().join("db.sock"),
        listeners,
        lock: Arc::new(lock.map_or_else(OnceLock::new, OnceLock::from)),
    });
    let server = server.map_err(|error| error.to_string())?;
    let remote = Remote::Own(server.handle());
    Ok((Some(server), remote))
}

fn start_switch(options: &Options, environment: &Environment) -> Result<SharedSwitch, String> {
    let topology = match &options.dummy_numa[..] {
        [] => Topology::detect(),
        nodes => Topology::imagined(nodes),
    };
    let switch = Switch::start(topology, environment.descriptors.clone())
        .map_err(|error| error.to_string())?;
    switch.borrow_mut().edit_underlay(|underlay| {
        underlay.configure(|it| it.follows_host = !options.disable_system_route)
    });
    Ok(switch)
}

/// A switch without bridges.
fn assemble(
    options: &Options,
    Environment { descriptors, listeners, tls }: &Environment,
    switch: &SharedSwitch,
    database: Client,
    main_loop: &MainLoop,
) -> Vswitch {
    coverage::register();
    let updates = Arc::<UpdateQueue>::default();
    let devices = Devices::new(UpgradeContext::new(descriptors.clone()), Arc::clone(&updates));
    let (page, on_listening) = (metrics::page(main_loop.clone()), updates.waker(Update::Metrics));
    let applier = Applier {
        switch: switch.clone(),
        running: Running::default(),
        global: GlobalSettings::new(tls.clone(), options.tls_files(), descriptors.clone()),
        bridges: Bridges::new(switch.clone(), tls.clone(), listeners.clone(), Arc::clone(&updates)),
        interfaces: Interfaces::new(switch.clone(), devices),
        metrics: prometheus::Endpoint::new(listeners.clone(), page, on_listening),
    };
    let statistics = StatisticsTimer::new(switch.borrow().clock().clone());
    Vswitch { database, applier, statistics, updates, dummies: options.enable_dummy }
}

/// Starts a successor's database server, and has the daemon's own, if it has one, look like `ovsdb-server`.
async fn begin_serving(
    server: Option<&mut Server>,
    saved: Option<SavedServer>,
    options: &Options,
    daemon: &mut Daemon,
) {
    let Some(server) = server else { return };
    if let Err(error) = server.begin(saved) {
        return tracing::error!(target: "takeover", "cannot serve the database: {error}");
    }
    daemon.link_pidfile(SERVER_NAME).unwrap_or_else(|error| tracing::warn!("{error}"));
    let system_id = options.system_id.as_deref();
    timeout(FLUSH_TIMEOUT, identity::record(&server.handle(), system_id)).await.ok();
}

/// Connects a successor to its database. Without that, it forwards by the rows that it has inherited.
async fn resume_database(vswitch: &mut Vswitch) {
    if let Ok(changes) = timeout(FLUSH_TIMEOUT, vswitch.database.changed()).await {
        vswitch.follow_database(changes).await;
        flush(vswitch).await;
    }
}

/// Tells systemd's watchdog that this thread and every poll-mode thread still answer.
async fn feed_watchdog(supervisor: Supervisor, switch: SharedSwitch) {
    while let Some(interval) = supervisor.heartbeat() {
        switch::settle(&switch).await;
        supervisor.alive();
        sleep(interval).await;
    }
}

/// Handles one event at a time, to its end. Never returns: after a clean-up it waits for the daemon
/// to exit.
async fn serve(
    mut vswitch: Vswitch,
    links: LinkWatcher,
    mut requests: mpsc::Receiver<Request>,
    mut upgrade_socket: UpgradeSocket,
    mut process: Process<'_>,
) -> Infallible {
    let (updates, mut is_starting) = (Arc::clone(&vswitch.updates), !process.options.takes_over());
    loop {
        let until_statistics = vswitch.statistics.time_left();
        let next_retry = vswitch.applier.running.pending.retries.next();
        tokio::select! {
            changes = vswitch.database.changed() => {
                vswitch.follow_database(changes).await;
                upgrade_socket.set_open(!vswitch.database.is_standing_by()).await;
                if std::mem::take(&mut is_starting) {
                    flush(&mut vswitch).await;
                    process.daemon.ready();
                    process.supervisor.ready();
                }
            }
            events = links.next() => vswitch.follow_links(events).await,
            () = updates.wait() => vswitch.follow_updates().await,
            () = sleep(until_statistics) => vswitch.write_statistics(),
            () = sleep_until(next_retry) => vswitch.retry().await,
            Some(caller) = upgrade_socket.next_caller() => {
                if let Some(changes) = vswitch.database.take_changes() {
                    vswitch.follow_database(changes).await;
                }
                vswitch.follow_updates().await;
                upgrade::hand_over(&caller, &mut vswitch, &mut process).await;
            }
            Some(request) = requests.recv() => match request {
                Request::Call(call) => {
                    call(&mut vswitch);
                    vswitch.finish_port_changes().await;
                }
                Request::WriteStatus(done) => {
                    vswitch.follow_updates().await;
                    while vswitch.statistics.time_left().is_zero() {
                        vswitch.write_statistics();
                    }
                    flush(&mut vswitch).await;
                    drop(done);
                }
                Request::CleanUp(done) => {
                    vswitch.applier.clean_up(&vswitch.database).await;
                    drop((vswitch.database, done));
                    return future::pending().await;
                }
            },
        }
    }
}

/// What is not written in time stays queued.
async fn flush(vswitch: &mut Vswitch) {
    timeout(FLUSH_TIMEOUT, vswitch.database.flush()).await.ok();
}
