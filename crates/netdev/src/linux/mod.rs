//! What the kernel-facing port types have in common.

pub mod addresses;
pub mod closer;
#[allow(unsafe_code)]
pub mod datagrams;
#[allow(unsafe_code)]
pub mod ethtool;
pub mod links;
pub mod namespaces;
pub mod napi;
pub mod netlink;
pub mod nfnetlink;
#[allow(unsafe_code)]
pub mod packet_socket;
#[allow(unsafe_code)]
pub mod sockopt;
#[allow(unsafe_code)]
pub mod sys;
pub mod tc;
pub mod tun_device;
pub mod veth;

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use packet::DropReason;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use links::{LinkEvent, LinkWatcher};

use crate::error::Error;
use crate::kernel_port::{Intake, KernelPort};
use crate::mtu::Mtu;
use crate::{FlowControl, Link, Setting};

/// The first two numbers of the running kernel's release, for behaviour that cannot be probed.
pub fn kernel_release() -> (u32, u32) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

/// A kernel network device, as last seen.
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// Made in software, so that senders may leave it their checksums.
    pub is_virtual: bool,
    pub mtu: Arc<Mtu>,
    /// For the queues, which cannot take the lock of `link`.
    pub has_carrier: Arc<AtomicBool>,
    link: Mutex<Link>,
    driver: BTreeMap<String, String>,
}

/// An [`Interface`] for another daemon, which may be unable to find the device by its name.
#[derive(Serialize, Deserialize)]
pub struct Description {
    index: u32,
    is_virtual: bool,
    link: Link,
    driver: BTreeMap<String, String>,
}

impl Interface {
    pub fn describe(&self) -> Description {
        let (link, driver) = (self.link(), self.driver.clone());
        Description { index: self.index, is_virtual: self.is_virtual, link, driver }
    }

    pub fn described(
        name: &str,
        Description { index, is_virtual, link, driver }: Description,
    ) -> Self {
        let mtu = Arc::new(Mtu::new(name, link.mtu));
        let (has_carrier, link) = (Arc::new(link.carrier.into()), Mutex::new(link));
        Self { name: name.to_owned(), index, is_virtual, mtu, has_carrier, link, driver }
    }

    pub fn find(name: &str) -> Result<Self, Error> {
        check_name(name)?;
        let info = links::get_link(name).map_err(Error::from)?;
        if !info.is_ethernet {
            return Err(Error::new("not an Ethernet device").remedy("use an Ethernet device"));
        }
        let (link, mut driver) = (info.link(name), ethtool::driver(name));
        driver.extend(info.peer.map(|peer| ("peer_ifindex".to_owned(), peer.index.to_string())));
        let (index, is_virtual) = (info.index, info.is_virtual);
        Ok(Self::described(name, Description { index, is_virtual, link, driver }))
    }

    pub fn link(&self) -> Link {
        *self.link.lock()
    }

    pub fn driver_name(&self) -> &str {
        self.driver.get("driver_name").map_or("", String::as_str)
    }

    pub fn kernel_port(&self, intake: Intake) -> KernelPort {
        let (Link { mtu, admin_up, carrier, .. }, is_virtual) = (self.link(), self.is_virtual);
        let (is_up, needs_headroom) = (admin_up && carrier, self.driver_name() == "virtio_net");
        KernelPort { ifindex: self.index, mtu, is_up, is_virtual, needs_headroom, intake }
    }

    /// Fails if the name now means another device.
    pub fn refresh(&self) -> Result<(), Error> {
        self.refresh_as(&self.name)?;
        match self.link().ifindex {
            Some(index) if index == self.index => Ok(()),
            _ => Err(Error::new("the device was replaced")),
        }
    }

    /// Reads the state of the device, which is called `name` in this thread's namespace.
    pub fn refresh_as(&self, name: &str) -> Result<(), Error> {
        self.note(links::get_link(name)?.link(name));
        Ok(())
    }

    /// The same from outside the device's `namespace`, where its speed cannot be read.
    pub fn refresh_in(&self, namespace: BorrowedFd, name: &str) -> Result<(), Error> {
        let Link { speed, full_duplex, .. } = self.link();
        let info = links::get_foreign_link(namespace, name)?;
        self.note(info.link_at(speed.map(|speed| (speed, full_duplex))));
        Ok(())
    }

    fn note(&self, link: Link) {
        self.mtu.set(link.mtu);
        self.has_carrier.store(link.carrier, Relaxed);
        *self.link.lock() = link;
    }

    pub fn set(&self, setting: Setting) -> Result<(), Error> {
        self.set_as(&self.name, setting)
    }

    pub fn set_as(&self, name: &str, setting: Setting) -> Result<(), Error> {
        links::set_link(name, setting)?;
        self.refresh_as(name)
    }

    pub fn set_flow_control(&self, wanted: FlowControl) -> Result<(), Error> {
        Ok(ethtool::set_flow_control(&self.name, wanted)?)
    }

    pub fn delete(&self) {
        // This fails only if the device is gone already.
        links::delete_link(self.index).ok();
    }

    pub fn numa_node(&self) -> Option<u32> {
        numa_node(&self.name)
    }

    pub fn status(&self) -> BTreeMap<String, String> {
        self.driver.clone().into_iter().chain(self.mtu.status()).collect()
    }
}

pub fn numa_node(name: &str) -> Option<u32> {
    // A virtio device's PCI function is one level up.
    let read = |path| fs::read_to_string(format!("/sys/class/net/{name}/{path}/numa_node"));
    read("device").or_else(|_| read("device/..")).ok()?.trim().parse().ok()
}

/// The state of the kernel device `name`, if there is one.
pub fn probe(name: &str) -> Result<Option<Link>, Error> {
    Ok(find_link(name)?.map(|info| info.link(name)))
}

/// Whether `name` is a tap that some program has open.
pub fn is_open_tap(name: &str) -> Result<bool, Error> {
    Ok(find_link(name)?.is_some_and(|info| info.is_tap && info.has_carrier))
}

pub fn find_link(name: &str) -> io::Result<Option<links::LinkInfo>> {
    match check_name(name).ok().map(|()| links::get_link(name)).transpose() {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        found => found,
    }
}

/// Refuses what the kernel would refuse, shorten or expand.
pub fn check_name(name: &str) -> Result<(), Error> {
    let is_odd = |c: char| c.is_whitespace() || "/:%\0".contains(c);
    if matches!(name, "" | "." | "..") || name.len() >= libc::IFNAMSIZ || name.contains(is_odd) {
        return Err(Error::new("not a valid device name")
            .remedy("use at most 15 bytes, without spaces, '/', ':' or '%'"));
    }
    Ok(())
}

/// Why the kernel refused a frame.
pub fn drop_reason(error: &io::Error) -> DropReason {
    match error.raw_os_error().unwrap_or(0) {
        libc::EAGAIN | libc::ENOBUFS | libc::EBUSY => DropReason::TxQueueFull,
        libc::EIO | libc::ENETDOWN | libc::ENXIO | libc::ENODEV | libc::EBADFD => {
            DropReason::LinkDown
        }
        libc::EMSGSIZE => DropReason::TooLong,
        _ => DropReason::DeviceError,
    }
}
