//! Start-up and the main loop.

use std::convert::Infallible;
use std::time::Duration;
use std::{future, io};

use netdev::LinkWatcher;
use ovsdb::{Client, Remote, Server, ServerOptions};
use pipeline::Switch;
use pipeline::datapath::Topology;
use runtime::daemon::{Daemon, termination};
use runtime::dirs;
use runtime::unixctl::Commands;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use transport::{Target, Tls};

use crate::commands::{self, Order, Orders};
use crate::options::Options;
use crate::plan::Plan;
use crate::vswitch::Vswitch;
use crate::{NAME, last_stop};

/// How long a database server that does not answer may hold up the loop.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(options: &Options, process: &mut Daemon) -> Result<(), String> {
    let failed = |what: &str, error: io::Error| format!("cannot watch {what} ({error})");
    let terminated = termination().map_err(|error| failed("signals", error))?;
    let links = LinkWatcher::new().map_err(|error| failed("devices", error))?;
    let tls = Tls::new(options.tls_files());
    let (server, remote) = open_database(options, &tls)?;
    let topology = match &options.dummy_numa[..] {
        [] => Topology::detect(),
        nodes => Topology::imagined(nodes),
    };
    let switch = Switch::start(topology).map_err(|error| error.to_string())?;
    switch.borrow_mut().configure_underlay(|it| it.follows_host = !options.disable_system_route);
    spawn_local(pipeline::run(switch.clone()));

    let (commands, (orders, ordered)) = (Commands::default(), Orders::new());
    commands::register(&commands, options, &switch, &orders, server.as_ref());
    if let Some(path) = process.control_socket() {
        spawn_local(commands.listen(path).await?);
    }
    let vswitch = Vswitch::new(options, switch.clone(), Client::new(remote), tls, orders.clone());
    let reason = tokio::select! {
        never = serve(vswitch, links, ordered, process) => match never {},
        () = orders.exited() => "appctl exit",
        signal = terminated => signal,
    };
    switch.borrow_mut().finish_exports();
    last_stop::end(reason);
    pipeline::close_journals(&switch).await;
    Ok(())
}

fn open_database(options: &Options, tls: &Tls) -> Result<(Option<Server>, Remote), String> {
    let socket = dirs::run().join("db.sock");
    let implied = (runtime::program_name() == NAME).then(|| format!("unix:{}", socket.display()));
    if let Some(name) = options.database.clone().or(implied) {
        let target = Target::parse(&name, ovsdb::DEFAULT_PORT, &dirs::run()).map_err(|error| {
            format!("{name}: not a database socket such as unix:FILE or tcp:HOST ({error})")
        })?;
        return Ok((None, Remote::External { name, target, tls: tls.clone() }));
    }
    let server = Server::start(ServerOptions { file: dirs::db().join("conf.db"), socket });
    let server = server.map_err(|error| error.to_string())?;
    let remote = Remote::Own(server.handle());
    Ok((Some(server), remote))
}

/// Never ends: after a clean-up it waits for the daemon to exit.
async fn serve(
    mut vswitch: Vswitch,
    links: LinkWatcher,
    mut orders: mpsc::Receiver<Order>,
    process: &mut Daemon,
) -> Infallible {
    let (inbox, mut is_starting) = (vswitch.inbox(), true);
    loop {
        let until_statistics = vswitch.until_statistics();
        tokio::select! {
            changes = vswitch.database.changed() => {
                vswitch.apply(Plan::new(&changes, vswitch.database.replica())).await;
                vswitch.acknowledge().await;
                if std::mem::take(&mut is_starting) {
                    flush(&mut vswitch).await;
                    process.ready();
                }
            }
            events = links.next() => vswitch.follow_links(events).await,
            () = inbox.wait() => vswitch.read_inbox().await,
            () = sleep(until_statistics) => vswitch.report_statistics(),
            Some(order) = orders.recv() => match order {
                Order::Call(call) => call(&mut vswitch),
                Order::Report(done) => {
                    vswitch.read_inbox().await;
                    while vswitch.until_statistics().is_zero() {
                        vswitch.report_statistics();
                    }
                    flush(&mut vswitch).await;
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

/// What is not written in time stays queued.
async fn flush(vswitch: &mut Vswitch) {
    timeout(FLUSH_PATIENCE, vswitch.database.flush()).await.ok();
}
