//! One batch interface, and the port types behind it.
// This crate reads bytes from outside, so no cast may lose part of a value unnoticed.
#![cfg_attr(
    not(test),
    deny(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

mod afxdp;
pub mod capabilities;
mod capture;
mod dpdk;
mod dummy;
mod error;
mod guest_tap;
pub mod hook;
pub mod internal;
mod kernel_port;
mod linux;
mod mtu;
mod null;
mod open;
mod options;
mod patch;
mod pcap;
mod shield;
mod system;
mod tap;
mod tunnels;
mod types;
mod unix;
mod upgrade;
mod vhost;
mod vnet;

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::task::Waker;

use packet::{Batch, Drops};
use serde::{Deserialize, Serialize};
use takeover::{SavedState, Stage};
use tunnel::{Patch, SharedCounters};

pub use afxdp::{redirect_to_socket, restore_abandoned_features};
pub use dummy::Dummy;
pub use error::Error;
pub use kernel_port::{Intake, KernelPort, XdpAttachment, takes_xdp_redirects};
pub use linux::addresses::{add_host_gateway, device_address, set_host_address};
pub use linux::tun_device::reserve_tun_device;
pub use linux::{LinkEvent, LinkWatcher, closer, probe};
pub use options::{Options, inherited};
pub use shield::{Shield, TABLE_PREFIX};
pub use tunnels::host::{self, host_route};
pub use tunnels::{Senders, Tunnel, TunnelSockets};
pub use types::{Backing, PortType};
pub use upgrade::{QuiesceGuard, UpgradeContext};

pub type Mac = [u8; 6];

/// The state of a device at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub mac: Mac,
    pub mtu: u32,
    pub ifindex: Option<u32>,
    pub admin_up: bool,
    pub carrier: bool,
    /// In Mbit/s, if the device has one.
    pub speed: Option<u32>,
    pub full_duplex: bool,
}

/// A change to a device's [`Link`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Mac(Mac),
    Mtu(u32),
    AdminUp(bool),
}

/// Ethernet pause frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowControl {
    pub autonegotiate: bool,
    pub rx: bool,
    pub tx: bool,
}

/// The control side of a port. The device closes when this and all its queues are dropped.
pub trait Netdev: Any + Send + Sync {
    fn name(&self) -> &str;

    fn kind(&self) -> PortType;

    /// The state as last set or refreshed; costs no system call.
    fn link(&self) -> Link;

    fn set(&self, setting: Setting) -> Result<(), Error>;

    fn set_flow_control(&self, _wanted: FlowControl) -> Result<(), Error> {
        Err(Error::new("the port has no NIC"))
    }

    /// Reads the device's state again. An error that is not transient means that the port must be
    /// reopened.
    fn refresh(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Applies changed options while the port forwards; `false` if it must be reopened instead.
    fn reconfigure(&self, _options: &Options) -> Result<bool, Error> {
        Ok(false)
    }

    /// Sets the waker to wake when the device goes, or its link, status or queues change, and no
    /// [`LinkEvent`] may say so.
    fn on_change(&self, _waker: Waker) {}

    /// Whether the [attached device](PortType::attached_device), if the type has one, is in use. An
    /// internal port that is still a tap has none.
    fn needs_shield(&self) -> bool {
        true
    }

    /// Makes a device that the switch created go away on closing, rather than outlive the switch.
    fn discard(&self) {}

    /// Saves what a successor needs in order to carry on with the device. Opening the port there
    /// claims the sections of [`Stage::Opening`].
    fn save_state(&self, _stage: Stage, _state: &mut SavedState) -> io::Result<()> {
        Ok(())
    }

    /// Takes in the sections of a later stage. It writes to nothing that the predecessor uses.
    fn restore_state(&self, _stage: Stage, _state: &mut SavedState) -> io::Result<()> {
        Ok(())
    }

    /// Starts to use the inherited rings, now that the predecessor has let go of them for good.
    fn resume_inherited(&self) {}

    /// Carries on from wherever a dead successor has left the device; `false` if the port must be
    /// reopened instead.
    fn reclaim(&self) -> bool {
        true
    }

    /// Has the port receive by way of the [hook device](hook) with this index, or else straight from
    /// its own device. It loses frames for some milliseconds if that is a change.
    fn listen_on(&self, _hook: Option<u32>) -> Result<(), Error> {
        Ok(())
    }

    /// Does the same as [`Self::listen_on`] without a loss, for a port that receives straight from its
    /// device and is being read. Returns the port that takes its place, or none if it cannot.
    fn replace_on_hook(&self, _hook: u32) -> Result<Option<std::sync::Arc<dyn Netdev>>, Error> {
        Ok(None)
    }

    /// None unless the kernel can forward the port's frames by itself. Costs no system call.
    fn kernel_port(&self) -> Option<KernelPort> {
        None
    }

    /// See [`PortType::is_poll_mode`].
    fn is_poll_mode(&self) -> bool {
        self.kind().is_poll_mode()
    }

    /// Whether a packet's [mark](packet::Packet::mark) comes from Linux, and goes back to it.
    fn carries_marks(&self) -> bool {
        false
    }

    /// Whether the device was in another network namespace when it was last looked at.
    fn has_moved(&self) -> bool {
        false
    }

    fn patch(&self) -> Option<&std::sync::Arc<Patch>> {
        None
    }

    /// What has come in and gone out, for a port that only translation sends packets through.
    fn shared_counters(&self) -> Option<[&SharedCounters; 2]> {
        self.patch().map(|patch| [&*patch.received, &*patch.sent])
    }

    fn numa_node(&self) -> Option<u32> {
        None
    }

    /// Facts for the `status` column.
    fn status(&self) -> BTreeMap<String, String> {
        BTreeMap::new()
    }

    /// Counters for the `statistics` column, besides those that the datapath keeps.
    fn statistics(&self) -> BTreeMap<String, u64> {
        BTreeMap::new()
    }

    /// May be zero. A change is [announced](Netdev::on_change).
    fn rx_queues(&self) -> usize {
        1
    }

    /// At least one. It changes only together with [`Netdev::rx_queues`].
    fn tx_queues(&self) -> usize {
        1
    }

    /// The reading end of a queue below [`Netdev::rx_queues`]. Keep only one, and move it as needed.
    fn receiver(&self, queue: usize) -> Box<dyn Receiver>;

    /// A writing end of queue `queue % tx_queues()`. Threads may each have one for the same queue.
    fn transmitter(&self, queue: usize) -> Box<dyn Transmitter>;
}

pub trait Receiver: Send {
    /// Appends waiting frames to `batch`, in [its buffers](Batch::buffers), and returns the counts
    /// of those that were lost. Never blocks.
    fn receive(&mut self, batch: &mut Batch) -> Drops;

