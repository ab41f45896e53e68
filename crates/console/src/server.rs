//! Takes connections, within limits.

use std::convert::Infallible;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::guard::LocalAddress;

/// Further clients wait in the listening socket's queue.
pub const MAX_CONNECTIONS: usize = 64;
/// The most bytes in a request's line and headers.
const MAX_HEAD: usize = 32 << 10;
/// How long a client may take to send those, and may stay idle between requests.
pub const REQUEST_TIME: Duration = Duration::from_secs(10);
/// After a failure to accept, such as for lack of descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, routes: Router) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => _ = connections.spawn(converse(stream, routes.clone())),
                Err(_) => tokio::time::sleep(RETRY).await,
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

/// A client's mistake ends only its connection, and is not worth a message.
async fn converse(stream: TcpStream, routes: Router) {
    let Ok(local) = stream.local_addr() else { return };
    _ = stream.set_nodelay(true);
    let routes = routes.layer(Extension(LocalAddress(local.ip().to_canonical())));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME).max_buf_size(MAX_HEAD);
    _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}
