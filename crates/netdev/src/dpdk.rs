//! `type=dpdk`: the port type that does the job of the DPDK device in `dpdk-devargs`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;

use takeover::{SavedState, Stage};

use crate::error::Error;
use crate::options::{Options, inherited};
use crate::types::PortType;
use crate::upgrade::UpgradeContext;
use crate::{FlowControl, Link, Netdev, Receiver, Setting, Transmitter};

pub const OPTIONS: &[&str] = &[DEVARGS, "n_rxq"];
const DEVARGS: &str = "dpdk-devargs";
const PCI_DEVICES: &str = "/sys/bus/pci/devices";

/// The port that stands in for a DPDK device.
#[derive(Debug, PartialEq)]
struct Mapping {
    kind: PortType,
    /// The kernel device, if there is one.
    device: Option<String>,
    options: Options,
    /// The arguments that have no counterpart.
    unused: Vec<String>,
}

impl Mapping {
    fn to(kind: PortType) -> Self {
        Self { kind, device: None, options: Options::default(), unused: Vec::new() }
    }

    fn new(options: &Options, pci_devices: &Path) -> Result<Self, Error> {
        let expected = "a PCI address, or a null, pcap, af_packet, af_xdp or tap device";
        let devargs = options.text(DEVARGS).ok_or_else(|| {
            Error::new("options:dpdk-devargs is not set").remedy(format!("set it to {expected}"))
        })?;
        let mut parts = devargs.split(',');
        let name = parts.next().unwrap_or_default();
        let mut arguments: BTreeMap<_, _> =
            parts.map(|it| it.split_once('=').unwrap_or((it, ""))).collect();
        let mut take = |key| arguments.remove(key).map(String::from);
        let driver = name.strip_prefix("net_").or(name.strip_prefix("eth_")).unwrap_or_default();
        let on = |kind, device: Option<String>| match device {
            None => Err(options.invalid(DEVARGS, &format!("{name},iface=DEVICE"))),
            device => Ok(Self { device, ..Self::to(kind) }),
        };
        let mut mapping = if let Some(address) = pci_address(name) {
            on(PortType::AfXdp, Some(kernel_device(&pci_devices.join(&address), &address)?))?
        } else if driver.starts_with("null") {
            take("no-rx");
            Self::to(PortType::Null)
        } else if driver.starts_with("pcap") {
            match take("iface") {
                None => {
                    let looping = take("infinite_rx").map(|flag| (flag != "0").to_string());
                    let pairs = [
                        ("rx_pcap", take("rx_pcap")),
                        ("tx_pcap", take("tx_pcap")),
                        ("loop", looping),
                    ];
                    let options = pairs.into_iter().filter_map(|(key, value)| Some((key, value?)));
                    Self { options: options.collect(), ..Self::to(PortType::Pcap) }
                }
                device => on(PortType::System, device)?,
            }
        } else if driver.starts_with("af_packet") {
            on(PortType::System, take("iface"))?
        } else if driver.starts_with("af_xdp") {
            on(PortType::AfXdp, take("iface"))?
        } else if let Some(number) = driver.strip_prefix("tap") {
            on(PortType::Tap, take("iface").or(Some(format!("dtap{number}"))))?
        } else {
            return Err(options.invalid(DEVARGS, expected));
        };
        mapping.unused = arguments.into_keys().map(|key| format!("{DEVARGS}:{key}")).collect();
        match options.text("n_rxq") {
            Some(count) if mapping.kind == PortType::Tap => {
                _ = mapping.options.0.insert("n_rxq".into(), count.into())
            }
            Some(_) => mapping.unused.push("n_rxq".into()),
            None => {}
        }
        let passed = [inherited::PER_PORT_MEMORY, inherited::MTU].into_iter();
        let passed = passed
            .filter(|key| mapping.kind.inherits(key))
            .filter_map(|key| options.0.get_key_value(key));
        mapping.options.0.extend(passed.map(|(key, value)| (key.clone(), value.clone())));
        Ok(mapping)
    }
}

