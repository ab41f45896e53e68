//! Opening, changing and closing interfaces.

use std::mem;
use std::sync::Arc;

use flow::PortNo;
use netdev::{Backing, Error, Link, Netdev, Setting};

use super::Vswitch;
use super::places::Place;
use crate::config::{DeviceConfig, InterfaceConfig, Notes};
use crate::inbox::News;

pub struct Interface {
    pub config: InterfaceConfig,
    pub device: Option<Device>,
    /// Only an interface with a device has a place.
    pub place: Option<Place>,
    /// The number to return to after a time without a device.
    pub last_number: Option<PortNo>,
    pub failure: Option<Failure>,
    /// The notes of the configuration, and those made while applying it.
    pub notes: Notes,
    pub link_resets: u64,
}

pub struct Device {
    pub netdev: Arc<dyn Netdev>,
    pub opened_as: DeviceConfig,
    /// The link as it was last taken note of.
    pub seen: Link,
}

pub struct Failure {
    pub message: String,
    /// The index and MTU that its device had then. A change is worth another try.
    pub circumstances: Option<(Option<u32>, u32)>,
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
        old.kind == new.kind && (old.options == new.options || old.kind.backing == Backing::Memory)
    }
}

pub fn circumstances(name: &str, config: &InterfaceConfig) -> Option<(Option<u32>, u32)> {
    let named = config.device.as_ref().ok().and_then(|it| it.kind.device_name(&it.options));
    netdev::probe(named.as_deref().unwrap_or(name)).map(|link| (link.ifindex, link.mtu))
}

impl Vswitch {
    /// Takes in an interface's rows, and gives up what no longer fits them.
    pub(super) fn review_interface(&mut self, name: String) {
        let replica = self.database.replica();
        let config = InterfaceConfig::read(&name, replica, self.dummies);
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
        let Some(config) = config else { return };
        let none = Notes::default();
        config.port_notes.log_new(
            old.as_ref().map_or(&none, |old| &old.config.port_notes),
            format_args!("port {}", config.port.membership.as_ref().map_or(&name, |it| &it.port)),
        );
        let interface = match old {
            Some(old) if old.config.rows == config.rows => Interface { config, ..old },
            Some(old) if stays => {
                // The new rows lack the counters.
                let place = old.place.map(|place| Place { reported: None, ..place });
                Interface { config, place, ..old }
            }
            _ => Interface {
                last_number: self.precedents.numbers.get(&name).copied().or(config.recorded),
                config,
                device: None,
                place: None,
                failure: None,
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
        if discard && !handover::estate::is_pending() {
            device.netdev.discard();
        }
        self.retire(name, device);
    }

    fn retire(&mut self, name: &str, device: Device) {
        self.indexes.remove(&(device.seen.ifindex.unwrap_or(0), name.to_owned()));
        self.pending.retired.push(device.netdev);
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
    }

    pub(super) fn install(&mut self, name: &str) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        if let Some(refusal) = self.refusals.get(&interface.config.bridge) {
            // The local port has no error, so that a failed `add-br` prints just what OVS prints.
            interface.failure = (name != interface.config.bridge)
                .then(|| Failure { message: refusal.clone(), circumstances: None });
            return self.report_interface(name);
        }
        if !self.bridges.contains_key(&interface.config.bridge) {
            return;
        }
        let earlier = mem::replace(&mut interface.notes, interface.config.notes.clone());
        let result = self.open(name).and_then(|()| self.join(name));
        if result.is_err() {
            self.close(name, true);
        }
        self.adjust_link(name);
        self.note_link(name);
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        let failure = result.err().map(|Error { cause, remedy }| Failure {
            message: Error {
                cause: format!("could not open network device {name} ({cause})"),
                remedy,
            }
            .to_string(),
            circumstances: circumstances(name, &interface.config),
        });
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

    /// Gives the interface a device with its present options. If only the options are at fault, the
    /// old device carries on.
    fn open(&mut self, name: &str) -> Result<(), Error> {
        let Some(interface) = self.interfaces.get_mut(name) else { return Ok(()) };
        let wanted = interface.config.device.clone()?;
        let opened = match &mut interface.device {
            Some(device) if device.opened_as == wanted => return Ok(()),
            Some(device) => match device.netdev.reconfigure(&wanted.options) {
                Ok(true) => {
                    device.opened_as = wanted;
                    return Ok(());
                }
                Ok(false) => wanted.kind.open(name, &wanted.options),
                Err(error) => Err(error),
            },
            None => Ok(wanted.kind.open(name, &wanted.options)?),
        };
        let netdev = match opened {
            Ok(netdev) => netdev,
            Err(error) => {
                interface
                    .notes
                    .invalid("options", format_args!("{error}; the earlier options stay"));
                return Ok(());
            }
        };
        netdev.on_change(self.inbox.waker(News::Device(name.to_owned())));
        if let Some(Device { seen, .. }) = &interface.device {
            let mtu = (seen.mtu != netdev.link().mtu).then_some(Setting::Mtu(seen.mtu));
            let kept = [Setting::Mac(seen.mac), Setting::AdminUp(seen.admin_up)];
            kept.into_iter().chain(mtu).try_for_each(|setting| netdev.set(setting))?;
        }
        let seen = netdev.link();
        if let Some(old) = interface.device.replace(Device { netdev, opened_as: wanted, seen }) {
            self.retire(name, old);
        }
        self.indexes.extend(seen.ifindex.map(|index| (index, name.to_owned())));
        Ok(())
    }
}
