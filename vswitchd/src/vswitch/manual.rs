//! Changes to the datapath's ports that come from commands, and not from the database.

use std::mem;

use super::Vswitch;
use super::counters::CountedDrops;

impl Vswitch {
    /// Takes an interface out of its bridge, until a setting next changes.
    pub fn withdraw(&mut self, name: &str) -> Result<(), String> {
        if self.interfaces.get(name).is_none_or(|interface| interface.place.is_none()) {
            return Err(format!("no port named {name}"));
        }
        self.leave(name);
        self.withdrawn.insert(name.to_owned());
        self.finish_bridges();
        self.report_interface(name);
        Ok(())
    }

    /// Undoes [`Self::withdraw`].
    pub fn reinstate(&mut self, name: &str) -> Result<(), String> {
        if !self.withdrawn.remove(name) {
            return Err(format!("{name} was not taken out by dpctl/del-if; use vsctl add-port"));
        }
        self.install(name);
        self.finish_bridges();
        Ok(())
    }

    /// Moves an interface to another datapath port.
    pub fn renumber(&mut self, name: &str, number: &str) -> Result<(), String> {
        self.count_drops_of(name);
        let interface = self.interfaces.get_mut(name).ok_or("unknown port")?;
        let place = interface.place.as_mut().ok_or("unknown port")?;
        let number = number.parse().ok().filter(|number| *number != 0).ok_or("bad port number")?;
        let number =
            self.datapath_numbers.take_exactly(number).ok_or("port number already in use")?;
        self.datapath_numbers.release(mem::replace(&mut place.datapath_port, number));
        (place.reported, place.drops) = (None, CountedDrops::default());
        self.pending.removed_ports = true;
        self.pending.bridges.insert(interface.config.bridge.clone());
        self.install(name);
        self.finish_bridges();
        Ok(())
    }
}
