//! The daemon's own part of the saved state: its configuration, and the devices of its interfaces.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use agent::ControllerState;
use flow::PortNo;
use netdev::{Mac, Options, Setting};
use serde::{Deserialize, Serialize};
use takeover::{SavedState, Stage};

use crate::apply::{Applier, Devices};
use crate::reconcile::{Scope, Wanted};
use crate::running::Interface;
use crate::vswitch::Vswitch;

const CONFIGURATION: &str = "configuration";
const RUNNING: &str = "running";
/// The options that ports run with, where those of their rows are invalid.
const EARLIER_OPTIONS: &str = "earlier-options";
/// How often, and at what interval, a device that a dead successor had is opened again.
const REOPENING: (usize, Duration) = (60, Duration::from_millis(50));

/// What the daemon has made of its configuration.
#[derive(Serialize, Deserialize)]
struct RunningRecord {
    awaits_flows: bool,
    bridges: BTreeMap<String, BridgeRecord>,
    /// Those that have a device.
    interfaces: BTreeMap<String, InterfaceRecord>,
}

#[derive(Serialize, Deserialize)]
struct BridgeRecord {
    has_failed_open: bool,
    generation: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct InterfaceRecord {
    /// None while `dpctl/del-if` has it out of its bridge.
    number: Option<u16>,
    mac: Mac,
    admin_up: bool,
    link_resets: u64,
}

/// The database's replica must have no changes that are yet to be applied.
pub fn save(vswitch: &Vswitch, state: &mut SavedState) -> io::Result<()> {
    let Applier { running, global, bridges, interfaces, .. } = &vswitch.applier;
    let bridges = bridges.agents().map(|(name, agent)| {
        let ControllerState { has_failed_open, generation } = agent.controller_state();
        (name.clone(), BridgeRecord { has_failed_open, generation })
    });
    let interfaces = interfaces.devices.iter().filter_map(|(name, device)| {
        let (interface, link) = (running.interfaces.get(name)?, device.link());
        let record = InterfaceRecord {
            number: interface.attachment().map(|attachment| attachment.number.0),
            mac: link.mac,
            admin_up: link.admin_up,
            link_resets: interface.link_resets,
        };
        Some((name.clone(), record))
    });
    let record = RunningRecord {
        awaits_flows: global.awaits_flows,
        bridges: bridges.collect(),
        interfaces: interfaces.collect(),
    };
    let earlier = BTreeMap::from_iter(running.interfaces.iter().filter_map(|(name, interface)| {
        let device = interface.device().filter(|it| !it.is_as_configured(&interface.config))?;
        Some((name, &device.options.0))
    }));
    if !earlier.is_empty() {
        state.put(EARLIER_OPTIONS, &earlier)?;
    }
    state.put(CONFIGURATION, &vswitch.database.snapshot())?;
    state.put(RUNNING, &record)
}

/// Sets up the predecessor's bridges and ports, and fails unless all of them run here as they did
/// there. It is an ordinary plan for all of the predecessor's rows, except that each port is given
/// the number and options that it really has.
pub async fn restore(vswitch: &mut Vswitch, state: &mut SavedState) -> io::Result<()> {
    let RunningRecord { awaits_flows, bridges, interfaces } = state.require(RUNNING)?;
    let rows =
        vswitch.database.inherit(&state.require(CONFIGURATION)?).map_err(io::Error::other)?;
    let earlier: BTreeMap<String, BTreeMap<_, _>> =
        state.take(EARLIER_OPTIONS)?.unwrap_or_default();
    let mut wanted = vswitch.read(Scope::of(&rows, vswitch.database.replica()));
    for (name, config) in &mut wanted.interfaces {
        let Some(config) = config else { continue };
        let number = interfaces.get(name).and_then(|record| record.number);
        config.recorded = number.map(PortNo).or(config.recorded);
        if let Some(options) = earlier.get(name) {
            config.options = Options(options.clone());
        }
    }
    vswitch.applier.global.awaits_flows = awaits_flows;
    vswitch.applier.bridges.inherited.extend(bridges.into_iter().map(|(name, record)| {
        let BridgeRecord { has_failed_open, generation } = record;
        (name, ControllerState { has_failed_open, generation })
    }));
    vswitch.reconcile(wanted).await;
    let bridges = std::mem::take(&mut vswitch.applier.bridges.inherited);
    if !earlier.is_empty() {
        // These ports now meet the options of their rows, and refuse them as they did before.
        let scope = Scope { interfaces: earlier.into_keys().collect(), ..Scope::default() };
        vswitch.reconcile(vswitch.read(scope)).await;
    }

    let applier = &mut vswitch.applier;
    if let Some(refusal) = bridges.keys().find_map(|name| applier.running.refusals.get(name)) {
        return Err(io::Error::other(refusal.clone()));
    }
    for (name, record) in interfaces {
        restore_interface(applier, &name, record).map_err(io::Error::other)?;
    }
    if let Some(device) = applier.interfaces.devices.upgrade().unclaimed_devices().first() {
        return Err(io::Error::other(format!("this release has no use for port {device}")));
    }
    vswitch.finish_port_changes().await;
    switch::follow_host(&vswitch.applier.switch).await;
    Ok(())
}

fn restore_interface(
    Applier { running, interfaces, .. }: &mut Applier,
    name: &str,
    record: InterfaceRecord,
) -> Result<(), String> {
    let interface = running.interfaces.get(name).ok_or(format!("{name} is not configured"))?;
    if let Some(failure) = interface.failure() {
        return Err(failure.to_owned());
    }
    let number = interface.attachment().map(|attachment| attachment.number.0);
    if record.number.is_some() && number != record.number {
        return Err(format!("{name} would get another port number"));
    }
    // A kernel device remembers these for itself.
    if let Some(link) = interface.device().map(|device| device.link)
        && link.ifindex.is_none()
        && (link.mac, link.admin_up) != (record.mac, record.admin_up)
    {
        interfaces.links(running).set(name, Setting::Mac(record.mac));
        interfaces.links(running).set(name, Setting::AdminUp(record.admin_up));
    }
    running.interfaces.entry(name.into()).and_modify(|it| it.link_resets = record.link_resets);
    if record.number.is_none() { interfaces.withdraw(running, name) } else { Ok(()) }
}

pub fn save_devices(devices: &Devices, stage: Stage, state: &mut SavedState) -> io::Result<()> {
    devices.iter().try_for_each(|(_, device)| device.save_state(stage, state))
}

pub fn restore_devices(devices: &Devices, stage: Stage, state: &mut SavedState) -> io::Result<()> {
    devices.iter().try_for_each(|(_, device)| device.restore_state(stage, state))
}

/// Opens the journals, now that the predecessor has gone, and writes every interface's status
/// afresh. The status that was queued while setting up must not reach the database, where a link
/// that is down for a moment would start a failover.
pub async fn finish_restoring(vswitch: &mut Vswitch) {
    vswitch.applier.configure_switch(&vswitch.database).await;
    let Applier { switch, running, .. } = &mut vswitch.applier;
    switch.borrow_mut().keep_alive();
    for (name, interface) in &mut running.interfaces {
        interface.attachment_mut().into_iter().for_each(|it| it.reported_packets = None);
        running.pending.report_interface(name);
    }
    crate::status::write_stale(&mut vswitch.database, &mut vswitch.applier);
}

/// Forwards again after a successor has had the ports, and has died.
pub async fn reclaim_devices(vswitch: &mut Vswitch) {
    let Applier { switch, running, interfaces, .. } = &mut vswitch.applier;
    let lost = interfaces.devices.iter().filter(|(_, device)| !device.reclaim());
    let mut lost = Vec::from_iter(lost.map(|(name, _)| name.clone()));
    lost.iter().for_each(|name| interfaces.close(running, name, false));
    switch.borrow_mut().release();
    // The kernel may not yet have closed all that the successor had open.
    for _ in 0..REOPENING.0 {
        vswitch.applier.running.pending.interfaces.extend(lost.iter().cloned());
        vswitch.reconcile(Wanted::default()).await;
        let interfaces = &vswitch.applier.running.interfaces;
        lost.retain(|name| {
            interfaces.get(name).map(Interface::device).is_some_and(|it| it.is_none())
        });
        if lost.is_empty() {
            break;
        }
        tokio::time::sleep(REOPENING.1).await;
    }
}
