//! Keeping up with devices: their addresses, MTUs and carriers, and their coming and going.

use std::collections::BTreeSet;
use std::mem;
use std::time::Instant;

use netdev::{Backing, Error, Link, LinkEvent, Mac, Setting};

use super::Vswitch;
use super::bridges::Bridge;
use super::devices::Request;
use super::interfaces::Interface;
use super::retries::Retry;
use crate::config::InterfaceConfig;
use crate::inbox::News;
use crate::plan::Plan;

/// The address that a port lends its bridge, and the MTU that it limits the internal ports to.
pub type Offer = (Option<Mac>, Option<u32>);

fn offer(config: &InterfaceConfig, link: &Link) -> Offer {
    // A made-up address may change with each boot, and the datapath ID would change with it.
    let is_lasting = |mac: &Mac| mac[0] & 3 == 0 && *mac != [0; 6];
    let outside = Some(link).filter(|_| !config.is_internal);
    (
        config.port_mac.or(outside.map(|link| link.mac)).filter(is_lasting),
        outside.map(|link| link.mtu),
    )
}

impl Bridge {
    pub(super) fn replace_offer(&mut self, name: &str, old: Offer, new: Offer) {
        old.0.map(|mac| self.addresses.remove(&(mac, name.to_owned())));
        old.1.map(|mtu| self.mtus.remove(&(mtu, name.to_owned())));
        self.addresses.extend(new.0.map(|mac| (mac, name.to_owned())));
        self.mtus.extend(new.1.map(|mtu| (mtu, name.to_owned())));
    }
}

impl Vswitch {
    /// Gives a device the address, MTU and flow control that its rows ask for.
    pub(super) fn adjust_link(&mut self, name: &str) {
        let Some(interface) = self.interfaces.get_mut(name).filter(|it| it.place.is_some()) else {
            return;
        };
        let Some(bridge) = self.bridges.get_mut(&interface.config.bridge) else { return };
        let mut mtu = interface.config.mtu;
        if interface.config.is_internal && mtu.is_none() {
            bridge.followers.insert(name.to_owned());
            mtu = bridge.followed_mtu;
        } else {
            bridge.followers.remove(name);
        }
        let is_local = name == interface.config.bridge;
        if is_local {
            self.pending.bridges.insert(name.to_owned());
        }
        let mac = interface.config.mac.filter(|_| !is_local);
        let flow_control = interface.config.flow_control.map(Request::FlowControl);
        let settings = mac.map(Setting::Mac).into_iter().chain(mtu.map(Setting::Mtu));
        for request in settings.map(Request::Link).chain(flow_control) {
            if let Some(Err(error)) = self.request(name, request) {
                self.note_refusal(name, request, error);
            }
        }
    }

    pub(super) fn set_link(&mut self, name: &str, setting: Setting) {
        if let Some(result) = self.request(name, Request::Link(setting)) {
            self.note_request(name, Request::Link(setting), result);
        }
    }

    /// Changes a port without a kernel device at once, and returns the result. For another, the
    /// request waits for [`Self::adjust_devices`].
    fn request(&mut self, name: &str, request: Request) -> Option<Result<(), Error>> {
        let device = self.interfaces.get(name)?.device.as_ref()?;
        let (link, key) = (device.netdev.link(), (name.to_owned(), request.setting()));
        let is_memory = device.opened_as.kind.backing() == Backing::Memory;
        let is_so = match request {
            Request::Link(Setting::Mac(mac)) => link.mac == mac,
            // A port without a device holds to an MTU only once it has been given one.
            Request::Link(Setting::Mtu(mtu)) => link.mtu == mtu && !is_memory,
            Request::Link(Setting::AdminUp(up)) => link.admin_up == up,
            _ => false,
        };
        if is_so {
            self.pending.requests.remove(&key);
        } else if is_memory {
            return Some(request.apply(&*device.netdev));
        } else {
            self.pending.requests.insert(key, request);
        }
        None
    }

    fn note_refusal(&mut self, name: &str, request: Request, error: Error) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        interface.notes.invalid(request.setting(), format_args!("the device refuses it ({error})"));
        if error.is_transient {
            self.retries.schedule(Retry::Interface(name.to_owned()), Instant::now());
        }
    }

    /// Takes note of what a device has made of a request.
    pub(super) fn note_request(&mut self, name: &str, request: Request, result: Result<(), Error>) {
        let Some(earlier) = self.interfaces.get(name).map(|it| it.notes.clone()) else { return };
        let is_refused = result.map_err(|error| self.note_refusal(name, request, error)).is_err();
        self.interfaces[name].notes.log_new(&earlier, format_args!("interface {name}"));
        let has_changed = self.note_link(name);
        // In-band control needs the address of the bridge's own port.
        if has_changed && self.bridges.contains_key(name) {
            self.pending.bridges.insert(name.to_owned());
        }
        if has_changed || is_refused {
            self.report_interface(name);
        }
    }

    /// Tells the pipeline and the bridge of a device's present link. Says whether that is news.
    pub(super) fn note_link(&mut self, name: &str) -> bool {
        let Some(Interface {
            config, device: Some(device), place: Some(place), link_resets, ..
        }) = self.interfaces.get_mut(name)
        else {
            return false;
        };
        let link = device.netdev.link();
        let old = mem::replace(&mut device.seen, link);
        *link_resets += u64::from(old.carrier != link.carrier);
        if old.ifindex != link.ifindex {
            self.indexes.remove(&(old.ifindex.unwrap_or(0), name.to_owned()));
            self.indexes.extend(link.ifindex.map(|index| (index, name.to_owned())));
        }
        let offer = offer(config, &link);
        if let Some(bridge) = self.bridges.get_mut(&config.bridge).filter(|_| offer != place.offer)
        {
            bridge.replace_offer(name, mem::replace(&mut place.offer, offer), offer);
            self.pending.bridges.insert(config.bridge.clone());
        }
        if let Some(mut ports) = self.switch.borrow_mut().bridge_mut(place.bridge) {
            ports.ports_mut().refresh_port(place.number);
        }
        old != link
    }

    pub async fn follow_links(&mut self, events: Vec<LinkEvent>) {
        let mut concerned = self.awaiting_devices.clone();
        for event in events {
            let index = match event {
                LinkEvent::Changed { name, index, is_vlan } => {
                    if is_vlan {
                        self.shields.note_vlan_change();
                    }
                    concerned.insert(name);
                    index
                }
                LinkEvent::Address { index } => index,
                LinkEvent::Overflow => {
                    self.shields.note_vlan_change();
                    concerned.extend(self.interfaces.keys().cloned());
                    continue;
                }
            };
            let holders =
                self.indexes.range((index, String::new())..).take_while(|(at, _)| *at == index);
            concerned.extend(holders.map(|(_, holder)| holder.clone()));
        }
        self.check_devices(concerned).await;
        self.apply(Plan::default()).await;
    }

    pub async fn read_inbox(&mut self) {
        let mut concerned = BTreeSet::new();
        for news in self.inbox.take() {
            match news {
                News::Link(name) if self.note_link(&name) => self.report_interface(&name),
                News::Link(_) => {}
                News::Protocols(name) => self.report_protocols(&name),
                News::Device(name) => {
                    concerned.insert(name.clone());
                    self.pending.interfaces.insert(name);
                }
                News::Controllers(bridge) => self.report_controllers(&bridge),
                News::Metrics => self.report_host(),
            }
        }
        self.check_devices(concerned).await;
        self.apply(Plan::default()).await;
    }
}
