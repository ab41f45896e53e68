//! The bridges and interfaces that the database asks for, and the steps that make them so.

mod bequest;
mod bridges;
mod counters;
mod devices;
mod figures;
mod in_band;
mod interfaces;
mod journals;
mod links;
mod manual;
mod monitoring;
mod numbers;
mod places;
mod protocols;
mod retries;
mod shields;
mod status;
mod tunnels;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Instant;

use netdev::Netdev;
use ovsdb::Client;
use switch::SharedSwitch;
use transport::{Tls, TlsFiles};

use crate::appctl::Orders;
use crate::config::{Notes, SwitchConfig, in_band_managers, timeout_policies};
use crate::figures::metrics;
use crate::inbox::{Inbox, News};
use crate::options::{Dummies, Options};
use crate::plan::Plan;
use bequest::Precedents;
use bridges::Bridge;
use counters::CountedDrops;
use devices::{Request, close_all};
use interfaces::{Device, Failure, Interface};
use numbers::DatapathNumbers;
use retries::{Retries, Retry};
use shields::Shields;
pub use shields::shield_table;
use status::Schedule;

pub struct Vswitch {
    pub database: Client,
    switch: SharedSwitch,
    dummies: Dummies,
    tls: Tls,
    pub listeners: transport::Listeners,
    pub upgrade: netdev::UpgradeContext,
    /// From the command line; the database overrules them.
    tls_files: TlsFiles,
    inbox: Arc<Inbox>,
    notes: Notes,
    /// Whether `flow-restore-wait` has been set ever since the start.
    awaits_flows: bool,
    reports_host: bool,
    metrics: metrics::Endpoint,
    /// Those that in-band control lets through.
    managers: BTreeSet<SocketAddrV4>,
    bridges: BTreeMap<String, Bridge>,
    /// Why each of the other bridges in the database does not run.
    refusals: BTreeMap<String, String>,
    interfaces: BTreeMap<String, Interface>,
    datapath_numbers: DatapathNumbers,
    /// The interfaces by their kernel index, which is unique only within a namespace.
    indexes: BTreeSet<(u32, String)>,
    /// The interfaces that failed, and whose device has a name other than theirs.
    awaiting_devices: BTreeSet<String>,
    /// The interfaces that `dpctl/del-if` has taken out, until a setting next changes.
    withdrawn: BTreeSet<String>,
    shields: Shields,
    /// The interfaces whose devices are open, and have yet to be shielded.
    unshielded: BTreeSet<String>,
    retries: Retries,
    statistics: Schedule,
    portless_drops: CountedDrops,
    /// For each datapath port that tunnels share.
    shared_drops: BTreeMap<datapath::Port, CountedDrops>,
    /// The tunnels that another one is in the way of.
    blocked_tunnels: BTreeSet<String>,
    pending: Pending,
    precedents: Precedents,
}

