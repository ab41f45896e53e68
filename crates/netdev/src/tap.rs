//! Tap devices that the switch creates: `tap` ports, and the internal ports of earlier releases.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::task::Waker;

use flow::Narrow;
use packet::{Batch, Drops};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use takeover::{SavedState, Stage};

use crate::error::Error;
use crate::linux::sys::Tun;
use crate::linux::{self, Description, Interface, namespaces, tun_device};
use crate::mtu::Mtu;
use crate::options::Options;
use crate::types::PortType;
use crate::upgrade::{UpgradeContext, malformed, section};
use crate::vnet::{self, BATCH_BYTES, OffloadCapabilities};
use crate::{Link, Netdev, Receiver, Sent, Setting, Transmitter};

pub const OPTIONS: &[&str] = &["n_rxq", "for-guest", "owner"];
const OFFLOADS: u32 = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
const UDP_OFFLOADS: u32 = libc::TUN_F_USO4 | libc::TUN_F_USO6;
const MAX_QUEUES: u32 = 256;

pub fn open(
    kind: PortType,
    name: &str,
    options: &Options,
    upgrade: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    linux::check_name(name)?;
    // Only an invalid value matters here: `guest_tap` opens the ports that have it true.
    options.flag("for-guest")?;
    if options.text("owner").is_some() {
        return Err(options.invalid("owner", "it together with options:for-guest=true"));
    }
    let count = queue_count(options)?;
    if let Some(tap) = claim(kind, name, upgrade)? {
        return Ok(tap);
    }
    // The kernel would let us share the queues of a multi-queue tap with a guest.
    if linux::is_open_tap(name)? {
        return Err(in_use());
    }
    let (first, multi_queue) = attach(name, count > 1)?;
    let others = (1..count).filter(|_| multi_queue).map(|_| Ok(attach(name, true)?.0));
    let tuns = [Ok(first)].into_iter().chain(others).collect::<Result<Vec<_>, Error>>()?;
    tuns[0].set_header_size(vnet::HEADER_LEN.narrow::<i32>())?;
    let udp = tuns[0].set_offloads(OFFLOADS | UDP_OFFLOADS).is_ok();
    if !udp {
        tuns[0].set_offloads(OFFLOADS)?;
    }
    let interface = Interface::find(name)?;
    // Addresses and routes on the device then survive a restart of the switch.
    tuns[0].set_persistent(true)?;
    Ok(Arc::new(Tap::new(kind, interface, tuns, udp, count > 1 && !multi_queue)))
}

/// The tap that the last daemon had for this port, if any.
pub fn claim(
    kind: PortType,
    name: &str,
    upgrade: &UpgradeContext,
) -> Result<Option<Arc<dyn Netdev>>, Error> {
    let Some((record, fds)) = upgrade.descriptors.claim_section::<Record>(&section("tap", name))?
    else {
        return Ok(None);
    };
    let tuns = Vec::from_iter(fds.into_iter().map(|fd| Tun(fd.into())));
    tuns.first().ok_or_else(malformed)?;
    let interface = Interface::described(name, record.interface);
    let tap = Tap::new(kind, interface, tuns, record.offloads_udp, record.lacks_queues);
    tap.refresh().map(|()| Some(Arc::new(tap) as _))
}

/// For a successor, with a descriptor for each queue.
#[derive(Serialize, Deserialize)]
struct Record {
    interface: Description,
    offloads_udp: bool,
    lacks_queues: bool,
}

pub fn queue_count(options: &Options) -> Result<u32, Error> {
    Ok(options.number("n_rxq", 0..=MAX_QUEUES)?.unwrap_or(1).max(1))
}

/// Opens a queue of tap `name`, and creates the tap if need be. Says whether it is multi-queue, which
/// an existing tap has decided for itself.
pub fn attach(name: &str, multi_queue: bool) -> Result<(Tun, bool), Error> {
    let tun = Tun(tun_device::open().map_err(tun_device::explain)?);
    let attach = |multi_queue| tun.attach(name, multi_queue).map(|()| multi_queue);
    let attached = attach(multi_queue).or_else(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => attach(!multi_queue),
        _ => Err(error),
    });
    let multi_queue = attached.map_err(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => Error::new("a device of another kind has this name")
            .remedy("rename one of them, or use type=system to attach the existing device"),
        Some(libc::EBUSY) => in_use(),
        _ => error.into(),
    })?;
    Ok((tun, multi_queue))
}

fn in_use() -> Error {
    // The other program may be a daemon that is exiting, so the open is worth retrying.
    Error::new("another program has this tap open")
        .remedy("use type=system to attach it")
        .transient()
}

struct Tap {
    kind: PortType,
    interface: Interface,
    /// Never empty.
    queues: Vec<Arc<Queue>>,
    /// The tap existed already, and cannot have the queues that were asked for.
    lacks_queues: bool,
}

