//! Keeps the frames that arrive on a port's device out of the host's own stack.
//!
//! Each device gets an nftables chain that takes everything, last at its ingress hook. That is where
//! Open vSwitch's module takes frames: after tc and other programs' chains, and it leaves the device's
//! qdiscs to them. The chain forwards the frames to the [hook device](crate::hook). Without one it
//! drops them, and the port's packet socket has taken a copy before. The chains outlive the daemon,
//! and a thread puts back what another program removes.
//!
//! Linux gives a VLAN device its frames before a switch on the device below sees them. The chain
//! lets those through likewise.
//!
//! Frames that were shaped through an ifb device skip the chain. [`ifb`] brings them to the switch, and
//! the [`backstop`] keeps them from the host.

mod backstop;
mod ifb;
mod nftables;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::{io, thread};

use ebpf::Program;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

use crate::error::Error;
use crate::hook::{HookDevice, RETURN_DEVICE_BIT, segmenter};
use crate::linux::links::{self, Vlan};
use crate::linux::tc;
use backstop::Backstop;
use ifb::ReturnDevices;
use nftables::{Monitor, Table};
use rules::{Chain, Duty};

/// How the name of every switch's tables starts.
pub const TABLE_PREFIX: &str = "turnout-";
/// A return device's chain has this name, and then the index of the port's device.
const RETURN_CHAIN: &str = "ifb/";
/// A transaction must fit the socket's buffer.
const CHAINS_PER_TRANSACTION: usize = 128;
const RETRY_MILLIS: u16 = 1000;

/// One switch's chains. Every method may wait for the kernel.
pub struct Shield {
    table_name: String,
    /// `None` until it is first needed.
    state: Mutex<Option<State>>,
}

struct State {
    table: Table,
    backstop: Backstop,
    return_devices: ReturnDevices,
    /// By the name under which the switch knows the device, which may be an alternative one.
    chains: BTreeMap<String, Chain>,
    vlans: Vec<Vlan>,
    /// The index of the hook device that new chains forward to.
    hook: Option<u32>,
    /// With the index of the hook device that it reads.
    segmenter: Option<(u32, JoinHandle<()>)>,
    is_monitored: bool,
}

impl Shield {
    /// Switches that share a network namespace need tables of different names.
    pub fn new(table_name: String) -> Arc<Self> {
        Arc::new(Self { table_name, state: Mutex::new(None) })
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.state.lock();
        match state {
            Some(state) => work(state),
            None => work(state.insert(State::load(&self.table_name)?)),
        }
    }

    pub fn hook_name(&self) -> String {
        self.table_name.replace('-', "")
    }

    /// Has chains that are raised from now on forward to the hook device, and returns its index. The
    /// device is made if need be. One that an earlier daemon has left keeps that daemon's program, and
    /// so goes on running its flows, until [`Self::attach`].
    pub fn open_hook(&self, program: &Program) -> Result<u32, Error> {
        let name = self.hook_name();
        let HookDevice { index, is_new } = HookDevice::open(&name)?;
        self.with_state(|state| {
            if is_new {
                tc::attach_at_egress(index, program)?;
            }
            if state.hook != Some(index) {
                let duty = Duty::Port { passed_tags: Vec::new(), hook: Some(index) };
                state.table.try_chain(&Chain { device: name, duty })?;
                state.lower_underlays()?;
                state.hook = Some(index);
            }
            Ok(())
        })?;
        Ok(index)
    }

    /// Puts `program` on the hook device, if there is one, and starts to read what that sends.
    pub fn attach(&self, program: &Program) -> Result<(), Error> {
        let Some(State { hook: Some(index), segmenter, .. }) = &mut *self.state.lock() else {
            return Ok(());
        };
        tc::attach_at_egress(*index, program)?;
        if segmenter.as_ref().is_none_or(|(device, thread)| device != index || thread.is_finished())
        {
            *segmenter = Some((*index, segmenter::start(&self.hook_name())?));
        }
        Ok(())
    }

