//! The connection manager, which holds what the connections of one bridge share: its settings, roles and fail mode.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use flow::{Action, PacketInReason, PortNo};
use openflow::*;
use switch::{BridgeId, BridgeMut, Interest, SharedSwitch};
use tokio::sync::{Notify, watch};
use transport::Listeners;

use crate::peer::Peer;
use crate::settings::{ControlMode, ControllerSettings, FailMode, Kind, Settings};

/// How many probe intervals a standalone bridge waits for a controller.
const FAIL_OPEN_PROBES: u32 = 3;

pub struct ConnectionManager {
    pub switch: SharedSwitch,
    pub bridge: BridgeId,
    pub name: String,
    pub listeners: Listeners,
    settings: RefCell<Settings>,
    pub control_mode: Cell<ControlMode>,
    peers: RefCell<Vec<Rc<Peer>>>,
    /// The latest generation of the primary role.
    pub generation: Cell<Option<u64>>,
    /// While the bridge has controllers but no connection to one: how long it has tried.
    disconnected_for: Cell<Option<Duration>>,
    pub has_failed_open: Cell<bool>,
    pub status_changed: Notify,
    /// Signals that [`Self::until_fail_open`] may have changed.
    pub deadline_moved: Notify,
    /// How far `time/warp` has moved the clock.
    pub warped: watch::Sender<Duration>,
}

impl ConnectionManager {
    pub fn new(switch: SharedSwitch, name: &str, listeners: Listeners) -> Option<Rc<Self>> {
        let bridge = switch.borrow().bridge_named(name)?.id();
        let manager = Rc::new(Self {
            switch,
            bridge,
            name: name.into(),
            listeners,
            settings: RefCell::default(),
            control_mode: Cell::default(),
            peers: RefCell::default(),
            generation: Cell::default(),
            disconnected_for: Cell::default(),
            has_failed_open: Cell::default(),
            status_changed: Notify::new(),
            deadline_moved: Notify::new(),
            warped: watch::Sender::default(),
        });
        let weak = Rc::downgrade(&manager);
        manager.switch.borrow_mut().bridge_mut(bridge)?.listen(move |event| {
            if let Some(manager) = weak.upgrade() {
                manager.peers().iter().for_each(|peer| peer.deliver(&manager.name, event));
            }
        });
        Some(manager)
    }

