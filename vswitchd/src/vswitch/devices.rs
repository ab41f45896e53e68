//! The work on kernel devices: opening, changing, checking and closing them.
//!
//! Any of it can take seconds, if a NIC resets or another program holds the kernel's lock on its
//! devices. So it is gathered and done on other threads, while the control thread goes on serving
//! controllers and link protocols.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;
use std::{mem, panic};

use netdev::{Backing, Error, FlowControl, Netdev, Setting};
use tokio::task::{JoinSet, spawn_blocking};

use super::Vswitch;
use super::in_band::readdress;
use super::interfaces::{Circumstances, Device, Failure};
use super::retries::Retry;
use crate::config::{DeviceConfig, LocalAddress};

const MAX_CLOSING_THREADS: usize = 16;
/// A port's MTU changes that of the internal ports, so one round of changes can lead to another.
const MAX_ROUNDS: usize = 4;

pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let job = spawn_blocking(|| {
        let result = work();
        // Buffers in an idle thread's cache would keep their pool mapped.
        packet::return_spare_buffers();
        result
    });
    job.await.unwrap_or_else(|error| panic::resume_unwind(error.into_panic()))
}

/// A change to a kernel device.
#[derive(Clone, Copy)]
pub enum Request {
    Link(Setting),
    FlowControl(FlowControl),
    Address { old: Option<LocalAddress>, new: Option<LocalAddress> },
}

impl Request {
    /// The setting that asks for it. A later request for the same one replaces an earlier.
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
            Self::Address { old, new } => readdress(device, old, new),
        }
    }
}

fn circumstances(name: &str, config: &DeviceConfig) -> Result<Circumstances, Error> {
    let named = config.kind.device_name(&config.options);
    Ok(netdev::probe(named.as_deref().unwrap_or(name))?.map(|link| (link.ifindex, link.mtu)))
}

/// An address that the host has on a shielded device, where nothing can reach it.
fn stranded_address(device: &dyn Netdev, is_attached: bool) -> Result<Option<IpAddr>, Error> {
    let index = device.link().ifindex.filter(|_| is_attached);
    Ok(index.map(netdev::device_address).transpose()?.flatten())
}

fn open(
    name: &str,
    config: DeviceConfig,
    is_attached: bool,
    upgrade: &netdev::UpgradeContext,
) -> Result<Device, Failure> {
    // These are read first, so that a device which appears during the attempt counts as a change.
    let before = circumstances(name, &config).map_err(|error| Failure::new(name, error, None))?;
    let fail = |error| Failure::new(name, error, before);
    let netdev = config.kind.open_with(name, &config.options, upgrade).map_err(fail)?;
    let stranded_address = stranded_address(&*netdev, is_attached).map_err(fail)?;
    Ok(Device { stranded_address, ..Device::new(netdev, config) })
}

/// What a look at an interface's kernel device needs.
enum Check {
    Open { device: Arc<dyn Netdev>, is_attached: bool },
    Closed { config: DeviceConfig, failed_in: Circumstances },
}

enum Finding {
    Works {
        stranded_address: Option<IpAddr>,
    },
    Reopen,
    StillMissing,
    /// The look itself failed.
    Unknown,
}

impl Check {
    fn run(self, name: &str) -> Finding {
        let finding = match self {
            Self::Open { device, is_attached } => device
                .refresh()
                .and_then(|()| stranded_address(&*device, is_attached))
                .map(|stranded_address| Finding::Works { stranded_address }),
            Self::Closed { config, failed_in } => circumstances(name, &config)
                .map(|now| if now == failed_in { Finding::StillMissing } else { Finding::Reopen }),
        };
        finding
            .unwrap_or_else(|it| if it.is_transient { Finding::Unknown } else { Finding::Reopen })
    }
}

impl Vswitch {
    /// Opens and shields the devices of the interfaces that are about to be installed.
    pub(super) async fn open_devices(&mut self, new_bridges: BTreeSet<&String>) {
        let wanted = Vec::from_iter(self.pending.interfaces.iter().filter_map(|name| {
            let interface = self.interfaces.get(name).filter(|it| it.device.is_none())?;
            let bridge = &interface.config.bridge;
            let device =
                interface.config.device.clone().ok().filter(|it| it.kind.opens_slowly())?;
            (self.bridges.contains_key(bridge) || new_bridges.contains(bridge))
                .then(|| (name.clone(), device, interface.attached_device.is_some()))
        }));
        if wanted.is_empty() {
            return;
        }
        let upgrade = self.upgrade.clone();
        let open_one = move |(name, config, is_attached): (String, _, _)| {
            let opened = open(&name, config, is_attached, &upgrade);
            (name, opened)
        };
        self.pending.opened = off_thread(move || wanted.into_iter().map(open_one).collect()).await;
        let opened = self.pending.opened.iter().filter(|(_, device)| device.is_ok());
        self.unshielded.extend(opened.map(|(name, _)| name.clone()));
    }

