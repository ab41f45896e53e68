//! The columns that the daemon writes.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

use datapath::qos::{Policing, Rate};
use datapath::{Clock, Millis, PortStats, Stage};
use netdev::{Dummy, Netdev};
use ovsdb::Datum;

use super::Vswitch;
use super::interfaces::Interface;
use crate::appctl::features::capabilities;
use crate::config::{datapath_types, port_types};
use crate::options::Dummies;

/// A round of statistics goes in slices of this many interfaces, with other work in between.
const SLICE: usize = 256;

/// When statistics are written next.
pub struct Schedule {
    clock: Clock,
    interval: Option<Millis>,
    due: Millis,
    /// Where the round that is under way goes on.
    resume: Option<String>,
}

impl Schedule {
    pub fn new(clock: Clock) -> Self {
        Self { clock, interval: None, due: Millis::MAX, resume: None }
    }

    pub fn set_interval(&mut self, interval: Millis) {
        if self.interval.replace(interval) != Some(interval) {
            self.due = self.clock.now() + interval;
        }
    }
}

impl Vswitch {
    /// Tells the clients that wait for it that their changes are in force.
    pub async fn acknowledge(&mut self) {
        switch::follow_host(&self.switch).await;
        switch::settle(&self.switch).await;
        // Scripts delete a dummy's capture, and expect a new one after any change.
        if self.dummies != Dummies::Off {
            let devices = self.interfaces.values().filter_map(|it| it.device.as_ref());
            devices.filter_map(|it| Dummy::of(&*it.netdev)).for_each(Dummy::renew_captures);
        }
        let Some(root) = self.database.replica().root().cloned() else { return };
        let mut write = |column, value: Datum| self.database.write_row(&root, column, value);
        write("cur_cfg", root.int("next_cfg").into());
        write("datapath_types", Datum::set(datapath_types(self.dummies)));
        write("iface_types", Datum::set(port_types(self.dummies).map(|kind| kind.name())));
        write("dpdk_initialized", false.into());
        write("dpdk_version", "none".into());
        let able = capabilities(&self.switch.borrow());
        for row in self.database.replica().rows("Datapath").cloned().collect::<Vec<_>>() {
            self.database.write_row(&row, "capabilities", able.clone());
            self.database.write_row(&row, "datapath_version", "<built-in>");
        }
    }

    pub(super) fn report_host(&mut self) {
        let Some(root) = self.database.replica().root().cloned() else { return };
        let facts = self.reports_host.then(|| crate::host::statistics(&runtime::dirs::run()));
        // This table has no `status` column.
        let metrics = self.metrics_status().map(|status| ("metrics-status".to_owned(), status));
        let facts = facts.into_iter().flatten().chain(metrics);
        self.database.write_row(&root, "statistics", Datum::map(facts));
    }

    pub(super) fn report_interface(&mut self, name: &str) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        let Some((row, _)) = interface.config.rows else { return };
        for (column, value) in columns(interface) {
            self.database.write("Interface", row, column, value);
        }
        match interface.place {
            Some(place) if place.reported.is_some() => {}
            Some(_) => self.report_counters(name),
            None => self.database.write("Interface", row, "statistics", Datum::default()),
        }
        self.report_protocols(name);
    }

    pub(super) fn report_controllers(&mut self, name: &str) {
        let Some(bridge) = self.bridges.get(name) else { return };
        for controller in &bridge.config.controllers {
            let state = bridge.agent.status(&controller.target);
            let facts = state
                .iter()
                .flat_map(|state| &state.status)
                .map(|(key, value)| (*key, value.as_str()));
            let mut write = |column, value: Datum| {
                self.database.write("Controller", controller.row, column, value)
            };
            write("is_connected", state.as_ref().is_some_and(|state| state.connected).into());
            write("role", state.as_ref().map(|state| state.role).into());
            write("status", Datum::map(facts.chain(controller.notes.pairs())));
        }
    }

    /// By the switch's clock, which may be stopped: ask again after waiting.
    pub fn until_statistics(&self) -> Duration {
        let Schedule { clock, due, resume, .. } = &self.statistics;
        let left = if resume.is_some() { 0 } else { due.saturating_sub(clock.now()) };
        Duration::from_millis(left.min(u32::MAX.into()))
    }

    /// Writes the next slice of the counters that have moved, if a round is due.
    pub fn report_statistics(&mut self) {
        if !self.until_statistics().is_zero() {
            return;
        }
        let after = self.statistics.resume.take();
        if after.is_none() {
            self.statistics.due =
                self.statistics.clock.now() + self.statistics.interval.unwrap_or(0);
            let bridges: Vec<_> = self.bridges.keys().cloned().collect();
            for name in &bridges {
                self.report_controllers(name);
                self.report_mirrors(name);
                // The way to a controller may lead through another router by now.
                self.configure_in_band(name);
            }
            if self.reports_host {
                self.report_host();
            }
        }
        let rest = self
            .interfaces
            .range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let names: Vec<_> = rest.take(SLICE).map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.report_counters(name));
        names.iter().for_each(|name| self.report_tree_counters(name));
        self.statistics.resume = names.into_iter().nth(SLICE - 1);
    }

    fn report_counters(&mut self, name: &str) {
        let Some(interface) = self.interfaces.get_mut(name) else { return };
        let Interface { config, place: Some(place), device: Some(device), .. } = interface else {
            return;
        };
        let stats = self.switch.borrow().datapath().port_stats(place.datapath_port);
        place.drops.catch_up(&stats);
        let sum = stats.rx.packets
            + stats.tx.packets
            + Stage::ALL.map(|stage| stats.dropped(stage)).iter().sum::<u64>();
        if place.reported.replace(sum) != Some(sum)
            && let Some((row, _)) = config.rows
        {
            self.database.write(
                "Interface",
                row,
                "statistics",
                statistics(&stats, &*device.netdev),
            );
            // It tells of frames that were too long, or found no buffer.
            self.database.write("Interface", row, "status", status(interface));
        }
    }
}