    /// Deletes the hook device. Chains that are raised from now on drop their frames.
    pub fn close_hook(&self) -> Result<(), Error> {
        if let Some(state) = &mut *self.state.lock() {
            state.hook = None;
            state.lower_underlays()?;
        }
        HookDevice::delete(&self.hook_name())
    }

    /// Has a device of the host's show the hook's program the tunnel packets that it receives with these
    /// IP protocols and UDP ports. With none, the device is left as it was.
    pub fn divert_tunnels(&self, ifindex: u32, listeners: Vec<(u8, u16)>) -> Result<(), Error> {
        // No device has a slash in its name.
        let name = format!("tunnels/{ifindex}");
        Ok(self.with_state(|state| {
            let Some(hook) = state.hook.filter(|_| !listeners.is_empty()) else {
                return state.lower(&[name]);
            };
            let duty = Duty::Underlay { listeners, hook };
            if state.chains.get(&name).is_some_and(|chain| chain.duty == duty) {
                return Ok(());
            }
            check_index(ifindex)?;
            let chain = Chain { device: links::get_link_at(ifindex)?.name, duty };
            state.install_present(vec![(name, chain)]).map(drop)
        })?)
    }

    /// Shields these devices, and returns those for which that has failed.
    pub fn raise(self: &Arc<Self>, devices: &[String]) -> BTreeMap<String, Error> {
        let failures = self.with_state(|state| {
            self.start_monitor(state)?;
            Ok(state.raise(devices))
        });
        let failures = failures.unwrap_or_else(|error| {
            let error = Error::from(error);
            devices.iter().map(|device| (device.clone(), error.clone())).collect()
        });
        failures.into_iter().map(|(device, error)| (device, explain(error))).collect()
    }

    /// Gives these devices back to the host.
    pub fn lower(&self, devices: &[String]) -> Result<(), Error> {
        Ok(self.with_state(|state| state.release(devices))?)
    }

    /// Gives all devices back to the host.
    pub fn remove(self: Arc<Self>) -> Result<(), Error> {
        self.with_state(|state| {
            state.hook = None;
            state.follow_all_filters()?;
            state.release(&Vec::from_iter(state.chains.keys().cloned()))
        })?;
        Table::open(&self.table_name)?.delete()?;
        self.close_hook()
    }

    /// Those that are shielded, by this daemon or by an earlier one. A switch that may not use
    /// nftables has none.
    pub fn devices(self: &Arc<Self>) -> Result<Vec<String>, Error> {
        let devices = self.with_state(|state| {
            if !state.chains.is_empty() {
                self.start_monitor(state)?;
            }
            // A device that was deleted while no daemon ran may have taken its chain along.
            state.backstop.retain(&state.shielded())?;
            Ok(state.chains.keys().filter(|it| !it.starts_with(RETURN_CHAIN)).cloned().collect())
        });
        devices
            .map_err(Error::from)
            .or_else(|it| if it.is_transient { Err(it) } else { Ok(vec![]) })
    }

    /// Follows the VLAN devices that have come or gone.
    pub fn follow_vlans(&self) -> Result<(), Error> {
        let Some(state) = &mut *self.state.lock() else { return Ok(()) };
        let vlans = links::vlans()?;
        if vlans == state.vlans {
            return Ok(());
        }
        let mut changed = Vec::new();
        for (name, chain) in &state.chains {
            let Duty::Port { hook, .. } = chain.duty else { continue };
            match describe(name, &vlans, hook) {
                Ok(new) if new != *chain => changed.push((name.clone(), new)),
                Err(error) if !is_absent(&error) => return Err(error.into()),
                _ => {}
            }
        }
        state.install_present(changed)?;
        state.vlans = vlans;
        Ok(())
    }

