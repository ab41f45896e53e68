//! The settings of the whole switch.

use std::collections::BTreeSet;
use std::net::{SocketAddr, SocketAddrV4};
use std::path::PathBuf;

use megaflow::Millis;
use ovsdb::Database;
use switch::Switch;
use takeover::Descriptors;
use transport::{Tls, TlsFiles};

use super::journals;
use crate::config::{
    Notes, SwitchConfig, ZoneLimits, in_band_managers, timeout_policies, zone_limits,
};
use crate::running::{Running, StaleStatus};

/// Where tracked connections are kept for the next daemon.
pub fn connection_file() -> PathBuf {
    runtime::dirs::run().join("ovs-vswitchd.conntrack")
}

/// Those of the settings in force that the daemon itself acts on.
pub struct GlobalSettings {
    tls: Tls,
    /// From the command line; the database overrules them.
    default_tls_files: TlsFiles,
    descriptors: Descriptors,
    zone_limits: ZoneLimits,
    pub notes: Notes,
    /// Whether `flow-restore-wait` has been set ever since the start.
    pub awaits_flows: bool,
    /// Whether the host's statistics go into the database.
    pub reports_host: bool,
    /// The managers that in-band control lets through.
    pub managers: BTreeSet<SocketAddrV4>,
    pub statistics_interval: Option<Millis>,
    pub metrics_address: Option<SocketAddr>,
}

impl GlobalSettings {
    pub fn new(tls: Tls, default_tls_files: TlsFiles, descriptors: Descriptors) -> Self {
        Self {
            tls,
            default_tls_files,
            descriptors,
            zone_limits: ZoneLimits::new(),
            notes: Notes::default(),
            awaits_flows: true,
            reports_host: false,
            managers: BTreeSet::new(),
            statistics_interval: None,
            metrics_address: None,
        }
    }

    /// Applies the Open_vSwitch row to the datapath, TLS, the journals and the file of connections.
    /// If it bears on the bridges' settings, those are left pending.
    pub fn configure(&mut self, switch: &mut Switch, running: &mut Running, database: &Database) {
        self.configure_tls(database);
        self.metrics_address = None;
        let Some(root) = database.root() else { return };
        let config = SwitchConfig::read(root, switch.datapath().settings());
        let SwitchConfig { mut datapath, awaits_flows, reports_host, mut notes, .. } = config;
        journals::configure(switch, &self.descriptors, config.is_journalled, &mut notes);
        let present_cores = switch.datapath().settings().cores.clone();
        if let Err(error) = switch.configure(|settings| settings.clone_from(&datapath)) {
            notes.invalid("other_config:pmd-cpu-mask", error);
            datapath.cores = present_cores;
            if let Err(error) = switch.configure(|settings| *settings = datapath) {
                tracing::error!(target: "bridge", "cannot configure the datapath: {error}");
            }
        }
        if let Err(error) = self.tls.check() {
            notes.invalid("ssl", error);
        }
        switch.bundle_timeout = config.bundle_timeout;
        switch.datapath().conntrack().policies.set(timeout_policies(database, &mut notes));
        self.limit_zones(switch, zone_limits(database, &mut notes));
        match (config.keeps_connections, self.descriptors.is_takeover_pending()) {
            (true, is_pending) => switch.connection_keeper.keep(connection_file(), is_pending),
            (false, false) => switch.connection_keeper.discard(connection_file()),
            (false, true) => {}
        }
        if awaits_flows && !self.awaits_flows {
            notes.no_effect("other_config:flow-restore-wait", "it counts when the daemon starts");
        }
        let managers = in_band_managers(root, database);
        if self.awaits_flows && !awaits_flows || self.managers != managers {
            running.bridges.values_mut().for_each(|bridge| bridge.is_config_new = true);
            running.pending.bridges.extend(running.bridges.keys().cloned());
        }
        if self.reports_host != reports_host {
            running.pending.status.insert(StaleStatus::Host);
        }
        notes.log_new(&self.notes, "Open_vSwitch");
        self.awaits_flows &= awaits_flows;
        (self.managers, self.reports_host, self.notes) = (managers, reports_host, notes);
        self.statistics_interval = Some(config.statistics_interval);
        self.metrics_address = config.metrics_address;
    }

    /// Limits that `dpctl` has set stay, unless the database has one for the same zone.
    fn limit_zones(&mut self, switch: &Switch, wanted: ZoneLimits) {
        let limits = &switch.datapath().conntrack().limits;
        for zone in self.zone_limits.keys().chain(wanted.keys()) {
            let limit = wanted.get(zone).copied();
            match *zone {
                _ if limit.as_ref() == self.zone_limits.get(zone) => {}
                Some(zone) => limits.set_zone_limit(zone, limit),
                None => limits.set_default_limit(limit.unwrap_or(0)),
            }
        }
        limits.set_managed(!wanted.is_empty());
        self.zone_limits = wanted;
    }

    fn configure_tls(&self, database: &Database) {
        let listed = Some(ovsdb::tls_files(database)).filter(|files| *files != TlsFiles::default());
        let files = listed.unwrap_or_else(|| self.default_tls_files.clone());
        let peer_ca_cert = self.default_tls_files.peer_ca_cert.clone();
        self.tls.set(TlsFiles { peer_ca_cert, ..files });
    }
}
