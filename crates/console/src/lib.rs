//! `appctl web`: a page and a JSON API that show a running switch.
//!
//! It is a client of the daemon's sockets, like any other `appctl`. The page is in `web/`.
//!
//! | Module | Job |
//! | --- | --- |
//! | `server`, `guard` | Connections and their limits; who may ask |
//! | `assets` | The page's files, built into the program |
//! | `monitor`, `history`, `events` | Asks the daemon each second; the charts' points; what has changed |
//! | `api` | The routes, and their OpenAPI description |
#![forbid(unsafe_code)]

mod api;
mod assets;
mod events;
mod guard;
mod history;
mod monitor;
mod server;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use clap::Parser;
use inspect::Client;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use transport::describe;

use guard::Guard;
use monitor::Monitor;

/// Event streams and captures together. They leave half of the connections to other requests.
const MAX_STREAMS: usize = server::MAX_CONNECTIONS / 2;

/// Serves a web console and a JSON API for the running switch, until interrupted. It prints an address
/// that holds a token, without which nobody is answered.
#[derive(Parser)]
#[command(name = "appctl web", no_binary_name = true)]
pub struct Options {
    /// Where to listen. A port alone means 127.0.0.1, and port 0 any that is free
    #[arg(short, long, value_name = "[IP:]PORT", default_value = "6680", value_parser = parse_address)]
    listen: SocketAddr,
    /// Let the page and the API add and delete rules
    #[arg(long)]
    allow_changes: bool,
    /// Also answer requests for this host name, as a proxy or a name in DNS needs
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = text.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback.or(text.parse()).or(Err("not PORT, IP:PORT or [IPv6]:PORT"))
}

impl Options {
    /// Parses the command's arguments, or exits.
    pub fn read(arguments: &[String]) -> Self {
        Self::try_parse_from(arguments).unwrap_or_else(|error| runtime::exit_with_usage(error))
    }
}

/// What all requests share.
struct Console {
    client: Client,
    monitor: Monitor,
    allows_changes: bool,
    streams: Arc<Semaphore>,
}

pub async fn run(options: Options, client: Client) -> Result<(), String> {
    let interruption = runtime::daemon::termination().map_err(|error| error.to_string())?;
    let monitor = Monitor::start(client.clone()).await.map_err(|error| error.to_string())?;
    let unable = |error| {
        format!(
            "cannot listen on {} ({}); --listen names another place",
            options.listen,
            describe(&error)
        )
    };
    let listener = TcpListener::bind(options.listen).await.map_err(unable)?;
    let (token, guard) = Guard::new(options.allow_host)?;
    announce(listener.local_addr().map_err(unable)?, &token, options.allow_changes);

    let streams = Arc::new(Semaphore::new(MAX_STREAMS));
    let console =
        Arc::new(Console { client, monitor, allows_changes: options.allow_changes, streams });
    let routes = api::router(Arc::clone(&console)).fallback(assets::serve);
    tokio::select! {
        never = server::serve(listener, guard.around(routes)) => match never {},
        never = console.monitor.watch() => match never {},
        _ = interruption => Ok(()),
    }
}

/// The token is in the fragment, which browsers send to no server and put in no referrer.
fn announce(mut address: SocketAddr, token: &str, allows_changes: bool) {
    if !address.ip().is_loopback() {
        runtime::print_message(
            "there is no TLS, so the token and captured packets cross the network in the clear",
        );
    }
    match address {
        SocketAddr::V4(it) if it.ip().is_unspecified() => {
            address.set_ip(Ipv4Addr::LOCALHOST.into())
        }
        SocketAddr::V6(it) if it.ip().is_unspecified() => {
            address.set_ip(Ipv6Addr::LOCALHOST.into())
        }
        _ => {}
    }
    let mode = if allows_changes { "may change rules" } else { "is read-only" };
    runtime::print_message(format_args!("the console {mode}, and runs until Ctrl-C. Open:"));
    runtime::print(&format!("http://{address}/#token={token}\n"));
}
