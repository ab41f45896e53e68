//! The database server. It has a thread of its own, so a busy daemon never delays a client.

mod connection;
mod locks;
mod managers;
mod methods;
mod orders;
mod service;
mod settings;
mod upgrade;

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub use orders::Order;
pub use settings::tls_files;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use transport::{Endpoint, Listeners, Stream, Target, Tls, describe};
pub use upgrade::SavedServer;

use self::connection::Peers;
use self::service::Service;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::vswitch;
use crate::storage::Storage;

type Shared = Rc<RefCell<Service>>;

pub struct ServerOptions {
    /// Usually `conf.db`. It is created and initialised if need be.
    pub file: PathBuf,
    /// Usually `db.sock`. Managers' relative socket paths are taken to be beside it.
    pub socket: PathBuf,
    /// Opens `socket` and the managers' sockets.
    pub listeners: Listeners,
    /// Holds the open lock file from when the server has locked it. A daemon that takes over fills
    /// it beforehand with its predecessor's, so that the lock never lapses.
    pub lock: Arc<OnceLock<OwnedFd>>,
}

impl ServerOptions {
    pub fn new(file: PathBuf, socket: PathBuf) -> Self {
        Self { file, socket, listeners: Listeners::default(), lock: Arc::default() }
    }
}

enum Request {
    Connect(Stream),
    Order(Order, oneshot::Sender<std::result::Result<String, String>>),
    /// Answer, and then do nothing at all until the other end of the receiver is dropped.
    Freeze(std::sync::mpsc::Sender<SavedServer>, std::sync::mpsc::Receiver<()>),
}

/// The server stands still until this is dropped.
pub struct Frozen {
    pub saved: SavedServer,
    _thaw: std::sync::mpsc::Sender<()>,
}

/// Reaches a running server from any thread.
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Request>);

impl Handle {
    /// Opens a connection in memory.
    pub async fn connect(&self) -> io::Result<Stream> {
        let (near, far) = Stream::pair();
        self.0.send(Request::Connect(far)).await.map_err(|_| io::Error::other(stopped()))?;
        Ok(near)
    }

    /// Returns the answer or the refusal, for `appctl`.
    pub async fn order(&self, order: Order) -> std::result::Result<String, String> {
        let (done, answer) = oneshot::channel();
        _ = self.0.send(Request::Order(order, done)).await;
        answer.await.map_err(|_| stopped().to_string())?
    }

    /// Stops the server between two requests, for a takeover. `None` if that takes longer than `limit`.
    pub fn freeze(&self, limit: Duration) -> Option<Frozen> {
        let ((answer, saved), (_thaw, thawed)) =
            (std::sync::mpsc::channel(), std::sync::mpsc::channel());
        self.0.try_send(Request::Freeze(answer, thawed)).ok()?;
        Some(Frozen { saved: saved.recv_timeout(limit).ok()?, _thaw })
    }
}

fn stopped() -> Error {
    ErrorKind::Io.because("the database server has stopped")
}

/// Dropping it stops the server and removes its sockets.
pub struct Server {
    handle: Handle,
    lock: Weak<OnceLock<OwnedFd>>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    /// Until it is started.
    waiting: Option<(ServerOptions, mpsc::Receiver<Request>)>,
}

impl Server {
    /// Returns once the file is read and the socket accepts.
    pub fn start(options: ServerOptions) -> Result<Self> {
        let mut server = Self::idle(options);
        server.begin(None).map(|()| server)
    }

    /// A server that is to [begin](Self::begin) when another daemon's has gone. Fails if it could
    /// not use the file.
    pub fn prepare(options: ServerOptions) -> Result<Self> {
        Storage::check(&options.file, vswitch()).map(|()| Self::idle(options))
    }

    fn idle(options: ServerOptions) -> Self {
        let (handle, requests) = mpsc::channel(16);
        let lock = Arc::downgrade(&options.lock);
        Self { handle: Handle(handle), lock, running: None, waiting: Some((options, requests)) }
    }

    /// Starts to serve, first of all the clients that the last daemon has `saved`.
    pub fn begin(&mut self, saved: Option<SavedServer>) -> Result<()> {
        let Some((options, requests)) = self.waiting.take() else { return Ok(()) };
        let (stop, stopping) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let failed = |error| {
            ErrorKind::Io
                .because(format!("cannot start the database server ({})", describe(&error)))
        };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let task = move || {
            LocalSet::new().block_on(&runtime, async {
                let _ = report.send(open(options, saved, requests).await);
                let _ = stopping.await;
            });
            // A name lookup that is under way must not delay the end.
            runtime.shutdown_background();
        };
        let thread =
            std::thread::Builder::new().name("ovsdb".into()).spawn(task).map_err(failed)?;
        self.running = Some((stop, thread));
        started.recv().map_err(|_| stopped())?
    }

    /// A duplicate of the open lock file, if the server holds the lock.
    pub fn duplicate_lock(&self) -> io::Result<Option<OwnedFd>> {
        self.lock.upgrade().and_then(|lock| Some(lock.get()?.try_clone())).transpose()
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Starts the server's tasks.
async fn open(
    options: ServerOptions,
    saved: Option<SavedServer>,
    requests: mpsc::Receiver<Request>,
) -> Result<()> {
    let failed = |error| {
        ErrorKind::Io.because(format!(
            "{}: cannot listen ({})",
            options.socket.display(),
            describe(&error)
        ))
    };
    let socket = std::path::absolute(&options.socket).map_err(failed)?;
    let run_dir = socket.parent().unwrap_or(&socket).to_owned();
    std::fs::create_dir_all(&run_dir).map_err(failed)?;
    // The socket comes first: if another switch has it, the file must stay untouched.
    let listener = options
        .listeners
        .bind(&Target { passive: true, endpoint: Endpoint::Unix(socket.clone()) }, &Tls::default())
        .await
        .map_err(failed)?;
    let (storage, database) = Storage::open(&options.file, vswitch(), options.lock)?;
    let service = Rc::new(RefCell::new(Service::new(storage, database)?));
    if let Some(saved) = saved {
        service.borrow_mut().restore(saved, Instant::now());
        spawn_local(connection::drop_unclaimed(service.clone()));
    }
    let peers = Peers::new(Rc::default());
    spawn_local(connection::accept(service.clone(), String::new(), listener, peers));
    spawn_local(managers::follow(service.clone(), run_dir, options.listeners));
    spawn_local(answer(service, socket, requests));
    Ok(())
}

async fn answer(service: Shared, socket: PathBuf, mut requests: mpsc::Receiver<Request>) {
    while let Some(request) = requests.recv().await {
        match request {
            Request::Connect(stream) => {
                spawn_local(connection::serve_in_memory(service.clone(), stream));
            }
            Request::Order(order, done) => {
                drop(done.send(service.borrow_mut().obey(order, &socket)))
            }
            Request::Freeze(answer, thawed) => {
                _ = answer.send(service.borrow_mut().save(Instant::now()));
                _ = thawed.recv();
            }
        }
    }
}
