//! Interfaces joining and leaving their bridges, and the datapath ports that they take.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use megaflow::Port;
use netdev::{Error, Netdev, Tunnel};
use switch::{PortOptions, SharedSwitch, Switch, TunnelOptions};

use crate::config::Notes;
use crate::coverage::{DropTotals, PORT_ADDED, PORT_REMOVED};
use crate::running::{Attachment, Bridge, DatapathNumbers, Interface, Running};

/// The datapath ports that are in use.
pub struct Ports {
    switch: SharedSwitch,
    numbers: DatapathNumbers,
    /// Those that tunnels of one type and UDP port share, besides having one each.
    shared: BTreeSet<Port>,
    pub drops: DropTotals,
    /// Whether a port has been removed that the poll-mode threads may still be using.
    has_removed: bool,
}

fn no_number() -> Error {
    Error::new("no port number is free")
}

impl Ports {
    pub fn new(switch: SharedSwitch) -> Self {
        let (numbers, shared, has_removed) = Default::default();
        Self { drops: DropTotals::new(switch.clone()), switch, numbers, shared, has_removed }
    }

    /// Makes an interface that has a device a port of its bridge, or brings that port up to date.
    pub fn attach(
        &mut self,
        running: &mut Running,
        name: &str,
        device: &Arc<dyn Netdev>,
    ) -> Result<(), Error> {
        let Running { interfaces, bridges, pending, .. } = running;
        let Some(interface) = interfaces.get_mut(name) else { return Ok(()) };
        let Some(bridge) = bridges.get_mut(&interface.config.bridge) else { return Ok(()) };
        let tunnel = match Tunnel::of(&**device) {
            // Another tunnel may be in the way only until the next change.
            Some(tunnel) => self.join_shared_port(tunnel, interface, bridge, || {
                pending.interfaces.insert(name.to_owned());
            })?,
            None => TunnelOptions::default(),
        };
        if interface.attachment().is_none() {
            let attachment = self.take_numbers(name, interface, bridge, &**device)?;
            let (bridge, number) = (&interface.config.bridge, attachment.number.0);
            tracing::info!(target: "bridge", "bridge {bridge}: added interface {name} on port {number}");
            PORT_ADDED.add(1);
            pending.bridges.insert(bridge.clone());
            interface.state.attach(attachment);
        }
        let Some(&Attachment { number, datapath_port, .. }) = interface.attachment() else {
            return Ok(());
        };
        let Interface { config, notes, last_number, .. } = interface;
        *last_number = Some(number);
        if let Some(request) = config.request.filter(|request| *request != number) {
            let holder = bridge.numbers.holder(request).unwrap_or_default();
            notes.no_effect("ofport_request", format_args!("{holder} has asked for {request} too"));
            bridge.numbers.waiting.insert(name.to_owned());
        }
        let switch = &mut *self.switch.borrow_mut();
        note_bad_pins(name, &config.port, &**device, switch, notes);
        if let Some(mut ports) = switch.bridge_mut(bridge.id) {
            ports.ports_mut().remember_number(name, number, bridge.numbers.last_chosen());
            let options = PortOptions { tunnel, ..config.port.clone() };
            ports.ports_mut().set_port(number, datapath_port, Arc::clone(device), options);
        }
        let fault = tunnel_socket_fault(switch, tunnel);
        if let Some(fault) = &fault {
            notes.invalid("type", fault);
            pending.retry_interface(name);
        }
        interface.attachment_mut().into_iter().for_each(|it| it.fault.clone_from(&fault));
        Ok(())
    }

    /// Chooses a datapath port and an OpenFlow number: the requested one, or else the one that the
    /// interface had before, or else a new one.
    fn take_numbers(
        &mut self,
        name: &str,
        Interface { config, last_number, .. }: &Interface,
        bridge: &mut Bridge,
        device: &dyn Netdev,
    ) -> Result<Attachment, Error> {
        let exhausted = || no_number().remedy("remove some ports");
        // The datapath never shows a patch or tunnel port, since only translation sends through it.
        let datapath_port = match device.shared_counters() {
            Some(_) => self.numbers.take_hidden(bridge.config.is_dummy),
            None => self.numbers.take(name, bridge.config.is_dummy),
        };
        let datapath_port = datapath_port.ok_or_else(exhausted)?;
        if let (None, Some(last)) = (config.request, last_number) {
            bridge.numbers.skip_past(*last);
        }
        let Some(number) =
            bridge.numbers.take(name, config.request.into_iter().chain(*last_number))
        else {
            self.numbers.release(datapath_port);
            return Err(exhausted());
        };
        self.drops.add_port(datapath_port);
        let (fault, reported_packets) = (None, None);
        Ok(Attachment {
            bridge: bridge.id,
            number,
            datapath_port,
            fault,
            reported_packets,
            egress: None,
        })
    }

