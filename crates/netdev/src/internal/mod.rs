//! Internal ports: the host's own devices on a bridge.
//!
//! Each is a veth pair. The visible end has the port's name and is the user's, who may rename it or
//! move it to another namespace. The switch's end stays, and is served as a `system` port is. So a
//! new daemon finds the port by that end wherever the other has gone, and a program in the kernel
//! can send to it, which works only within one namespace.

mod old_taps;
mod pair;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flow::Narrow;
use packet::{Batch, DropReason, Drops};
use parking_lot::Mutex;
use takeover::{SavedState, Stage};

pub(crate) use old_taps::MovedTaps;
pub(crate) use pair::is_an_end;
pub use pair::{delete_unwanted, switch_end};

use crate::error::Error;
use crate::linux::links::{self, LinkInfo};
use crate::linux::veth::{self, Peer};
use crate::linux::{self, Interface, namespaces};
use crate::mtu::Mtu;
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{KernelPort, Link, Netdev, Receiver, Sent, Setting, Transmitter, system, tap};

/// How often the visible end is looked for, if it keeps moving between two requests.
const ATTEMPTS: usize = 3;

pub(crate) fn open(name: &str, upgrade: &UpgradeContext) -> Result<Arc<dyn Netdev>, Error> {
    const KIND: PortType = PortType::Internal;
    linux::check_name(name)?;
    if let Some(tap) = tap::claim(KIND, name, upgrade)? {
        return Ok(tap);
    }
    let end = switch_end(name);
    if let Some(end) = system::claim(KIND, &end, upgrade)? {
        return Internal::around(name, end);
    }
    if !pair::adopt(name)? {
        if let Some(tap) = old_taps::reopen(name, upgrade)? {
            return Ok(tap);
        }
        pair::create(name)?;
    }
    Internal::around(name, system::attach(KIND, Interface::find(&end)?, upgrade)?)
}

struct Internal {
    name: String,
    /// The switch's end.
    end: Arc<dyn Netdev>,
    /// The visible end's, as last seen.
    link: Mutex<Link>,
    has_moved: AtomicBool,
    visible: Arc<VisibleEnd>,
}

/// What the poll-mode threads need of that link.
struct VisibleEnd {
    is_up: AtomicBool,
    mtu: Mtu,
}

impl Internal {
    fn around(name: &str, end: Arc<dyn Netdev>) -> Result<Arc<dyn Netdev>, Error> {
        let visible = Arc::new(VisibleEnd { is_up: false.into(), mtu: Mtu::unlimited(name) });
        let (link, has_moved) = (end.link().into(), false.into());
        let port = Self { name: name.to_owned(), link, has_moved, end, visible };
        port.read_visible_end()?;
        Ok(Arc::new(port))
    }

    /// Finds the visible end, and notes its state.
    fn read_visible_end(&self) -> Result<(Peer, LinkInfo), Error> {
        for _ in 0..ATTEMPTS {
            let end = links::get_link(self.end.name())?;
            let peer = end.peer.ok_or_else(|| Error::new("the device was replaced"))?;
            match peer.read() {
                Ok(visible) if visible.peer.is_some_and(|it| it.index == end.index) => {
                    let Link { speed, full_duplex, .. } = self.end.link();
                    let link = visible.link_at(speed.map(|speed| (speed, full_duplex)));
                    self.visible.mtu.set(link.mtu);
                    self.visible.is_up.store(link.admin_up, Relaxed);
                    self.has_moved.store(peer.namespace.is_some(), Relaxed);
                    *self.link.lock() = link;
                    return Ok((peer, visible));
                }
                // It has moved on, or its namespace is going.
                Ok(_) => {}
                Err(it) if matches!(it.raw_os_error(), Some(libc::ENODEV | libc::EINVAL)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::new("the device is between namespaces").transient())
    }
}

impl Netdev for Internal {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        PortType::Internal
    }

    fn link(&self) -> Link {
        *self.link.lock()
    }

    fn set(&self, setting: Setting) -> Result<(), Error> {
        let (peer, visible) = self.read_visible_end()?;
        let set = || links::set_link(&visible.name, setting);
        let result = match peer.namespace {
            None => Some(set()),
            Some(id) => namespaces::visit_by_id(id, set)?,
        };
        result.ok_or_else(namespaces::out_of_reach)??;
        self.read_visible_end().map(drop)
    }

    fn refresh(&self) -> Result<(), Error> {
        self.end.refresh()?;
        // Another program may have taken the switch's end down.
        if !veth::is_ready(self.end.link()) {
            pair::prepare(&self.name, &links::get_link(self.end.name())?)?;
            self.end.refresh()?;
        }
        self.read_visible_end().map(drop)
    }

    fn listen_on(&self, hook: Option<u32>) -> Result<(), Error> {
        self.end.listen_on(hook)
    }

    fn kernel_port(&self) -> Option<KernelPort> {
        let (end, Link { mtu, admin_up, carrier, .. }) = (self.end.kernel_port()?, self.link());
        Some(KernelPort { mtu, is_up: admin_up && carrier, ..end })
    }

    fn discard(&self) {
        // The kernel deletes both ends together.
        self.end.discard();
    }

    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        self.end.save_state(stage, state)
    }

    fn carries_marks(&self) -> bool {
        self.end.carries_marks()
    }

    fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    fn status(&self) -> BTreeMap<String, String> {
        let end = ("switch_end".to_owned(), self.end.name().to_owned());
        self.end.status().into_iter().chain([end]).chain(self.visible.mtu.status()).collect()
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        self.end.receiver(queue)
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        Box::new(Queue { end: self.end.transmitter(queue), visible: Arc::clone(&self.visible) })
    }
}

/// Sends on the switch's end what the visible end can take.
struct Queue {
    end: Box<dyn Transmitter>,
    visible: Arc<VisibleEnd>,
}

impl Transmitter for Queue {
    fn send(&mut self, batch: &mut Batch) -> Sent {
        let mut too_long = Drops::default();
        self.visible.mtu.enforce(batch, &mut too_long);
        let mut sent = self.end.send(batch);
        // A veth whose peer is down loses frames without saying why. They are offered all the same,
        // since the peer may have come up a moment ago.
        if !self.visible.is_up.load(Relaxed) {
            let refused: u32 = sent.drops.iter().map(|(_, count)| count).sum();
            let lost = refused + sent.packets.narrow::<u32>();
            sent = Sent::default();
            sent.drops.add(DropReason::LinkDown, lost);
        }
        sent.drops.follow(too_long);
        sent
    }
}
