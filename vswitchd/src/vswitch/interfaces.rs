//! Opening, changing and closing interfaces.

use std::mem;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use flow::PortNo;
use netdev::{Backing, Error, Link, Netdev, Setting};

use super::Vswitch;
use super::places::Place;
use super::retries::Retry;
use crate::config::{DeviceConfig, InterfaceConfig, Notes};
use crate::inbox::News;

pub struct Interface {
    pub config: InterfaceConfig,
    /// The kernel device that the host must be shielded from.
    pub attached_device: Option<String>,
    pub device: Option<Device>,
    /// Only an interface with a device has a place.
    pub place: Option<Place>,
    /// The number to return to after a time without a device.
    pub last_number: Option<PortNo>,
    pub failure: Option<Failure>,
    /// Why it does not work in full, although it has a place.
    pub fault: Option<String>,
    /// The notes of the configuration, and those made while applying it.
    pub notes: Notes,
    pub link_resets: u64,
}

pub struct Device {
    pub netdev: Arc<dyn Netdev>,
    pub opened_as: DeviceConfig,
    /// The link as it was last taken note of.
    pub seen: Link,
    /// An address that the host has on the device, although it no longer gets the device's frames.
    pub stranded_address: Option<IpAddr>,
}

impl Device {
    pub fn new(netdev: Arc<dyn Netdev>, opened_as: DeviceConfig) -> Self {
        Self { seen: netdev.link(), netdev, opened_as, stranded_address: None }
    }

    /// Gives a port without a kernel device the link of the one that it replaces.
    fn continuing(self, old: Link) -> Result<Self, Error> {
        let mtu = (old.mtu != self.seen.mtu).then_some(Setting::Mtu(old.mtu));
        let kept = [Setting::Mac(old.mac), Setting::AdminUp(old.admin_up)];
        kept.into_iter().chain(mtu).try_for_each(|setting| self.netdev.set(setting))?;
        Ok(Self { seen: self.netdev.link(), ..self })
    }
}

/// The index and MTU of a port's kernel device, if there is one.
pub type Circumstances = Option<(Option<u32>, u32)>;

pub struct Failure {
    pub message: String,
    /// As they were then. A change is worth another try.
    pub circumstances: Circumstances,
    is_transient: bool,
}

impl Failure {
    pub fn new(name: &str, error: Error, circumstances: Circumstances) -> Self {
        let cause = format!("could not open network device {name} ({})", error.cause);
        let error = Error { cause, ..error };
        Self { message: error.to_string(), circumstances, is_transient: error.is_transient }
    }
}

impl Interface {
    pub fn is_pinned(&self) -> bool {
        !self.config.port.datapath.affinity.is_empty()
    }

    /// Whether the device can stay open under `new`, if perhaps only until its successor is.
    fn can_keep_device(&self, new: &InterfaceConfig) -> bool {
        let (Some(Device { opened_as: old, .. }), Ok(new)) = (&self.device, &new.device) else {
            return false;
        };
        old.kind == new.kind
            && (old.options == new.options || old.kind.backing() == Backing::Memory)
    }
}

impl Vswitch {
    /// Takes in an interface's rows, and gives up what no longer fits them.
    pub(super) fn review_interface(&mut self, name: String) {
        let replica = self.database.replica();
        let mut config = InterfaceConfig::read(&name, replica, self.dummies);
        if let Some(Ok(device)) = config.as_mut().map(|config| &mut config.device)
            && let Some(options) = self.precedents.options.get(&name)
        {
            device.options.clone_from(options);
        }
        // A daemon that has taken over will want the devices.
        let discard = !self.database.is_standing_by();
        let bridge = config.as_ref().and_then(|config| self.bridges.get(&config.bridge));
        let stays = self.interfaces.get(&name).zip(config.as_ref()).is_some_and(|(old, new)| {
            old.place.map(|place| place.bridge) == bridge.map(|bridge| bridge.id)
                && old.can_keep_device(new)
        });
        if !stays {
            self.close(&name, discard);
        }
        let old = self.interfaces.remove(&name);
        if let Some(Interface { config: old, .. }) = &old
            && config.as_ref().is_none_or(|new| new.bridge != old.bridge)
        {
            self.forget_place(&name, &old.bridge);
        }
        let device = config.as_ref().and_then(|config| config.device.as_ref().ok());
        let attached_device = device.and_then(|it| it.kind.attached_device(&name, &it.options));
        let was_attached = old.as_ref().and_then(|old| old.attached_device.clone());
        self.shields.replace_claim(&name, was_attached, attached_device.clone());
        let Some(config) = config else { return };
        let none = Notes::default();
        config.port_notes.log_new(
            old.as_ref().map_or(&none, |old| &old.config.port_notes),
            format_args!("port {}", config.port.membership.as_ref().map_or(&name, |it| &it.port)),
        );
        let interface = match old {
            Some(old) if old.config.rows == config.rows => {
                Interface { config, attached_device, ..old }
            }
            Some(old) if stays => {
                // The new rows lack the counters.
                let place = old.place.map(|place| Place { reported: None, ..place });
                Interface { config, attached_device, place, ..old }
            }
            _ => Interface {
                last_number: self.precedents.numbers.get(&name).copied().or(config.recorded),
                config,
                attached_device,
                device: None,
                place: None,
                failure: None,
                fault: None,
                notes: none,
                link_resets: 0,
            },
        };
        self.pending.interfaces.insert(name.clone());
        self.interfaces.insert(name, interface);
    }

