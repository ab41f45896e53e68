//! AF_XDP ports: one socket on every queue of a device.

mod coalesce;
mod frame_set;
mod frames;
#[allow(unsafe_code)]
mod kernel_frames;
mod program;
mod queue;
#[allow(unsafe_code)]
mod ring;
#[allow(unsafe_code)]
mod socket;
#[allow(unsafe_code)]
mod umem;
mod upgrade;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;
use std::{io, thread};

use coalesce::{Coalescer, RateMeter};
use ebpf::{SocketMap, XdpLink};
use frames::Frames;
pub use program::redirect_to_socket;
use queue::{LinkState, RxQueue, TxQueue};
use socket::{Mode, Socket};
use takeover::{Descriptors, SavedState, Stage};
use umem::Sharing;
pub use umem::{LOCKED_PER_SOCKET, free_inherited_frames};

use crate::error::Error;
use crate::kernel_port::{Intake, KernelPort, XdpAttachment};
use crate::linux::{Interface, ethtool, links, napi, sockopt, sys};
use crate::options::{Options, inherited};
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{FlowControl, Link, Netdev, Receiver, Setting, Transmitter};

pub const OPTIONS: &[&str] = &["xdp-mode", "use-need-wakeup"];
const XDP_BASIC: u64 = 1;
const XDP_REDIRECT: u64 = 1 << 1;
const XDP_ZERO_COPY: u64 = 1 << 3;

#[derive(Clone, Copy)]
struct XdpMode {
    name: &'static str,
    native: bool,
    zero_copy: bool,
}

/// From the best to the one that every device has.
const MODES: [XdpMode; 3] = [
    XdpMode { name: "native-with-zerocopy", native: true, zero_copy: true },
    XdpMode { name: "native", native: true, zero_copy: false },
    XdpMode { name: "generic", native: false, zero_copy: false },
];

/// The name of the best mode that a device's driver has. Drivers report it from Linux 6.3 on.
pub fn best_mode(ifindex: u32) -> Option<&'static str> {
    let features = napi::xdp_features(ifindex).ok()?;
    let has = |wanted| features & wanted == wanted;
    let fits = |mode: &XdpMode| {
        mode.native <= has(XDP_BASIC | XDP_REDIRECT) && mode.zero_copy <= has(XDP_ZERO_COPY)
    };
    MODES.into_iter().find(fits).map(|mode| mode.name)
}

pub fn try_program() -> io::Result<()> {
    program::load(&SocketMap::new(1)?).map(drop)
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
    let wanted = options.text("xdp-mode").filter(|mode| *mode != "best-effort");
    let need_wakeup = options.flag("use-need-wakeup")?.unwrap_or(true);
    let interface = Interface::find(name)?;
    let queues = ethtool::queues(name)?;
    let sharing = match options.flag(inherited::PER_PORT_MEMORY)? {
        Some(true) => Sharing::Port(name.to_owned(), queues.0 as usize),
        _ => Sharing::All,
    };
    let (plain, map) = SocketMap::new(queues.0)
        .and_then(|map| Ok((program::load(&map)?, map)))
        .map_err(|error| Error::from(error).during("cannot load the XDP program"))?;
    let mut result =
        Err(options.invalid("xdp-mode", "best-effort, native-with-zerocopy, native or generic"));
    let mut attached = None;
    // Trying zero-copy takes a region of its own, which a veth and its like would have no use for.
    let may_zero_copy = !interface.is_virtual || best_mode(interface.index) == Some(MODES[0].name);
    let is_wanted =
        |mode: &XdpMode| wanted.map_or(may_zero_copy || !mode.zero_copy, |name| name == mode.name);
    for mode in MODES.into_iter().filter(is_wanted) {
        // Attaching can reset a NIC, so both native modes are tried on one attachment.
        let kept = attached.take().filter(|_| mode.native);
        let link = kept.map_or_else(|| XdpLink::attach(&plain, interface.index, mode.native), Ok);
        result = link.map_err(|error| explain(error, mode)).and_then(|link| {
            attached = Some(link);
            Ok((mode, bind_all(&interface, &map, queues.0, mode, need_wakeup, &sharing)?))
        });
        // A passing lack of descriptors must not leave the port in a slower mode for good.
        if result.as_ref().err().is_none_or(Error::is_lack_of_descriptors) {
            break;
        }
    }
    let (mode, sockets) = result?;
    let link = attached.expect("sockets are bound only while the program is attached");
    let promiscuous = sys::raw_socket(libc::AF_PACKET, 0)?;
    sockopt::hold_promiscuous(&promiscuous, interface.index)?;
    let port = AfXdp {
        kind,
        mode,
        queues,
        link: Arc::new(LinkState::new(&interface)),
        // XDP cannot see a tag that the NIC has stripped.
        stripped_vlans: !interface.is_virtual
            && ethtool::set_vlan_stripping(name, false).unwrap_or(false),
        coalescer: (interface.is_virtual && mode.native).then(|| Coalescer::new(interface.index)),
        interface,
        promiscuous,
        attachment: Arc::new(XdpAttachment { sockets: map, link, plain, is_native: mode.native }),
        sockets,
        descriptors: context.descriptors.clone(),
    };
    port.link.update(port.link());
    Ok(Arc::new(port))
}

