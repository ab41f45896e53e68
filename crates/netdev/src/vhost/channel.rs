//! A port's socket. Each has a thread, so that a slow or hostile front end delays nobody else.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{self, MsgFlags};
use zerocopy::IntoBytes;

use super::device::Device;
use super::message::{Header, Request};
use super::session::Session;
use crate::Error;
use crate::linux::sys;
use crate::unix::{Listener, connect};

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
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl Channel {
    pub fn start(device: Arc<Device>, endpoint: Endpoint) -> io::Result<Self> {
        let waiting_for = match &endpoint {
            Endpoint::Server(listener) => listener.waiting_for(),
            Endpoint::Client(Some(_)) => "socket: connecting".into(),
            Endpoint::Client(None) => "socket: set options:vhost-server-path".into(),
        };
        device.report(|progress| progress.disconnect(waiting_for));
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let worker = Worker { device, stop: Arc::clone(&stop) };
        let run = move || match endpoint {
            Endpoint::Server(listener) => worker.accept(&listener),
            Endpoint::Client(path) => path.iter().for_each(|path| worker.dial(path)),
        };
        let thread =
            thread::Builder::new().name("vhost".into()).stack_size(256 << 10).spawn(run)?;
        Ok(Self { stop, thread: Some(thread) })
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
    stop: Arc<EventFd>,
}

impl Worker {
    /// Waits for `fd` or the timeout. `false` when the port closes.
    fn wait(&self, fd: Option<BorrowedFd>, timeout: PollTimeout) -> bool {
        let watched = [self.stop.as_fd()].into_iter().chain(fd);
        let mut watched: Vec<_> = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        while poll(&mut watched, timeout) == Err(Errno::EINTR) {}
        watched[0].any() != Some(true)
    }

    fn accept(&self, listener: &Listener) {
        while self.wait(Some(listener.socket.as_fd()), PollTimeout::NONE) {
            let waiting_for = match listener.socket.accept() {
                Ok((stream, _)) => {
                    self.serve(&stream);
                    listener.waiting_for()
                }
                Err(error) => format!("socket: cannot accept a connection: {}", Error::from(error)),
            };
            self.device.report(|progress| progress.disconnect(waiting_for));
            self.wait(None, RETRY_MILLIS.0.into());
        }
    }

    fn dial(&self, path: &Path) {
        let mut pause = 0;
        while self.wait(None, PollTimeout::from(pause)) {
            let waiting_for = match connect(path).map(|stream| self.serve(&stream)) {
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

    /// Says whether the link came up.
    fn serve(&self, stream: &UnixStream) -> bool {
        let (name, mut session, mut has_run) =
            (&self.device.name, Session::new(&self.device), false);
        tracing::info!(target: "netdev_vhost", "{name}: connected");
        let error = loop {
            match self.answer(stream, &mut session) {
                Ok(()) => has_run |= self.device.progress().is_up(),
                Err(error) => break error,
            }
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
            let (count, passed) = sys::receive_with_files(stream, buffer)?;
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