/// The work that the first half of a change leaves for the second.
#[derive(Default)]
struct Pending {
    /// Whether a port has left the datapath.
    removed_ports: bool,
    /// Whether the host's statistics have been turned on or off, or the metrics have moved.
    host: bool,
    /// Held until the datapath has let go, since closing a device can take many milliseconds.
    /// Each with whether a device that the switch made is to go away.
    retired: Vec<(Arc<dyn Netdev>, bool)>,
    /// The devices that have been opened for interfaces, until those are installed.
    opened: BTreeMap<String, Result<Device, Failure>>,
    /// By interface and setting.
    requests: BTreeMap<(String, &'static str), Request>,
    interfaces: BTreeSet<String>,
    /// The bridges whose ports have changed.
    bridges: BTreeSet<String>,
}

impl Vswitch {
    pub fn new(
        options: &Options,
        switch: SharedSwitch,
        database: Client,
        tls: Tls,
        orders: Orders,
        listeners: transport::Listeners,
    ) -> Self {
        counters::register();
        let statistics = Schedule::new(switch.borrow().clock().clone());
        Self {
            database,
            switch,
            dummies: options.enable_dummy,
            tls,
            tls_files: options.tls_files(),
            inbox: Arc::default(),
            notes: Notes::default(),
            awaits_flows: true,
            reports_host: false,
            metrics: metrics::Endpoint::new(orders, listeners.clone()),
            listeners,
            upgrade: netdev::UpgradeContext::new(handover::estate::process().clone()),
            managers: BTreeSet::new(),
            bridges: BTreeMap::new(),
            refusals: BTreeMap::new(),
            interfaces: BTreeMap::new(),
            datapath_numbers: DatapathNumbers::default(),
            indexes: BTreeSet::new(),
            awaiting_devices: BTreeSet::new(),
            withdrawn: BTreeSet::new(),
            shields: Shields::new(),
            unshielded: BTreeSet::new(),
            retries: Retries::default(),
            statistics,
            portless_drops: CountedDrops::default(),
            shared_drops: BTreeMap::new(),
            blocked_tunnels: BTreeSet::new(),
            pending: Pending::default(),
            precedents: Precedents::default(),
        }
    }

    pub fn switch(&self) -> SharedSwitch {
        self.switch.clone()
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Arc::clone(&self.inbox)
    }

    /// First takes away what must go, since what comes may need its names, numbers and devices.
    pub async fn apply(&mut self, plan: Plan) {
        if plan != Plan::default() {
            counters::RECONFIGURED.add(1);
            self.pending.interfaces.append(&mut self.withdrawn);
        }
        self.release_journals().await;
        if plan.switch {
            let status = self.metrics_status();
            let address = self.configure_switch();
            self.metrics.listen(address, self.inbox.waker(News::Metrics)).await;
            self.pending.host |= self.metrics_status() != status;
        }
        let reviewed = plan.bridges.into_iter().filter_map(|name| self.review_bridge(name));
        let new_bridges: Vec<_> = reviewed.collect();
        plan.interfaces.into_iter().for_each(|name| self.review_interface(name));
        self.clear_requested_numbers();
        self.close_retired().await;

        self.open_devices(new_bridges.iter().map(|(name, _)| name).collect()).await;
        self.shield_devices().await;
        for (name, config) in new_bridges {
            self.add_bridge(name, config).await;
        }
        self.install_interfaces();
        self.finish_bridges();
        self.adjust_devices().await;
        if mem::take(&mut self.pending.host) {
            self.report_host();
        }
        self.close_retired().await;
        self.tidy_shields().await;
        switch::finish_upkeep(&self.switch).await;
        self.switch.borrow_mut().forget_unclaimed_journals(|it| self.refusals.contains_key(it));
        switch::journalled(&self.switch).await;
    }

    /// The shields are left alone while they may be another daemon's.
    async fn tidy_shields(&mut self) {
        let is_in_charge = !handover::estate::is_pending()
            && !self.database.is_standing_by()
            && self.database.replica().root().is_some();
        if is_in_charge && let Err(error) = self.shields.tidy().await {
            tracing::warn!(target: "bridge", "cannot update the host's shield: {error}");
            self.retries.schedule(Retry::Shield, Instant::now());
        }
    }

    pub fn next_retry(&self) -> Option<Instant> {
        self.retries.next()
    }

    /// Tries again what has failed for a passing reason, and is due.
    pub async fn retry(&mut self) {
        let (mut plan, mut interfaces) = (Plan::default(), BTreeSet::new());
        for retry in self.retries.take_due(Instant::now()) {
            match retry {
                Retry::Bridge(name) if self.refusals.contains_key(&name) => {
                    _ = plan.bridges.insert(name)
                }
                Retry::Interface(name) if !self.withdrawn.contains(&name) => {
                    _ = interfaces.insert(name)
                }
                _ => {}
            }
        }
        self.pending.interfaces.extend(interfaces.iter().cloned());
        self.check_devices(interfaces).await;
        self.apply(plan).await;
        self.retries.forget_tried();
    }