/// The address as sysfs spells it.
fn pci_address(text: &str) -> Option<String> {
    let number = |part| u32::from_str_radix(part, 16).ok();
    let (path, function) = text.strip_prefix("pci:").unwrap_or(text).split_once('.')?;
    let parts: Vec<_> = path.split(':').map(number).collect::<Option<_>>()?;
    let ([domain, bus, slot], function) = match parts[..] {
        [bus, slot] => ([0, bus, slot], number(function)?),
        _ => (parts.try_into().ok()?, number(function)?),
    };
    Some(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function:x}"))
}

/// The network device of the PCI function whose sysfs folder is `folder`.
fn kernel_device(folder: &Path, address: &str) -> Result<String, Error> {
    let names = |folder: &Path| -> Vec<String> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    };
    // A virtio NIC's device is one level down.
    let below = names(folder).into_iter().filter(|name| name.starts_with("virtio"));
    let homes = below.map(|name| folder.join(name)).chain([folder.to_owned()]);
    let mut devices: Vec<_> = homes.flat_map(|home| names(&home.join("net"))).collect();
    devices.sort();
    let driver = fs::read_link(folder.join("driver")).ok();
    let driver = driver.as_deref().and_then(|path| path.file_name()?.to_str());
    let rebind = format!(
        "give it back to its kernel driver, with `driverctl unset-override {address}` or `dpdk-devbind.py --bind=DRIVER {address}`"
    );
    match (&devices[..], driver) {
        ([device], _) => Ok(device.clone()),
        ([_, ..], _) => {
            Err(Error::new(format!("{address} has the devices {}", devices.join(", ")))
                .remedy("name one, as in net_af_xdp0,iface=DEVICE"))
        }
        _ if !folder.exists() => {
            Err(Error::new(format!("there is no PCI device {address}")).remedy("see `lspci -D`"))
        }
        (_, Some(driver @ ("vfio-pci" | "uio_pci_generic" | "igb_uio"))) => {
            Err(Error::new(format!("{address} is bound to {driver}")).remedy(rebind))
        }
        (_, None) => Err(Error::new(format!("{address} has no driver")).remedy(rebind)),
        (_, Some(_)) => {
            Err(Error::new(format!("{address} has no network device in this namespace")))
        }
    }
}

pub fn device_name(options: &Options) -> Option<String> {
    Mapping::new(options, Path::new(PCI_DEVICES)).ok()?.device
}

/// The device, unless the switch creates it.
pub fn attached_device(options: &Options) -> Option<String> {
    Mapping::new(options, Path::new(PCI_DEVICES)).ok().filter(|it| it.kind != PortType::Tap)?.device
}

/// `open_inner` opens the port that stands in for the DPDK device.
pub fn open(
    name: &str,
    options: &Options,
    upgrade: &UpgradeContext,
    open_inner: impl Fn(PortType, &str, &Options, &UpgradeContext) -> Result<Arc<dyn Netdev>, Error>,
) -> Result<Arc<dyn Netdev>, Error> {
    let Mapping { kind, device, options, unused } = Mapping::new(options, Path::new(PCI_DEVICES))?;
    let inner = match &device {
        Some(device) => {
            open_inner(kind, device, &options, upgrade).map_err(|error| error.during(device))?
        }
        None => open_inner(kind, name, &options, upgrade)?,
    };
    if device.is_some() && !upgrade.descriptors.is_takeover_pending() {
        // DPDK starts the devices that it takes, so no set-up for it does.
        inner.set(Setting::AdminUp(true))?;
    }
    Ok(Arc::new(Dpdk { name: name.to_owned(), device, unused, inner }))
}

/// Another port, under the name and type that the database has for it.
struct Dpdk {
    name: String,
    device: Option<String>,
    unused: Vec<String>,
    inner: Arc<dyn Netdev>,
}

