//! Adding, changing and removing bridges.

use std::collections::BTreeSet;
use std::mem;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use agent::Agent;
use netdev::{Mac, Setting};
use ovsdb::Datum;
use switch::{BridgeId, BridgeMut, BridgeSettings, Event};
use tokio::task::JoinSet;

use super::Vswitch;
use super::journals::owner;
use super::numbers::OpenFlowNumbers;
use super::retries::Retry;
use crate::config::{BridgeConfig, LocalAddress, Notes};
use crate::inbox::{Inbox, News};
use crate::plan::Plan;

const DEFAULT_MTU: u32 = 1500;

pub struct Bridge {
    pub id: BridgeId,
    pub config: BridgeConfig,
    pub agent: Rc<Agent>,
    _tasks: JoinSet<()>,
    /// `None` until the configuration has been applied.
    datapath_id: Option<u64>,
    pub is_reconfigured: bool,
    /// What a controller's row has put on the device with this index.
    pub local_address: Option<(u32, LocalAddress)>,
    pub numbers: OpenFlowNumbers,
    /// The interfaces that asked for a number which another one had asked for first.
    pub contenders: BTreeSet<String>,
    /// The addresses that the bridge could borrow, and the MTUs of its outside ports.
    pub addresses: BTreeSet<(Mac, String)>,
    pub mtus: BTreeSet<(u32, String)>,
    /// The internal interfaces whose MTU follows the smallest of those, and what it last was.
    pub followers: BTreeSet<String>,
    pub followed_mtu: Option<u32>,
}

impl Vswitch {
    /// Takes in a bridge's row. Returns the bridge if it has yet to be added.
    pub(super) fn review_bridge(&mut self, name: String) -> Option<(String, BridgeConfig)> {
        self.refusals.remove(&name);
        let replica = self.database.replica();
        let read =
            |row: &Arc<_>| BridgeConfig::read(row, replica, self.dummies, &runtime::dirs::run());
        let config = replica.named("Bridge", &name).map(read).transpose();
        let config = config.map_err(|error| self.refuse_bridge(&name, &error)).ok().flatten();
        match (self.bridges.get_mut(&name), config) {
            (Some(bridge), Some(config))
                if (config.row, config.is_dummy) == (bridge.config.row, bridge.config.is_dummy) =>
            {
                log_notes(&name, &config, Some(&bridge.config));
                (bridge.config, bridge.is_reconfigured) = (config, true);
                self.pending.bridges.insert(name);
                None
            }
            (_, config) => {
                if let Some(bridge) = self.bridges.remove(&name) {
                    // The counters of its ports go with it.
                    bridge.numbers.holders().for_each(|name| self.count_drops_of(name));
                    let switch = &mut *self.switch.borrow_mut();
                    switch.bridge_mut(bridge.id).iter_mut().for_each(BridgeMut::forget_journal);
                    switch.remove_bridge(bridge.id);
                }
                let config = config?;
                // Its interfaces may have been waiting since an earlier attempt.
                let (replica, mut members) = (self.database.replica(), Plan::default());
                if let Some(row) = replica.row("Bridge", config.row) {
                    replica
                        .children(row, "ports")
                        .for_each(|port| members.touch_port(port, replica));
                }
                self.pending.interfaces.extend(members.interfaces);
                Some((name, config))
            }
        }
    }

    fn refuse_bridge(&mut self, name: &str, error: &str) {
        tracing::warn!(target: "bridge", "{error}");
        self.refusals.insert(name.to_owned(), error.to_owned());
        if let Some(row) = self.database.replica().named("Bridge", name).cloned() {
            self.database.write_row(&row, "status", Datum::map([("error", error)]));
            self.database.write_row(&row, "datapath_id", Datum::default());
        }
    }

    pub(super) async fn add_bridge(&mut self, name: String, config: BridgeConfig) {
        let id = self.switch.borrow_mut().add_bridge(&name);
        let agent = match Agent::start(
            &name,
            self.switch.clone(),
            self.tls.clone(),
            self.listeners.clone(),
        )
        .await
        {
            Ok(agent) => agent,
            Err(error) => {
                self.switch.borrow_mut().remove_bridge(id);
                let (cause, error) = (transport::describe(&error), netdev::Error::from(error));
                if error.is_transient {
                    self.retries.schedule(Retry::Bridge(name.clone()), Instant::now());
                }
                return self
                    .refuse_bridge(&name, &format!("failed to create bridge {name}: {cause}"));
            }
        };
        let (agent, mut tasks) = (Rc::new(agent), JoinSet::new());
        tasks.spawn_local(watch_controllers(Rc::downgrade(&agent), self.inbox(), name.clone()));
        let (inbox, numbers) = (self.inbox(), self.restore_bridge(id, &config, &agent));
        if let Some(mut bridge) = self.switch.borrow_mut().bridge_mut(id) {
            bridge.listen(move |event| match event {
                Event::PortStatus(status) if status.reason == openflow::PortReason::Modify => {
                    inbox.post(News::Link(status.port.name.clone()))
                }
                Event::LinkStatus(name) => inbox.post(News::Protocols(name.clone())),
                _ => {}
            });
        }
        self.pending.bridges.insert(name.clone());
        log_notes(&name, &config, None);
        self.bridges.insert(name, Bridge::new(id, config, agent, numbers, tasks));
    }

