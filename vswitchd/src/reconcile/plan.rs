//! From the wanted and the running state to steps.

use std::collections::BTreeSet;

use flow::PortNo;

use super::step::Step;
use super::wanted::Wanted;
use crate::config::{BridgeConfig, InterfaceConfig};
use crate::running::{Bridge, Interface, Running, State};

/// The steps that make `running` as `wanted`, and that do its pending work. The cost depends on the
/// size of the change, and ports that it does not touch get no step.
pub fn plan(mut wanted: Wanted, running: &Running) -> Vec<Step> {
    let mut planner = Planner::new(&wanted, running);
    let closed = planner.close_outdated_devices();
    let renumbered = planner.free_requested_numbers();
    let (to_open, to_attach) = (planner.devices_to_open(&closed), planner.interfaces_to_attach());

    let mut steps = Vec::from_iter(wanted.switch.then_some(Step::ConfigureSwitch));
    let mut new_bridges = Vec::new();
    for (name, config) in std::mem::take(&mut wanted.bridges) {
        let old = running.bridges.get(&name);
        match config {
            Some(Ok(config)) if old.is_some_and(|old| can_become(old, &config)) => {
                steps.push(Step::UpdateBridge(name, Box::new(config)));
            }
            config => {
                if old.is_some() || running.refusals.contains_key(&name) {
                    steps.push(Step::RemoveBridge(name.clone()));
                }
                match config {
                    Some(Ok(config)) => new_bridges.push(Step::AddBridge(name, Box::new(config))),
                    Some(Err(why)) => steps.push(Step::RefuseBridge(name, why)),
                    None => {}
                }
            }
        }
    }
    for (name, config) in wanted.interfaces {
        let old = running.interfaces.get(&name).map(|old| &old.config);
        if closed.contains(&name) {
            let discard = !wanted.is_standing_by;
            steps.push(Step::CloseInterface { name: name.clone(), discard });
        }
        if let Some(old) = old
            && config.as_ref().is_none_or(|new| new.bridge != old.bridge)
        {
            steps.push(Step::ForgetPort { name: name.clone(), bridge: old.bridge.clone() });
        }
        match config {
            Some(config) => steps.push(Step::StoreInterface(name, Box::new(config))),
            None => steps.extend(old.map(|_| Step::RemoveInterface(name))),
        }
    }
    steps.extend(renumbered.into_iter().map(Step::DetachInterface));
    steps.extend([Step::ReleaseDevices, Step::OpenDevices(to_open)]);
    steps.extend(new_bridges);
    steps.extend([Step::AttachInterfaces(to_attach), Step::ConfigureBridges]);
    steps
}

/// A bridge whose row was replaced, or that changes between dummy and real, is made afresh.
fn can_become(bridge: &Bridge, new: &BridgeConfig) -> bool {
    (new.row, new.is_dummy) == (bridge.config.row, bridge.config.is_dummy)
}

/// Works out which interfaces must close, leave or join their bridges. It looks at the running
/// state as that will be once the wanted settings are stored.
struct Planner<'a> {
    wanted: &'a Wanted,
    running: &'a Running,
    /// The ports that the plan so far takes out of their bridges.
    detached: BTreeSet<&'a str>,
    /// The bridges that those leave, in which numbers are therefore free.
    vacated: BTreeSet<&'a str>,
    to_attach: BTreeSet<&'a str>,
}

impl<'a> Planner<'a> {
    fn new(wanted: &'a Wanted, running: &'a Running) -> Self {
        let mut names = Vec::from_iter(wanted.interfaces.keys().chain(&running.pending.interfaces));
        let those = |test: &dyn Fn(&Interface) -> bool| {
            Vec::from_iter(running.interfaces.iter().filter(|it| test(it.1)).map(|it| it.0))
        };
        if !wanted.is_empty() {
            names.extend(&running.withdrawn);
        }
        if wanted.switch {
            // Whether a queue can be pinned depends on where the threads are.
            names.extend(those(&Interface::is_pinned));
        }
        for (bridge, config) in &wanted.bridges {
            if matches!(config, Some(Ok(_))) && running.refusals.contains_key(bridge) {
                // Its interfaces have been waiting since the attempt that failed.
                names.extend(those(&|interface| interface.config.bridge == *bridge));
            }
        }
        let to_attach = names.into_iter().map(String::as_str).collect();
        Self { wanted, running, detached: BTreeSet::new(), vacated: BTreeSet::new(), to_attach }
    }

