//! The open devices, and the slow work on them that is gathered to be done in batches.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use netdev::{Error, Link, Netdev, Options, PortType, Setting, UpgradeContext};

use super::kernel::{self, OpenResult, Request, off_thread};
use crate::running::{Device, State};
use crate::updates::{Update, UpdateQueue};

/// All its maps go by the interface's name.
pub struct Devices {
    upgrade: UpgradeContext,
    updates: Arc<UpdateQueue>,
    /// One for each interface whose [`State`] has a device.
    open: BTreeMap<String, Arc<dyn Netdev>>,
    /// The interfaces by their kernel index, which is unique only within a namespace.
    by_index: BTreeSet<(u32, String)>,
    /// Opened in advance, for interfaces that are about to be attached.
    prepared: BTreeMap<String, OpenResult>,
    /// By interface and setting, so that a later request replaces an earlier.
    requests: BTreeMap<(String, &'static str), Request>,
    /// Held until the datapath has let go, so that no poll-mode thread is left to close them. Each
    /// with whether a device that the switch created is to be deleted.
    closing: Vec<(Arc<dyn Netdev>, bool)>,
}

impl Devices {
    pub fn new(upgrade: UpgradeContext, updates: Arc<UpdateQueue>) -> Self {
        let (open, by_index, prepared, requests, closing) = Default::default();
        Self { upgrade, updates, open, by_index, prepared, requests, closing }
    }

    pub fn upgrade(&self) -> &UpgradeContext {
        &self.upgrade
    }

    pub fn get(&self, name: &str) -> Option<&Arc<dyn Netdev>> {
        self.open.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &dyn Netdev)> {
        self.open.iter().map(|(name, device)| (name, &**device))
    }

    pub fn names_at_index(&self, index: u32) -> impl Iterator<Item = &String> {
        let rest = self.by_index.range((index, String::new())..);
        rest.take_while(move |(at, _)| *at == index).map(|(_, name)| name)
    }

    pub fn move_index(&mut self, name: &str, old: Option<u32>, new: Option<u32>) {
        old.map(|index| self.by_index.remove(&(index, name.to_owned())));
        self.by_index.extend(new.map(|index| (index, name.to_owned())));
    }

    /// Opens devices off the control thread, for [`Self::open`] to find. Each comes with whether
    /// the host is to be shielded from it. Returns the open ones that may need a shield.
    pub async fn prepare(
        &mut self,
        wanted: Vec<(String, (PortType, Options), bool)>,
        hook: Option<u32>,
    ) -> Vec<String> {
        if wanted.is_empty() {
            return Vec::new();
        }
        let upgrade = self.upgrade.clone().with_hook(hook);
        let open = move |(name, config, is_shielded): (String, _, _)| {
            let result = kernel::open(&name, config, is_shielded, &upgrade);
            (name, result)
        };
        self.prepared = off_thread(move || wanted.into_iter().map(open).collect()).await;
        let needs_shield =
            |result: &OpenResult| result.as_ref().is_ok_and(|it| it.0.needs_shield());
        self.prepared.iter().filter(|it| needs_shield(it.1)).map(|(name, _)| name.clone()).collect()
    }

    /// Has these open devices [listen on](Netdev::listen_on) `hook`. Some give a device to take their place.
    pub async fn listen_on(
        &self,
        hook: Option<u32>,
        names: &[String],
    ) -> Vec<(String, Result<Option<Arc<dyn Netdev>>, Error>)> {
        let open = Vec::from_iter(
            names.iter().filter_map(|name| Some((name.clone(), Arc::clone(self.open.get(name)?)))),
        );
        let listen = move |device: Arc<dyn Netdev>| match hook
            .map_or(Ok(None), |hook| device.replace_on_hook(hook))?
        {
            None => device.listen_on(hook).map(|()| None),
            replacement => Ok(replacement),
        };
        if open.is_empty() {
            return Vec::new();
        }
        off_thread(move || open.into_iter().map(|(name, device)| (name, listen(device))).collect())
            .await
    }

    /// Has the next [`Self::open`] for this interface fail.
    pub fn fail_prepared(&mut self, name: String, error: Error) {
        if let Some(Ok((unused, _))) = self.prepared.insert(name, Err((error, None))) {
            // An internal port may be an earlier daemon's, with the host's addresses on it.
            let discard = unused.kind() != PortType::Internal;
            self.queue_close(unused, discard);
        }
    }

    /// The interfaces with a prepared failure that nothing has asked for.
    pub fn unused_failures(&self) -> Vec<String> {
        self.prepared.iter().filter(|it| it.1.is_err()).map(|(name, _)| name.clone()).collect()
    }

