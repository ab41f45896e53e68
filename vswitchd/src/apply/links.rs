//! Setting the addresses and MTUs of devices, and following what they are.

use std::mem;

use netdev::{Error, Setting};
use switch::SharedSwitch;

use super::devices::Devices;
use super::kernel::Request;
use crate::running::{Interface, Running, State};

/// What that work borrows.
pub struct Links<'a> {
    pub running: &'a mut Running,
    pub devices: &'a mut Devices,
    pub switch: &'a SharedSwitch,
}

/// Whoever moves an internal port to another namespace sets its MTU there, as Neutron does for a
/// router whose network is a tunnel. Only `mtu_request` overrules that.
pub fn may_follow_mtu(devices: &Devices, name: &str) -> bool {
    devices.get(name).is_some_and(|device| !device.has_moved())
}

impl Links<'_> {
    /// Gives a port's device the address, MTU and flow control that its rows ask for.
    pub fn configure(&mut self, name: &str) {
        let Running { interfaces, bridges, pending, .. } = self.running;
        let Some(Interface { config, state: State::Attached(..), .. }) = interfaces.get(name)
        else {
            return;
        };
        let Some(bridge) = bridges.get_mut(&config.bridge) else { return };
        let mut mtu = config.mtu;
        if config.is_internal && mtu.is_none() {
            bridge.mtu_followers.insert(name.to_owned());
            mtu = bridge.followed_mtu.filter(|_| may_follow_mtu(self.devices, name));
        } else {
            bridge.mtu_followers.remove(name);
        }
        // The local port's address is the bridge's, which is chosen with all its ports in view.
        let is_local = name == config.bridge;
        if is_local {
            pending.bridges.insert(name.to_owned());
        }
        if config.is_fake_bridge && config.mac.is_none() {
            bridge.mac_followers.insert(name.to_owned());
            pending.bridges.insert(config.bridge.clone());
        } else {
            bridge.mac_followers.remove(name);
        }
        let mac = config.mac.filter(|_| !is_local);
        let flow_control = config.flow_control.map(Request::FlowControl);
        let settings = mac.map(Setting::Mac).into_iter().chain(mtu.map(Setting::Mtu));
        for request in settings.map(Request::Link).chain(flow_control) {
            if let Some(Err(error)) = self.request(name, request) {
                self.note_refusal(name, request, error);
            }
        }
    }

    pub fn set(&mut self, name: &str, setting: Setting) {
        if let Some(result) = self.request(name, Request::Link(setting)) {
            self.note_result(name, Request::Link(setting), result);
        }
    }

    /// Changes a device in memory at once, and returns the result. A change to a kernel device is
    /// queued, unless the device is as wanted already.
    fn request(&mut self, name: &str, request: Request) -> Option<Result<(), Error>> {
        let is_in_memory = self.running.interfaces.get(name)?.device()?.is_in_memory();
        let netdev = self.devices.get(name)?;
        let link = netdev.link();
        let is_needless = match request {
            Request::Link(Setting::Mac(mac)) => link.mac == mac,
            // A device in memory enforces an MTU only once it has been given one.
            Request::Link(Setting::Mtu(mtu)) => link.mtu == mtu && !is_in_memory,
            Request::Link(Setting::AdminUp(up)) => link.admin_up == up,
            _ => false,
        };
        if is_needless {
            self.devices.cancel_request(name, request);
        } else if is_in_memory {
            return Some(request.apply(&**netdev));
        } else {
            self.devices.queue_request(name, request);
        }
        None
    }

    fn note_refusal(&mut self, name: &str, request: Request, error: Error) {
        let Some(interface) = self.running.interfaces.get_mut(name) else { return };
        interface.notes.invalid(request.setting(), format_args!("the device refuses it ({error})"));
        if error.is_transient {
            self.running.pending.retry_interface(name);
        }
    }

    /// Logs and reports what a device has made of a request.
    pub fn note_result(&mut self, name: &str, request: Request, result: Result<(), Error>) {
        let Some(earlier) = self.running.interfaces.get(name).map(|it| it.notes.clone()) else {
            return;
        };
        if let Err(error) = result {
            self.note_refusal(name, request, error);
            self.running.interfaces[name].notes.log_new(&earlier, format_args!("interface {name}"));
            self.running.pending.report_interface(name);
        }
        // In-band control needs the address of the bridge's own port.
        if self.refresh(name) && self.running.bridges.contains_key(name) {
            self.running.pending.bridges.insert(name.to_owned());
        }
    }

    /// Passes a port's present link on to its bridge and the database. Says whether it has changed.
    pub fn refresh(&mut self, name: &str) -> bool {
        let Running { interfaces, bridges, pending, .. } = self.running;
        let Some(Interface {
            config, state: State::Attached(device, attachment), link_resets, ..
        }) = interfaces.get_mut(name)
        else {
            return false;
        };
        let Some(link) = self.devices.get(name).map(|netdev| netdev.link()) else { return false };
        let old = mem::replace(&mut device.link, link);
        *link_resets += u64::from(old.carrier != link.carrier);
        if old.ifindex != link.ifindex {
            self.devices.move_index(name, old.ifindex, link.ifindex);
        }
        if let Some(bridge) = bridges.get_mut(&config.bridge)
            && bridge.port_links.update(name, config, &link)
        {
            pending.bridges.insert(config.bridge.clone());
        }
        if let Some(mut ports) = self.switch.borrow_mut().bridge_mut(attachment.bridge) {
            ports.ports_mut().refresh_port(attachment.number);
        }
        if old != link {
            pending.report_interface(name);
        }
        old != link
    }
}
