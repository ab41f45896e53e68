//! What the kernel and its devices offer. Nothing here changes a device.

use std::{io, panic, thread};

use ebpf::Program;
use nix::sched::{CloneFlags, unshare};

use crate::error::Error;
use crate::linux::{ethtool, links, sys, tc, tun_device};
use crate::{Shield, afxdp, internal};

pub use crate::shield::try_nftables;
pub use afxdp::locked_bytes;

/// A kernel Ethernet device.
#[derive(Clone, Debug, Default)]
pub struct Device {
    pub name: String,
    pub driver: String,
    pub is_virtual: bool,
    pub is_tap: bool,
    /// Whether it is either end of an internal port.
    pub is_internal: bool,
    pub rx_queues: u32,
    pub numa_node: Option<u32>,
    /// Whether somebody's XDP program is on it.
    pub has_xdp_program: bool,
    /// As `options:xdp-mode` spells it. Drivers report it from Linux 6.3 on.
    pub best_xdp_mode: Option<&'static str>,
}

pub fn device(name: &str) -> Result<Device, Error> {
    let interface = crate::linux::Interface::find(name)?;
    let link = links::get_link(name)?;
    Ok(Device {
        name: name.to_owned(),
        driver: interface.driver_name().to_owned(),
        is_virtual: link.is_virtual,
        is_tap: link.is_tap,
        is_internal: internal::is_an_end(&link),
        rx_queues: ethtool::queues(name)?.map_or(link.rx_queue_room, |it| it.0),
        numa_node: interface.numa_node(),
        has_xdp_program: link.has_xdp_program,
        best_xdp_mode: afxdp::best_mode(&interface),
    })
}

pub fn devices() -> io::Result<Vec<Device>> {
    let all = nix::net::if_::if_nameindex()?;
    Ok(all.iter().filter_map(|it| device(it.name().to_str().ok()?).ok()).collect())
}

/// The socket is bound to nothing, and receives nothing.
pub fn try_packet_socket() -> io::Result<()> {
    sys::raw_socket(libc::AF_PACKET, 0).map(drop)
}

pub fn try_xdp_socket() -> io::Result<()> {
    sys::raw_socket(libc::AF_XDP, 0).map(drop)
}

/// Has the kernel verify the switch's program, which is attached to nothing.
pub fn try_xdp_program() -> io::Result<()> {
    afxdp::try_program()
}

/// Opening this makes no device yet.
pub fn try_tap() -> io::Result<()> {
    tun_device::open().map(drop)
}

/// The step at which [`try_hook`] has failed.
#[derive(Debug)]
pub enum HookFailure {
    /// Nothing could be tried.
    Namespace(io::Error),
    /// The `clsact` qdisc, or its `bpf` filter.
    Filter(io::Error),
    /// The device, or nftables' `fwd` to it.
    Forwarding(Error),
}

/// Sets up a [hook device](hook) with `program`, in a new network namespace that vanishes at once.
pub fn try_hook(program: &Program) -> Result<(), HookFailure> {
    const LOOPBACK: u32 = 1;
    let trial = || {
        unshare(CloneFlags::CLONE_NEWNET).map_err(|it| HookFailure::Namespace(it.into()))?;
        tc::attach_at_egress(LOOPBACK, program).map_err(HookFailure::Filter)?;
        Shield::new("trial".into()).open_hook(program).map(drop).map_err(HookFailure::Forwarding)
    };
    // Only this thread enters the namespace.
    thread::scope(|scope| scope.spawn(trial).join()).unwrap_or_else(|it| panic::resume_unwind(it))
}
