//! vhost-user ports: the switch is the back end of a guest's virtio-net device.

mod channel;
mod control;
mod counters;
mod device;
mod features;
#[allow(unsafe_code)]
mod memory;
mod message;
mod packed;
mod progress;
mod regions;
mod ring;
mod session;
mod split;
mod transfer;
mod upgrade;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use parking_lot::Mutex;
use takeover::{SavedState, Stage};

use crate::error::Error;
use crate::null::Null;
use crate::options::{Options, inherited};
use crate::types::PortType;
use crate::unix::Listener;
use crate::upgrade::UpgradeContext;
use crate::{Link, Netdev, Receiver, Setting, Transmitter, random_mac};
use channel::{Channel, Endpoint};
use device::{Device, FROM_GUEST, RxQueue, TO_GUEST, TxQueue};

pub const SERVER_OPTIONS: &[&str] = &[GUEST_OFFLOADS];
pub const CLIENT_OPTIONS: &[&str] = &[SERVER_PATH, GUEST_OFFLOADS];
const GUEST_OFFLOADS: &str = "guest-offloads";
const SERVER_PATH: &str = "vhost-server-path";

pub fn listen(
    name: &str,
    options: &Options,
    context: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    // Whoever can write to the database must not thereby replace sockets elsewhere.
    if name.contains(['/', '\\']) {
        return Err(
            Error::new("the name cannot be that of a socket").remedy("leave out '/' and '\\'")
        );
    }
    let (path, sends_offloads) = (listening_path(name, options), sends_offloads(options)?);
    let listener = Listener::bind(&path, &context.descriptors).map_err(|error| {
        let remedy = match error.kind() {
            io::ErrorKind::AddrInUse => "rename the port, or remove what has that path",
            io::ErrorKind::NotFound => "create the folder",
            _ => "choose another folder with other_config:vhost-sock-dir",
        };
        Error::from(error)
            .during(format_args!("cannot listen on {}", path.display()))
            .remedy(remedy)
    })?;
    open(PortType::VhostUser, name, Some(path), Endpoint::Server(listener), sends_offloads, context)
}

pub fn connect(
    name: &str,
    options: &Options,
    context: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    let path = options.text(SERVER_PATH).map(PathBuf::from);
    if path.as_ref().is_some_and(|path| nix::sys::socket::UnixAddr::new(path).is_err()) {
        return Err(options.invalid(SERVER_PATH, "a path of at most 107 bytes"));
    }
    let endpoint = Endpoint::Client(path.clone());
    open(PortType::VhostUserClient, name, path, endpoint, sends_offloads(options)?, context)
}

fn listening_path(name: &str, options: &Options) -> PathBuf {
    Path::new(options.text(inherited::SOCKET_FOLDER).unwrap_or_default()).join(name)
}

/// See [`Device::sends_offloads`].
fn sends_offloads(options: &Options) -> Result<bool, Error> {
    Ok(options.flag(GUEST_OFFLOADS)?.or(options.flag(inherited::TSO)?).unwrap_or(false))
}

fn open(
    kind: PortType,
    name: &str,
    socket: Option<PathBuf>,
    endpoint: Endpoint,
    sends_offloads: bool,
    context: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    let link = Link::in_memory(random_mac());
    let device = Arc::new(Device::new(name, link.mtu));
    device.sends_offloads.store(sends_offloads, Relaxed);
    device.open_pair(0)?;
    let mode = if matches!(endpoint, Endpoint::Server(_)) { "server" } else { "client" };
    let channel = Channel::start(Arc::clone(&device), endpoint, context.clone())?;
    Ok(Arc::new(Vhost { kind, mode, socket, link: Mutex::new(link), device, channel }))
}

struct Vhost {
    kind: PortType,
    mode: &'static str,
    socket: Option<PathBuf>,
    link: Mutex<Link>,
    device: Arc<Device>,
    channel: Channel,
}

impl Vhost {
    /// A front end that maps the guest's memory privately leaves the switch a copy full of zeros.
    fn has_never_had_a_buffer(&self) -> bool {
        self.device.has_overflowed.load(Relaxed)
            && self
                .device
                .pairs()
                .flat_map(|pair| &pair.virtqueues)
                .all(|virtqueue| virtqueue.lock().counters.packets() == 0)
    }
}

impl Netdev for Vhost {
    fn name(&self) -> &str {
        &self.device.name
    }

    fn kind(&self) -> PortType {
        self.kind
    }

    fn link(&self) -> Link {
        let link = *self.link.lock();
        Link { carrier: link.admin_up && self.device.progress().is_up(), ..link }
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        let mut link = self.link.lock();
        link.apply_in_memory(setting, &self.device.mtu);
        self.device.is_admin_up.store(link.admin_up, Relaxed);
        Ok(())
    }

    fn reconfigure(&self, options: &Options) -> Result<bool, Error> {
        let socket = match self.kind {
            PortType::VhostUser => Some(listening_path(self.name(), options)),
            _ => options.text(SERVER_PATH).map(PathBuf::from),
        };
        if socket != self.socket {
            return Ok(false);
        }
        self.device.sends_offloads.store(sends_offloads(options)?, Relaxed);
        Ok(true)
    }

    fn on_change(&self, waker: Waker) {
        self.device.on_change(waker);
    }

    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        upgrade::save(&self.device, self.channel.connection.lock().as_ref(), stage, state)
    }

    fn restore_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        upgrade::restore(&self.device, self.channel.connection.lock().as_mut(), stage, state)
    }

    fn resume_inherited(&self) {
        self.channel.connection.lock().iter_mut().for_each(|it| it.session.wake());
    }

    fn reclaim(&self) -> bool {
        self.channel.connection.lock().iter_mut().for_each(|it| it.session.reclaim());
        true
    }

    fn status(&self) -> BTreeMap<String, String> {
        let mut progress = self.device.progress();
        if progress.is_up() && self.has_never_had_a_buffer() {
            progress.waiting_for = Some("queues: the guest has offered no buffer; bring its interface up, and check that its memory has share=on".into());
        }
        let mut status = progress.status();
        status.insert("mode".into(), self.mode.into());
        let sends_offloads = self.device.sends_offloads.load(Relaxed);
        status.insert("guest_offloads".into(), sends_offloads.to_string());
        status
            .extend(self.socket.as_ref().map(|path| ("socket".into(), path.display().to_string())));
        status.extend(self.device.mtu.status());
        status
    }

    fn statistics(&self) -> BTreeMap<String, u64> {
        let mut statistics = BTreeMap::new();
        for (queue, pair) in self.device.pairs().enumerate() {
            for (way, virtqueue) in [("rx", FROM_GUEST), ("tx", TO_GUEST)] {
                let counters = pair.virtqueues[virtqueue].lock().counters.clone();
                counters.report(way, queue, &mut statistics);
            }
        }
        statistics
    }

    fn rx_queues(&self) -> usize {
        let running = self.device.running.iter().fold(1, |all, way| all | way.load(Relaxed));
        running.ilog2() as usize + 1
    }

    fn tx_queues(&self) -> usize {
        self.rx_queues()
    }

    fn receiver(&self, index: usize) -> Box<dyn Receiver> {
        match self.device.pairs().nth(index) {
            Some(pair) => Box::new(RxQueue {
                device: Arc::clone(&self.device),
                pair: Arc::clone(pair),
                index,
            }),
            None => Box::new(Null),
        }
    }

    fn transmitter(&self, number: usize) -> Box<dyn Transmitter> {
        Box::new(TxQueue { device: Arc::clone(&self.device), number })
    }
}