    /// Follows the tc filters and the return devices of the devices with these indexes, or of all.
    pub fn follow_filters(&self, indexes: Option<BTreeSet<u32>>) -> Result<(), Error> {
        let Some(state) = &mut *self.state.lock() else { return Ok(()) };
        Ok(match indexes {
            Some(some) => state.follow_filters(some.iter().map(|it| it & !RETURN_DEVICE_BIT)),
            None => state.follow_all_filters(),
        }?)
    }

    fn start_monitor(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        if !state.is_monitored {
            let (shield, monitor) = (Arc::downgrade(self), state.table.monitor()?);
            thread::Builder::new().name("shield".into()).spawn(move || guard(&shield, &monitor))?;
            state.is_monitored = true;
        }
        Ok(())
    }
}

/// Repairs the table whenever another program has touched it. This has a thread of its own, so that
/// nothing else that the daemon does can delay it.
fn guard(shield: &Weak<Shield>, monitor: &Monitor) {
    let mut is_broken = false;
    loop {
        let timeout = if is_broken { RETRY_MILLIS.into() } else { PollTimeout::NONE };
        _ = poll(&mut [PollFd::new(monitor.socket.as_fd(), PollFlags::POLLIN)], timeout);
        let Some(shield) = shield.upgrade() else { return };
        if !monitor.read() && !is_broken {
            continue;
        }
        let repaired = shield.with_state(State::repair);
        match &repaired {
            Ok(0) => {}
            Ok(count) => {
                tracing::warn!(
                    "another program damaged the host's shield; chains put back: {count}"
                )
            }
            Err(_) if is_broken => {}
            Err(error) => tracing::error!("cannot shield the host from the ports again: {error}"),
        }
        is_broken = repaired.is_err();
    }
}

impl State {
    /// Adopts the chains that an earlier daemon has left.
    fn load(table_name: &str) -> io::Result<Self> {
        let table = Table::open(table_name)?;
        let adopt = |(name, found): (String, nftables::Installed)| {
            let duty = if name.starts_with(RETURN_CHAIN) {
                Duty::Return { hook: None }
            } else if name.contains('/') {
                Duty::Underlay { listeners: Vec::new(), hook: 0 }
            } else {
                Duty::Port { passed_tags: Vec::new(), hook: None }
            };
            (name, Chain { device: found.device, duty })
        };
        let chains = table.chains()?.into_iter().map(adopt).collect();
        Ok(Self {
            backstop: Backstop::beside(&table),
            return_devices: ReturnDevices::new(table_name),
            table,
            chains,
            vlans: links::vlans()?,
            hook: None,
            segmenter: None,
            is_monitored: false,
        })
    }

    /// Writes the chains even if they are known, since the device may be a new one of that name.
    fn raise(&mut self, devices: &[String]) -> Vec<(String, Error)> {
        let (mut chains, mut failures) = (Vec::new(), Vec::new());
        for name in devices {
            match describe(name, &self.vlans, self.hook) {
                Ok(chain) => chains.push((name.clone(), chain)),
                Err(error) => failures.push((name.clone(), error)),
            }
        }
        failures.extend(self.install(&chains));
        // Offloaded flows need every frame also when no daemon keeps the device promiscuous.
        chains
            .iter()
            .filter(|_| self.hook.is_some())
            .for_each(|(name, _)| keep_promiscuous(name, true));
        let mut failures = Vec::from_iter(failures.into_iter().map(|(name, it)| (name, it.into())));
        // A name may stand for another device than before.
        let shielded = self.shielded();
        let covered = self.backstop.cover(&shielded).and_then(|_| self.backstop.retain(&shielded));
        if let Err(error) = covered.and_then(|()| self.follow_filters(indexes_of(devices))) {
            let error = Error::from(error);
            failures.extend(chains.into_iter().map(|(name, _)| (name, error.clone())));
        }
        failures
    }

    /// The names of the ports' devices.
    fn shielded(&self) -> BTreeSet<String> {
        let ports = self.chains.values().filter(|chain| matches!(chain.duty, Duty::Port { .. }));
        ports.map(|chain| chain.device.clone()).filter(|name| !name.is_empty()).collect()
    }

