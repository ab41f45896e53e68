//! AF_XDP ports: one socket on every queue of a device.

mod bind;
mod coalesce;
mod features;
mod frame_set;
mod frames;
#[allow(unsafe_code)]
mod kernel_frames;
mod lanes;
mod layout;
mod modes;
mod program;
mod queue;
mod quota;
mod requeue;
#[allow(unsafe_code)]
mod ring;
#[allow(unsafe_code)]
mod socket;
#[allow(unsafe_code)]
mod umem;
mod upgrade;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Waker;

use bind::{Binder, Bound, check_mtu};
use coalesce::{Coalescer, RateMeter};
use ebpf::SocketMap;
use features::FeaturesTurnedOff;
pub use features::restore_abandoned_features;
use flow::Narrow;
use frames::Frames;
use lanes::Lanes;
pub use layout::locked_bytes;
use modes::{MODES, XdpMode};
use parking_lot::Mutex;
pub use program::redirect_to_socket;
use queue::{LinkState, RxQueue, TxQueue};
use requeue::{Backlog, Requeueing};
use socket::Socket;
use takeover::{SavedState, Stage};
pub use umem::free_inherited_frames;

use crate::error::Error;
use crate::kernel_port::{Intake, KernelPort, XdpAttachment};
use crate::linux::{Interface, ethtool, links, sockopt, sys};
use crate::options::{Options, inherited};
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{FlowControl, Link, Netdev, Receiver, Setting, Transmitter};

pub const OPTIONS: &[&str] = &["xdp-mode", "use-need-wakeup", "n_rxq"];
/// No NIC has more queues.
const MAX_QUEUES: u32 = 4096;

/// The name of the best mode that is right for a device. Drivers report theirs from Linux 6.3 on.
pub fn best_mode(interface: &Interface) -> Option<&'static str> {
    let device = Some(bind::describe(interface)).filter(|it| it.features.is_some())?;
    let best = MODES.into_iter().find(|mode| device.obstacle(*mode).is_none());
    Some(best.unwrap_or(modes::GENERIC).name)
}

pub fn try_program() -> io::Result<()> {
    program::load(&SocketMap::new(1)?).map(drop)
}

fn wanted_mode(options: &Options) -> Result<Option<XdpMode>, Error> {
    let find = |name| {
        MODES.into_iter().find(|mode| mode.name == name).ok_or_else(|| {
            options.invalid("xdp-mode", "best-effort, native-with-zerocopy, native or generic")
        })
    };
    options.text("xdp-mode").filter(|name| *name != "best-effort").map(find).transpose()
}

pub fn open(
    kind: PortType,
    name: &str,
    options: &Options,
    context: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    if let Some(port) = upgrade::claim(kind, name, &context.descriptors)? {
        return Ok(Arc::new(port));
    }
    let wanted = wanted_mode(options)?;
    let need_wakeup = options.flag("use-need-wakeup")?.unwrap_or(true);
    let has_private_memory = options.flag(inherited::PER_PORT_MEMORY)? == Some(true);
    let queues = options.number("n_rxq", 1..=MAX_QUEUES);
    let interface = Interface::find(name)?;
    // The MTU bears on the mode. If the device refuses it, that is reported when it is asked for again.
    if let Some(mtu) = options.number(inherited::MTU, 0..=u32::MAX)? {
        interface.set(Setting::Mtu(mtu)).ok();
    }
    let set_queues = |count: Option<u32>| count.map_or(Ok(()), |it| bind::set_queues(name, it));
    let queues_refused = queues.and_then(set_queues).err();
    if let Some(why) = &queues_refused {
        tracing::warn!(target: "netdev_afxdp", "{name}: cannot apply options:n_rxq: {why}");
    }
    // Some drivers refuse XDP while these are on, so this comes first.
    let features = FeaturesTurnedOff::turn_off(&interface, &context.descriptors)?;
    let Bound { mode, attachment, sockets, tx_queues, passed_over } =
        Binder { interface: &interface, need_wakeup, has_private_memory }.bind(wanted)?;
    if let Some(why) = &passed_over {
        tracing::info!(target: "netdev_afxdp", "{name}: using {} mode: {why}", mode.name);
    }
    let promiscuous = sys::raw_socket(libc::AF_PACKET, 0)?;
    sockopt::hold_promiscuous(&promiscuous, interface.index)?;
    let port = AfXdp {
        kind,
        mode,
        passed_over,
        queues_refused,
        tx_queues,
        link: Arc::new(LinkState::new(&interface)),
        backlog: Backlog::for_device(name),
        coalescer: (interface.is_virtual && mode.native).then(|| Coalescer::new(interface.index)),
        interface,
        promiscuous,
        attachment: Arc::new(attachment),
        sockets,
        features,
    };
    port.link.update(port.link());
    Ok(Arc::new(port))
}