    pub fn settings(&self) -> Ref<'_, Settings> {
        self.settings.borrow()
    }

    pub fn peers(&self) -> Ref<'_, Vec<Rc<Peer>>> {
        self.peers.borrow()
    }

    /// Fails if the bridge has just been removed.
    pub fn change<T>(&self, change: impl FnOnce(&mut BridgeMut) -> Result<T>) -> Result<T> {
        change(&mut self.switch.borrow_mut().bridge_mut(self.bridge).ok_or(Error::OFPBRC_EPERM)?)
    }

    pub fn configure(&self, new: Settings) {
        let (versions, datapath_id, control_mode) =
            (new.versions, new.datapath_id, new.control_mode());
        let old = self.settings.replace(new);
        self.disconnect(|peer| {
            !versions.contains(peer.version())
                || datapath_id != old.datapath_id && peer.origin.kind == Kind::Primary
        });
        if self.control_mode.replace(control_mode) != control_mode {
            self.flush(control_mode == ControlMode::Standalone);
        }
        self.update_bridge();
    }

    /// Empties the tables. With `adds_normal` they get the one rule of a standalone bridge.
    fn flush(&self, adds_normal: bool) {
        let normal = FlowMod {
            priority: 0,
            actions: [Action::output(PortNo::NORMAL)].into(),
            ..FlowMod::default()
        };
        _ = self.change(|bridge| {
            bridge.tables_mut().reset_tables(Vec::from_iter(adds_normal.then_some(normal)));
            Ok(())
        });
    }

    pub fn join(&self, peer: Rc<Peer>) {
        self.peers.borrow_mut().push(Rc::clone(&peer));
        self.note_status_of(&peer);
        self.update_bridge();
    }

    pub fn leave(&self, peer: &Rc<Peer>) {
        self.peers.borrow_mut().retain(|other| !Rc::ptr_eq(other, peer));
        self.note_status_of(peer);
        self.update_bridge();
    }

    fn note_status_of(&self, peer: &Peer) {
        if self.settings().controllers.iter().any(|it| it.target == peer.origin.target) {
            self.status_changed.notify_one();
        }
    }

    pub fn disconnect(&self, is_meant: impl Fn(&Peer) -> bool) {
        for peer in self.peers().iter().filter(|peer| is_meant(peer)) {
            peer.close("dropped by the switch's configuration");
        }
    }

    /// Gives the snoopers a copy of what was said to or by `peer`.
    pub fn snoop(&self, peer: &Peer, messages: &[u8]) {
        if peer.origin.kind == Kind::Primary {
            let peers = self.peers();
            peers
                .iter()
                .filter(|it| it.origin.kind == Kind::Snoop)
                .for_each(|it| it.copy(messages));
        }
    }

    /// Copies a request of `sender` to the other peers that subscribe to OFPT_REQUESTFORWARD.
    pub fn forward(&self, sender: &Peer, forward: &RequestForward) {
        for peer in self.peers().iter().filter(|peer| !std::ptr::eq(&***peer, sender)) {
            if peer.wants(AsyncKind::RequestForward, forward.request.reason()) {
                peer.notify(Message::RequestForward(Box::new(forward.clone())));
            }
        }
    }

    pub fn controllers(&self) -> Vec<ControllerStatus> {
        let status = |ControllerSettings { target, .. }: &ControllerSettings| {
            let peers = self.peers();
            let connected = peers
                .iter()
                .find(|peer| peer.origin.target == *target)
                .map(|peer| peer.preferences());
            let (id, role) = connected.map_or((0, Role::Equal), |it| (it.controller_id, it.role));
            ControllerStatus {
                id,
                role,
                is_up: connected.is_some(),
                uri: target.clone(),
                ..ControllerStatus::default()
            }
        };
        self.settings().controllers.iter().map(status).collect()
    }

    /// Tells the bridge which events its peers want, and starts or ends the wait to fail open. Call
    /// it whenever a peer comes, goes or changes its subscriptions.
    pub fn update_bridge(&self) {
        let any = |test: fn(&Peer) -> bool| self.peers().iter().any(|peer| test(peer));
        let interest = Interest {
            connected: any(|peer| peer.origin.kind == Kind::Primary),
            table_miss: any(Peer::wants_misses),
            invalid_ttl: any(|peer| {
                peer.wants(AsyncKind::PacketIn, PacketInReason::InvalidTtl.into())
            }),
        };
        let is_disconnected = self.fail_open_delay().is_some() && !interest.connected;
        self.disconnected_for
            .set(is_disconnected.then(|| self.disconnected_for.get().unwrap_or_default()));
        if !is_disconnected && self.has_failed_open.take() {
            tracing::info!(target: "fail_open", "{}: no longer in fail-open mode", self.name);
        }
        // The daemon may hold the switch while it drops a connection's task; a bridge that is on
        // its way out needs no update.
        if let Ok(mut switch) = self.switch.try_borrow_mut()
            && let Some(mut bridge) = switch.bridge_mut(self.bridge)
        {
            bridge.view_mut().set_interest(interest);
            bridge.set_watched(any(|peer| !peer.monitors.borrow().is_empty()));
            bridge.tables_mut().set_fail_open(self.has_failed_open.get());
        }
        self.deadline_moved.notify_one();
    }

    /// How long the bridge goes without a controller before it fails open, if it ever does.
    fn fail_open_delay(&self) -> Option<Duration> {
        let settings = self.settings();
        let longest = settings.primaries().map(ControllerSettings::probe_interval).max()?;
        (settings.fail_mode == FailMode::Standalone && !longest.is_zero() && !settings.awaits_flows)
            .then(|| longest.saturating_mul(FAIL_OPEN_PROBES))
    }

    pub fn warp(&self, by: Duration) {
        self.warped.send_modify(|total| *total += by);
        self.count_disconnected(by);
        self.deadline_moved.notify_one();
    }

    pub fn count_disconnected(&self, time: Duration) {
        self.disconnected_for
            .set(self.disconnected_for.get().map(|waited| waited.saturating_add(time)));
    }

    /// How much longer the bridge tries to reach a controller, if it is to fail open then.
    pub fn until_fail_open(&self) -> Option<Duration> {
        let waited = self.disconnected_for.get().filter(|_| !self.has_failed_open.get())?;
        Some(self.fail_open_delay()?.saturating_sub(waited))
    }

    pub fn fail_open_if_due(&self) {
        if self.until_fail_open().is_some_and(|left| left.is_zero()) {
            tracing::warn!(target: "fail_open", "{}: could not connect to a controller, failing open", self.name);
            self.has_failed_open.set(true);
            self.update_bridge();
            self.flush(false);
        }
    }

    /// Handles a role request from `peer`, and returns the reply.
    pub fn set_role(&self, peer: &Peer, request: RoleMessage) -> Result<RoleMessage> {
        if let (Role::Primary | Role::Secondary, Some(new)) = (request.role, request.generation) {
            if self.generation.get().is_some_and(|old| new.wrapping_sub(old).cast_signed() < 0) {
                return Err(Error::OFPRRFC_STALE);
            }
            self.generation.set(Some(new));
        }
        let generation = self.generation.get();
        if request.role == Role::Primary {
            let is_rival = |it: &&Rc<Peer>| {
                it.preferences().role == Role::Primary && !std::ptr::eq(&***it, peer)
            };
            for rival in self.peers().iter().filter(is_rival) {
                rival.edit(|preferences| preferences.role = Role::Secondary);
                let role = RoleMessage { role: Role::Secondary, generation };
                rival.notify(Message::RoleStatus(RoleStatus {
                    role,
                    reason: RoleReason::PrimaryRequest,
                }));
            }
        }
        if request.role != Role::NoChange {
            peer.edit(|preferences| preferences.role = request.role);
            self.update_bridge();
            self.status_changed.notify_one();
        }
        Ok(RoleMessage { role: peer.preferences().role, generation })
    }
}