    /// Gives each of these devices a return device if it needs one, and takes it away if not. Each
    /// classifier lists its actions in its own way, so any ingress filter counts while any ifb is up.
    fn follow_filters(&mut self, indexes: impl IntoIterator<Item = u32>) -> io::Result<()> {
        let (shielded, mut has_ifb) = (self.shielded(), None);
        for index in indexes {
            let is_needed = self.hook.is_some()
                && tc::has_ingress_filter(index)?
                && links::get_link_at(index).is_ok_and(|link| shielded.contains(&link.name))
                && *has_ifb.insert(has_ifb.map_or_else(ifb::is_any_up, Ok)?);
            let name = format!("{RETURN_CHAIN}{index}");
            if !is_needed {
                self.return_devices.delete(index)?;
                self.lower(&[name])?;
            } else if let Err(error) = self.raise_return_device(index, name) {
                // The filter may have nothing to do with an ifb device, so the port goes on.
                tracing::warn!(
                    "cannot put a macvlan on device {index} ({error}); frames that its filters \
                     redirect to an ifb device will be lost"
                );
            }
        }
        Ok(())
    }

    fn follow_all_filters(&mut self) -> io::Result<()> {
        let of_chain = |name: &String| name.strip_prefix(RETURN_CHAIN)?.parse::<u32>().ok();
        let mut indexes = BTreeSet::from_iter(self.chains.keys().filter_map(of_chain));
        indexes.extend(self.return_devices.ports()?);
        if ifb::is_any_up()? {
            indexes.extend(indexes_of(&self.shielded()));
        }
        self.follow_filters(indexes)
    }

    /// The device comes up only once it has its chain. That is written even if it is known, since the
    /// device may be a new one of that name.
    fn raise_return_device(&mut self, port: u32, chain_name: String) -> io::Result<()> {
        let device = self.return_devices.provide(port)?;
        let chain = Chain { device, duty: Duty::Return { hook: self.hook } };
        self.install_present(vec![(chain_name, chain)])?;
        self.return_devices.bring_up(port)
    }

    /// Takes away all that keeps these devices from the host.
    fn release(&mut self, devices: &[String]) -> io::Result<()> {
        let chains = devices.iter().filter_map(|name| self.chains.get(name));
        let indexes = indexes_of(chains.map(|chain| &chain.device));
        self.lower(devices)?;
        self.follow_filters(indexes)?;
        self.backstop.retain(&self.shielded())
    }

    /// Returns the failures. One chain's does not cost the others of its transaction.
    fn install(&mut self, chains: &[(String, Chain)]) -> Vec<(String, io::Error)> {
        let mut failures = Vec::new();
        for some in chains.chunks(CHAINS_PER_TRANSACTION) {
            match (self.table.replace(some.iter().map(|(name, chain)| (name, chain))), some) {
                (Ok(()), _) => self.chains.extend(some.iter().cloned()),
                (Err(error), [(name, _)]) => failures.push((name.clone(), error)),
                (Err(_), _) => failures.extend(some.chunks(1).flat_map(|one| self.install(one))),
            }
        }
        failures
    }

    /// Passes over the devices that are gone. One that returns is opened, and shielded, anew.
    fn install_present(&mut self, chains: Vec<(String, Chain)>) -> io::Result<usize> {
        let failures = self.install(&chains);
        let installed = chains.len() - failures.len();
        let mut errors = failures.into_iter().map(|(_, error)| error);
        errors.find(|error| !is_absent(error)).map_or(Ok(installed), Err)
    }

    fn lower(&mut self, devices: &[String]) -> io::Result<()> {
        let mut known = devices.to_vec();
        known.retain(|name| self.chains.contains_key(name));
        for some in known.chunks(CHAINS_PER_TRANSACTION) {
            match some.len() == self.chains.len() {
                true => self.table.delete()?,
                false => self.table.remove(some)?,
            }
            for name in some {
                self.chains.remove(name);
                keep_promiscuous(name, false);
            }
        }
        Ok(())
    }

