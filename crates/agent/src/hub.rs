//! What the connections of one bridge share: its settings, roles and fail mode.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use flow::{Action, PacketInReason, PortNo};
use openflow::*;
use switch::{BridgeId, BridgeMut, Interest, SharedSwitch};
use tokio::sync::{Notify, watch};
use transport::Listeners;

use crate::peer::{Kind, Peer};
use crate::{ControllerSettings, FailMode, Regime, Settings};

/// How many probe intervals a standalone bridge waits for a controller.
const PATIENCE: u32 = 3;

pub struct Hub {
    pub switch: SharedSwitch,
    pub bridge: BridgeId,
    pub name: String,
    pub listeners: Listeners,
    settings: RefCell<Settings>,
    pub regime: Cell<Regime>,
    peers: RefCell<Vec<Rc<Peer>>>,
    /// The latest generation of the primary role.
    pub generation: Cell<Option<u64>>,
    /// While the bridge has controllers but no connection to one: how long it has tried.
    orphaned: Cell<Option<Duration>>,
    pub has_failed_open: Cell<bool>,
    pub status_changed: Notify,
    /// Signals that [`Self::patience_left`] may have changed.
    pub deadline_moved: Notify,
    /// How far the clock has been moved by hand.
    pub warped: watch::Sender<Duration>,
}

impl Hub {
    pub fn new(switch: SharedSwitch, name: &str, listeners: Listeners) -> Option<Rc<Self>> {
        let bridge = switch.borrow().bridge_named(name)?.id();
        let hub = Rc::new(Self {
            switch,
            bridge,
            name: name.into(),
            listeners,
            settings: RefCell::default(),
            regime: Cell::default(),
            peers: RefCell::default(),
            generation: Cell::default(),
            orphaned: Cell::default(),
            has_failed_open: Cell::default(),
            status_changed: Notify::new(),
            deadline_moved: Notify::new(),
            warped: watch::Sender::default(),
        });
        let weak = Rc::downgrade(&hub);
        hub.switch.borrow_mut().bridge_mut(bridge)?.listen(move |event| {
            if let Some(hub) = weak.upgrade() {
                hub.peers().iter().for_each(|peer| peer.deliver(&hub.name, event));
            }
        });
        Some(hub)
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
        let (versions, datapath_id, regime) = (new.versions, new.datapath_id, new.regime());
        let old = self.settings.replace(new);
        self.disconnect(|peer| {
            !versions.contains(peer.version())
                || datapath_id != old.datapath_id && peer.origin.kind == Kind::Primary
        });
        if self.regime.replace(regime) != regime {
            self.flush(regime == Regime::Standalone);
        }
        self.review();
    }

    /// Empties the tables, and perhaps has them switch normally.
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
        self.review();
    }

    pub fn leave(&self, peer: &Rc<Peer>) {
        self.peers.borrow_mut().retain(|other| !Rc::ptr_eq(other, peer));
        self.note_status_of(peer);
        self.review();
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

    /// Tells those who want to know of a request that `sender` has made.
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

    /// Brings the bridge in line with who is connected and what they want.
    pub fn review(&self) {
        let any = |test: fn(&Peer) -> bool| self.peers().iter().any(|peer| test(peer));
        let interest = Interest {
            connected: any(|peer| peer.origin.kind == Kind::Primary),
            table_miss: any(Peer::wants_misses),
            invalid_ttl: any(|peer| {
                peer.wants(AsyncKind::PacketIn, PacketInReason::InvalidTtl.into())
            }),
        };
        let is_orphan = self.patience().is_some() && !interest.connected;
        self.orphaned.set(is_orphan.then(|| self.orphaned.get().unwrap_or_default()));
        if !is_orphan && self.has_failed_open.take() {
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

    /// How long the bridge goes without a controller before it takes over, if it ever does.
    fn patience(&self) -> Option<Duration> {
        let settings = self.settings();
        let longest = primaries(&settings).map(ControllerSettings::probe_interval).max()?;
        (settings.fail_mode == FailMode::Standalone && !longest.is_zero() && !settings.awaits_flows)
            .then(|| longest.saturating_mul(PATIENCE))
    }

    pub fn warp(&self, by: Duration) {
        self.warped.send_modify(|total| *total += by);
        self.note_waiting(by);
        self.deadline_moved.notify_one();
    }

    pub fn note_waiting(&self, time: Duration) {
        self.orphaned.set(self.orphaned.get().map(|waited| waited.saturating_add(time)));
    }

    /// How much longer the bridge tries to reach a controller, if it is to fail open then.
    pub fn patience_left(&self) -> Option<Duration> {
        let waited = self.orphaned.get().filter(|_| !self.has_failed_open.get())?;
        Some(self.patience()?.saturating_sub(waited))
    }

    pub fn fail_open_if_due(&self) {
        if self.patience_left().is_some_and(|left| left.is_zero()) {
            tracing::warn!(target: "fail_open", "{}: could not connect to a controller, failing open", self.name);
            self.has_failed_open.set(true);
            self.review();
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
            self.review();
            self.status_changed.notify_one();
        }
        Ok(RoleMessage { role: peer.preferences().role, generation })
    }
}

pub fn primaries(settings: &Settings) -> impl Iterator<Item = &ControllerSettings> {
    settings.controllers.iter().filter(|controller| controller.kind() == Kind::Primary)
}
