//! The daemon's own part of a hand-over: its configuration, and the devices of its interfaces.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use flow::PortNo;
use handover::{Parcels, Stage};
use netdev::{Mac, Netdev, Options, Setting};
use serde::{Deserialize, Serialize};

use super::Vswitch;
use crate::plan::Plan;

const CONFIGURATION: &str = "configuration";
const RUNNING: &str = "running";
/// The options that ports run with, where those of their rows are invalid.
const EARLIER_OPTIONS: &str = "earlier-options";
/// How often, and at what interval, a device that a dead successor had is opened again.
const REOPENING: (usize, Duration) = (60, Duration::from_millis(50));

/// What the daemon has made of its configuration.
#[derive(Serialize, Deserialize)]
struct Running {
    awaits_flows: bool,
    bridges: BTreeMap<String, BridgeRecord>,
    /// Those that have a device.
    interfaces: BTreeMap<String, InterfaceRecord>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct BridgeRecord {
    pub has_failed_open: bool,
    pub generation: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct InterfaceRecord {
    /// None while `dpctl/del-if` has it out of its bridge.
    number: Option<u16>,
    mac: Mac,
    admin_up: bool,
    link_resets: u64,
}

/// What setting up must know of the last daemon. It is empty at other times.
#[derive(Default)]
pub(super) struct Precedents {
    pub bridges: BTreeMap<String, BridgeRecord>,
    pub numbers: BTreeMap<String, PortNo>,
    /// What to open ports with, in place of their rows' options.
    pub options: BTreeMap<String, Options>,
}

impl Vswitch {
    fn devices(&self) -> impl Iterator<Item = (&String, &dyn Netdev)> {
        self.interfaces.iter().filter_map(|(name, it)| Some((name, &*it.device.as_ref()?.netdev)))
    }

    /// The replica must have no changes that are yet to be applied.
    pub fn pack_configuration(&self, parcels: &mut Parcels) -> io::Result<()> {
        let bridges = self.bridges.iter().map(|(name, bridge)| {
            let (has_failed_open, generation) = bridge.agent.standing();
            (name.clone(), BridgeRecord { has_failed_open, generation })
        });
        let interfaces = self.devices().map(|(name, device)| {
            let (interface, link) = (&self.interfaces[name], device.link());
            let record = InterfaceRecord {
                number: interface.place.map(|place| place.number.0),
                mac: link.mac,
                admin_up: link.admin_up,
                link_resets: interface.link_resets,
            };
            (name.clone(), record)
        });
        let running = Running {
            awaits_flows: self.awaits_flows,
            bridges: bridges.collect(),
            interfaces: interfaces.collect(),
        };
        let earlier = self.interfaces.iter().filter_map(|(name, interface)| {
            let running = &interface.device.as_ref()?.opened_as;
            (interface.config.device.as_ref() != Ok(running)).then_some((name, &running.options.0))
        });
        let earlier = BTreeMap::from_iter(earlier);
        if !earlier.is_empty() {
            parcels.put(EARLIER_OPTIONS, &earlier)?;
        }
        parcels.put(CONFIGURATION, &self.database.snapshot())?;
        parcels.put(RUNNING, &running)
    }

    pub fn pack_devices(&self, stage: Stage, parcels: &mut Parcels) -> io::Result<()> {
        self.devices().try_for_each(|(_, device)| device.save_state(stage, parcels))
    }

    /// Sets up the predecessor's bridges and ports, and fails unless all of them run here too.
    pub async fn inherit_configuration(&mut self, parcels: &mut Parcels) -> io::Result<()> {
        let Running { awaits_flows, bridges, interfaces } = parcels.require(RUNNING)?;
        let rows = self.database.inherit(&parcels.require(CONFIGURATION)?);
        let plan = Plan::new(&rows.map_err(io::Error::other)?, self.database.replica());
        let numbers = interfaces.iter().filter_map(|(name, it)| Some((name.clone(), it.number?)));
        let numbers = numbers.map(|(name, number)| (name, PortNo(number))).collect();
        let earlier: BTreeMap<String, _> = parcels.take(EARLIER_OPTIONS)?.unwrap_or_default();
        let options = earlier.into_iter().map(|(name, options)| (name, Options(options))).collect();
        (self.awaits_flows, self.precedents) =
            (awaits_flows, Precedents { bridges, numbers, options });
        self.apply(plan).await;
        let Precedents { bridges, options, .. } = std::mem::take(&mut self.precedents);
        if !options.is_empty() {
            // These ports now meet the options of their rows, and refuse them as they did before.
            self.apply(Plan { interfaces: options.into_keys().collect(), ..Plan::default() }).await;
        }
        if let Some(refusal) = bridges.keys().find_map(|name| self.refusals.get(name)) {
            return Err(io::Error::other(refusal.clone()));
        }
        for (name, record) in interfaces {
            self.inherit_interface(&name, record).map_err(io::Error::other)?;
        }
        if let Some(device) = self.upgrade.unclaimed_devices().first() {
            return Err(io::Error::other(format!("this release has no use for port {device}")));
        }
        self.finish_bridges();
        switch::follow_host(&self.switch).await;
        Ok(())
    }

    fn inherit_interface(&mut self, name: &str, record: InterfaceRecord) -> Result<(), String> {
        let interface = self.interfaces.get_mut(name).ok_or(format!("{name} is not configured"))?;
        if let Some(failure) = &interface.failure {
            return Err(failure.message.clone());
        }
        let number = interface.place.map(|place| place.number.0);
        if record.number.is_some() && number != record.number {
            return Err(format!("{name} would get another port number"));
        }
        // A kernel device remembers these for itself.
        if let Some(link) = interface.device.as_ref().map(|device| device.seen)
            && link.ifindex.is_none()
            && (link.mac, link.admin_up) != (record.mac, record.admin_up)
        {
            self.set_link(name, Setting::Mac(record.mac));
            self.set_link(name, Setting::AdminUp(record.admin_up));
        }
        self.interfaces.entry(name.into()).and_modify(|it| it.link_resets = record.link_resets);
        if record.number.is_none() { self.withdraw(name) } else { Ok(()) }
    }

    pub fn inherit_devices(&self, stage: Stage, parcels: &mut Parcels) -> io::Result<()> {
        self.devices().try_for_each(|(_, device)| device.restore_state(stage, parcels))
    }

    pub fn take_possession(&self) {
        netdev::resume_inherited(self.devices().map(|(_, device)| device));
        self.switch.borrow_mut().release();
    }

    /// Takes the journals, now that the predecessor has gone. The status that setting up has noted
    /// must not reach the database, where a link that is down for a moment would start a failover.
    pub fn finish_inheriting(&mut self) {
        self.configure_switch();
        self.switch.borrow_mut().keep_alive();
        for place in self.interfaces.values_mut().filter_map(|it| it.place.as_mut()) {
            place.reported = None;
        }
        for name in Vec::from_iter(self.interfaces.keys().cloned()) {
            self.report_interface(&name);
        }
    }

    /// Forwards again after a successor has had the ports, and has died.
    pub async fn reclaim_devices(&mut self) {
        let lost = self.devices().filter(|(_, device)| !device.reclaim());
        let mut lost = Vec::from_iter(lost.map(|(name, _)| name.clone()));
        lost.iter().for_each(|name| self.close(name, false));
        self.switch.borrow_mut().release();
        // The kernel may not yet have closed all that the successor had open.
        for _ in 0..REOPENING.0 {
            self.pending.interfaces.extend(lost.iter().cloned());
            self.apply(Plan::default()).await;
            lost.retain(|name| self.interfaces.get(name).is_some_and(|it| it.device.is_none()));
            if lost.is_empty() {
                break;
            }
            tokio::time::sleep(REOPENING.1).await;
        }
    }
}
