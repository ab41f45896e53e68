//! The Prometheus endpoint: one `GET /metrics` for each connection.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use inspect::prometheus;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use transport::{Incoming, Listener, Listeners, Stream, Target, Tls, describe};

/// Further clients wait in the kernel's backlog.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// For the whole of one connection.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const BIND_PAUSE: Duration = Duration::from_secs(1);

/// Makes the text to serve.
pub type Page = Rc<dyn Fn() -> Pin<Box<dyn Future<Output = Result<String, String>>>>>;

pub struct Endpoint {
    page: Page,
    on_listening: Waker,
    listeners: Listeners,
    address: Option<SocketAddr>,
    status: Rc<RefCell<String>>,
    server: JoinSet<()>,
}

impl Endpoint {
    pub fn new(listeners: Listeners, page: Page, on_listening: Waker) -> Self {
        Self {
            page,
            on_listening,
            listeners,
            address: None,
            status: Rc::default(),
            server: JoinSet::new(),
        }
    }

    /// Where it listens or why it cannot; nothing while it is off.
    pub fn status(&self) -> Option<String> {
        self.address.map(|_| self.status.borrow().clone())
    }

    /// An address that cannot be had is tried again, and `on_listening` woken once that works.
    pub async fn listen(&mut self, address: Option<SocketAddr>) {
        if std::mem::replace(&mut self.address, address) == address {
            return;
        }
        // The new address may have the old one's port.
        self.server.shutdown().await;
        self.status.take();
        let Some(address) = address else { return };
        let (page, status) = (Rc::clone(&self.page), Rc::clone(&self.status));
        let (listeners, on_listening) = (self.listeners.clone(), self.on_listening.clone());
        let mut bound = bind(&listeners, address, &status).await;
        self.server.spawn_local(async move {
            loop {
                if let Some(listener) = bound {
                    on_listening.wake();
                    return serve(listener, page).await;
                }
                sleep(BIND_PAUSE).await;
                bound = bind(&listeners, address, &status).await;
            }
        });
    }
}

async fn bind(
    listeners: &Listeners,
    mut address: SocketAddr,
    status: &RefCell<String>,
) -> Option<Listener> {
    let (host, port) = (address.ip().to_string(), address.port());
    let endpoint = transport::Endpoint::Inet { host, port, tls: false, dscp: 0 };
    match listeners.bind(&Target { passive: true, endpoint }, &Tls::default()).await {
        Ok(listener) => {
            address.set_port(listener.port().unwrap_or(port));
            tracing::info!(target: "metrics", "listening on {address}");
            status.replace(format!("listening on {address}"));
            Some(listener)
        }
        Err(error) => {
            let failure = format!("cannot listen on {address} ({})", describe(&error));
            if status.replace(failure.clone()) != failure {
                tracing::warn!(target: "metrics", "{failure}");
            }
            None
        }
    }
}

async fn serve(listener: Listener, page: Page) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            incoming = listener.accept(), if clients.len() < MAX_CLIENTS => {
                clients.spawn_local(timeout(CONNECTION_TIMEOUT, answer(incoming, Rc::clone(&page))));
            }
            Some(_) = clients.join_next() => {}
        }
    }
}

async fn answer(incoming: Incoming, page: Page) -> io::Result<()> {
    let mut stream = incoming.establish().await?;
    let request = timeout(REQUEST_TIMEOUT, read_request(&mut stream)).await;
    let request = request.unwrap_or(Ok(Err("408 Request Timeout")))?;
    let page = match request {
        Ok(_) => page().await.map_err(|_| "503 Service Unavailable"),
        Err(status) => Err(status),
    };
    let (status, body) = page.map_or_else(|it| (it, format!("{it}\n")), |page| ("200 OK", page));
    let (kind, len) = (prometheus::CONTENT_TYPE, body.len());
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await?;
    if request != Ok(Method::Head) {
        stream.write_all(body.as_bytes()).await?;
    }
    stream.shutdown().await?;
    // Closing with unread input would reset the connection, and could cost the client its answer.
    let (mut rest, mut nowhere) = (stream.take(MAX_REQUEST as u64), tokio::io::sink());
    timeout(REQUEST_TIMEOUT, tokio::io::copy(&mut rest, &mut nowhere)).await?.map(drop)
}

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Get,
    Head,
}

/// A request for the metrics, or the status that refuses it.
type Request = Result<Method, &'static str>;

async fn read_request(stream: &mut Stream) -> io::Result<Request> {
    let (mut bytes, mut len) = (vec![0; MAX_REQUEST], 0);
    loop {
        match stream.read(&mut bytes[len..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => len += more,
        }
        if let Some(request) = parse(&bytes[..len]) {
            return Ok(request);
        }
    }
}

/// `None` if the request is not complete yet.
fn parse(bytes: &[u8]) -> Option<Request> {
    const TOO_LARGE: Request = Err("431 Request Header Fields Too Large");
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(bytes) {
        Ok(httparse::Status::Partial) => return (bytes.len() == MAX_REQUEST).then_some(TOO_LARGE),
        Err(httparse::Error::TooManyHeaders) => TOO_LARGE,
        Err(_) => Err("400 Bad Request"),
        Ok(_) => match (request.method, request.path.and_then(|path| path.split('?').next())) {
            (Some("GET"), Some("/metrics")) => Ok(Method::Get),
            (Some("HEAD"), Some("/metrics")) => Ok(Method::Head),
            (_, Some("/metrics")) => Err("405 Method Not Allowed"),
            _ => Err("404 Not Found"),
        },
    })
}
