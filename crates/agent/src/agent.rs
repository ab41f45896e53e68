//! What the daemon sees of a bridge's OpenFlow connections.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use switch::SharedSwitch;
use transport::{Endpoint, Listeners, Target, Tls};

use crate::connection;
use crate::controller::{self, Controller, ControllerStatus};
use crate::manager::ConnectionManager;
use crate::peer::{self, Origin};
use crate::settings::{ControlMode, Kind, Settings};
use crate::task::Task;

const MANAGEMENT_PROBE_INTERVAL: Duration = Duration::from_secs(60);

/// What a bridge knows of its controllers that outlasts their connections.
#[derive(Clone, Copy, Debug)]
pub struct ControllerState {
    pub has_failed_open: bool,
    /// The latest `generation_id` of a role request.
    pub generation: Option<u64>,
}

/// Serves one bridge until dropped.
pub struct Agent {
    manager: Rc<ConnectionManager>,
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
        for counter in [&peer::PACKET_IN_OVERFLOW, &connection::RECEIVED, &connection::SENT] {
            counter.register();
        }
        let manager =
            ConnectionManager::new(switch, bridge, listeners).ok_or(io::ErrorKind::NotFound)?;
        let mut tasks = vec![Task::spawn(controller::run_fail_open_timer(Rc::clone(&manager)))];
        for (suffix, kind) in [("mgmt", Kind::Service), ("snoop", Kind::Snoop)] {
            let path = runtime::dirs::run().join(format!("{bridge}.{suffix}"));
            let origin = Rc::new(Origin::new(format!("punix:{}", path.display()), kind));
            if kind == Kind::Service {
                origin.probe_interval.set(MANAGEMENT_PROBE_INTERVAL);
            }
            let target = Target { passive: true, endpoint: Endpoint::Unix(path) };
            let listener = manager.listeners.bind(&target, &tls).await?;
            let accepting = controller::accept(Rc::clone(&manager), origin, listener);
            tasks.push(Task::spawn(async { match accepting.await {} }));
        }
        Ok(Self { manager, tls, controllers: Default::default(), _tasks: tasks })
    }

    pub fn controller_state(&self) -> ControllerState {
        let (has_failed_open, generation) =
            (&self.manager.has_failed_open, &self.manager.generation);
        ControllerState { has_failed_open: has_failed_open.get(), generation: generation.get() }
    }

    /// Carries on from an earlier daemon, whose rules the tables hold. Call it before the first
    /// [`Self::configure`], which then empties the tables only if its mode is not `mode`.
    pub fn restore(&self, mode: ControlMode, state: ControllerState) {
        self.manager.control_mode.set(mode);
        self.manager.has_failed_open.set(state.has_failed_open);
        self.manager.generation.set(state.generation);
    }

    /// Controllers stay connected unless the change concerns them.
    pub fn configure(&self, settings: Settings) {
        let mut controllers = self.controllers.borrow_mut();
        controllers.retain(|_, controller| {
            settings.controllers.iter().any(|new| controller.reconfigure(new))
        });
        for new in settings.controllers.iter().filter(|_| !settings.awaits_flows) {
            let start = || Controller::start(&self.manager, new, &self.tls);
            controllers.entry(new.target.clone()).or_insert_with(start);
        }
        self.manager.configure(settings);
    }

    pub fn status(&self, target: &str) -> Option<ControllerStatus> {
        self.controllers.borrow().get(target).map(Controller::status)
    }

    /// Ends when the status of a controller has changed since this last ended.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let manager = Rc::clone(&self.manager);
        async move { manager.status_changed.notified().await }
    }

    /// Brings probes, reconnections and the fail mode this much nearer.
    pub fn warp(&self, by: Duration) {
        self.manager.warp(by);
    }

    /// Drops the connections of one controller, or all connections.
    pub fn reconnect(&self, target: Option<&str>) {
        self.manager.disconnect(|peer| target.is_none_or(|target| peer.origin.target == target));
    }
}
