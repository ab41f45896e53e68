//! The database server. It has a thread of its own, so a busy daemon never delays a client.

mod connection;
mod locks;
mod managers;
mod methods;
mod service;
mod settings;

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;

pub use settings::tls_files;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use transport::{Endpoint, Listeners, Stream, Target, Tls, describe};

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
    Compact(oneshot::Sender<Result<()>>),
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

    /// Compacts the file now.
    pub async fn compact(&self) -> Result<()> {
        let (done, result) = oneshot::channel();
        self.0.send(Request::Compact(done)).await.map_err(|_| stopped())?;
        result.await.map_err(|_| stopped())?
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
        server.begin().map(|()| server)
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

    pub fn begin(&mut self) -> Result<()> {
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
                let _ = report.send(open(options, requests).await);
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
async fn open(options: ServerOptions, requests: mpsc::Receiver<Request>) -> Result<()> {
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
        .bind(&Target { passive: true, endpoint: Endpoint::Unix(socket) }, &Tls::default())
        .await
        .map_err(failed)?;
    let (storage, database) = Storage::open(&options.file, vswitch(), options.lock)?;
    let service = Rc::new(RefCell::new(Service::new(storage, database)?));
    spawn_local(connection::accept(service.clone(), listener, Peers::new(Rc::default())));
    spawn_local(managers::follow(service.clone(), run_dir, options.listeners));
    spawn_local(answer(service, requests));
    Ok(())
}

async fn answer(service: Shared, mut requests: mpsc::Receiver<Request>) {
    while let Some(request) = requests.recv().await {
        match request {
            Request::Connect(stream) => drop(spawn_local(connection::serve_accepted(
                service.clone(),
                stream,
                Peers::new(Rc::default()),
            ))),
            Request::Compact(done) => drop(done.send(service.borrow_mut().compact())),
        }
    }
}
