//! Tap devices that the switch creates: the `tap` and `internal` ports.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Arc;
use std::task::Waker;
use std::thread;

use nix::sched::{CloneFlags, setns};
use packet::{Batch, Drops};
use parking_lot::Mutex;

use crate::linux::sys::Tun;
use crate::linux::{self, Interface, vnet};
use crate::{Error, Link, Netdev, Options, Receiver, Sent, Setting, Transmitter};

const OFFLOADS: u32 = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
/// A batch ends after this many bytes, so that it is still in the cache when it is sent.
const BATCH_BYTES: usize = 192 << 10;

pub fn open(kind: &'static str, name: &str, _: &Options) -> Result<Arc<dyn Netdev>, Error> {
    linux::check_name(name)?;
    let file =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let tun = Tun(file.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::new("/dev/net/tun is missing").remedy("modprobe tun"),
        _ => Error::from(error).during("/dev/net/tun"),
    })?);
    tun.attach(name).map_err(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => Error::new("a device of another kind has this name")
            .remedy("rename one of them, or use type=system to attach the existing device"),
        Some(libc::EBUSY) => {
            Error::new("another program has this tap open").remedy("use type=system to attach it")
        }
        _ => error.into(),
    })?;
    tun.set_header_size(vnet::HEADER_LEN as i32)?;
    tun.set_offloads(OFFLOADS)?;
    let interface = Interface::find(name)?;
    // Addresses and routes on the device then survive a restart of the switch.
    tun.set_persistent(true)?;
    Ok(Arc::new(Tap { kind, interface, queue: Arc::new(Queue { tun, on_loss: Mutex::new(None) }) }))
}

struct Tap {
    kind: &'static str,
    interface: Interface,
    queue: Arc<Queue>,
}

struct Queue {
    tun: Tun,
    on_loss: Mutex<Option<Waker>>,
}

impl Tap {
    /// Runs `act` in the device's present namespace, with its present name.
    fn visit(&self, act: impl FnOnce(&str) -> Result<(), Error> + Send) -> Result<(), Error> {
        let tun = &self.queue.tun;
        let name = tun.name().map_err(|_| Error::new("the device was deleted"))?;
        let namespace = tun.namespace()?;
        if namespace.metadata()?.ino() == fs::metadata("/proc/thread-self/ns/net")?.ino() {
            return act(&name);
        }
        let visitor = || {
            setns(&namespace, CloneFlags::CLONE_NEWNET).map_err(io::Error::from)?;
            act(&name)
        };
        thread::scope(|scope| {
            let visitor = thread::Builder::new().spawn_scoped(scope, visitor)?;
            visitor.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

impl Netdev for Tap {
    fn name(&self) -> &str {
        &self.interface.name
    }

    fn kind(&self) -> &'static str {
        self.kind
    }

    fn link(&self) -> Link {
        self.interface.link()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        self.visit(|name| self.interface.set_as(name, setting))
    }

    fn refresh(&self) -> Result<(), Error> {
        // A device caught between two names or namespaces is not lost: another event follows.
        let refreshed = self.visit(|name| self.interface.refresh_as(name));
        if self.queue.tun.name().is_ok() { Ok(()) } else { refreshed }
    }

    fn on_loss(&self, waker: Waker) {
        *self.queue.on_loss.lock() = Some(waker);
    }

    fn discard(&self) {
        // This fails only if the device is gone already.
        self.queue.tun.set_persistent(false).ok();
    }

    fn status(&self) -> BTreeMap<String, String> {
        self.interface.status()
    }

    fn receiver(&self, _queue: usize) -> Box<dyn Receiver> {
        Box::new(Arc::clone(&self.queue))
    }

    fn transmitter(&self, _queue: usize) -> Box<dyn Transmitter> {
        Box::new(Arc::clone(&self.queue))
    }
}

impl Receiver for Arc<Queue> {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let (mut drops, mut bytes) = (Drops::default(), 0);
        for _ in 0..batch.room() {
            let Ok(mut buffer) = vnet::read_buffer() else { break };
            let len = match (&self.tun.0).read(buffer.data_mut()) {
                Ok(len) => len,
                Err(error) => {
                    if error.raw_os_error() == Some(libc::EBADFD) {
                        self.on_loss.lock().take().into_iter().for_each(Waker::wake);
                    }
                    break;
                }
            };
            match vnet::decode(buffer, len) {
                Ok(packet) => batch.push(packet),
                Err(reason) => drops.add(reason, 1),
            }
            bytes += len;
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        drops
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.tun.0.as_fd())
    }

    fn polls_by_syscall(&self) -> bool {
        true
    }
}

impl Transmitter for Arc<Queue> {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut sent = Sent::default();
        let unfit = vnet::encode(batch, |frame| match (&self.tun.0).write(frame.data()) {
            Ok(_) => sent.count(frame.len() - vnet::HEADER_LEN),
            Err(error) => sent.drops.add(linux::drop_reason(&error), 1),
        });
        sent.drops.extend(unfit.iter());
        sent
    }
}
