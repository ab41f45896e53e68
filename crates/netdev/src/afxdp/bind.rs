//! Attaches the program to a device, and binds a socket to each queue, in the best mode that works.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use ebpf::{SocketMap, XdpLink};
use flow::Narrow;

use super::frames::Frames;
use super::layout::{Demand, Share};
use super::modes::{DRIVER_LACKS_IT, Device, MODES, XdpMode};
use super::program;
use super::socket::{Mode, Socket};
use super::umem::{Membership, Sharing};
use crate::error::Error;
use crate::kernel_port::XdpAttachment;
use crate::linux::{self, Interface, ethtool, links, napi};

pub struct Binder<'a> {
    pub interface: &'a Interface,
    pub need_wakeup: bool,
    pub has_private_memory: bool,
}

pub struct Bound {
    pub mode: XdpMode,
    pub attachment: XdpAttachment,
    pub sockets: Vec<Arc<Socket>>,
    /// How many of the sockets can send.
    pub tx_queues: u32,
    /// Why the best mode that the driver has is not the one in use.
    pub passed_over: Option<Error>,
}

pub fn describe(interface: &Interface) -> Device {
    let xdp = napi::xdp_support(interface.index).ok();
    Device {
        driver: interface.driver_name().to_owned(),
        is_virtual: interface.is_virtual,
        mtu: interface.link().mtu,
        features: xdp.map(|it| it.features),
        zero_copy_frames: xdp.and_then(|it| it.zero_copy_frames),
    }
}

/// What `queues` queues of a device need, in UMEMs with room for no other port.
pub fn demand(interface: &Interface, queues: u32, frames: Frames) -> Demand {
    let rings = frames.zero_copy.then(|| ethtool::rings(&interface.name)).flatten();
    let share = Share::new(queues, rings);
    Demand { queues: queues as usize, share, frame_size: frames.size, ports: None }
}

/// For how many ports a device's new UMEMs get room. A veth has two ends. A NIC is likely to be joined
/// by the others of its driver on its node, which are mostly its own card's.
fn expected_ports(interface: &Interface) -> usize {
    const MOST: usize = 4;
    if interface.is_virtual {
        return 2;
    }
    let Ok(devices) = nix::net::if_::if_nameindex() else { return 1 };
    let is_alike = |name: &&str| {
        ethtool::driver(name).get("driver_name").is_some_and(|it| it == interface.driver_name())
            && linux::numa_node(name) == interface.numa_node()
    };
    let names = devices.iter().filter_map(|device| device.name().to_str().ok());
    names.filter(is_alike).take(MOST).count().max(1)
}

/// Gives the device `count` queues, as `ethtool -L` does. That cannot take any away while they have
/// sockets, so the switch does it before it binds its own.
pub fn set_queues(name: &str, count: u32) -> Result<(), Error> {
    let now =
        ethtool::channels(name)?.ok_or(Error::new("its driver has a fixed number of queues"))?;
    let wanted = now.with_queues(count).ok_or_else(|| {
        Error::new(format!("the device has at most {} queues", now.max_rx.max(now.max_combined)))
    })?;
    if wanted != now {
        // The last sockets may hold their queues for a little longer.
        retry_while(libc::EINVAL, || ethtool::set_channels(name, wanted))?;
    }
    Ok(())
}

