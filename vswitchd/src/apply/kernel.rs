//! The calls that can wait for the kernel: opening, changing, checking and closing its devices.
//!
//! Any of them can take seconds, if a NIC resets or another program holds the kernel's lock on its
//! devices. So they run [off the control thread](off_thread), which goes on serving controllers and
//! link protocols.

use std::net::IpAddr;
use std::sync::Arc;

use netdev::{Error, FlowControl, Netdev, Options, PortType, Setting, UpgradeContext};
use tokio::task::JoinSet;

use crate::config::LocalAddress;
use crate::running::{Device, KernelDevice};

const MAX_CLOSING_THREADS: usize = 16;

pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    switch::off_thread(|| {
        let result = work();
        // Buffers in an idle thread's cache would keep their pool mapped.
        packet::return_spare_buffers();
        result
    })
    .await
}

/// A device that has been opened, or why not and what the kernel had at the time.
pub type OpenResult = Result<(Arc<dyn Netdev>, Device), (Error, KernelDevice)>;

/// With `is_shielded`, the host is to get none of the device's frames.
pub fn open(
    name: &str,
    (kind, options): (PortType, Options),
    is_shielded: bool,
    upgrade: &UpgradeContext,
) -> OpenResult {
    // This is read first, so that a device which appears during the attempt counts as a change.
    let before = probe(name, kind, &options).map_err(|error| (error, None))?;
    let fail = |error| (error, before);
    let netdev = kind.open_with(name, &options, upgrade).map_err(fail)?;
    let stranded_address = stranded_address(&*netdev, is_shielded).map_err(fail)?;
    let device = Device { stranded_address, ..Device::new(kind, options, netdev.link()) };
    Ok((netdev, device))
}

fn probe(name: &str, kind: PortType, options: &Options) -> Result<KernelDevice, Error> {
    let named = kind.device_name(options);
    Ok(netdev::probe(named.as_deref().unwrap_or(name))?.map(|link| (link.ifindex, link.mtu)))
}

/// An address that the host has on a shielded device, where nothing can reach it.
fn stranded_address(device: &dyn Netdev, is_shielded: bool) -> Result<Option<IpAddr>, Error> {
    // Of an internal port, only the switch's end is shielded.
    let index =
        device.link().ifindex.filter(|_| is_shielded && device.kind() != PortType::Internal);
    Ok(index.map(netdev::device_address).transpose()?.flatten())
}

/// A change to a device.
#[derive(Clone, Copy)]
pub enum Request {
    Link(Setting),
    FlowControl(FlowControl),
    Address { old: Option<LocalAddress>, new: Option<LocalAddress> },
}

impl Request {
    /// The setting in the database that asks for it.
    pub fn setting(&self) -> &'static str {
        match self {
            Self::Link(Setting::Mac(_)) => "mac",
            Self::Link(Setting::Mtu(_)) => "mtu_request",
            Self::Link(Setting::AdminUp(_)) => "admin_state",
            Self::FlowControl(_) => "options:flow-ctrl",
            Self::Address { .. } => "local_ip",
        }
    }

    pub fn apply(self, device: &dyn Netdev) -> Result<(), Error> {
        match self {
            Self::Link(setting) => device.set(setting),
            Self::FlowControl(wanted) => device.set_flow_control(wanted),
            Self::Address { old, new } => change_address(device, old, new),
        }
    }
}

fn change_address(
    device: &dyn Netdev,
    old: Option<LocalAddress>,
    new: Option<LocalAddress>,
) -> Result<(), Error> {
    let Some(index) = device.link().ifindex else { return Ok(()) };
    if let Some(LocalAddress { address, prefix_len, .. }) = old {
        netdev::set_host_address(index, address, prefix_len, false)?;
    }
    let Some(LocalAddress { address, prefix_len, gateway }) = new else { return Ok(()) };
    device.set(Setting::AdminUp(true))?;
    netdev::set_host_address(index, address, prefix_len, true)?;
    Ok(gateway.map_or(Ok(()), |gateway| netdev::add_host_gateway(index, gateway))?)
}

/// A question about an interface's device.
pub enum Check {
    /// Does this open device still work?
    Open { device: Arc<dyn Netdev>, is_shielded: bool },
    /// Has the kernel's device changed since opening it failed?
    Failed { kind: PortType, options: Options, before: KernelDevice },
}

pub enum Health {
    Works {
        stranded_address: Option<IpAddr>,
    },
    /// An open device was lost, or one that failed may open now.
    Reopen,
    StillFails,
    /// The check itself failed, for a passing reason.
    Unknown,
}

impl Check {
    pub fn run(self, name: &str) -> Health {
        let health = match self {
            Self::Open { device, is_shielded } => device
                .refresh()
                .and_then(|()| stranded_address(&*device, is_shielded))
                .map(|stranded_address| Health::Works { stranded_address }),
            Self::Failed { kind, options, before } => probe(name, kind, &options)
                .map(|now| if now == before { Health::StillFails } else { Health::Reopen }),
        };
        health.unwrap_or_else(|it| if it.is_transient { Health::Unknown } else { Health::Reopen })
    }
}

/// Closes devices, and first [discards](Netdev::discard) those that are marked. The kernel sleeps
/// while it closes one, so several threads are used, which share the wait.
pub async fn close_all(mut devices: Vec<(Arc<dyn Netdev>, bool)>) {
    let (share, mut closing) = (devices.len().div_ceil(MAX_CLOSING_THREADS), JoinSet::new());
    while !devices.is_empty() {
        let some = devices.split_off(devices.len().saturating_sub(share));
        closing.spawn_blocking(|| {
            some.into_iter().filter(|(_, discard)| *discard).for_each(|(it, _)| it.discard());
        });
    }
    closing.join_all().await;
}