    fn config(&self, name: &str) -> Option<&'a InterfaceConfig> {
        match self.wanted.interfaces.get(name) {
            Some(wanted) => wanted.as_ref(),
            None => self.running.interfaces.get(name).map(|interface| &interface.config),
        }
    }

    /// The running bridge of this name, unless the plan removes it.
    fn kept_bridge(&self, name: &str) -> Option<&'a Bridge> {
        self.running.bridges.get(name).filter(|bridge| match self.wanted.bridges.get(name) {
            None => true,
            Some(Some(Ok(config))) => can_become(bridge, config),
            Some(_) => false,
        })
    }

    fn will_run(&self, bridge: &str) -> bool {
        self.kept_bridge(bridge).is_some()
            || matches!(self.wanted.bridges.get(bridge), Some(Some(Ok(_))))
    }

    /// Returns the interfaces whose devices no longer fit their rows.
    fn close_outdated_devices(&mut self) -> BTreeSet<String> {
        let mut closed = BTreeSet::new();
        for (name, new) in &self.wanted.interfaces {
            let Some(old) = self.running.interfaces.get(name) else { continue };
            if old.device().is_some() && !new.as_ref().is_some_and(|new| self.can_stay(old, new)) {
                self.detach(name);
                closed.insert(name.clone());
            }
        }
        closed
    }

    /// Whether a port goes on forwarding under `new`. A device in memory takes new options while it
    /// runs, or is replaced only once its replacement has opened.
    fn can_stay(&self, old: &Interface, new: &InterfaceConfig) -> bool {
        let State::Attached(device, attachment) = &old.state else { return false };
        self.kept_bridge(&new.bridge).is_some_and(|bridge| bridge.id == attachment.bridge)
            && new.kind == Ok(device.kind)
            && (new.options == device.options || device.is_in_memory())
    }

    /// Notes that a port leaves its bridge. Returns the interfaces that were refused the numbers
    /// they asked for there, and so get another try.
    fn detach(&mut self, name: &'a str) -> Vec<&'a str> {
        let Some(interface) = self.running.interfaces.get(name) else { return Vec::new() };
        if interface.attachment().is_none() || !self.detached.insert(name) {
            return Vec::new();
        }
        let bridge = &interface.config.bridge;
        let bridge = self.kept_bridge(bridge).filter(|_| self.vacated.insert(bridge));
        let waiting = bridge.into_iter().flat_map(|bridge| &bridge.numbers.waiting);
        let waiting = Vec::from_iter(waiting.map(String::as_str));
        self.to_attach.extend(&waiting);
        waiting
    }

    /// Gives each `ofport_request` its number, unless the port that has it asked for it too. Both
    /// the port that asks and the port in its way leave the bridge, and then join it again. Each
    /// that leaves frees a number, for which yet another may have been waiting.
    ///
    /// Returns the ports that leave for this reason.
    fn free_requested_numbers(&mut self) -> Vec<String> {
        let (mut askers, mut leavers) = (Vec::from_iter(self.to_attach.clone()), Vec::new());
        while let Some(asker) = askers.pop() {
            let Some(config) = self.config(asker) else { continue };
            let Some((bridge, number)) = self.kept_bridge(&config.bridge).zip(config.request)
            else {
                continue;
            };
            let holder = bridge.numbers.holder(number).filter(|it| !self.detached.contains(it));
            if holder.is_some_and(|holder| self.request_of(holder) == Some(number)) {
                continue;
            }
            for name in holder.into_iter().chain([asker]) {
                let count = self.detached.len();
                askers.extend(self.detach(name));
                leavers.extend((self.detached.len() > count).then(|| name.to_owned()));
                self.to_attach.insert(name);
            }
        }
        leavers
    }

    fn request_of(&self, name: &str) -> Option<PortNo> {
        self.config(name)?.request
    }

    fn devices_to_open(&self, closed: &BTreeSet<String>) -> Vec<String> {
        let needs_device = |name: &&str| {
            let Some(config) = self.config(name) else { return false };
            let device = self.running.interfaces.get(*name).and_then(Interface::device);
            config.kind.as_ref().is_ok_and(|kind| kind.opens_slowly())
                && self.will_run(&config.bridge)
                && (closed.contains(*name) || !device.is_some_and(|it| it.is_as_configured(config)))
        };
        self.to_attach.iter().copied().filter(needs_device).map(String::from).collect()
    }

    fn interfaces_to_attach(&self) -> Vec<String> {
        let names = self.to_attach.iter().copied();
        names.filter(|name| self.config(name).is_some()).map(String::from).collect()
    }
}
