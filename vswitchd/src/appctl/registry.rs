//! Registers commands that work on the switch, and finds what their arguments name.

use std::ops::RangeInclusive;

use runtime::unixctl::{Commands, Reply};
use switch::{Bridge, SharedSwitch, Switch};

pub type Answer = Result<String, String>;

/// What scripts call the one datapath, whichever type their bridges have.
const DATAPATH_NAMES: [&str; 3] = ["dummy@ovs-dummy", "netdev@ovs-netdev", "system@ovs-system"];

pub struct Registry<'a> {
    pub commands: &'a Commands,
    pub switch: &'a SharedSwitch,
}

impl Registry<'_> {
    pub fn add(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(&mut Switch, &[String]) -> Answer + 'static,
    ) {
        let switch = self.switch.clone();
        self.commands
            .add(name, usage, arguments, move |args| handler(&mut switch.borrow_mut(), args));
    }

    /// For a command that waits for the poll-mode threads.
    pub fn add_async<R: Into<Reply>, F: Future<Output = Result<R, String>> + 'static>(
        &self,
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        handler: impl Fn(SharedSwitch, Vec<String>) -> F + 'static,
    ) {
        let switch = self.switch.clone();
        self.commands.add_async(name, usage, arguments, move |args| handler(switch.clone(), args));
    }
}

pub fn bridge<'a>(switch: &'a Switch, name: &str) -> Result<&'a Bridge, String> {
    switch.bridge_named(name).ok_or_else(|| "no such bridge".to_owned())
}

pub fn bridges_by_name(switch: &Switch) -> Vec<&Bridge> {
    let mut bridges: Vec<_> = switch.bridges().collect();
    bridges.sort_by_key(|bridge| bridge.name());
    bridges
}

pub fn datapath_name(switch: &Switch) -> &'static str {
    let is_real =
        switch.bridges().flat_map(Bridge::ports).all(|port| !port.device.kind().is_dummy());
    DATAPATH_NAMES[usize::from(is_real)]
}

pub fn is_datapath_name(word: &str) -> bool {
    DATAPATH_NAMES
        .iter()
        .any(|name| *name == word || name.split_once('@').is_some_and(|(_, short)| short == word))
}

pub fn check_datapath_name(word: &str) -> Result<(), String> {
    if is_datapath_name(word) { Ok(()) } else { Err(format!("{word}: no such datapath or option")) }
}
