//! Start-up and the main loop.

use std::convert::Infallible;
use std::time::{Duration, Instant};
use std::{future, io};

use datapath::Topology;
use netdev::LinkWatcher;
use ovsdb::{Changes, Client, Remote, Server, ServerOptions};
use runtime::daemon::{Daemon, termination};
use runtime::dirs;
use runtime::systemd::Supervisor;
use runtime::unixctl::Commands;
use switch::{SharedSwitch, Switch};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use transport::{Listeners, Target, Tls};

use crate::appctl::{self, Order, Orders};
use crate::last_stop;
use crate::options::Options;
use crate::plan::Plan;
use crate::upgrade::{self, Door, Succession};
use crate::vswitch::Vswitch;

/// How long a database server that does not answer may hold up the loop.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(options: &Options, process: &mut Daemon) -> Result<(), String> {
    let failed = |what: &str, error: io::Error| format!("cannot watch {what} ({error})");
    let catch_signals = || termination().map_err(|error| failed("signals", error));
    // A signal must end a successor at once, while the other daemon can still carry on.
    let terminated = (!options.takes_over()).then(catch_signals).transpose()?;
    let links = LinkWatcher::new().map_err(|error| failed("devices", error))?;
    let tls = Tls::new(options.tls_files());
    let succession = match options.takes_over() {
        true => Some(Succession::begin(options, process).await?),
        false => None,
    };
    let fresh = || Listeners::new(handover::estate::process().clone());
    let listeners = succession.as_ref().map_or_else(fresh, |it| it.listeners.clone());
    let (mut server, remote) = open_database(options, &tls, &listeners)?;
    let topology = match &options.dummy_numa[..] {
        [] => Topology::detect(),
        nodes => Topology::imagined(nodes),
    };
    let switch = Switch::start(topology).map_err(|error| error.to_string())?;
    switch.borrow_mut().edit_underlay(|underlay| {
        underlay.configure(|it| it.follows_host = !options.disable_system_route)
    });

    let (commands, (orders, ordered)) = (Commands::default(), Orders::new());
    appctl::register(&commands, options, &switch, &orders, server.as_ref());
    if let Some(path) = process.control_socket() {
        spawn_local(commands.listen(path, &listeners).await?);
    }
    let mut vswitch = Vswitch::new(
        options,
        switch.clone(),
        Client::new(remote),
        tls,
        orders.clone(),
        listeners.clone(),
    );
    let (mut supervisor, mut door) = (Supervisor::from_environment(), Door::default());
    if let Some(mut succession) = succession {
        succession.take_over(&mut vswitch, process).await?;
        spawn_local(switch::run(switch.clone()));
        resume_database(&mut vswitch, server.as_mut()).await;
        supervisor = succession.finish(&commands, process).await;
        door.keep(true, &orders, &listeners).await;
    } else {
        spawn_local(switch::run(switch.clone()));
    }
    let terminated = terminated.map_or_else(catch_signals, Ok)?;
    if options.takes_over() {
        process.ready();
    }
    spawn_local(reassure(supervisor.clone(), switch.clone()));
    let context = Context {
        options,
        process,
        supervisor: &supervisor,
        orders: &orders,
        door,
        server: server.as_ref(),
    };
    let reason = tokio::select! {
        never = serve(vswitch, links, ordered, context) => match never {},
        () = orders.exited() => "appctl exit",
        signal = terminated => signal,
    };
    supervisor.stopping();
    netdev::closer::leave_sockets();
    switch.borrow_mut().finish_exports();
    last_stop::end(reason);
    switch::close_journals(&switch).await;
    Ok(())
}