fn status(interface: &Interface) -> Datum {
    let mut facts =
        interface.device.as_ref().map(|device| device.netdev.status()).unwrap_or_default();
    let Policing { bits, packets } = interface.config.port.datapath.policing;
    for (key, unit, rate) in
        [("ingress_policing", "kbit", bits), ("ingress_policing_kpkts", "kpkts", packets)]
    {
        let show = |Rate { per_second, burst }| {
            format!("{} {unit}/s, burst {} {unit}", per_second / 1000, burst / 1000)
        };
        facts.extend(rate.map(|rate| (key.to_owned(), show(rate))));
    }
    let facts = facts.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    Datum::map(facts.chain(interface.notes.pairs()))
}

fn columns(interface: &Interface) -> [(&'static str, Datum); 11] {
    let device = interface.device.as_ref();
    let link = device.map(|device| device.seen);
    let failure = interface.failure.as_ref().map(|failure| failure.message.as_str());
    let fault = interface.place.and(interface.fault.as_deref());
    let state = |is_up| if is_up { "up" } else { "down" };
    let duplex = |is_full| if is_full { "full" } else { "half" };
    [
        ("ofport", interface.place.map_or(-1, |place| i64::from(place.number.0)).into()),
        ("error", failure.or(fault).into()),
        ("status", status(interface)),
        ("admin_state", link.map(|link| state(link.admin_up)).into()),
        ("link_state", link.map(|link| state(link.carrier)).into()),
        ("link_resets", link.map(|_| interface.link_resets).into()),
        (
            "link_speed",
            link.and_then(|link| link.speed).map(|speed| u64::from(speed) * 1_000_000).into(),
        ),
        ("duplex", link.and_then(|link| link.speed.and(Some(duplex(link.full_duplex)))).into()),
        ("mtu", link.map(|link| link.mtu).into()),
        ("mac_in_use", link.map(|link| flow::text::Mac(link.mac).to_string()).into()),
        ("ifindex", link.map(|link| link.ifindex.unwrap_or(0)).into()),
    ]
}

fn statistics(stats: &PortStats, device: &dyn Netdev) -> Datum {
    let totals = [
        ("rx_packets", stats.rx.packets),
        ("rx_bytes", stats.rx.bytes),
        ("rx_dropped", stats.dropped(Stage::Receive)),
        ("tx_packets", stats.tx.packets),
        ("tx_bytes", stats.tx.bytes),
        ("tx_dropped", stats.dropped(Stage::Transmit)),
    ];
    let mut counters = BTreeMap::from(totals.map(|(key, count)| (key.to_owned(), count)));
    for (reason, count) in Stage::ALL.into_iter().flat_map(|stage| stats.drops(stage)) {
        *counters.entry(format!("drop_{}", reason.name())).or_default() += count;
    }
    Datum::map(counters.into_iter().chain(device.statistics()))
}
