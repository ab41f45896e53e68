//! The datapath ports that tunnels share.

use std::time::Instant;

use netdev::{Error, Tunnel};
use switch::TunnelOptions;

use super::Vswitch;
use super::retries::Retry;

impl Vswitch {
    /// Finds the shared port for an interface that is a tunnel, or a number for a new one.
    pub(super) fn tunnel_options(&mut self, name: &str) -> Result<TunnelOptions, Error> {
        let Some(interface) = self.interfaces.get_mut(name) else {
            return Ok(TunnelOptions::default());
        };
        let tunnel = interface.device.as_ref().and_then(|device| Tunnel::of(&*device.netdev));
        let Some((config, bridge)) =
            tunnel.map(Tunnel::config).zip(self.bridges.get(&interface.config.bridge))
        else {
            return Ok(TunnelOptions::default());
        };
        let (place, on_dummy_bridge) =
            (interface.place.map(|place| (place.bridge, place.number)), bridge.config.is_dummy);
        let existing = self.switch.borrow().shared_port(&config, place);
        let existing = existing
            .map_err(Error::new)
            .inspect_err(|_| _ = self.blocked_tunnels.insert(name.to_owned()))?;
        let shared_name = config.kind.shared_name(config.listener.port);
        let shared_port =
            existing.or_else(|| self.datapath_numbers.take(&shared_name, on_dummy_bridge));
        let shared_port = shared_port.ok_or_else(|| Error::new("no port number is free"))?;
        self.shared_drops.entry(shared_port).or_default();
        let row = self.database.replica().row("Bridge", bridge.config.row);
        let is_netdev = row.is_some_and(|row| row.str("datapath_type") == "netdev");
        let obeys_firewall = !on_dummy_bridge && !is_netdev;
        Ok(TunnelOptions { shared_port, on_dummy_bridge, obeys_firewall })
    }

    /// Notes on a tunnel that the host's stack cannot carry its packets, and arranges to try again.
    pub(super) fn note_carrier(&mut self, name: &str, options: TunnelOptions) {
        let checked = self.switch.borrow_mut().check_shared_port(options.shared_port);
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        interface.fault = checked.err().filter(|_| !options.on_dummy_bridge).map(|error| {
            format!("only an underlay bridge can carry its packets, not the host's stack ({error})")
        });
        if let Some(fault) = &interface.fault {
            interface.notes.invalid("type", fault);
            self.retries.schedule(Retry::Interface(name.to_owned()), Instant::now());
        }
    }

    pub(super) fn count_shared_drops(&mut self) {
        let switch = self.switch.borrow();
        for (number, drops) in &mut self.shared_drops {
            drops.catch_up(&switch.datapath().port_stats(*number));
        }
    }

    /// Also gives the tunnels that could not join another try.
    pub(super) fn close_unused_shared_ports(&mut self) {
        self.pending.interfaces.append(&mut self.blocked_tunnels);
        self.count_shared_drops();
        let switch = &mut *self.switch.borrow_mut();
        self.pending.removed_ports |= switch.close_unused_shared_ports();
        let is_unused = |number: &_, _: &mut _| {
            switch.underlay().shared_ports().all(|(used, _)| used != *number)
        };
        for (number, _) in self.shared_drops.extract_if(.., is_unused) {
            self.datapath_numbers.release(number);
        }
    }
}
