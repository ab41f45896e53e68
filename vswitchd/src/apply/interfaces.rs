//! Takes interfaces from one [`State`] to another.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use netdev::{Backing, Error, LinkEvent, PortType};
use switch::SharedSwitch;

use super::devices::Devices;
use super::hook::Hook;
use super::internal_ports::InternalPorts;
use super::kernel::{Check, Health, off_thread};
use super::links::Links;
use super::ports::Ports;
use super::shields::Shields;
use crate::config::{InterfaceConfig, Notes};
use crate::running::{Interface, KernelDevice, Running, State};

/// The things that interfaces hold while they run.
pub struct Interfaces {
    switch: SharedSwitch,
    pub devices: Devices,
    pub ports: Ports,
    pub shields: Shields,
    pub hook: Hook,
    internal_ports: InternalPorts,
    /// The failed interfaces whose device has a name other than theirs, as with `dpdk`. Any new
    /// device may be the one that they wait for.
    awaiting_any_device: BTreeSet<String>,
}

impl Interfaces {
    pub fn new(switch: SharedSwitch, devices: Devices) -> Self {
        let (ports, shields) = (Ports::new(switch.clone()), Shields::new());
        let internal_ports = InternalPorts::new();
        Self {
            hook: Hook::new(switch.clone(), shields.shield()),
            switch,
            devices,
            ports,
            shields,
            internal_ports,
            awaiting_any_device: BTreeSet::new(),
        }
    }

    pub fn links<'a>(&'a mut self, running: &'a mut Running) -> Links<'a> {
        Links { running, devices: &mut self.devices, switch: &self.switch }
    }

    /// Adds an interface or replaces its settings. If it still has a device, that fits them.
    pub fn store(&mut self, running: &mut Running, name: String, config: InterfaceConfig) {
        let kind = config.kind.as_ref().ok();
        self.shields.claim(&name, kind.and_then(|it| it.attached_device(&name, &config.options)));
        match kind {
            Some(PortType::Internal) => self.internal_ports.add(&name),
            _ => self.internal_ports.remove(&name),
        }
        let (old, none) = (running.interfaces.remove(&name), Notes::default());
        config.port_notes.log_new(
            old.as_ref().map_or(&none, |old| &old.config.port_notes),
            format_args!("port {}", config.port.membership.as_ref().map_or(&name, |it| &it.port)),
        );
        let interface = match old {
            Some(old) if old.config.rows == config.rows => Interface { config, ..old },
            Some(mut old) if old.device().is_some() => {
                // The new rows lack the counters.
                old.attachment_mut().into_iter().for_each(|it| it.reported_packets = None);
                Interface { config, ..old }
            }
            _ => Interface::new(config),
        };
        running.interfaces.insert(name, interface);
    }

    /// Forgets an interface that has no device.
    pub fn remove(&mut self, running: &mut Running, name: &str) {
        self.shields.claim(name, None);
        self.internal_ports.remove(name);
        self.awaiting_any_device.remove(name);
        running.withdrawn.remove(name);
        running.interfaces.remove(name);
    }

    /// Detaches an interface and queues its device for [`Self::release_devices`]. With `discard`, a
    /// device that the switch created is deleted.
    pub fn close(&mut self, running: &mut Running, name: &str, discard: bool) {
        self.ports.detach(running, name);
        if let Some(interface) = running.interfaces.get_mut(name) {
            if discard && interface.device().is_some() {
                self.internal_ports.note_discard(name);
            }
            self.devices.remove(name, &mut interface.state, discard);
        }
    }

    /// Removes from the kernel what was there for interfaces that are gone. Pairs go before their
    /// shields, so that no frame of theirs reaches the host.
    pub async fn tidy(&mut self) -> Result<(), Error> {
        self.devices.upgrade().finish_start();
        self.internal_ports.delete_strays().await?;
        self.shields.tidy().await?;
        self.hook.tidy(self.shields.has_any_claim()).await
    }

    pub async fn release_devices(&mut self) {
        if self.ports.finish_removals() || self.devices.has_closing() {
            switch::settle(&self.switch).await;
            self.devices.close_queued().await;
        }
    }

    /// Opens these interfaces' devices on another thread, and shields the host from them. The results
    /// wait in `devices` until [`Self::attach`] takes them. An interface whose device cannot be
    /// shielded fails.
    pub async fn open_devices(&mut self, running: &mut Running, names: Vec<String>) {
        let wanted = names.into_iter().filter_map(|name| {
            let config = &running.interfaces.get(&name)?.config;
            let device = (config.kind.clone().ok()?, config.options.clone());
            let is_shielded = self.shields.has_claim(&name);
            Some((name, device, is_shielded))
        });
        let wanted = Vec::from_iter(wanted);
        wanted.iter().for_each(|(name, ..)| self.internal_ports.note_open(name));
        // Until a takeover is complete, the shields and the hook are the other daemon's.
        let is_in_charge = !self.devices.upgrade().is_takeover_pending();
        let inherited = self.shields.queued();
        if is_in_charge
            && (!inherited.is_empty() || wanted.iter().any(|(.., is_shielded)| *is_shielded))
        {
            self.hook.open().await;
        }
        let opened = self.devices.prepare(wanted, self.hook.index()).await;
        self.shields.queue(opened);
        if !is_in_charge {
            return;
        }
        for (name, error) in self.shields.raise_queued().await {
            self.close(running, &name, false);
            self.devices.fail_prepared(name, error);
        }
        self.move_to_hook(running, &inherited).await;
    }

