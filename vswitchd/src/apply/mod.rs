//! Runs the steps of a plan, and owns the devices, agents and sockets that they open.

mod bridges;
mod derived;
mod devices;
mod global;
mod hook;
mod interfaces;
mod internal_ports;
mod journals;
mod kernel;
mod links;
mod ports;
mod shields;

use std::mem;
use std::time::Instant;

use ovsdb::Client;
use switch::SharedSwitch;

pub use bridges::Bridges;
pub use devices::Devices;
pub use global::GlobalSettings;
pub use interfaces::Interfaces;
pub use journals::LOCK_SECTION as JOURNAL_LOCK;
pub use shields::shield_table;

use crate::config::METRICS_SETTING;
use crate::prometheus::Endpoint;
use crate::reconcile::Step;
use crate::running::{Retry, Running, StaleStatus};

/// A port's MTU changes that of the internal ports, so one round of changes can lead to another.
const MAX_ROUNDS: usize = 4;

/// Passes each step to the owner of what it changes.
pub struct Applier {
    pub switch: SharedSwitch,
    pub running: Running,
    pub global: GlobalSettings,
    pub bridges: Bridges,
    pub interfaces: Interfaces,
    pub metrics: Endpoint,
}

impl Applier {
    /// Runs a plan that was made for the present state. When it returns, what was removed is closed,
    /// and the tables and journals are as the settings want them.
    pub async fn run(&mut self, steps: Vec<Step>, database: &Client) {
        // The plan already has steps for the pending interfaces.
        self.running.pending.interfaces.clear();
        if database.is_standing_by() {
            self.switch.borrow_mut().connection_keeper.close();
            journals::release(&self.switch).await;
        }
        for step in steps {
            self.run_step(step, database).await;
        }
        self.interfaces.release_devices().await;
        self.tidy_shields(database).await;
        switch::finish_upkeep(&self.switch).await;
        let refusals = &self.running.refusals;
        self.switch.borrow_mut().forget_unclaimed_journals(|it| refusals.contains_key(it));
        switch::journalled(&self.switch).await;
    }

    async fn run_step(&mut self, step: Step, database: &Client) {
        let Self { switch, running, global, bridges, interfaces, .. } = self;
        match step {
            Step::ConfigureSwitch => self.configure_switch(database).await,
            Step::UpdateBridge(name, config) => bridges::update(running, name, *config),
            Step::RemoveBridge(name) => {
                // The counters of its ports go with it.
                let names =
                    running.bridges.get(&name).into_iter().flat_map(|it| it.numbers.holders());
                let ports = names.filter_map(|name| running.interfaces.get(name)?.attachment());
                ports.for_each(|port| interfaces.ports.drops.count(port.datapath_port));
                bridges.remove(running, &name);
            }
            Step::RefuseBridge(name, why) => bridges::refuse(running, name, why),
            Step::CloseInterface { name, discard } => interfaces.close(running, &name, discard),
            Step::ForgetPort { name, bridge } => {
                let (bridge, switch) = (running.bridges.get(&bridge), &mut *switch.borrow_mut());
                if let Some(mut bridge) = bridge.and_then(|it| switch.bridge_mut(it.id)) {
                    bridge.ports_mut().forget_port(&name);
                }
            }
            Step::StoreInterface(name, config) => interfaces.store(running, name, *config),
            Step::RemoveInterface(name) => interfaces.remove(running, &name),
            Step::DetachInterface(name) => interfaces.ports.detach(running, &name),
            Step::ReleaseDevices => interfaces.release_devices().await,
            Step::OpenDevices(names) => interfaces.open_devices(running, names).await,
            Step::AddBridge(name, config) => {
                bridges.add(running, name, *config, global.awaits_flows).await;
            }
            Step::AttachInterfaces(names) => interfaces.attach_all(running, names),
            Step::ConfigureBridges => self.configure_bridges(database).await,
        }
    }

    pub async fn configure_switch(&mut self, database: &Client) {
        let status = self.metrics_status();
        self.global.configure(&mut self.switch.borrow_mut(), &mut self.running, database.replica());
        self.metrics.listen(self.global.metrics_address).await;
        if self.metrics_status() != status {
            self.running.pending.status.insert(StaleStatus::Host);
        }
    }

    /// What has become of the setting for the metrics endpoint, if there is one.
    pub fn metrics_status(&self) -> Option<String> {
        let is_ours =
            |setting: &str| setting.strip_prefix("other_config:") == Some(METRICS_SETTING);
        let note = self.global.notes.pairs().find(|(setting, _)| is_ours(setting));
        note.map(|(_, text)| text.to_owned()).or_else(|| self.metrics.status())
    }

    /// Why `kernel-offload` has no effect, if it is on and the kernel has refused.
    pub fn offload_status(&self) -> Option<String> {
        let is_wanted = |_: &_| self.switch.borrow().datapath().settings().kernel_offload;
        self.interfaces.hook.refusal().filter(is_wanted).map(|it| format!("no effect: {it}"))
    }

    /// Configures the pending bridges, and carries out the queued changes to kernel devices. Each
    /// can lead to more of the other.
    pub async fn configure_bridges(&mut self, database: &Client) {
        self.configure_pending_bridges(database).await;
        for _ in 0..MAX_ROUNDS {
            let results = self.interfaces.devices.run_requests().await;
            if results.is_empty() {
                return;
            }
            let mut links = self.interfaces.links(&mut self.running);
            for (name, request, result) in results {
                links.note_result(&name, request, result);
            }
            self.configure_pending_bridges(database).await;
        }
    }

    async fn configure_pending_bridges(&mut self, database: &Client) {
        let Self { switch, running, global, bridges, interfaces, .. } = self;
        for name in mem::take(&mut running.pending.bridges) {
            let links = &mut interfaces.links(running);
            derived::follow_smallest_mtu(links, &name);
            let Some(datapath_id) = derived::choose_address(links, &name) else { continue };
            derived::configure_in_band(links, &name, &global.managers);
            bridges.configure(running, &name, datapath_id, global.awaits_flows).await;
            derived::configure_monitoring(running, switch, database.replica(), &name);
        }
    }

    /// Looks up the routes to the controllers again, since they may lead through another gateway.
    pub fn refresh_in_band(&mut self) {
        let names = Vec::from_iter(self.running.bridges.keys().cloned());
        let links = &mut self.interfaces.links(&mut self.running);
        names
            .iter()
            .for_each(|name| derived::configure_in_band(links, name, &self.global.managers));
    }

    /// Deletes the internal ports and lowers the shields that no interface needs, unless they may be
    /// another daemon's.
    async fn tidy_shields(&mut self, database: &Client) {
        let is_in_charge = !self.interfaces.devices.upgrade().is_takeover_pending()
            && !database.is_standing_by()
            && database.replica().root().is_some();
        if is_in_charge && let Err(error) = self.interfaces.tidy().await {
            tracing::warn!(target: "bridge", "cannot update the host's shield: {error}");
            self.running.pending.retries.schedule(Retry::Shield, Instant::now());
        }
    }

    /// Removes every bridge, with its journal and the devices that were made for it, and the file of
    /// connections.
    pub async fn clean_up(mut self, database: &Client) {
        self.switch.borrow_mut().set_journalling(false);
        self.switch.borrow_mut().connection_keeper.discard(global::connection_file());
        for name in Vec::from_iter(self.running.interfaces.keys().cloned()) {
            self.interfaces.close(&mut self.running, &name, true);
            self.interfaces.remove(&mut self.running, &name);
        }
        self.interfaces.release_devices().await;
        self.tidy_shields(database).await;
    }
}