struct AfXdp {
    kind: PortType,
    interface: Interface,
    mode: XdpMode,
    /// Why it is not in a better one that its driver has.
    passed_over: Option<Error>,
    /// Why `options:n_rxq` has not been applied.
    queues_refused: Option<Error>,
    /// How many of the sockets can send.
    tx_queues: u32,
    link: Arc<LinkState>,
    backlog: Option<Arc<Mutex<Backlog>>>,
    coalescer: Option<Arc<Coalescer>>,
    /// Keeps the device promiscuous.
    promiscuous: OwnedFd,
    attachment: Arc<XdpAttachment>,
    sockets: Vec<Arc<Socket>>,
    features: FeaturesTurnedOff,
}

impl AfXdp {
    /// Sockets that an older release has passed on can have frames of another size, or too few for
    /// the driver's ring. That can also have been made longer. The port is then reopened.
    fn has_unsuited_frames(&self) -> bool {
        let Socket { frames, rx_ring, umem, .. } = &*self.sockets[0];
        let needed = bind::demand(&self.interface, self.sockets.len().narrow::<u32>(), *frames);
        *frames != Frames::suited_to(self.mode.zero_copy)
            || self.mode.zero_copy && needed.share.rx > umem.share.rx.min(*rx_ring)
    }
}

impl Netdev for AfXdp {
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
        if let Setting::Mtu(mtu) = setting {
            check_mtu(&self.sockets[0], mtu)?;
        }
        self.interface.set(setting)?;
        self.link.update(self.link());
        Ok(())
    }

    fn refresh(&self) -> Result<(), Error> {
        if !self.sockets[0].is_bound() || !links::get_link(self.name())?.has_xdp_program {
            return Err(Error::new("the device has left, or has lost its XDP program"));
        }
        self.interface.refresh()?;
        self.coalescer.iter().for_each(|coalescer| coalescer.apply());
        self.link.update(self.link());
        if self.has_unsuited_frames() {
            return Err(Error::new("its frames are too small or too few for the NIC"));
        }
        let suits =
            |(rx, tx): (u32, u32)| rx as usize == self.sockets.len() && tx >= self.tx_queues;
        if !ethtool::queues(self.name())?.is_none_or(suits) {
            return Err(Error::new("the number of queues changed"));
        }
        check_mtu(&self.sockets[0], self.link().mtu)
    }

    fn on_change(&self, waker: Waker) {
        if let Some(coalescer) = &self.coalescer {
            coalescer.on_change(waker.clone());
        }
        if self.has_unsuited_frames() {
            waker.wake();
        }
    }

    fn set_flow_control(&self, wanted: FlowControl) -> Result<(), Error> {
        self.interface.set_flow_control(wanted)
    }

    fn save_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        self.save(stage, state)
    }

    fn restore_state(&self, stage: Stage, state: &mut SavedState) -> io::Result<()> {
        self.restore(stage, state)
    }

    fn resume_inherited(&self) {
        for socket in self.sockets.iter().filter(|socket| socket.is_inherited) {
            if socket.inherit_frames().is_none() {
                let name = &self.interface.name;
                tracing::error!(target: "netdev_afxdp", "{name}: the last daemon has named one buffer on two rings");
            }
        }
    }

    /// After a failed takeover only the dead daemon knew which frames the kernel has, so the port
    /// is reopened.
    fn reclaim(&self) -> bool {
        false
    }

    fn kernel_port(&self) -> Option<KernelPort> {
        Some(self.interface.kernel_port(Intake::Xdp(Arc::clone(&self.attachment))))
    }

    fn numa_node(&self) -> Option<u32> {
        self.interface.numa_node()
    }

    fn status(&self) -> BTreeMap<String, String> {
        let mut status = self.interface.status();
        status.insert("xdp-mode".into(), self.mode.name.into());
        status.extend(self.passed_over.iter().map(|it| ("xdp-fallback".into(), it.to_string())));
        status
            .extend(self.queues_refused.iter().map(|it| ("n_rxq-refused".into(), it.to_string())));
        status.insert("n_rxq".into(), self.sockets.len().to_string());
        status
    }

    fn rx_queues(&self) -> usize {
        self.sockets.len()
    }

    fn tx_queues(&self) -> usize {
        self.tx_queues as usize
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        let socket = Arc::clone(&self.sockets[queue]);
        let meter = self.coalescer.clone().map(RateMeter::new);
        // Generic mode comes after GRO, which leaves a NIC's frames as a local sender would.
        let has_offloads = self.interface.is_virtual || !self.mode.native;
        Box::new(RxQueue::new(socket, Arc::clone(&self.link), has_offloads, meter))
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        let senders = &self.sockets[..self.tx_queues()];
        let homes = Vec::from_iter(senders.iter().map(|socket| socket.umem.home()));
        let open = |index: usize| TxQueue {
            socket: Arc::clone(&senders[index]),
            link: Arc::clone(&self.link),
        };
        let device: Box<dyn Transmitter> = match &lanes::choose_sockets(&homes, queue)[..] {
            [only] => Box::new(open(*only)),
            several => Box::new(Lanes::new(several.iter().copied().map(open).collect())),
        };
        match self.backlog.clone() {
            Some(backlog) => Box::new(Requeueing { device, backlog }),
            None => device,
        }
    }
}
