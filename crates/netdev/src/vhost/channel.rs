//! A port's socket. Each has a thread, so that a slow or hostile front end delays nobody else.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use flow::Narrow;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{self, MsgFlags};
use parking_lot::{Mutex, RwLockReadGuard};
use zerocopy::IntoBytes;

use super::device::Device;
use super::message::{Header, Request};
use super::session::{Connection, Session};
use super::upgrade;
use crate::error::Error;
use crate::unix::{Listener, connect};
use crate::upgrade::UpgradeContext;

/// The pause between attempts to connect starts at the first and doubles up to the second.
const RETRY_MILLIS: (u16, u16) = (20, 1000);

/// Where front ends come from.
pub enum Endpoint {
    Server(Listener),
    /// OVS lets the path be set later.
    Client(Option<PathBuf>),
}

impl Listener {
    fn waiting_for(&self) -> String {
        let access = fs::metadata(&self.path).map(|it| {
            format!("has mode {:o}, user {} and group {}", it.mode() & 0o777, it.uid(), it.gid())
        });
        let access = access.unwrap_or("has been removed".into());
        format!(
            "socket: nobody has connected; QEMU needs write permission for the socket, which {access}"
        )
    }
}

/// Serves a socket until it is dropped.
pub struct Channel {
    pub connection: Arc<Mutex<Option<Connection>>>,
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl Channel {
    pub fn start(
        device: Arc<Device>,
        endpoint: Endpoint,
        context: UpgradeContext,
    ) -> io::Result<Self> {
        let waiting_for = match &endpoint {
            Endpoint::Server(listener) => listener.waiting_for(),
            Endpoint::Client(Some(_)) => "socket: connecting".into(),
            Endpoint::Client(None) => "socket: set options:vhost-server-path".into(),
        };
        device.report(|progress| progress.disconnect(waiting_for));
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let connection = Arc::new(Mutex::new(upgrade::claim(&device, &context.descriptors)?));
        let worker = Worker {
            device,
            connection: Arc::clone(&connection),
            stop: Arc::clone(&stop),
            context,
        };
        let run = move || match endpoint {
            Endpoint::Server(listener) => worker.accept(&listener),
            Endpoint::Client(path) => path.iter().for_each(|path| worker.dial(path)),
        };
        let thread =
            thread::Builder::new().name("vhost".into()).stack_size(256 << 10).spawn(run)?;
        Ok(Self { connection, stop, thread: Some(thread) })
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

struct Worker {
    device: Arc<Device>,
    connection: Arc<Mutex<Option<Connection>>>,
    stop: Arc<EventFd>,
    context: UpgradeContext,
}

impl Worker {
    /// Waits for `fd` or the timeout. `false` when the port closes.
    fn wait(&self, fd: Option<BorrowedFd>, timeout: PollTimeout) -> bool {
        !self.poll(fd.as_slice(), timeout)[0]
    }

    /// Says whether the port closes, and then which of `fds` are ready.
    fn poll(&self, fds: &[BorrowedFd], timeout: PollTimeout) -> Vec<bool> {
        let watched = [self.stop.as_fd()].into_iter().chain(fds.iter().copied());
        let mut watched: Vec<_> = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        while poll(&mut watched, timeout) == Err(Errno::EINTR) {}
        watched.iter().map(|fd| fd.any() == Some(true)).collect()
    }

    /// Waits while the ports are quiesced for a takeover. An error when the port closes.
    fn permit(&self) -> io::Result<RwLockReadGuard<'_, ()>> {
        loop {
            if let Some(permit) = self.context.request_permit(Duration::from_millis(50)) {
                return Ok(permit);
            }
            if !self.wait(None, PollTimeout::ZERO) {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    fn is_connected(&self) -> bool {
        self.connection.lock().is_some()
    }

    /// Serves the inherited connection, or else one from `open`. Says whether the link came up.
    fn connect(&self, open: impl FnOnce() -> io::Result<UnixStream>) -> io::Result<bool> {
        let permit = self.permit()?;
        let inherited = self.connection.lock().as_ref().map(|it| Arc::clone(&it.stream));
        let stream = match inherited {
            Some(stream) => stream,
            None => {
                let (stream, session) = (Arc::new(open()?), Session::new(Arc::clone(&self.device)));
                *self.connection.lock() = Some(Connection { stream: Arc::clone(&stream), session });
                tracing::info!(target: "netdev_vhost", "{}: connected", self.device.name);
                stream
            }
        };
        drop(permit);
        Ok(self.serve(&stream))
    }

    fn accept(&self, listener: &Listener) {
        let mut is_inherited = self.is_connected();
        while std::mem::take(&mut is_inherited)
            || self.wait(Some(listener.socket.as_fd()), PollTimeout::NONE)
        {
            let waiting_for = match self.connect(|| Ok(listener.socket.accept()?.0)) {
                Ok(_) => listener.waiting_for(),
                Err(error) => format!("socket: cannot accept a connection: {}", Error::from(error)),
            };
            self.device.report(|progress| progress.disconnect(waiting_for));
            self.wait(None, RETRY_MILLIS.0.into());
        }
    }

    fn dial(&self, path: &Path) {
        let mut pause = 0;
        while self.wait(None, PollTimeout::from(pause)) {
            let waiting_for = match self.connect(|| connect(path)) {
                Ok(has_run) => {
                    pause = if has_run { 0 } else { pause };
                    "socket: the front end has gone".into()
                }
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    "permissions: the switch may not write to the socket, or enter its folder"
                        .into()
                }
                Err(error) => {
                    format!(
                        "socket: cannot connect ({}); QEMU must listen on it, with server=on",
                        Error::from(error).cause
                    )
                }
            };
            self.device.report(|progress| progress.disconnect(waiting_for));
            pause = (2 * pause).clamp(RETRY_MILLIS.0, RETRY_MILLIS.1);
        }
    }

    fn serve(&self, stream: &UnixStream) -> bool {
        let (name, mut has_run) = (&self.device.name, self.device.progress().is_up());
        let error = loop {
            let (kick, expiry) = (self.connection.lock().as_ref())
                .map_or((None, None), |it| (it.session.control_kick(), it.session.regions.expiry));
            let fds = [stream.as_fd()].into_iter().chain(kick.as_ref().map(AsFd::as_fd));
            let millis = expiry.map(|it| it.saturating_duration_since(Instant::now()).as_millis());
            let timeout = millis.map(|millis| (millis + 1).saturate::<u16>());
            let is_silent = self.poll(&Vec::from_iter(fds), timeout.into())[..2] == [false; 2];
            // A session ends under the permit too, so a takeover finds it either whole or gone.
            let (permit, mut connection) = (self.permit(), self.connection.lock());
            let answered = match (&permit, connection.as_mut()) {
                (Ok(_), Some(connection)) if is_silent => connection.session.tend(),
                (Ok(_), Some(connection)) => self.answer(stream, &mut connection.session),
                _ => Err(ErrorKind::UnexpectedEof.into()),
            };
            if let Err(error) = answered {
                *connection = None;
                break error;
            }
            has_run |= self.device.progress().is_up();
        };
        if matches!(
            error.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        ) {
            tracing::info!(target: "netdev_vhost", "{name}: disconnected");
        } else {
            let reason = Error::from(error).cause;
            tracing::warn!(target: "netdev_vhost", "{name}: disconnected; {reason}");
            self.device.report(|progress| progress.last_error = Some(reason));
        }
        has_run
    }

    fn answer(&self, stream: &UnixStream, session: &mut Session) -> io::Result<()> {
        let (mut header, mut files) = (Header::default(), Vec::new());
        self.read(stream, header.as_mut_bytes(), &mut files)?;
        let mut payload = vec![0; header.payload_len().map_err(io::Error::other)?];
        self.read(stream, &mut payload, &mut files)?;
        let request = Request::decode(header, &payload, files).map_err(io::Error::other)?;
        let reply = session.handle(request)?;
        if let Some(value) =
            reply.or((header.wants_acknowledgement() && session.acknowledges()).then_some(0))
        {
            // The socket's buffer is full only if the peer has left thousands of replies unread.
            socket::send(
                stream.as_raw_fd(),
                &header.reply(value),
                MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL,
            )?;
        }
        Ok(())
    }

    fn read(
        &self,
        stream: &UnixStream,
        mut buffer: &mut [u8],
        files: &mut Vec<File>,
    ) -> io::Result<()> {
        while !buffer.is_empty() {
            if !self.wait(Some(stream.as_fd()), PollTimeout::NONE) {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let (count, passed) = takeover::receive_with_files(stream, buffer)?;
            if count == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            // A message has one set of files, which bounds what a peer can make us hold.
            if files.is_empty() {
                *files = passed;
            }
            buffer = &mut buffer[count..];
        }
        Ok(())
    }
}