    fn lower_underlays(&mut self) -> io::Result<()> {
        let underlays =
            self.chains.iter().filter(|(_, chain)| matches!(chain.duty, Duty::Underlay { .. }));
        self.lower(&Vec::from_iter(underlays.map(|(name, _)| name.clone())))
    }

    /// Returns the number of chains that it had to write again.
    fn repair(&mut self) -> io::Result<usize> {
        if self.table.is_dormant()? {
            self.table.delete()?;
        }
        let found = self.table.chains()?;
        let is_damaged = |(name, chain): &(&String, &Chain)| {
            !chain.device.is_empty() && found.get(*name).is_none_or(|it| !it.matches(chain))
        };
        let damaged = self.chains.iter().filter(is_damaged);
        let damaged = damaged.map(|(name, chain)| (name.clone(), chain.clone())).collect();
        Ok(self.install_present(damaged)? + self.backstop.cover(&self.shielded())?)
    }
}

/// The chain that a device needs.
fn describe(name: &str, vlans: &[Vlan], hook: Option<u32>) -> io::Result<Chain> {
    let link = links::get_link(name)?;
    check_index(link.index)?;
    let above = vlans.iter().filter(|vlan| vlan.lower == link.index);
    let duty = Duty::Port { passed_tags: above.map(|vlan| vlan.tag).collect(), hook };
    Ok(Chain { device: link.name, duty })
}

/// The hook's program would take a device with such an index for the return device of another.
fn check_index(index: u32) -> io::Result<()> {
    match index & RETURN_DEVICE_BIT {
        0 => Ok(()),
        _ => Err(io::Error::other(format!("its index is not below {RETURN_DEVICE_BIT}"))),
    }
}

/// Of those that exist.
fn indexes_of<'a>(devices: impl IntoIterator<Item = &'a String>) -> Vec<u32> {
    devices.into_iter().filter_map(|name| Some(links::get_link(name).ok()?.index)).collect()
}

/// A device that is gone needs nothing.
fn keep_promiscuous(name: &str, is_on: bool) {
    if links::get_link(name).is_ok_and(|link| link.filters_addresses) {
        _ = links::set_promiscuous(name, is_on);
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENOENT))
}

fn explain(error: Error) -> Error {
    let error = error.during("cannot shield the host from its frames");
    match error.remedy.is_some() || error.is_transient {
        true => error,
        false => {
            error.remedy("use a kernel with nftables' netdev family (CONFIG_NF_TABLES_NETDEV)")
        }
    }
}

/// Reads the ruleset, which changes nothing.
pub fn try_nftables() -> io::Result<()> {
    Table::open("")?.is_dormant().map(drop)
}

#[cfg(test)]
mod tests {
    use system_tests::{Namespace, have};

    use super::*;

    #[test]
    fn a_chain_passes_the_tags_of_the_vlan_devices_on_its_own_device() {
        let Some(lab) = Namespace::new().filter(|_| have(&["nft"])) else { return };
        lab.run("ip link add name a type veth peer name b");
        lab.enter(|| {
            let vlan = |lower, tag| Vlan { lower: links::get_link(lower).unwrap().index, tag };
            let vlans = vec![vlan("a", [0x81, 0, 0, 100]), vlan("b", [0x88, 0xa8, 0, 7])];
            let mut state = State { vlans, ..State::load("t").unwrap() };
            assert!(state.raise(&["a".into()]).is_empty());
            assert_eq!(state.repair().unwrap(), 0);
        });
        let listing = lab.run("nft list chain netdev t a");
        let rules = Vec::from_iter(listing.lines().map(str::trim).skip(3).take(2));
        assert_eq!(rules, ["@ll,96,32 & 0xffff0fff == 0x81000064 accept", "drop"], "{listing}");
    }
}