impl Binder<'_> {
    /// With no mode `wanted`, tries each in turn.
    pub fn bind(&self, wanted: Option<XdpMode>) -> Result<Bound, Error> {
        let (name, device) = (&self.interface.name, describe(self.interface));
        let before = ethtool::queues(name)?;
        // Attaching can add queues, but not beyond those that the device was made with.
        let room = links::get_link(name)?.rx_queue_room.max(before.map_or(1, |it| it.0));
        let (plain, map) = SocketMap::new(room)
            .and_then(|map| Ok((program::load(&map)?, map)))
            .map_err(|error| Error::from(error).during("cannot load the XDP program"))?;
        let (mut attached, mut failures) = (None, Vec::new());
        for mode in MODES.into_iter().filter(|mode| wanted.is_none_or(|it| it == *mode)) {
            let obstacle =
                if wanted.is_some() { device.hazard(mode) } else { device.obstacle(mode) };
            // Attaching can reset a NIC, so both native modes are tried on one attachment.
            attached = attached.filter(|_| mode.native);
            let attempt = obstacle.map_or(Ok(()), Err).and_then(|()| {
                if attached.is_none() {
                    let link = XdpLink::attach(&plain, self.interface.index, mode.native);
                    attached = Some(link.map_err(|error| explain_refusal(error, &device, mode))?);
                }
                self.bind_queues(&device, &map, room, mode)
            });
            match (attempt, attached.take()) {
                (Ok(sockets), Some(link)) => {
                    // The queues that attaching has added are for XDP alone to send on.
                    let tx_queues = before.map_or(1, |it| it.1).min(sockets.len().narrow::<u32>());
                    let attachment = XdpAttachment {
                        sockets: map,
                        link,
                        plain,
                        is_native: mode.native,
                        is_zero_copy: mode.zero_copy,
                    };
                    let passed_over = failures.into_iter().next();
                    return Ok(Bound { mode, attachment, sockets, tx_queues, passed_over });
                }
                (attempt, link) => {
                    attached = link;
                    let Some(error) =
                        attempt.err().filter(|it| wanted.is_some() || it.cause != DRIVER_LACKS_IT)
                    else {
                        continue;
                    };
                    let error = error.during(format_args!("cannot use XDP in {} mode", mode.name));
                    // A passing lack of descriptors must not leave the port in a slower mode for good.
                    if error.is_lack_of_descriptors() {
                        return Err(error);
                    }
                    failures.push(error);
                }
            }
        }
        Err(failures.pop().unwrap_or_else(|| Error::new(DRIVER_LACKS_IT)))
    }

    /// A driver that does not report its channels has as many queues as take a socket, up to `room`.
    fn bind_queues(
        &self,
        device: &Device,
        map: &SocketMap,
        room: u32,
        xdp: XdpMode,
    ) -> Result<Vec<Arc<Socket>>, Error> {
        let reported = ethtool::queues(&self.interface.name)?.map(|it| it.0);
        let count = reported.unwrap_or(room);
        let sharing = match self.has_private_memory {
            true => Sharing::Port(self.interface.name.clone(), count as usize),
            false => Sharing::All,
        };
        let multi_buffer = device.wants_multi_buffer(xdp);
        let mode = Mode { zero_copy: xdp.zero_copy, multi_buffer, need_wakeup: self.need_wakeup };
        // Where the number of queues is unknown, each is placed as if it were the only one.
        let demand = Demand {
            ports: (!self.has_private_memory).then(|| expected_ports(self.interface)),
            ..demand(self.interface, reported.unwrap_or(1), Frames::suited_to(xdp.zero_copy))
        };
        let node = packet::numa::node_for(self.interface.numa_node());
        let (mut sockets, mut places) = (Vec::new(), Vec::new().into_iter());
        for queue in 0..count {
            if places.len() == 0 {
                let first = (self.interface.index, queue);
                let placed = Membership::for_queues(first, &demand, &sharing, node);
                places = placed.map_err(|error| explain(error, device, xdp))?.into_iter();
            }
            let Some(umem) = places.next() else { break };
            let socket = match open_socket(Arc::new(umem), mode) {
                Err(error) if reported.is_none() && queue > 0 && is_invalid(&error) => break,
                result => result.map_err(|error| explain(error, device, xdp))?,
            };
            check_mtu(&socket, device.mtu)?;
            map.set(queue, socket.as_fd())?;
            sockets.push(Arc::new(socket));
        }
        Ok(sockets)
    }
}

fn is_invalid(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP))
}

/// Without multi-buffer, if the kernel or the driver refuses that.
fn open_socket(umem: Arc<Membership>, mode: Mode) -> io::Result<Socket> {
    let open = |mode| retry_while(libc::EBUSY, || Socket::open(Arc::clone(&umem), mode));
    match open(mode) {
        Err(error) if mode.multi_buffer && is_invalid(&error) => {
            open(Mode { multi_buffer: false, ..mode })
        }
        result => result,
    }
}

/// The kernel frees a queue a little after its last socket has closed.
fn retry_while<T>(code: i32, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for pause in [5, 10, 20, 50, 100, 300, 500, 1000] {
        match attempt() {
            Err(error) if error.raw_os_error() == Some(code) => {
                thread::sleep(Duration::from_millis(pause));
            }
            result => return result,
        }
    }
    attempt()
}

pub fn check_mtu(socket: &Socket, mtu: u32) -> Result<(), Error> {
    let limit = socket.frames.single_buffer_mtu();
    if socket.mode.multi_buffer || mtu <= limit {
        return Ok(());
    }
    Err(Error::new(format!("an MTU of {mtu} needs multi-buffer AF_XDP, which is not available"))
        .remedy(format!("lower the MTU to {limit}, or use type=system")))
}

/// Attaching locks no memory. A driver that says that it lacks some is short of queues.
fn explain_refusal(error: io::Error, device: &Device, mode: XdpMode) -> Error {
    match error.raw_os_error() {
        Some(libc::ENOMEM) if mode.native => {
            Error::from(error).remedy(device.remedy_for_refusal(mode))
        }
        _ => explain(error, device, mode),
    }
}

fn explain(error: io::Error, device: &Device, mode: XdpMode) -> Error {
    let remedy = match error.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => "stop the other XDP program or socket on the device",
        Some(libc::ENOBUFS | libc::ENOMEM) => "raise the limit on locked memory",
        Some(libc::EAFNOSUPPORT) => "the kernel lacks AF_XDP, so use type=system",
        Some(libc::EPERM | libc::EACCES) => "run the switch as root",
        Some(libc::EOPNOTSUPP) if mode.native && !device.may_have(mode) => {
            return Error::new(DRIVER_LACKS_IT).remedy("set options:xdp-mode=best-effort");
        }
        _ => return Error::from(error).remedy(device.remedy_for_refusal(mode)),
    };
    Error::from(error).remedy(remedy)
}