fn bind_all(
    interface: &Interface,
    map: &SocketMap,
    queues: u32,
    xdp: XdpMode,
    need_wakeup: bool,
    sharing: &Sharing,
) -> Result<Vec<Arc<Socket>>, Error> {
    let bind = |queue| {
        let mode = Mode { zero_copy: xdp.zero_copy, multi_buffer: true, need_wakeup };
        let open = |mode| retry_while_busy(|| Socket::open(interface.index, queue, mode, sharing));
        let socket = open(mode)
            .or_else(|error| match error.raw_os_error() {
                Some(libc::EINVAL | libc::EOPNOTSUPP) => open(Mode { multi_buffer: false, ..mode }),
                _ => Err(error),
            })
            .map_err(|error| explain(error, xdp))?;
        check_mtu(&socket, interface.link().mtu)?;
        map.set(queue, socket.as_fd())?;
        Ok(Arc::new(socket))
    };
    (0..queues).map(bind).collect()
}

/// The kernel frees a queue a little after its last socket has closed.
fn retry_while_busy(open: impl Fn() -> io::Result<Socket>) -> io::Result<Socket> {
    for pause in [5, 10, 20, 50, 100, 300, 500, 1000] {
        match open() {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                thread::sleep(Duration::from_millis(pause));
            }
            result => return result,
        }
    }
    open()
}

fn check_mtu(socket: &Socket, mtu: u32) -> Result<(), Error> {
    let limit = socket.frames.single_buffer_mtu();
    if socket.mode.multi_buffer || mtu <= limit {
        return Ok(());
    }
    Err(Error::new(format!("an MTU of {mtu} needs multi-buffer AF_XDP, which is not available"))
        .remedy(format!("lower the MTU to {limit}, or use type=system")))
}

fn explain(error: io::Error, mode: XdpMode) -> Error {
    let remedy = match error.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => "stop the other XDP program or socket on the device",
        Some(libc::ENOBUFS | libc::ENOMEM) => "raise the limit on locked memory",
        Some(libc::EAFNOSUPPORT) => "the kernel lacks AF_XDP, so use type=system",
        Some(libc::EPERM | libc::EACCES) => "run the switch as root",
        _ if mode.native => "set options:xdp-mode=best-effort",
        _ => "use type=system",
    };
    Error::from(error).during(format_args!("cannot use XDP in {} mode", mode.name)).remedy(remedy)
}

struct AfXdp {
    kind: PortType,
    interface: Interface,
    mode: XdpMode,
    /// The device's numbers of receive and transmit queues.
    queues: (u32, u32),
    link: Arc<LinkState>,
    stripped_vlans: bool,
    coalescer: Option<Arc<Coalescer>>,
    /// Keeps the device promiscuous.
    promiscuous: OwnedFd,
    attachment: Arc<XdpAttachment>,
    sockets: Vec<Arc<Socket>>,
    descriptors: Descriptors,
}

impl AfXdp {
    /// Sockets that an older release has passed on can have frames of another size. The port is then
    /// reopened.
    fn has_unsuited_frames(&self) -> bool {
        self.sockets[0].frames != Frames::suited_to(self.mode.zero_copy)
    }
}

impl Drop for AfXdp {
    fn drop(&mut self) {
        if self.stripped_vlans && !self.descriptors.is_takeover_pending() {
            ethtool::set_vlan_stripping(&self.interface.name, true).ok();
        }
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
            return Err(Error::new("its frames are too small for the NIC"));
        }
        if ethtool::queues(self.name())? != self.queues {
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
        status.insert("n_rxq".into(), self.sockets.len().to_string());
        status
    }

    fn rx_queues(&self) -> usize {
        self.sockets.len()
    }

    fn tx_queues(&self) -> usize {
        self.sockets.len().min(self.queues.1 as usize)
    }

    fn receiver(&self, queue: usize) -> Box<dyn Receiver> {
        let socket = Arc::clone(&self.sockets[queue]);
        let meter = self.coalescer.clone().map(RateMeter::new);
        Box::new(RxQueue::new(socket, Arc::clone(&self.link), self.interface.is_virtual, meter))
    }

    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter> {
        let socket = Arc::clone(&self.sockets[queue % self.tx_queues()]);
        Box::new(TxQueue { socket, link: Arc::clone(&self.link) })
    }
}