    /// Readable, level-triggered, while frames wait.
    ///
    /// The kernel does work for every frame while this is in an epoll set, so a busy thread should
    /// take it out.
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Whether `receive` makes a system call even when nothing waits.
    fn polls_by_syscall(&self) -> bool {
        false
    }

    /// Whether each frame that the port sends also costs the kernel work while `fd` is in epoll.
    fn is_woken_by_sends(&self) -> bool {
        false
    }

    /// Replaces the waker. `true` promises a wake-up whenever frames arrive, and also after each
    /// `receive` that leaves some behind, so the queue needs no polling in between.
    /// Any queue may use the waker to have itself polled.
    fn set_waker(&mut self, _waker: &Waker) -> bool {
        false
    }

    /// Whether the thread may block; `false` while there is work that would wake nobody.
    fn prepare_to_sleep(&mut self) -> bool {
        true
    }
}

pub trait Transmitter: Send {
    /// Takes all packets of `batch`, finishing what the device cannot offload. Never blocks.
    fn send(&mut self, batch: &mut Batch) -> Sent;

    /// Whether it ever [has a backlog](Sent::is_backlogged).
    fn can_backlog(&self) -> bool {
        false
    }
}

/// How much of a batch was sent, and why the rest was dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub packets: u64,
    pub bytes: u64,
    pub drops: Drops,
    /// Some wait for the device. They leave, and are counted, only with another batch, which may be
    /// empty.
    pub is_backlogged: bool,
}

impl Sent {
    #[inline]
    fn count(&mut self, len: usize) {
        self.packets += 1;
        self.bytes += len as u64;
    }
}

impl Link {
    /// The link of a port that exists only inside the switch.
    fn in_memory(mac: Mac) -> Self {
        Self {
            mac,
            mtu: 1500,
            ifindex: None,
            admin_up: true,
            carrier: true,
            speed: None,
            full_duplex: true,
        }
    }

    fn apply_in_memory(&mut self, setting: Setting, limit: &mtu::Mtu) {
        match setting {
            Setting::Mac(mac) => self.mac = mac,
            Setting::Mtu(mtu) => {
                self.mtu = mtu;
                limit.set(mtu);
            }
            Setting::AdminUp(up) => (self.admin_up, self.carrier) = (up, up),
        }
    }
}

/// Starts to use the rings that the predecessor has let go of. `devices` must be all that are open,
/// since any inherited AF_XDP frame that is on none of their rings is taken to be free.
pub fn resume_inherited<'a>(devices: impl Iterator<Item = &'a dyn Netdev>) {
    devices.for_each(Netdev::resume_inherited);
    afxdp::free_inherited_frames();
}

/// A locally administered unicast address.
fn random_mac() -> Mac {
    let mut mac = [0; 6];
    fastrand::fill(&mut mac);
    mac[0] = mac[0] & !1 | 2;
    mac
}
