//! The device on which the switch's eBPF program sees the frames of its `system` ports.
//!
//! A port's [shield](crate::Shield) forwards each frame to this device, after the port's own tc
//! filters and nftables chains have had it. The program sits at the device's egress, and either
//! runs an offloaded flow or hands the frame to the port's packet socket, as [`upcall`] describes.
//!
//! So the ports' qdiscs stay free for other programs, one filter serves them all, and a new daemon
//! replaces every flow of the last one in one step. The device is a tap, so if the program
//! is missing, no frame gets from it to the host.

pub mod segmenter;
pub mod stamp;
pub mod upcall;

use crate::error::Error;
use crate::linux::{self, links};
use crate::tap;

/// The mark of a tunnel packet that was on its way to the host's stack when it was forwarded here.
pub const TUNNEL_MARK: u32 = 0x7475_6e31;
/// The mark of such a packet that no flow has matched, and that enters its own device once more.
pub const RETURN_MARK: u32 = 0x7475_6e32;

/// Set in the index of a device that receives a port's frames when they return from an ifb device. The
/// other bits are the index of the port's own device.
pub const RETURN_DEVICE_BIT: u32 = 1 << 30;

/// The largest that a tap takes, so that a packet socket may send any frame through it.
const MTU: u32 = 65_521;

pub(crate) struct HookDevice {
    pub index: u32,
    /// It has just been made, and so has no program.
    pub is_new: bool,
}

impl HookDevice {
    /// Finds the device or makes it, and brings it up.
    pub fn open(name: &str) -> Result<Self, Error> {
        let is_new = linux::probe(name)?.is_none();
        if is_new {
            tap::attach(name, false)?.0.set_persistent(true)?;
        }
        let info = links::get_link(name)?;
        if !info.is_tap {
            return Err(Error::new(format!("{name} is another program's device")));
        }
        let link = info.link_at(None);
        if !link.admin_up || link.mtu != MTU {
            links::bring_up_silent(info.index, "the hook device of turnout", MTU)?;
        }
        Ok(Self { index: info.index, is_new })
    }

    pub fn delete(name: &str) -> Result<(), Error> {
        let index = linux::probe(name)?.and_then(|link| link.ifindex);
        Ok(index.map_or(Ok(()), links::delete_link)?)
    }
}