    async fn close_retired(&mut self) {
        self.close_unused_shared_ports();
        if mem::take(&mut self.pending.removed_ports) || !self.pending.retired.is_empty() {
            switch::settle(&self.switch).await;
            close_all(mem::take(&mut self.pending.retired)).await;
        }
    }

    /// Returns the address for the metrics, since listening takes waiting.
    fn configure_switch(&mut self) -> Option<SocketAddr> {
        let replica = self.database.replica();
        let listed = Some(ovsdb::tls_files(replica)).filter(|files| *files != TlsFiles::default());
        let files = listed.unwrap_or_else(|| self.tls_files.clone());
        self.tls.set(TlsFiles { peer_ca_cert: self.tls_files.peer_ca_cert.clone(), ..files });

        let root = replica.root()?;
        let switch = &mut *self.switch.borrow_mut();
        let running = switch.datapath().settings().clone();
        let SwitchConfig {
            mut datapath,
            statistics_interval,
            bundle_timeout,
            awaits_flows,
            reports_host,
            is_journalled,
            metrics_address,
            mut notes,
        } = SwitchConfig::read(root, &running);
        journals::configure(switch, is_journalled, &mut notes);
        if let Err(error) = switch.configure(|settings| settings.clone_from(&datapath)) {
            notes.invalid("other_config:pmd-cpu-mask", error);
            datapath.cores = running.cores;
            if let Err(error) = switch.configure(|settings| *settings = datapath) {
                tracing::error!(target: "bridge", "cannot configure the datapath: {error}");
            }
        }
        if let Err(error) = self.tls.check() {
            notes.invalid("ssl", error);
        }
        switch.bundle_timeout = bundle_timeout;
        switch.datapath().conntrack().policies.set(timeout_policies(replica, &mut notes));
        self.statistics.set_interval(statistics_interval);
        if awaits_flows && !self.awaits_flows {
            notes.no_effect("other_config:flow-restore-wait", "it counts when the daemon starts");
        }
        let managers = in_band_managers(root, replica);
        if self.awaits_flows && !awaits_flows || self.managers != managers {
            self.bridges.values_mut().for_each(|bridge| bridge.is_reconfigured = true);
            self.pending.bridges.extend(self.bridges.keys().cloned());
        }
        self.awaits_flows &= awaits_flows;
        self.pending.host |= self.reports_host != reports_host;
        (self.managers, self.reports_host) = (managers, reports_host);
        notes.log_new(&self.notes, "Open_vSwitch");
        self.notes = notes;
        // Whether a queue can be pinned depends on where the threads are.
        let pinned = self.interfaces.iter().filter(|(_, interface)| interface.is_pinned());
        self.pending.interfaces.extend(pinned.map(|(name, _)| name.clone()));
        metrics_address
    }

    /// Removes every bridge, with its journal and the devices that were made for it.
    pub async fn clean_up(mut self) {
        self.switch.borrow_mut().set_journalling(false);
        let names: Vec<_> = self.interfaces.keys().cloned().collect();
        names.iter().for_each(|name| self.close(name, true));
        self.close_retired().await;
        self.shields.release_all();
        self.tidy_shields().await;
    }

    /// The answer to `memory/show`.
    pub fn memory(&self) -> String {
        let replica = self.database.replica();
        let cells = |table: &Arc<ovsdb::schema::Table>| {
            replica.rows(&table.name).count() * table.own_columns().len()
        };
        let cells: usize = replica.schema().tables.iter().map(cells).sum();
        let switch = self.switch.borrow();
        let ports: usize = switch.bridges().map(|bridge| bridge.ports().count()).sum();
        let rules: usize = switch.bridges().map(switch::Bridge::rule_count).sum();
        format!("idl-cells-Open_vSwitch:{cells} ports:{ports} rules:{rules}")
    }
}