struct Queue {
    tun: Tun,
    capabilities: OffloadCapabilities,
    mtu: Arc<Mtu>,
    on_loss: Arc<Mutex<Option<Waker>>>,
}

impl Tap {
    fn new(
        kind: PortType,
        interface: Interface,
        tuns: Vec<Tun>,
        udp: bool,
        lacks_queues: bool,
    ) -> Self {
        let (capabilities, on_loss) =
            (OffloadCapabilities { udp, ..OffloadCapabilities::of_kernel() }, Arc::default());
        let mtu = &interface.mtu;
        let queue =
            |tun| Queue { tun, capabilities, mtu: Arc::clone(mtu), on_loss: Arc::clone(&on_loss) };
        let queues = tuns.into_iter().map(queue).map(Arc::new).collect();
        Self { kind, interface, queues, lacks_queues }
    }

    /// Runs `act` in the device's present namespace, with its present name; or `from_outside` if
    /// the switch may not enter that namespace.
    fn in_device_namespace(
        &self,
        act: impl FnOnce(&str) -> Result<(), Error> + Send,
        from_outside: impl FnOnce(BorrowedFd, &str) -> Result<(), Error> + Send,
    ) -> Result<(), Error> {
        let tun = &self.queues[0].tun;
        let name = tun.name().map_err(|_| Error::new("the device was deleted"))?;
        let namespace = tun.namespace()?;
        if namespace.metadata()?.ino() == fs::metadata("/proc/thread-self/ns/net")?.ino() {
            return act(&name);
        }
        namespaces::visit(&namespace, || act(&name))?
            .unwrap_or_else(|| from_outside(namespace.as_fd(), &name))
    }
}

impl Netdev for Tap {
    fn name(&self) -> &str {
        &self.interface.name
    }

    fn kind(&self) -> PortType {
        self.kind
    }

    fn link(&self) -> Link {
        self.interface.link()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        self.in_device_namespace(
            |name| self.interface.set_as(name, setting),
            |_, _| Err(namespaces::out_of_reach()),
        )
    }

    fn refresh(&self) -> Result<(), Error> {
        // A device caught between two names or namespaces is not lost: another event follows.
        let refreshed = self.in_device_namespace(
            |name| self.interface.refresh_as(name),
            |namespace, name| self.interface.refresh_in(namespace, name),
        );
        let is_there = self.queues[0].tun.name().is_ok();
        refreshed.or_else(|error| if is_there && !error.is_transient { Ok(()) } else { Err(error) })
    }

    fn on_change(&self, waker: Waker) {
        *self.queues[0].on_loss.lock() = Some(waker);
    }

    fn needs_shield(&self) -> bool {
        false
    }

    fn discard(&self) {
        // This fails only if the device is gone already.
        self.queues[0].tun.set_persistent(false).ok();
    }

    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        if stage != Stage::Opening {
            return Ok(());
        }
        let record = Record {
            interface: self.interface.describe(),
            offloads_udp: self.queues[0].capabilities.udp,
            lacks_queues: self.lacks_queues,
        };
        let fds = self.queues.iter().map(|queue| queue.tun.0.as_fd());
        state.put_with(section("tap", self.name()), &record, fds)
    }

    fn status(&self) -> BTreeMap<String, String> {
        let note = ("options:n_rxq".into(), "no effect: the tap was made with one queue".into());
        self.interface.status().into_iter().chain(self.lacks_queues.then_some(note)).collect()
    }

    fn rx_queues(&self) -> usize {
        self.queues.len()
    }

    fn tx_queues(&self) -> usize {
        self.queues.len()
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        Box::new(Arc::clone(&self.queues[queue]))
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        Box::new(Arc::clone(&self.queues[queue % self.queues.len()]))
    }
}

impl Receiver for Arc<Queue> {
    fn receive(&mut self, batch: &mut Batch) -> Drops {
        let (mut drops, mut bytes) = (Drops::default(), 0);
        for _ in 0..batch.room() {
            let Ok(mut buffer) = vnet::read_buffer(batch.buffers()) else { break };
            let len = match (&self.tun.0).read(buffer.data_mut()) {
                Ok(len) => len,
                Err(error) => {
                    if error.raw_os_error() == Some(libc::EBADFD) {
                        self.on_loss.lock().take().into_iter().for_each(Waker::wake);
                    }
                    break;
                }
            };
            match vnet::decode(buffer, len, batch.buffers()) {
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
        self.mtu.enforce(batch, &mut sent.drops);
        let unfit =
            self.capabilities.encode(batch, |frame| match (&self.tun.0).write(frame.data()) {
                Ok(_) => sent.count(frame.len() - vnet::HEADER_LEN),
                Err(error) => sent.drops.add(linux::drop_reason(&error), 1),
            });
        sent.drops.extend(unfit.iter());
        sent
    }
}
