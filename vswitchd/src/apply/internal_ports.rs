//! The veth pairs of the internal ports that the database has.
//!
//! Closing a deleted port deletes its pair. One that was deleted while it was not open, or while no
//! daemon ran, leaves a stray pair, which is looked for here.

use std::collections::{BTreeMap, BTreeSet};

use netdev::Error;
use netdev::internal::{delete_unwanted, switch_end};

use super::kernel::off_thread;

pub struct InternalPorts {
    /// The interfaces, by the name of the switch's end.
    by_end: BTreeMap<String, String>,
    /// Those of them whose pairs have been deleted, and not made again.
    discarded: BTreeSet<String>,
    may_have_strays: bool,
}

impl InternalPorts {
    pub fn new() -> Self {
        Self { by_end: BTreeMap::new(), discarded: BTreeSet::new(), may_have_strays: true }
    }

    pub fn add(&mut self, name: &str) {
        self.by_end.insert(switch_end(name), name.to_owned());
    }

    pub fn remove(&mut self, name: &str) {
        if self.by_end.remove(&switch_end(name)).is_some() {
            self.may_have_strays |= !self.discarded.remove(name);
        }
    }

    pub fn note_open(&mut self, name: &str) {
        self.discarded.remove(name);
    }

    pub fn note_discard(&mut self, name: &str) {
        if self.by_end.contains_key(&switch_end(name)) {
            self.discarded.insert(name.to_owned());
        }
    }

    /// When a namespace goes with a port in it, the kernel announces only the switch's end.
    pub fn at_switch_end(&self, device: &str) -> Option<&String> {
        self.by_end.get(device)
    }

    /// What fails is left for the next call.
    pub async fn delete_strays(&mut self) -> Result<(), Error> {
        if self.may_have_strays {
            let wanted = BTreeSet::from_iter(self.by_end.values().cloned());
            off_thread(move || delete_unwanted(|port| wanted.contains(port))).await?;
            self.may_have_strays = false;
        }
        Ok(())
    }
}
