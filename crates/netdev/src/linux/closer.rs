//! A small process that closes the packet sockets of a daemon that has ended.
//!
//! Closing a packet socket sleeps for an RCU grace period, and a dying process closes its
//! descriptors one by one. With 1,000 ports it would keep its locks, listeners and taps from the next
//! daemon for many seconds. So this process holds a second reference to each socket, which makes
//! the daemon's close free. Once the daemon is gone it closes them from many threads, which share
//! the grace periods, and exits.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::{fs, mem, thread};

use nix::sys::signal::SigSet;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, sockopt,
};
use nix::sys::time::TimeVal;
use nix::unistd::close;
use parking_lot::Mutex;

const THREADS: usize = 64;
const REPLY_TIMEOUT: TimeVal = TimeVal::new(5, 0);

/// Each message is a socket's number in the daemon: with the socket to hold it, and without to let
/// go of it. The answer is one byte.
static CHANNEL: Mutex<Option<OwnedFd>> = Mutex::new(None);

/// Forks the process. No other thread may be running yet.
pub fn start() -> io::Result<()> {
    let (ours, theirs) =
        socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
    socket::setsockopt(&ours, sockopt::ReceiveTimeout, &REPLY_TIMEOUT)?;
    if runtime::fork()?.is_none() {
        serve(theirs.as_raw_fd());
    }
    *CHANNEL.lock() = Some(ours);
    Ok(())
}

/// Leaves the closing of all sockets to the process, since the daemon is about to exit.
pub fn leave_sockets() {
    // The channel must stay open until the exit, or the daemon would again hold the last references.
    mem::forget(CHANNEL.lock().take());
}

pub(super) fn hold(socket: &OwnedFd) {
    ask(socket, &[ControlMessage::ScmRights(&[socket.as_raw_fd()])]);
}

/// After this, closing the socket takes effect at once.
pub(super) fn release(socket: &OwnedFd) {
    ask(socket, &[]);
}

fn ask(socket: &OwnedFd, control: &[ControlMessage]) {
    let channel = &mut *CHANNEL.lock();
    let Some(fd) = channel.as_ref().map(AsRawFd::as_raw_fd) else { return };
    let number = socket.as_raw_fd().to_ne_bytes();
    let sent =
        socket::sendmsg::<()>(fd, &[IoSlice::new(&number)], control, MsgFlags::MSG_NOSIGNAL, None);
    let answer = || loop {
        match socket::recv(fd, &mut [0], MsgFlags::empty()) {
            Err(nix::Error::EINTR) => {}
            result => return result,
        }
    };
    if sent.and_then(|_| answer()) != Ok(1) {
        tracing::warn!("the closer process does not answer; this daemon may be slow to end");
        *channel = None;
    }
}

fn serve(channel: RawFd) -> ! {
    _ = nix::sys::prctl::set_name(c"turnout-closer");
    // A signal that is meant for the daemon's whole group must not end this process first.
    _ = SigSet::all().thread_block();
    let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let inherited = Vec::from_iter(entries.filter_map(|it| it.file_name().to_str()?.parse().ok()));
    inherited.into_iter().filter(|fd: &RawFd| *fd != channel).for_each(|fd| _ = close(fd));

    let mut held = BTreeMap::new();
    while let Some((number, socket)) = next_request(channel) {
        held.remove(&number).map(close);
        held.extend(socket.map(|socket| (number, socket)));
        _ = socket::send(channel, &[0], MsgFlags::MSG_NOSIGNAL);
    }
    let sockets = Vec::from_iter(held.into_values());
    thread::scope(|scope| {
        for some in sockets.chunks(sockets.len().div_ceil(THREADS).max(1)) {
            _ = thread::Builder::new()
                .spawn_scoped(scope, || some.iter().for_each(|it| _ = close(*it)));
        }
    });
    std::process::exit(0)
}

/// `None` once the daemon has gone.
fn next_request(channel: RawFd) -> Option<([u8; 4], Option<RawFd>)> {
    let (mut number, mut control) = ([0; 4], nix::cmsg_space!(RawFd));
    let parts = &mut [IoSliceMut::new(&mut number)];
    let message = socket::recvmsg::<()>(channel, parts, Some(&mut control), MsgFlags::empty());
    let message = message.ok().filter(|message| message.bytes > 0)?;
    let socket = message.cmsgs().into_iter().flatten().find_map(|control| match control {
        ControlMessageOwned::ScmRights(sockets) => sockets.first().copied(),
        _ => None,
    });
    Some((number, socket))
}
