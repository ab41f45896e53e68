//! Every appctl command.

mod bonds;
mod capture;
mod conntrack;
mod dpctl;
mod drops;
mod dummy;
mod fdb;
pub mod features;
mod forms;
mod fragments;
mod links;
mod mdb;
mod ports;
mod registry;
mod report;
mod routes;
mod scope;
mod thread_stats;
mod threads;
mod time;
mod trace;
mod trace_packet;
mod trace_request;
mod tree;
mod tunnels;
mod underlay;
mod upcall;

use std::rc::Rc;

use ovsdb::Server;
use runtime::coverage;
use runtime::unixctl::{Commands, MANY};
use switch::SharedSwitch;
use tokio::sync::{Notify, mpsc, oneshot};

use crate::options::{Dummies, Options};
use crate::upgrade::Caller;
use crate::vswitch::Vswitch;

/// What a command asks of the main loop. It drops the sender when it is done.
pub enum Order {
    Call(Box<dyn FnOnce(&mut Vswitch)>),
    /// Bring the status in the database up to date.
    Report(oneshot::Sender<()>),
    /// Remove every bridge and the devices made for it, and do nothing more.
    CleanUp(oneshot::Sender<()>),
    /// If that succeeds, the daemon exits.
    HandOver(Caller, oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Orders {
    sender: mpsc::Sender<Order>,
    exit: Rc<Notify>,
}

impl Orders {
    pub fn new() -> (Self, mpsc::Receiver<Order>) {
        let (sender, receiver) = mpsc::channel(16);
        (Self { sender, exit: Rc::default() }, receiver)
    }

    pub async fn exited(&self) {
        self.exit.notified().await;
    }

    pub async fn hand_over(&self, caller: Caller) {
        self.give(|done| Order::HandOver(caller, done)).await;
    }

    async fn give<T>(&self, order: impl FnOnce(oneshot::Sender<T>) -> Order) -> Option<T> {
        let (done, answer) = oneshot::channel();
        self.sender.send(order(done)).await.ok()?;
        answer.await.ok()
    }

    pub async fn call<T: 'static>(
        self,
        call: impl FnOnce(&mut Vswitch) -> Result<T, String> + 'static,
    ) -> Result<T, String> {
        let answer =
            self.give(|done| Order::Call(Box::new(|vswitch| _ = done.send(call(vswitch)))));
        answer.await.ok_or("the daemon is exiting")?
    }

    async fn exit(self, args: Vec<String>) -> Result<(), String> {
        match args.first().map(String::as_str) {
            Some("--cleanup") => _ = self.give(Order::CleanUp).await,
            Some(other) => return Err(format!("unknown option {other}")),
            None => {}
        }
        self.exit.notify_one();
        Ok(())
    }
}

pub fn register(
    commands: &Commands,
    options: &Options,
    switch: &SharedSwitch,
    orders: &Orders,
    server: Option<&Server>,
) {
    let registry = registry::Registry { commands, switch };
    registry.add("journal/show", "", 0..=0, |switch, _| Ok(switch.describe_journals()));
    for register in [
        bonds::register,
        capture::register,
        conntrack::register,
        dpctl::register,
        drops::register,
        fdb::register,
        forms::register,
        fragments::register,
        links::register,
        mdb::register,
        routes::register,
        threads::register,
        trace::register,
        tree::register,
        underlay::register,
        upcall::register,
    ] {
        register(&registry);
    }
    ports::register(commands, switch);
    crate::figures::top::register(commands, switch, orders);
    let own = switch.clone();
    commands.add("dpif/show-dp-features", "bridge", 1..=1, move |args| {
        features::show(&own.borrow(), &args[0])
    });
    let own = orders.clone();
    commands.add_async("exit", "[--cleanup]", 0..=1, move |args| own.clone().exit(args));
    let own = orders.clone();
    commands.add_async("memory/show", "", 0..=0, move |_| {
        own.clone().call(|vswitch| Ok(vswitch.memory()))
    });
    let own = orders.clone();
    commands.add_async("bridge/reconnect", "[bridge]", 0..=1, move |args| {
        own.clone().call(move |vswitch| vswitch.reconnect(args.first()))
    });
    for (name, adds) in [("dpctl/add-if", true), ("dpctl/del-if", false)] {
        let change = if adds { Vswitch::reinstate } else { Vswitch::withdraw };
        let own = orders.clone();
        commands.add_async(name, "dp iface...", 2..=MANY, move |args| {
            own.clone().call(move |vswitch| {
                registry::check_datapath_name(&args[0])?;
                args[1..].iter().try_for_each(|name| change(vswitch, name))
            })
        });
    }
    // These replace the plain forms, which would lag behind the ports.
    let own = orders.clone();
    commands.add_async("coverage/show", "", 0..=0, move |_| {
        own.clone().call(|vswitch| {
            vswitch.count_drops();
            Ok(coverage::show())
        })
    });
    let own = orders.clone();
    commands.add_async("coverage/read-counter", "COUNTER", 1..=1, move |args| {
        own.clone().call(move |vswitch| {
            vswitch.count_drops();
            coverage::read(&args[0])
        })
    });
    if let Some(server) = server.map(Server::handle) {
        commands.add_async("ovsdb-server/compact", "", 0..=0, move |_| {
            let server = server.clone();
            async move { server.compact().await.map_err(|error| error.to_string()) }
        });
    }
    if options.enable_dummy != Dummies::Off {
        dummy::register(commands, switch, orders);
        time::register(commands, switch, orders);
    }
}