    /// Shields the devices that have been opened, or has their interfaces fail. During a takeover
    /// the shields are still the other daemon's, so this waits until that has gone.
    pub(super) async fn shield_devices(&mut self) {
        if handover::estate::is_pending() {
            return;
        }
        let attached =
            |name: String| Some((self.interfaces.get(&name)?.attached_device.clone()?, name));
        let wanted =
            Vec::from_iter(mem::take(&mut self.unshielded).into_iter().filter_map(attached));
        let devices = wanted.iter().map(|(device, _)| device.clone()).collect();
        let failures = self.shields.raise(devices).await;
        for (device, name) in wanted {
            let Some(error) = failures.get(&device) else { continue };
            self.close(&name, false);
            let failed = Err(Failure::new(&name, error.clone(), None));
            let unused = self.pending.opened.insert(name.clone(), failed).and_then(Result::ok);
            self.pending.retired.extend(unused.map(|device| (device.netdev, true)));
            self.pending.interfaces.insert(name);
        }
    }

    /// Carries out the requests that installing has left, and what follows from them.
    pub async fn adjust_devices(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let requests = mem::take(&mut self.pending.requests).into_iter();
            let requests = Vec::from_iter(requests.filter_map(|((name, _), request)| {
                let device = Arc::clone(&self.interfaces.get(&name)?.device.as_ref()?.netdev);
                Some((name, request, device))
            }));
            if requests.is_empty() {
                return;
            }
            let apply = |(name, request, device): (_, Request, Arc<dyn Netdev>)| {
                (name, request, request.apply(&*device))
            };
            let results = off_thread(move || Vec::from_iter(requests.into_iter().map(apply))).await;
            for (name, request, result) in results {
                self.note_request(&name, request, result);
            }
            self.finish_bridges();
        }
    }

    /// Looks at these interfaces' devices again, and arranges to reopen those that were lost or may
    /// now be there.
    pub(super) async fn check_devices(&mut self, names: BTreeSet<String>) {
        let (mut findings, mut checks) = (BTreeMap::new(), Vec::new());
        for name in names {
            let Some(interface) = self.interfaces.get(&name) else { continue };
            let Ok(config) = &interface.config.device else { continue };
            let is_attached = interface.attached_device.is_some();
            let check = match (&interface.device, &interface.failure) {
                (Some(it), _) => Check::Open { device: Arc::clone(&it.netdev), is_attached },
                (None, Some(failure)) if config.kind.backing() != Backing::Memory => {
                    Check::Closed { config: config.clone(), failed_in: failure.circumstances }
                }
                (None, _) => continue,
            };
            match config.kind.backing() {
                Backing::Memory => _ = findings.insert(name.clone(), check.run(&name)),
                _ => checks.push((name, check)),
            }
        }
        if !checks.is_empty() {
            let run = |(name, check): (String, Check)| (name.clone(), check.run(&name));
            findings.extend(off_thread(move || Vec::from_iter(checks.into_iter().map(run))).await);
        }
        findings.into_iter().for_each(|(name, finding)| self.note_finding(name, finding));
    }

    fn note_finding(&mut self, name: String, finding: Finding) {
        match finding {
            Finding::Works { stranded_address } => {
                if let Some(device) =
                    self.interfaces.get_mut(&name).and_then(|it| it.device.as_mut())
                    && mem::replace(&mut device.stranded_address, stranded_address)
                        != stranded_address
                {
                    self.pending.interfaces.insert(name.clone());
                }
                if self.note_link(&name) {
                    self.report_interface(&name);
                }
            }
            Finding::Reopen => {
                self.close(&name, false);
                self.pending.interfaces.insert(name);
            }
            Finding::StillMissing => {}
            Finding::Unknown => self.retries.schedule(Retry::Interface(name), Instant::now()),
        }
    }
}

/// The kernel sleeps while it closes a device, and devices that close together share the wait.
/// Those that are marked are [discarded](Netdev::discard) first.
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
