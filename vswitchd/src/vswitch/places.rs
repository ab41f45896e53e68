//! Interfaces joining and leaving their bridges, and the numbers that they have there.

use std::mem;
use std::sync::Arc;

use flow::PortNo;
use netdev::{Error, Netdev};
use switch::{BridgeId, PortOptions, Switch, TunnelOptions};

use super::Vswitch;
use super::counters::{CountedDrops, PORT_ADDED, PORT_REMOVED};
use super::links::Offer;
use crate::config::Notes;

/// An interface's membership of a running bridge.
#[derive(Clone, Copy)]
pub struct Place {
    pub bridge: BridgeId,
    pub number: PortNo,
    pub datapath_port: datapath::Port,
    pub offer: Offer,
    /// The sum of its counters when they were last written.
    pub reported: Option<u64>,
    pub drops: CountedDrops,
}

impl Vswitch {
    /// Makes the interface a port of its bridge, or brings that port up to date.
    pub(super) fn join(&mut self, name: &str) -> Result<(), Error> {
        let tunnel = self.tunnel_options(name)?;
        self.join_as(name, tunnel).inspect(|()| self.note_carrier(name, tunnel))
    }

    fn join_as(&mut self, name: &str, tunnel: TunnelOptions) -> Result<(), Error> {
        let Some(interface) = self.interfaces.get_mut(name) else { return Ok(()) };
        let config = &interface.config;
        let (Some(bridge), Some(device)) =
            (self.bridges.get_mut(&config.bridge), &interface.device)
        else {
            return Ok(());
        };
        let place = match interface.place {
            Some(place) => place,
            None => {
                let exhausted = || Error::new("no port number is free").remedy("remove some ports");
                let datapath_port = match device.netdev.crossings() {
                    Some(_) => self.datapath_numbers.take_unseen(bridge.config.is_dummy),
                    None => self.datapath_numbers.take(name, bridge.config.is_dummy),
                };
                let datapath_port = datapath_port.ok_or_else(exhausted)?;
                if config.request.is_none() {
                    interface.last_number.into_iter().for_each(|last| bridge.numbers.pass(last));
                }
                let Some(number) = bridge
                    .numbers
                    .take(name, config.request.into_iter().chain(interface.last_number))
                else {
                    self.datapath_numbers.release(datapath_port);
                    return Err(exhausted());
                };
                tracing::info!(target: "bridge", "bridge {}: added interface {name} on port {}", config.bridge, number.0);
                PORT_ADDED.add(1);
                self.pending.bridges.insert(config.bridge.clone());
                Place {
                    bridge: bridge.id,
                    number,
                    datapath_port,
                    offer: (None, None),
                    reported: None,
                    drops: CountedDrops::default(),
                }
            }
        };
        (interface.place, interface.last_number) = (Some(place), Some(place.number));
        if let Some(request) = config.request.filter(|request| *request != place.number) {
            let holder = bridge.numbers.holder(request).unwrap_or_default();
            interface
                .notes
                .no_effect("ofport_request", format_args!("{holder} has asked for {request} too"));
            bridge.contenders.insert(name.to_owned());
        }
        let switch = &mut *self.switch.borrow_mut();
        note_bad_pins(name, &config.port, &*device.netdev, switch, &mut interface.notes);
        if let Some(mut ports) = switch.bridge_mut(bridge.id) {
            ports.ports_mut().remember_number(name, place.number, bridge.numbers.last_chosen());
            ports.ports_mut().set_port(
                place.number,
                place.datapath_port,
                Arc::clone(&device.netdev),
                PortOptions { tunnel, ..config.port.clone() },
            );
        }
        Ok(())
    }

    /// Frees the numbers that interfaces ask for, unless their holders asked for them too.
    pub(super) fn clear_requested_numbers(&mut self) {
        let mut askers: Vec<_> = self.pending.interfaces.iter().cloned().collect();
        while let Some(name) = askers.pop() {
            let Some(interface) = self.interfaces.get(&name) else { continue };
            let (Some(bridge), Some(request)) =
                (self.bridges.get(&interface.config.bridge), interface.config.request)
            else {
                continue;
            };
            let holder = bridge.numbers.holder(request).map(String::from);
            let asked_too = |holder| {
                self.interfaces.get(holder).is_some_and(|it| it.config.request == Some(request))
            };
            if !holder.as_ref().is_some_and(asked_too) {
                for name in holder.into_iter().chain([name]) {
                    askers.extend(self.leave(&name));
                    self.pending.interfaces.insert(name);
                }
            }
        }
    }

    /// Tells `bridge` that it no longer has such an interface, even without a device.
    pub(super) fn forget_place(&self, name: &str, bridge: &str) {
        let switch = &mut *self.switch.borrow_mut();
        if let Some(mut ports) = self.bridges.get(bridge).and_then(|it| switch.bridge_mut(it.id)) {
            ports.ports_mut().forget_port(name);
        }
    }

    /// Takes an interface out of its bridge. Returns the interfaces that were waiting for a number.
    pub(super) fn leave(&mut self, name: &str) -> Vec<String> {
        self.count_drops_of(name);
        let Some(interface) = self.interfaces.get_mut(name) else { return Vec::new() };
        let Some(place) = interface.place.take() else { return Vec::new() };
        PORT_REMOVED.add(1);
        let bridge_name = &interface.config.bridge;
        tracing::info!(target: "bridge", "bridge {bridge_name}: deleted interface {name} on port {}", place.number.0);
        self.datapath_numbers.release(place.datapath_port);
        self.pending.removed_ports = true;
        let Some(bridge) =
            self.bridges.get_mut(bridge_name).filter(|bridge| bridge.id == place.bridge)
        else {
            return Vec::new();
        };
        if let Some(mut ports) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            ports.ports_mut().remove_port(place.number);
        }
        bridge.numbers.release(place.number);
        bridge.replace_offer(name, place.offer, (None, None));
        bridge.followers.remove(name);
        self.pending.bridges.insert(bridge_name.clone());
        let contenders = mem::take(&mut bridge.contenders);
        self.pending.interfaces.extend(contenders.iter().cloned());
        contenders.into_iter().collect()
    }
}

/// Notes the entries of `pmd-rxq-affinity` that name no queue or no thread.
fn note_bad_pins(
    name: &str,
    port: &PortOptions,
    device: &dyn Netdev,
    switch: &Switch,
    notes: &mut Notes,
) {
    let setting = "other_config:pmd-rxq-affinity";
    for &(queue, core) in &port.datapath.affinity {
        if queue >= device.rx_queues() {
            notes.invalid(setting, format_args!("there is no queue {queue}"));
        } else if switch.datapath().cores().all(|used| used != core) {
            let why = format!(
                "There is no PMD thread on core {core}, so it cannot be pinned with port {name}"
            );
            notes.invalid(setting, why);
        }
    }
}