    /// Applies what depends on all of a bridge's ports together.
    pub(super) fn finish_bridges(&mut self) {
        for name in mem::take(&mut self.pending.bridges) {
            self.follow_smallest_mtu(&name);
            let Some(bridge) = self.bridges.get(&name) else { continue };
            let asked = bridge.config.mac.or_else(|| self.interfaces.get(&name)?.config.mac);
            let borrowed = bridge.addresses.first().map(|(mac, _)| *mac);
            let mac @ [a, b, c, d, e, f] =
                asked.or(borrowed).unwrap_or(bridge.config.fallback_mac());
            let datapath_id =
                bridge.config.datapath_id.unwrap_or(u64::from_be_bytes([0, 0, a, b, c, d, e, f]));
            self.set_link(&name, Setting::Mac(mac));
            self.configure_in_band(&name);
            self.configure_bridge(&name, datapath_id);
            self.configure_monitoring(&name);
        }
    }

    fn follow_smallest_mtu(&mut self, name: &str) {
        let Some(bridge) = self.bridges.get_mut(name) else { return };
        let smallest = bridge.mtus.first().map(|(mtu, _)| *mtu);
        if mem::replace(&mut bridge.followed_mtu, smallest) != smallest {
            for follower in bridge.followers.clone() {
                self.set_link(&follower, Setting::Mtu(smallest.unwrap_or(DEFAULT_MTU)));
            }
        }
    }

    fn configure_bridge(&mut self, name: &str, datapath_id: u64) {
        let Some(bridge) = self.bridges.get_mut(name) else { return };
        if bridge.datapath_id.replace(datapath_id) != Some(datapath_id) {
            tracing::info!(target: "bridge", "bridge {name}: using datapath ID {datapath_id:016x}");
        } else if !bridge.is_reconfigured {
            return;
        }
        bridge.is_reconfigured = false;
        let (config, awaits_flows) = (&bridge.config, self.awaits_flows);
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            tables.configure(BridgeSettings {
                datapath_id,
                awaits_flows,
                ..config.pipeline.clone()
            });
        }
        bridge.agent.configure(agent::Settings {
            datapath_id,
            awaits_flows,
            ..config.agent.clone()
        });
        // Only now, since the agent may just have emptied the tables.
        if let Some(mut tables) = self.switch.borrow_mut().bridge_mut(bridge.id) {
            tables.tables_mut().set_owner(owner(config.row, config.agent.regime()));
        }
        let mut write =
            |column, value: Datum| self.database.write("Bridge", config.row, column, value);
        write("datapath_id", format!("{datapath_id:016x}").into());
        write("datapath_version", "<built-in>".into());
        self.report_protocols(name);
        self.report_controllers(name);
    }

    pub fn warp_connections(&self, by: Duration) {
        self.bridges.values().for_each(|bridge| bridge.agent.warp(by));
    }

    /// Has one bridge, or all, drop their controller connections and make new ones.
    pub fn reconnect(&self, name: Option<&String>) -> Result<(), String> {
        match name {
            Some(name) => self.bridges.get(name).ok_or("Unknown bridge")?.agent.reconnect(None),
            None => self.bridges.values().for_each(|bridge| bridge.agent.reconnect(None)),
        }
        Ok(())
    }
}

impl Bridge {
    fn new(
        id: BridgeId,
        config: BridgeConfig,
        agent: Rc<Agent>,
        numbers: OpenFlowNumbers,
        tasks: JoinSet<()>,
    ) -> Self {
        Self {
            id,
            config,
            agent,
            _tasks: tasks,
            datapath_id: None,
            is_reconfigured: true,
            local_address: None,
            numbers,
            contenders: BTreeSet::new(),
            addresses: BTreeSet::new(),
            mtus: BTreeSet::new(),
            followers: BTreeSet::new(),
            followed_mtu: None,
        }
    }
}

async fn watch_controllers(agent: Weak<Agent>, inbox: Arc<Inbox>, bridge: String) {
    while let Some(changed) = agent.upgrade().map(|agent| agent.changed()) {
        changed.await;
        inbox.post(News::Controllers(bridge.clone()));
    }
}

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