    /// Queues for closing the prepared devices that are left, because their bridges did not start.
    pub fn drop_prepared(&mut self) {
        for (unused, _) in mem::take(&mut self.prepared).into_values().flatten() {
            self.queue_close(unused, false);
        }
    }

    /// The prepared device if the type opens slowly, and otherwise one that is opened now.
    pub fn open(&mut self, name: &str, kind: PortType, options: &Options) -> OpenResult {
        if kind.opens_slowly() {
            let not_yet = || Err((Error::new("it has yet to be opened").transient(), None));
            return self.prepared.remove(name).unwrap_or_else(not_yet);
        }
        self.open_now(name, kind, options)
    }

    fn open_now(&self, name: &str, kind: PortType, options: &Options) -> OpenResult {
        let netdev = kind.open_with(name, options, &self.upgrade).map_err(|error| (error, None))?;
        let device = Device::new(kind, options.clone(), netdev.link());
        Ok((netdev, device))
    }

    /// Gives new options to an interface whose device is in memory: in place if the type can do
    /// that, and otherwise by a replacement that takes on the old link. After an error, the old
    /// device runs as before.
    pub fn reconfigure(
        &mut self,
        name: &str,
        state: &mut State,
        options: &Options,
    ) -> Result<(), Error> {
        let (State::Open(old) | State::Attached(old, _)) = state else { return Ok(()) };
        if self.open.get(name).map_or(Ok(false), |netdev| netdev.reconfigure(options))? {
            old.options.clone_from(options);
            return Ok(());
        }
        let Link { mac, admin_up, mtu, .. } = old.link;
        // Nothing is prepared for a type that opens quickly, or for a command such as `dpctl/add-if`.
        let prepared = self.prepared.remove(name);
        let opened = prepared.unwrap_or_else(|| self.open_now(name, old.kind, options));
        let (netdev, new) = opened.map_err(|(error, _)| error)?;
        let mtu = (mtu != new.link.mtu).then_some(Setting::Mtu(mtu));
        let kept = [Setting::Mac(mac), Setting::AdminUp(admin_up)];
        kept.into_iter().chain(mtu).try_for_each(|setting| netdev.set(setting))?;
        let new = Device { link: netdev.link(), ..new };
        self.install(name, state, netdev, new);
        Ok(())
    }

    /// Makes a device the interface's. One that it replaces is queued for closing.
    pub fn install(&mut self, name: &str, state: &mut State, netdev: Arc<dyn Netdev>, new: Device) {
        netdev.on_change(self.updates.waker(Update::Device(name.to_owned())));
        let index = new.link.ifindex;
        self.move_index(name, state.open(new).and_then(|old| old.link.ifindex), index);
        if let Some(old) = self.open.insert(name.to_owned(), netdev) {
            self.queue_close(old, false);
        }
    }

    /// Takes the device from an interface that is not attached, and queues it for closing.
    pub fn remove(&mut self, name: &str, state: &mut State, discard: bool) {
        if let Some(device) = state.close()
            && let Some(netdev) = self.open.remove(name)
        {
            self.move_index(name, device.link.ifindex, None);
            self.queue_close(netdev, discard);
        }
    }

    fn queue_close(&mut self, netdev: Arc<dyn Netdev>, discard: bool) {
        self.closing.push((netdev, discard && !self.upgrade.is_takeover_pending()));
    }

    pub fn has_closing(&self) -> bool {
        !self.closing.is_empty()
    }

    /// The datapath must have let go of them.
    pub async fn close_queued(&mut self) {
        kernel::close_all(mem::take(&mut self.closing)).await;
    }

    pub fn queue_request(&mut self, name: &str, request: Request) {
        self.requests.insert((name.to_owned(), request.setting()), request);
    }

    /// Withdraws any queued request for the same setting as `request`.
    pub fn cancel_request(&mut self, name: &str, request: Request) {
        self.requests.remove(&(name.to_owned(), request.setting()));
    }

    /// Carries out the queued requests off the control thread, and returns their results.
    pub async fn run_requests(&mut self) -> Vec<(String, Request, Result<(), Error>)> {
        let requests = mem::take(&mut self.requests).into_iter();
        let requests = Vec::from_iter(requests.filter_map(|((name, _), request)| {
            let device = Arc::clone(self.open.get(&name)?);
            Some((name, request, device))
        }));
        if requests.is_empty() {
            return Vec::new();
        }
        let apply = |(name, request, device): (_, Request, Arc<dyn Netdev>)| {
            (name, request, request.apply(&*device))
        };
        off_thread(move || requests.into_iter().map(apply).collect()).await
    }
}
