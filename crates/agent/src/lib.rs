//! The OpenFlow connections of a bridge: requests, roles, bundles and asynchronous messages.
//!
//! `hub`, `peer` and `session` hold the protocol and own no socket; `link` and `controller` drive
//! them from tokio. Everything runs on one thread, inside a `LocalSet`.
#![forbid(unsafe_code)]

mod bundles;
mod controller;
mod hub;
mod limiter;
mod link;
mod monitors;
mod pace;
mod peer;
mod session;
mod task;
mod transcript;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use flow::Versions;
use switch::SharedSwitch;
use transport::{Endpoint, Listeners, Target, Tls};

use controller::Controller;
pub use controller::DEFAULT_PORT;
use hub::Hub;
pub use limiter::RateLimit;
use peer::{Kind, Origin};
use task::Task;

const MANAGEMENT_PROBE_INTERVAL: Duration = Duration::from_secs(60);

/// What a bridge does without a controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FailMode {
    /// It acts as a learning switch.
    Standalone,
    /// It follows its tables.
    #[default]
    Secure,
}

/// Who is in charge of a bridge's tables. They are emptied when that changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Regime {
    Controlled,
    Standalone,
    #[default]
    Secure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub datapath_id: u64,
    pub description: String,
    pub serial_number: String,
    pub versions: Versions,
    pub fail_mode: FailMode,
    pub controllers: Vec<ControllerSettings>,
    /// The controllers are not contacted yet, nor missed, because rules are being restored.
    pub awaits_flows: bool,
}

impl Settings {
    pub fn regime(&self) -> Regime {
        match (hub::primaries(self).next(), self.fail_mode) {
            (Some(_), _) => Regime::Controlled,
            (None, FailMode::Standalone) => Regime::Standalone,
            (None, FailMode::Secure) => Regime::Secure,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            datapath_id: 0,
            description: String::new(),
            serial_number: String::new(),
            versions: Versions::ALL,
            fail_mode: FailMode::default(),
            controllers: Vec::new(),
            awaits_flows: false,
        }
    }
}

/// A row of the Controller table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerSettings {
    pub target: String,
    pub dscp: u8,
    pub max_backoff: Option<Duration>,
    /// Zero turns probing off.
    pub probe_interval: Option<Duration>,
    pub async_messages: bool,
    /// By default, a controller is a service if its target is passive.
    pub is_service: Option<bool>,
    /// Applies to table misses, and separately to all other packet-ins.
    pub rate_limit: Option<RateLimit>,
    /// The most packet-ins that wait to be written.
    pub queue_size: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerStatus {
    pub connected: bool,
    /// As the `role` column spells it.
    pub role: &'static str,
    pub status: Vec<(&'static str, String)>,
}

/// Serves one bridge until dropped.
pub struct Agent {
    hub: Rc<Hub>,
    tls: Tls,
    controllers: RefCell<BTreeMap<String, Controller>>,
    _tasks: Vec<Task>,
}

impl Agent {
    /// Listens on `BRIDGE.mgmt` and `BRIDGE.snoop`. The bridge must exist in `switch`.
    pub async fn start(
        bridge: &str,
        switch: SharedSwitch,
        tls: Tls,
        listeners: Listeners,
    ) -> io::Result<Self> {
        for counter in [&peer::PACKET_IN_OVERFLOW, &link::RECEIVED, &link::SENT] {
            counter.register();
        }
        let hub = Hub::new(switch, bridge, listeners).ok_or(io::ErrorKind::NotFound)?;
        let mut tasks = vec![Task::spawn(controller::watch_for_failure(Rc::clone(&hub)))];
        for (suffix, kind) in [("mgmt", Kind::Service), ("snoop", Kind::Snoop)] {
            let path = runtime::dirs::run().join(format!("{bridge}.{suffix}"));
            let origin = Rc::new(Origin::new(format!("punix:{}", path.display()), kind));
            if kind == Kind::Service {
                origin.probe_interval.set(MANAGEMENT_PROBE_INTERVAL);
            }
            let target = Target { passive: true, endpoint: Endpoint::Unix(path) };
            let listener = hub.listeners.bind(&target, &tls).await?;
            let accepting = controller::accept(Rc::clone(&hub), origin, listener);
            tasks.push(Task::spawn(async { match accepting.await {} }));
        }
        Ok(Self { hub, tls, controllers: Default::default(), _tasks: tasks })
    }

    /// Says whose rules the tables already hold.
    pub fn inherit(&self, regime: Regime) {
        self.hub.regime.set(regime);
    }

    /// Whether the bridge has failed open, and the latest generation of the primary role.
    pub fn standing(&self) -> (bool, Option<u64>) {
        (self.hub.has_failed_open.get(), self.hub.generation.get())
    }

    /// Takes on a predecessor's [standing](Self::standing), before it is configured.
    pub fn inherit_standing(&self, has_failed_open: bool, generation: Option<u64>) {
        self.hub.has_failed_open.set(has_failed_open);
        self.hub.generation.set(generation);
    }

    /// Controllers stay connected unless the change concerns them.
    pub fn configure(&self, settings: Settings) {
        let mut controllers = self.controllers.borrow_mut();
        controllers
            .retain(|_, controller| settings.controllers.iter().any(|new| controller.adopt(new)));
        for new in settings.controllers.iter().filter(|_| !settings.awaits_flows) {
            let start = || Controller::start(&self.hub, new, &self.tls);
            controllers.entry(new.target.clone()).or_insert_with(start);
        }
        self.hub.configure(settings);
    }

    pub fn status(&self, target: &str) -> Option<ControllerStatus> {
        self.controllers.borrow().get(target).map(Controller::status)
    }

    /// Ends when the status of a controller has changed since this last ended.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let hub = Rc::clone(&self.hub);
        async move { hub.status_changed.notified().await }
    }

    /// Brings probes, reconnections and the fail mode this much nearer.
    pub fn warp(&self, by: Duration) {
        self.hub.warp(by);
    }

    /// Drops the connections of one controller, or all connections.
    pub fn reconnect(&self, target: Option<&str>) {
        self.hub.disconnect(|peer| target.is_none_or(|target| peer.origin.target == target));
    }
}
