//! What the kernel needs in order to forward between ports by itself.

use std::io;
use std::sync::Arc;

use ebpf::{Program, SocketMap, XdpLink};

use crate::linux::napi;

/// A port's device, as offloaded flows use it.
#[derive(Clone)]
pub struct KernelPort {
    /// In the switch's namespace.
    pub ifindex: u32,
    pub mtu: u32,
    /// Frames that are sent to it now would leave.
    pub is_up: bool,
    /// Made in software, so that no driver reads a frame's offload metadata.
    pub is_virtual: bool,
    /// Whether its driver writes a header in front of the frames that XDP redirects to it.
    pub needs_headroom: bool,
    pub intake: Intake,
}

/// Where a program can take a port's frames.
#[derive(Clone)]
pub enum Intake {
    /// On the [hook device](crate::hook).
    Hook,
    Xdp(Arc<XdpAttachment>),
}

/// An `afxdp` port's place at its device's XDP hook.
pub struct XdpAttachment {
    /// Where a frame goes that no flow takes.
    pub sockets: SocketMap,
    pub link: XdpLink,
    /// Sends every frame to the sockets.
    pub plain: Program,
    pub is_native: bool,
    pub is_zero_copy: bool,
}

impl PartialEq for KernelPort {
    fn eq(&self, other: &Self) -> bool {
        let facts =
            |it: &Self| (it.ifindex, it.mtu, it.is_up, it.is_virtual, it.xdp().map(Arc::as_ptr));
        facts(self) == facts(other)
    }
}

impl KernelPort {
    /// Whether frames that a program redirects from here to `target` would be dropped there. Linux
    /// copies a frame out of a zero-copy queue to where it has no headroom.
    pub fn loses_redirects_to(&self, target: &Self) -> bool {
        target.needs_headroom && self.xdp().is_some_and(|xdp| xdp.is_zero_copy)
    }

    pub fn xdp(&self) -> Option<&Arc<XdpAttachment>> {
        if let Intake::Xdp(attachment) = &self.intake { Some(attachment) } else { None }
    }
}

/// Whether the device sends frames that an XDP program redirects to it. A veth does only while its
/// peer has a program or GRO. Drivers report it from Linux 6.3 on.
pub fn takes_xdp_redirects(ifindex: u32) -> io::Result<bool> {
    const NDO_XMIT: u64 = 1 << 2;
    Ok(napi::xdp_support(ifindex)?.features & NDO_XMIT != 0)
}
