//! A tap that the switch creates for a guest.
//!
//! A tap has two ends: the descriptor and the device. QEMU needs the descriptor, so the switch
//! lets go of it and attaches to the device, as it does to a tap that QEMU has made.

use std::sync::Arc;

use nix::unistd::geteuid;

use crate::error::Error;
use crate::linux::{self, Interface};
use crate::options::Options;
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{Netdev, Setting, system, tap};

pub fn open(
    kind: PortType,
    name: &str,
    options: &Options,
    upgrade: &UpgradeContext,
) -> Result<Arc<dyn Netdev>, Error> {
    linux::check_name(name)?;
    let owner = options.number("owner", 0..=u32::MAX - 1)?.unwrap_or(geteuid().as_raw());
    if let Some(port) = system::claim(kind, name, upgrade)? {
        return Ok(port);
    }
    let multi_queue = tap::queue_count(options)? > 1;
    // After a restart of the switch, the guest has the tap open still.
    if !linux::is_open_tap(name)? {
        let (tun, _) = tap::attach(name, multi_queue)?;
        tun.set_owner(owner)?;
        tun.set_persistent(true)?;
    }
    let interface = Interface::find(name)?;
    interface.set(Setting::AdminUp(true))?;
    system::attach(kind, interface, upgrade)
}
