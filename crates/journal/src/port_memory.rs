//! What a bridge remembers of its ports by name, so that it holds for them again after a restart.

use std::collections::{BTreeMap, BTreeSet};

use flow::PortNo;
use openflow::PortConfig;

use crate::encode::Entry;
use crate::records::Record;

#[derive(Default)]
pub struct PortMemory {
    /// What port-mods have set.
    pub configs: BTreeMap<String, PortConfig>,
    /// The numbers by which rules know the ports. The database has none for an absent device.
    pub numbers: BTreeMap<String, PortNo>,
    /// Where choosing numbers goes on, so that a new port does not get an old one's rules.
    pub last_chosen: u16,
}

impl PortMemory {
    /// Each port with the number that it last had, if that is known.
    pub fn ports(&self) -> Vec<(String, Option<PortNo>)> {
        let names: BTreeSet<_> = self.configs.keys().chain(self.numbers.keys()).collect();
        names.into_iter().map(|name| (name.clone(), self.numbers.get(name).copied())).collect()
    }

    pub fn config(&self, name: &str) -> PortConfig {
        self.configs.get(name).copied().unwrap_or_default()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let configs = self.configs.iter().map(|(name, config)| config_entry(name, *config));
        let numbers = self.numbers.iter().map(|(name, number)| number_entry(name, *number));
        configs.chain(numbers).chain([Record::LastChosen { number: self.last_chosen }.into()])
    }

    /// Gives the entry if that is a change.
    pub fn set_config(&mut self, name: &str, config: PortConfig) -> Option<Entry> {
        let old = match config.is_empty() {
            true => self.configs.remove(name),
            false => self.configs.insert(name.to_owned(), config),
        };
        (old.unwrap_or_default() != config).then(|| config_entry(name, config))
    }

    /// A number that no port can be given stands for none. Gives the entry if that is a change.
    pub fn set_number(&mut self, name: &str, number: PortNo) -> Option<Entry> {
        let new = Some(number).filter(|number| (1..PortNo::MAX.0).contains(&number.0));
        let old = match new {
            Some(number) => self.numbers.insert(name.to_owned(), number),
            None => self.numbers.remove(name),
        };
        (old != new).then(|| number_entry(name, number))
    }
}

fn number_entry(name: &str, number: PortNo) -> Entry {
    Record::PortNumber { name: name.to_owned(), number: number.0 }.into()
}

fn config_entry(name: &str, config: PortConfig) -> Entry {
    Record::Port { name: name.to_owned(), config: config.bits() }.into()
}