fn open_database(
    options: &Options,
    tls: &Tls,
    listeners: &Listeners,
) -> Result<(Option<Server>, Remote), String> {
    if let Some(name) = options.external_database() {
        let target = Target::parse(&name, ovsdb::DEFAULT_PORT, &dirs::run()).map_err(|error| {
            format!("{name}: not a database socket such as unix:FILE or tcp:HOST ({error})")
        })?;
        return Ok((
            None,
            Remote::External { name, target, tls: tls.clone(), listeners: listeners.clone() },
        ));
    }
    let open = if options.takes_over() { Server::prepare } else { Server::start };
    let server = open(ServerOptions {
        file: dirs::db().join("conf.db"),
        socket: dirs::run().join("db.sock"),
        listeners: listeners.clone(),
        lock: handover::estate::claim_asset(upgrade::DATABASE_LOCK)
            .map(|it| std::sync::Arc::new(it.into()))
            .unwrap_or_default(),
    });
    let server = server.map_err(|error| error.to_string())?;
    let remote = Remote::Own(server.handle());
    Ok((Some(server), remote))
}

/// Connects a successor to its database. Without that, it forwards by the rows that it has inherited.
async fn resume_database(vswitch: &mut Vswitch, server: Option<&mut Server>) {
    if let Some(Err(error)) = server.map(Server::begin) {
        tracing::error!(target: "takeover", "cannot serve the database: {error}");
    }
    if let Ok(changes) = timeout(FLUSH_PATIENCE, vswitch.database.changed()).await {
        follow_database(vswitch, changes).await;
        flush(vswitch).await;
    }
}

async fn follow_database(vswitch: &mut Vswitch, changes: Changes) {
    vswitch.apply(Plan::new(&changes, vswitch.database.replica())).await;
    vswitch.acknowledge().await;
}

/// Tells systemd's watchdog that this thread and every poll-mode thread still answer.
async fn reassure(supervisor: Supervisor, switch: SharedSwitch) {
    while let Some(interval) = supervisor.heartbeat() {
        switch::settle(&switch).await;
        supervisor.alive();
        sleep(interval).await;
    }
}

/// What the main loop needs of the process.
struct Context<'a> {
    options: &'a Options,
    process: &'a mut Daemon,
    supervisor: &'a Supervisor,
    orders: &'a Orders,
    door: Door,
    server: Option<&'a Server>,
}

/// Never ends: after a clean-up it waits for the daemon to exit.
async fn serve(
    mut vswitch: Vswitch,
    links: LinkWatcher,
    mut ordered: mpsc::Receiver<Order>,
    Context { options, process, supervisor, orders, mut door, server }: Context<'_>,
) -> Infallible {
    let (inbox, mut is_starting) = (vswitch.inbox(), !options.takes_over());
    loop {
        let (until_statistics, next_retry) = (vswitch.until_statistics(), vswitch.next_retry());
        tokio::select! {
            changes = vswitch.database.changed() => {
                follow_database(&mut vswitch, changes).await;
                door.keep(!vswitch.database.is_standing_by(), orders, &vswitch.listeners).await;
                if std::mem::take(&mut is_starting) {
                    flush(&mut vswitch).await;
                    process.ready();
                    supervisor.ready();
                }
            }
            events = links.next() => vswitch.follow_links(events).await,
            () = inbox.wait() => vswitch.read_inbox().await,
            () = sleep(until_statistics) => vswitch.report_statistics(),
            () = sleep_until(next_retry) => vswitch.retry().await,
            Some(order) = ordered.recv() => match order {
                Order::Call(call) => {
                    call(&mut vswitch);
                    vswitch.adjust_devices().await;
                }
                Order::Report(done) => {
                    vswitch.read_inbox().await;
                    while vswitch.until_statistics().is_zero() {
                        vswitch.report_statistics();
                    }
                    flush(&mut vswitch).await;
                    drop(done);
                }
                Order::HandOver(caller, done) => {
                    if let Some(changes) = vswitch.database.take_news() {
                        follow_database(&mut vswitch, changes).await;
                    }
                    vswitch.read_inbox().await;
                    upgrade::hand_over(caller, &mut vswitch, options, process, supervisor, server).await;
                    drop(done);
                }
                Order::CleanUp(done) => {
                    vswitch.clean_up().await;
                    drop(done);
                    return future::pending().await;
                }
            },
        }
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => future::pending().await,
    }
}

/// What is not written in time stays queued.
async fn flush(vswitch: &mut Vswitch) {
    timeout(FLUSH_PATIENCE, vswitch.database.flush()).await.ok();
}