    /// With `discard`, a device that the switch made goes away.
    pub(super) fn close(&mut self, name: &str, discard: bool) {
        self.awaiting_devices.remove(name);
        self.leave(name);
        let Some(device) =
            self.interfaces.get_mut(name).and_then(|interface| interface.device.take())
        else {
            return;
        };
        self.retire(name, device, discard);
    }

    fn retire(&mut self, name: &str, device: Device, discard: bool) {
        self.indexes.remove(&(device.seen.ifindex.unwrap_or(0), name.to_owned()));
        self.pending.retired.push((device.netdev, discard && !handover::estate::is_pending()));
    }

    /// Interfaces that ask for a number go first, then those that had one.
    pub(super) fn install_interfaces(&mut self) {
        let mut names = Vec::from_iter(mem::take(&mut self.pending.interfaces));
        names.sort_by_cached_key(|name| {
            let interface = self.interfaces.get(name)?;
            let (request, last) = (interface.config.request, interface.last_number);
            Some((request.is_none(), last.is_none(), request != last))
        });
        names.iter().for_each(|name| self.install(name));
        // The bridges of these have failed to start.
        for (name, device) in mem::take(&mut self.pending.opened) {
            device.into_iter().for_each(|device| self.retire(&name, device, false));
        }
    }

    pub(super) fn install(&mut self, name: &str) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        if let Some(refusal) = self.refusals.get(&interface.config.bridge) {
            // The local port has no error, so that a failed `add-br` prints just what OVS prints.
            interface.failure = (name != interface.config.bridge).then(|| Failure {
                message: refusal.clone(),
                circumstances: None,
                is_transient: false,
            });
            return self.report_interface(name);
        }
        if !self.bridges.contains_key(&interface.config.bridge) {
            return;
        }
        let earlier = mem::replace(&mut interface.notes, interface.config.notes.clone());
        let failure = self.open(name).and_then(|()| self.join_or_close(name)).err();
        self.adjust_link(name);
        self.note_link(name);
        if failure.as_ref().is_some_and(|failure| failure.is_transient) {
            self.retries.schedule(Retry::Interface(name.to_owned()), Instant::now());
        }
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        if let Some(address) = interface.device.as_ref().and_then(|device| device.stranded_address)
        {
            let bridge = &interface.config.bridge;
            let why = format!("the device has {address}, but its frames go to {bridge}");
            interface
                .notes
                .warn("address", format!("unreachable: {why}; move the address to {bridge}"));
        }
        if let Some(Failure { message, .. }) = &failure
            && interface.failure.as_ref().is_none_or(|known| known.message != *message)
        {
            tracing::warn!(target: "bridge", "{message}");
        }
        if failure.is_some()
            && interface.config.device.as_ref().is_ok_and(|it| it.kind.names_device())
        {
            self.awaiting_devices.insert(name.to_owned());
        }
        interface.failure = failure;
        interface.notes.log_new(&earlier, format_args!("interface {name}"));
        self.report_interface(name);
    }

    fn join_or_close(&mut self, name: &str) -> Result<(), Failure> {
        self.join(name).map_err(|error| {
            let device = self.interfaces.get(name).and_then(|it| it.device.as_ref());
            let circumstances = device.map(|device| (device.seen.ifindex, device.seen.mtu));
            self.close(name, true);
            Failure::new(name, error, circumstances)
        })
    }

    /// Gives the interface a device with its present options. If only the options are at fault, the
    /// old device carries on.
    fn open(&mut self, name: &str) -> Result<(), Failure> {
        let Some(interface) = self.interfaces.get_mut(name) else { return Ok(()) };
        let fail = |error| Failure::new(name, error, None);
        let wanted = interface.config.device.clone().map_err(fail)?;
        let open = || {
            wanted
                .kind
                .open_with(name, &wanted.options, &self.upgrade)
                .map(|it| Device::new(it, wanted.clone()))
        };
        let device = match &mut interface.device {
            Some(device) if device.opened_as == wanted => return Ok(()),
            Some(device) => {
                let replacement = match device.netdev.reconfigure(&wanted.options) {
                    Ok(true) => {
                        device.opened_as = wanted;
                        return Ok(());
                    }
                    Ok(false) => open().and_then(|new| new.continuing(device.seen)),
                    Err(error) => Err(error),
                };
                match replacement {
                    Ok(replacement) => replacement,
                    Err(error) => {
                        let why = format_args!("{error}; the earlier options stay");
                        interface.notes.invalid("options", why);
                        return Ok(());
                    }
                }
            }
            None if wanted.kind.opens_slowly() => {
                let not_yet = || Err(fail(Error::new("it has yet to be opened").transient()));
                self.pending.opened.remove(name).unwrap_or_else(not_yet)?
            }
            None => open().map_err(fail)?,
        };
        device.netdev.on_change(self.inbox.waker(News::Device(name.to_owned())));
        let index = device.seen.ifindex;
        if let Some(old) = interface.device.replace(device) {
            self.retire(name, old, false);
        }
        self.indexes.extend(index.map(|index| (index, name.to_owned())));
        Ok(())
    }
}