    /// Finds the datapath port that a tunnel shares with its like, or a number for a new one. Calls
    /// `on_conflict` if it fails because of another tunnel.
    fn join_shared_port(
        &mut self,
        tunnel: &Tunnel,
        interface: &Interface,
        bridge: &Bridge,
        on_conflict: impl FnOnce(),
    ) -> Result<TunnelOptions, Error> {
        let (config, on_dummy_bridge) = (tunnel.config(), bridge.config.is_dummy);
        let own = interface.attachment().map(|it| (it.bridge, it.number));
        let existing = self.switch.borrow().shared_port(&config, own);
        let existing = existing.map_err(Error::new).inspect_err(|_| on_conflict())?;
        let name = config.kind.shared_name(config.listener.port);
        let shared_port = existing.or_else(|| self.numbers.take(&name, on_dummy_bridge));
        let shared_port = shared_port.ok_or_else(no_number)?;
        self.shared.insert(shared_port);
        self.drops.add_port(shared_port);
        let obeys_firewall = bridge.config.is_kernel_like;
        Ok(TunnelOptions { shared_port, on_dummy_bridge, obeys_firewall })
    }

    /// Takes an interface out of its bridge, if it is in one. Its device stays open.
    pub fn detach(&mut self, running: &mut Running, name: &str) {
        let Running { interfaces, bridges, pending, .. } = running;
        let Some(interface) = interfaces.get_mut(name) else { return };
        let Some(attachment) = interface.state.detach() else { return };
        let (bridge_name, number) = (&interface.config.bridge, attachment.number);
        tracing::info!(target: "bridge", "bridge {bridge_name}: deleted interface {name} on port {}", number.0);
        PORT_REMOVED.add(1);
        self.release(attachment.datapath_port);
        // The bridge may have been removed first.
        let Some(bridge) = bridges.get_mut(bridge_name).filter(|it| it.id == attachment.bridge)
        else {
            return;
        };
        if let Some(mut ports) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            ports.ports_mut().remove_port(number);
        }
        bridge.numbers.release(number);
        bridge.port_links.remove(name);
        bridge.mtu_followers.remove(name);
        bridge.mac_followers.remove(name);
        pending.bridges.insert(bridge_name.clone());
        pending.interfaces.extend(mem::take(&mut bridge.numbers.waiting));
    }

    fn release(&mut self, port: Port) {
        self.drops.remove_port(port);
        self.numbers.release(port);
        self.has_removed = true;
    }

    /// Moves an attachment to another datapath port. It takes effect with the next [`Self::attach`].
    pub fn renumber(&mut self, attachment: &mut Attachment, port: Port) -> Result<(), String> {
        let port = self.numbers.take_exactly(port).ok_or("port number already in use")?;
        self.release(mem::replace(&mut attachment.datapath_port, port));
        self.drops.add_port(port);
        attachment.reported_packets = None;
        Ok(())
    }

    /// Removes the shared ports that no tunnel uses. Says whether any port at all has been removed
    /// since the last call, in which case the caller must wait for the poll-mode threads.
    pub fn finish_removals(&mut self) -> bool {
        // A port's counters go with it.
        self.shared.iter().for_each(|port| self.drops.count(*port));
        self.has_removed |= self.switch.borrow_mut().close_unused_shared_ports();
        let used = BTreeSet::from_iter(
            self.switch.borrow().underlay().shared_ports().map(|(port, _)| port),
        );
        for port in self.shared.extract_if(.., |port| !used.contains(port)) {
            self.drops.remove_port(port);
            self.numbers.release(port);
        }
        mem::take(&mut self.has_removed)
    }
}

/// Why the host's stack cannot carry a tunnel's packets, if the port is a tunnel and it cannot.
fn tunnel_socket_fault(switch: &mut Switch, tunnel: TunnelOptions) -> Option<String> {
    let error = switch.check_shared_port(tunnel.shared_port).err();
    error.filter(|_| !tunnel.on_dummy_bridge).map(|error| {
        format!("only an underlay bridge can carry its packets, not the host's stack ({error})")
    })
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
