//! Keeping up with devices: their addresses, MTUs and carriers, and their coming and going.

use std::collections::BTreeMap;
use std::mem;

use netdev::{Backing, Link, LinkEvent, Mac, Setting};

use super::Vswitch;
use super::bridges::Bridge;
use super::interfaces::{Interface, circumstances};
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

impl Interface {
    /// Says whether the link has changed. A refusal becomes a note.
    fn set(&mut self, setting: Setting) -> bool {
        let Some(device) = &self.device else { return false };
        let link = device.netdev.link();
        let (column, is_so) = match setting {
            Setting::Mac(mac) => ("mac", link.mac == mac),
            Setting::Mtu(mtu) => ("mtu_request", link.mtu == mtu),
            Setting::AdminUp(up) => ("admin_state", link.admin_up == up),
        };
        // A port without a device holds to an MTU only once it has been given one.
        let is_memory = device.opened_as.kind.backing == Backing::Memory;
        if (!is_so || is_memory)
            && let Err(error) = device.netdev.set(setting)
        {
            self.notes.invalid(column, format_args!("the device refuses it ({error})"));
        }
        !is_so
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
        for setting in mac.map(Setting::Mac).into_iter().chain(mtu.map(Setting::Mtu)) {
            interface.set(setting);
        }
        if let (Some(wanted), Some(device)) = (interface.config.flow_control, &interface.device)
            && let Err(error) = device.netdev.set_flow_control(wanted)
        {
            interface
                .notes
                .invalid("options:flow-ctrl", format_args!("the device refuses it ({error})"));
        }
    }

    pub(super) fn set_link(&mut self, name: &str, setting: Setting) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        let earlier = interface.notes.clone();
        if interface.set(setting) {
            interface.notes.log_new(&earlier, format_args!("interface {name}"));
            self.note_link(name);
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
            ports.refresh_port(place.number);
        }
        old != link
    }

    pub async fn follow_links(&mut self, events: Vec<LinkEvent>) {
        // Each interface that may be concerned, and whether its device has left at some point.
        let mut concerned: BTreeMap<_, _> =
            self.awaiting_devices.iter().map(|name| (name.clone(), false)).collect();
        for event in events {
            let LinkEvent::Changed { name, index, left } = event else {
                self.interfaces
                    .keys()
                    .for_each(|name| _ = concerned.entry(name.clone()).or_default());
                continue;
            };
            let holders =
                self.indexes.range((index, String::new())..).take_while(|(at, _)| *at == index);
            for (_, holder) in holders {
                *concerned.entry(holder.clone()).or_default() |= left;
            }
            concerned.entry(name).or_default();
        }
        concerned.into_iter().for_each(|(name, left)| self.check_device(name, left));
        self.apply(Plan::default()).await;
    }

    pub async fn read_inbox(&mut self) {
        for news in self.inbox.take() {
            match news {
                News::Link(name) if self.note_link(&name) => self.report_interface(&name),
                News::Link(_) => {}
                News::Protocols(name) => self.report_protocols(&name),
                News::Device(name) => {
                    self.check_device(name.clone(), false);
                    self.pending.interfaces.insert(name);
                }
                News::Controllers(bridge) => self.report_controllers(&bridge),
                News::Metrics => self.report_host(),
            }
        }
        self.apply(Plan::default()).await;
    }

    /// Looks at a device again, and arranges to reopen it if it was lost or may now be there.
    fn check_device(&mut self, name: String, has_left: bool) {
        let Some(interface) = self.interfaces.get(&name) else { return };
        let must_reopen = match (&interface.device, &interface.failure) {
            // Sockets do not follow a device that leaves, even if it comes back.
            (Some(device), _) => {
                has_left
                    && device.opened_as.kind.backing != Backing::Memory
                    && !device.netdev.follows_device()
                    || device.netdev.refresh().is_err()
            }
            (None, failure) => failure.as_ref().is_some_and(|failure| {
                failure.circumstances != circumstances(&name, &interface.config)
            }),
        };
        if must_reopen {
            self.close(&name, false);
            self.pending.interfaces.insert(name);
        } else if self.note_link(&name) {
            self.report_interface(&name);
        }
    }
}