macro_rules! delegate {
    ($(fn $method:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $method(&self, $($argument: $type),*) $(-> $result)? {
            self.inner.$method($($argument),*)
        })*
    };
}

impl Netdev for Dpdk {
    fn name(&self) -> &str {
        &self.name
    }

    fn kind(&self) -> PortType {
        PortType::Dpdk
    }

    fn status(&self) -> BTreeMap<String, String> {
        let (mut status, kind) = (self.inner.status(), self.inner.kind());
        status.insert("served_by".into(), kind.to_string());
        status.extend(self.device.clone().map(|device| ("device".into(), device)));
        let note =
            |key| (format!("options:{key}"), format!("no effect: not an option of type {kind}"));
        status.extend(self.unused.iter().map(note));
        status
    }

    delegate! {
        fn link() -> Link;
        fn set(setting: Setting) -> Result<(), Error>;
        fn set_flow_control(wanted: FlowControl) -> Result<(), Error>;
        fn refresh() -> Result<(), Error>;
        fn on_change(waker: Waker);
        fn discard();
        fn save_state(stage: Stage, state: &mut SavedState) -> std::io::Result<()>;
        fn restore_state(stage: Stage, state: &mut SavedState) -> std::io::Result<()>;
        fn resume_inherited();
        fn reclaim() -> bool;
        fn numa_node() -> Option<u32>;
        fn statistics() -> BTreeMap<String, u64>;
        fn rx_queues() -> usize;
        fn tx_queues() -> usize;
        fn receiver(queue: usize) -> Box<dyn Receiver>;
        fn transmitter(queue: usize) -> Box<dyn Transmitter>;
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn map(devargs: &str, sysfs: &Path) -> String {
        match Mapping::new(&[(DEVARGS, devargs)].into_iter().collect(), sysfs) {
            Ok(it) => format!(
                "{} {} {:?} {:?}",
                it.kind,
                it.device.unwrap_or_default(),
                it.options.0,
                it.unused
            ),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn devices_map_to_port_types() {
        let sysfs = tempfile::tempdir().unwrap();
        for folder in [
            "0000:01:00.0/net/eth7",
            "0000:02:00.0/virtio3/net/ens2",
            "0000:0a:00.1",
            "0000:0b:00.0",
        ] {
            fs::create_dir_all(sysfs.path().join(folder)).unwrap();
        }
        symlink("../../drivers/vfio-pci", sysfs.path().join("0000:0a:00.1/driver")).unwrap();
        for (devargs, expected) in [
            ("net_null0,no-rx=1,size=64", r#"null  {} ["dpdk-devargs:size"]"#),
            ("net_pcap0,rx_pcap=a,infinite_rx=1", r#"pcap  {"loop": "true", "rx_pcap": "a"} []"#),
            ("net_pcap0,iface=eth1", "system eth1 "),
            ("eth_af_packet0,iface=eth1", "system eth1 "),
            ("net_af_xdp1,iface=eth2", "afxdp eth2 "),
            ("net_af_xdp1", "options:dpdk-devargs=net_af_xdp1 is invalid; use net_af_xdp1,iface="),
            ("net_tap3", "tap dtap3 "),
            ("0000:01:00.0", "afxdp eth7 "),
            ("02:00.0", "afxdp ens2 "),
            (
                "0000:0A:00.1",
                "0000:0a:00.1 is bound to vfio-pci; give it back to its kernel driver",
            ),
            ("0000:0b:00.0", "0000:0b:00.0 has no driver; give it back"),
            ("0000:0c:00.0", "there is no PCI device 0000:0c:00.0"),
            ("net_bonding0", "options:dpdk-devargs=net_bonding0 is invalid; use a PCI address"),
        ] {
            let mapped = map(devargs, sysfs.path());
            assert!(mapped.starts_with(expected), "{devargs}: {mapped}");
        }
    }
}