    /// The sockets that the last daemon has passed on may receive in another way than this one's do.
    async fn move_to_hook(&mut self, running: &mut Running, names: &[String]) {
        for (name, result) in self.devices.listen_on(self.hook.index(), names).await {
            let Some(Interface { state, .. }) = running.interfaces.get_mut(&name) else { continue };
            match (result, &*state) {
                (Err(_), _) => self.note_health(running, name, Health::Reopen),
                (Ok(Some(netdev)), State::Open(device) | State::Attached(device, _)) => {
                    let device = device.clone();
                    self.devices.install(&name, state, netdev, device);
                    self.attach(running, &name);
                }
                (Ok(_), _) => _ = self.links(running).refresh(&name),
            }
        }
    }

    /// Interfaces that request a number go first, and then those that had one, so that neither
    /// finds it taken by an interface that would be content with any.
    pub fn attach_all(&mut self, running: &mut Running, mut names: Vec<String>) {
        names.sort_by_cached_key(|name| {
            let interface = running.interfaces.get(name)?;
            let (request, last) = (interface.config.request, interface.last_number);
            Some((request.is_none(), last.is_none(), request != last))
        });
        names.iter().for_each(|name| self.attach(running, name));
        // Ports from a takeover are shielded late, and so can fail without being in the plan.
        self.devices.unused_failures().iter().for_each(|name| self.attach(running, name));
        self.devices.drop_prepared();
    }

    /// Leaves an interface `Attached` with its present settings, or else `Failed`. What is newly
    /// wrong is logged, and a failure that may pass is tried again later.
    pub fn attach(&mut self, running: &mut Running, name: &str) {
        running.withdrawn.remove(name);
        running.pending.interfaces.remove(name);
        running.pending.report_interface(name);
        self.awaiting_any_device.remove(name);
        let Some(interface) = running.interfaces.get_mut(name) else { return };
        let bridge = interface.config.bridge.clone();
        if !running.bridges.contains_key(&bridge) {
            // The local port has no error, so that a failed `add-br` prints just what OVS prints.
            let message = running.refusals.get(&bridge).filter(|_| name != bridge).cloned();
            let failed = |message| State::Failed { message, kernel_device: None };
            if interface.device().is_none() {
                interface.state = message.map_or(State::Closed, failed);
            }
            return;
        }
        let earlier_notes = mem::replace(&mut interface.notes, interface.config.notes.clone());
        let earlier_failure = interface.failure().map(String::from);

        let result = self.provide_device(name, interface).and_then(|()| self.join(running, name));
        self.links(running).configure(name);
        self.links(running).refresh(name);

        let Some(interface) = running.interfaces.get_mut(name) else { return };
        if let Some(address) = interface.device().and_then(|device| device.stranded_address) {
            let why = format!("the device has {address}, but its frames go to {bridge}");
            let state = format!("unreachable: {why}; move the address to {bridge}");
            interface.notes.warn("address", state);
        }
        if let Err((error, kernel_device)) = result {
            if error.is_transient {
                running.pending.retry_interface(name);
            }
            if interface.config.kind.as_ref().is_ok_and(|kind| kind.names_device()) {
                self.awaiting_any_device.insert(name.to_owned());
            }
            let cause = format!("could not open network device {name} ({})", error.cause);
            let message = Error { cause, ..error }.to_string();
            if earlier_failure.as_ref() != Some(&message) {
                tracing::warn!(target: "bridge", "{message}");
            }
            interface.state = State::Failed { message, kernel_device };
        }
        interface.notes.log_new(&earlier_notes, format_args!("interface {name}"));
    }

    /// Gives the interface a device with its present options. If it has a device and only the new
    /// options are at fault, that device carries on.
    fn provide_device(
        &mut self,
        name: &str,
        interface: &mut Interface,
    ) -> Result<(), (Error, KernelDevice)> {
        let is_as_configured = interface.device().map(|it| it.is_as_configured(&interface.config));
        let Interface { config, state, notes, .. } = interface;
        match is_as_configured {
            Some(true) => {}
            Some(false) => {
                if let Err(error) = self.devices.reconfigure(name, state, &config.options) {
                    notes.invalid("options", format_args!("{error}; the earlier options stay"));
                }
            }
            None => {
                let kind = config.kind.clone().map_err(|error| (error, None))?;
                let (netdev, device) = self.devices.open(name, kind, &config.options)?;
                self.devices.install(name, state, netdev, device);
            }
        }
        Ok(())
    }

