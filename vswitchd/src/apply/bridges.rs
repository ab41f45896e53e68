//! Adding, configuring and removing bridges.

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Instant;

use agent::Agent;
use switch::{BridgeMut, BridgeSettings, Event, SharedSwitch};
use tokio::task::JoinSet;
use transport::{Listeners, Tls};

use super::journals;
use crate::config::{BridgeConfig, Notes};
use crate::running::{Bridge, OpenFlowNumbers, Retry, Running, StaleStatus};
use crate::updates::{Update, UpdateQueue};

/// The OpenFlow agent of each running bridge, and what it takes to start another.
pub struct Bridges {
    switch: SharedSwitch,
    tls: Tls,
    listeners: Listeners,
    updates: Arc<UpdateQueue>,
    /// Each with the task that watches its controllers.
    agents: BTreeMap<String, (Rc<Agent>, JoinSet<()>)>,
    /// While a successor sets itself up: the state of each bridge's agent in the predecessor.
    pub inherited: BTreeMap<String, agent::ControllerState>,
}

impl Bridges {
    pub fn new(
        switch: SharedSwitch,
        tls: Tls,
        listeners: Listeners,
        updates: Arc<UpdateQueue>,
    ) -> Self {
        Self {
            switch,
            tls,
            listeners,
            updates,
            agents: BTreeMap::new(),
            inherited: BTreeMap::new(),
        }
    }

    pub fn agent(&self, bridge: &str) -> Option<&Agent> {
        self.agents.get(bridge).map(|(agent, _)| &**agent)
    }

    pub fn agents(&self) -> impl Iterator<Item = (&String, &Agent)> {
        self.agents.iter().map(|(name, (agent, _))| (name, &**agent))
    }

    /// Creates a bridge without ports, with the tables that the last daemon had. With
    /// `awaits_flows` a script is going to restore them by itself, and expects them to be empty.
    pub async fn add(
        &mut self,
        running: &mut Running,
        name: String,
        config: BridgeConfig,
        awaits_flows: bool,
    ) {
        let id = self.switch.borrow_mut().add_bridge(&name);
        let (tls, listeners) = (self.tls.clone(), self.listeners.clone());
        let agent = match Agent::start(&name, self.switch.clone(), tls, listeners).await {
            Ok(agent) => Rc::new(agent),
            Err(error) => {
                self.switch.borrow_mut().remove_bridge(id);
                let why =
                    format!("failed to create bridge {name}: {}", transport::describe(&error));
                if netdev::Error::from(error).is_transient {
                    running.pending.retries.schedule(Retry::Bridge(name.clone()), Instant::now());
                }
                return refuse(running, name, why);
            }
        };
        let mut bridge = Bridge::new(id, config, OpenFlowNumbers::after(0));
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(id) {
            let inherited = self.inherited.get(&name).copied();
            let may_restore = !awaits_flows || inherited.is_some();
            journals::restore(&mut tables, &mut bridge, &mut running.interfaces, may_restore);
            let journalled = agent::ControllerState {
                has_failed_open: tables.has_failed_open(),
                generation: None,
            };
            agent.restore(bridge.journalled_mode, inherited.unwrap_or(journalled));
            post_events(&mut tables, Arc::clone(&self.updates));
        }
        let (mut watcher, updates) = (JoinSet::new(), Arc::clone(&self.updates));
        watcher.spawn_local(watch_controllers(Rc::downgrade(&agent), updates, name.clone()));
        log_notes(&name, &bridge.config, None);
        self.agents.insert(name.clone(), (agent, watcher));
        running.pending.bridges.insert(name.clone());
        running.bridges.insert(name, bridge);
    }

    pub fn remove(&mut self, running: &mut Running, name: &str) {
        running.refusals.remove(name);
        if let Some(bridge) = running.bridges.remove(name) {
            let switch = &mut *self.switch.borrow_mut();
            switch.bridge_mut(bridge.id).iter_mut().for_each(BridgeMut::forget_journal);
            switch.remove_bridge(bridge.id);
        }
        self.agents.remove(name);
    }

    /// Gives the tables and the agent the bridge's settings, if they or the datapath ID are new.
    pub async fn configure(
        &self,
        running: &mut Running,
        name: &str,
        datapath_id: u64,
        awaits_flows: bool,
    ) {
        let Some((bridge, agent)) = running.bridges.get_mut(name).zip(self.agent(name)) else {
            return;
        };
        if bridge.datapath_id.replace(datapath_id) != Some(datapath_id) {
            tracing::info!(target: "bridge", "bridge {name}: using datapath ID {datapath_id:016x}");
        } else if !bridge.is_config_new {
            return;
        }
        bridge.is_config_new = false;
        let config = &bridge.config;
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            let settings = config.pipeline.clone();
            tables.configure(BridgeSettings { datapath_id, awaits_flows, ..settings });
        }
        agent.configure(agent::Settings { datapath_id, awaits_flows, ..config.agent.clone() });
        journals::record_control_mode(&self.switch, bridge).await;
        let stale = [StaleStatus::Bridge, StaleStatus::Protocols, StaleStatus::Controllers];
        running.pending.status.extend(stale.map(|status| status(name.to_owned())));
    }
}

/// Stores new settings for a running bridge.
pub fn update(running: &mut Running, name: String, config: BridgeConfig) {
    let Some(bridge) = running.bridges.get_mut(&name) else { return };
    log_notes(&name, &config, Some(&bridge.config));
    (bridge.config, bridge.is_config_new) = (config, true);
    running.pending.bridges.insert(name);
}

pub fn refuse(running: &mut Running, name: String, why: String) {
    tracing::warn!(target: "bridge", "{why}");
    running.pending.status.insert(StaleStatus::Bridge(name.clone()));
    running.refusals.insert(name, why);
}

/// Has the main loop hear of the events that change a port's status columns.
fn post_events(bridge: &mut BridgeMut, updates: Arc<UpdateQueue>) {
    bridge.listen(move |event| match event {
        Event::PortStatus(status) if status.reason == openflow::PortReason::Modify => {
            updates.post(Update::Link(status.port.name.clone()))
        }
        Event::LinkStatus(name) => updates.post(Update::Protocols(name.clone())),
        _ => {}
    });
}

async fn watch_controllers(agent: Weak<Agent>, updates: Arc<UpdateQueue>, bridge: String) {
    while let Some(changed) = agent.upgrade().map(|agent| agent.changed()) {
        changed.await;
        updates.post(Update::Controllers(bridge.clone()));
    }
}

/// Logs what is wrong with the settings of a bridge and its controllers, unless it was so before.
fn log_notes(name: &str, config: &BridgeConfig, earlier: Option<&BridgeConfig>) {
    let none = &Notes::default();
    config
        .notes
        .log_new(earlier.map_or(none, |earlier| &earlier.notes), format_args!("bridge {name}"));
    for controller in &config.controllers {
        let known = earlier
            .iter()
            .flat_map(|earlier| &earlier.controllers)
            .find(|known| known.row == controller.row);
        let subject = format_args!("bridge {name}: controller {}", controller.target);
        controller.notes.log_new(known.map_or(none, |known| &known.notes), subject);
    }
}