    /// Puts an interface that has a device into its bridge, or else closes it.
    fn join(&mut self, running: &mut Running, name: &str) -> Result<(), (Error, KernelDevice)> {
        let Some(netdev) = self.devices.get(name).cloned() else { return Ok(()) };
        self.ports.attach(running, name, &netdev).map_err(|error| {
            let device = running.interfaces.get(name).and_then(Interface::device);
            let kernel_device = device.map(|device| (device.link.ifindex, device.link.mtu));
            self.close(running, name, true);
            (error, kernel_device)
        })
    }

    /// Checks the interfaces that the kernel's events may concern.
    pub async fn follow_link_events(&mut self, running: &mut Running, events: Vec<LinkEvent>) {
        let mut names = self.awaiting_any_device.clone();
        if self.hook.follow(&events).await {
            names.extend(running.interfaces.keys().cloned());
        }
        for event in events {
            match event {
                LinkEvent::Changed { name, index, is_vlan } => {
                    if is_vlan {
                        self.shields.note_vlan_change();
                    }
                    self.shields.note_filter_change(Some(index));
                    names.extend(self.internal_ports.at_switch_end(&name).cloned());
                    names.insert(name);
                    names.extend(self.devices.names_at_index(index).cloned());
                }
                LinkEvent::Address { index } => {
                    names.extend(self.devices.names_at_index(index).cloned());
                }
                LinkEvent::Filters { index, .. } => self.shields.note_filter_change(Some(index)),
                LinkEvent::Shaping => self.shields.note_filter_change(None),
                LinkEvent::Overflow => {
                    self.shields.note_filter_change(None);
                    self.shields.note_vlan_change();
                    names.extend(running.interfaces.keys().cloned());
                }
            }
        }
        self.check(running, names).await;
    }

    /// Looks at these interfaces' devices again. Those that were lost, or that may open now, are
    /// left pending for the next plan.
    pub async fn check(&mut self, running: &mut Running, names: BTreeSet<String>) {
        let (mut results, mut slow) = (BTreeMap::new(), Vec::new());
        for name in names {
            let Some(interface) = running.interfaces.get(&name) else { continue };
            let Ok(kind) = interface.config.kind else { continue };
            let is_in_memory = kind.backing() == Backing::Memory;
            let check = match (self.devices.get(&name), &interface.state) {
                (Some(device), _) => Check::Open {
                    device: Arc::clone(device),
                    is_shielded: self.shields.has_claim(&name),
                },
                (None, &State::Failed { kernel_device, .. }) if !is_in_memory => {
                    let options = interface.config.options.clone();
                    Check::Failed { kind, options, before: kernel_device }
                }
                (None, _) => continue,
            };
            match is_in_memory {
                true => _ = results.insert(name.clone(), check.run(&name)),
                false => slow.push((name, check)),
            }
        }
        if !slow.is_empty() {
            let run = |(name, check): (String, Check)| (name.clone(), check.run(&name));
            results.extend(off_thread(move || Vec::from_iter(slow.into_iter().map(run))).await);
        }
        results.into_iter().for_each(|(name, health)| self.note_health(running, name, health));
    }

    fn note_health(&mut self, running: &mut Running, name: String, health: Health) {
        match health {
            Health::Works { stranded_address: now } => {
                let device = running.interfaces.get_mut(&name).and_then(Interface::device_mut);
                if device.is_some_and(|it| mem::replace(&mut it.stranded_address, now) != now) {
                    running.pending.interfaces.insert(name.clone());
                }
                self.links(running).refresh(&name);
            }
            Health::Reopen => {
                self.close(running, &name, false);
                running.pending.interfaces.insert(name);
            }
            Health::StillFails => {}
            Health::Unknown => running.pending.retry_interface(&name),
        }
    }
}

/// The changes to the datapath's ports that come from commands, and not from the database.
impl Interfaces {
    /// Takes an interface out of its bridge, until a setting next changes.
    pub fn withdraw(&mut self, running: &mut Running, name: &str) -> Result<(), String> {
        if running.interfaces.get(name).and_then(Interface::attachment).is_none() {
            return Err(format!("no port named {name}"));
        }
        self.ports.detach(running, name);
        running.withdrawn.insert(name.to_owned());
        running.pending.report_interface(name);
        Ok(())
    }

    /// Undoes [`Self::withdraw`].
    pub fn reinstate(&mut self, running: &mut Running, name: &str) -> Result<(), String> {
        if !running.withdrawn.contains(name) {
            return Err(format!("{name} was not taken out by dpctl/del-if; use vsctl add-port"));
        }
        self.attach(running, name);
        Ok(())
    }

    /// Moves an interface to another datapath port.
    pub fn renumber(&mut self, running: &mut Running, name: &str, to: &str) -> Result<(), String> {
        let interface = running.interfaces.get_mut(name).ok_or("unknown port")?;
        let attachment = interface.attachment_mut().ok_or("unknown port")?;
        let port = to.parse().ok().filter(|port| *port != 0).ok_or("bad port number")?;
        self.ports.renumber(attachment, port)?;
        running.pending.bridges.insert(interface.config.bridge.clone());
        self.attach(running, name);
        Ok(())
    }
}
