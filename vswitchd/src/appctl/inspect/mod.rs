//! `inspect/*`: the commands that feed the web console. Each takes an [`inspect::Query`] as JSON, and
//! answers in JSON.
//!
//! The control thread only takes a reference to a bridge's immutable view. Reading that, sorting and
//! encoding are left to another thread, and the poll-mode threads are not involved.

mod connections;
mod groups;
mod hosts;
mod rules;
mod trace;

use std::rc::Rc;

use inspect::Query;
use inspect::network::{Queue, QueuesQuery, Status, StatusQuery};
use runtime::unixctl::Commands;
use switch::{Bridge, Port, SharedSwitch, Switch};
use tokio::sync::Semaphore;

use crate::main_loop::MainLoop;
use crate::metrics::{self, in_background};

/// What the commands work with.
#[derive(Clone)]
struct Inspector {
    switch: SharedSwitch,
    main_loop: MainLoop,
    /// Scans take turns, so that all consoles together use no more than one core.
    turn: Rc<Semaphore>,
}

pub fn register(commands: &Commands, switch: &SharedSwitch, main_loop: &MainLoop) {
    let turn = Rc::new(Semaphore::new(1));
    let inspector = Inspector { switch: switch.clone(), main_loop: main_loop.clone(), turn };
    inspector.add(commands, status);
    inspector.add(commands, queues);
    inspector.add(commands, connections::list);
    inspector.add(commands, groups::list_groups);
    inspector.add(commands, groups::list_meters);
    inspector.add(commands, hosts::list);
    inspector.add(commands, rules::list);
    inspector.add(commands, rules::pipeline);
    inspector.add(commands, trace::follow);
}

impl Inspector {
    fn add<Q: Query, F: Future<Output = Result<Q::Answer, String>> + 'static>(
        &self,
        commands: &Commands,
        answer: fn(Self, Q) -> F,
    ) {
        let inspector = self.clone();
        commands.add_async(Q::COMMAND, "[json]", 0..=1, move |args| {
            let query = serde_json::from_str(args.first().map_or("{}", String::as_str));
            let answer = query.map(|query| answer(inspector.clone(), query));
            async move {
                let answer = answer.map_err(|error| format!("bad query: {error}"))?.await?;
                let text = in_background(move || serde_json::to_string(&answer)).await?;
                text.map_err(|error| error.to_string())
            }
        });
    }

    /// Waits for its turn, has `prepare` take what is needed of a bridge, and runs the work that this
    /// returns on another thread.
    async fn scan<T: Send + 'static, W: FnOnce() -> T + Send + 'static>(
        &self,
        bridge: &str,
        prepare: impl FnOnce(&Switch, &Bridge) -> Result<W, String>,
    ) -> Result<T, String> {
        let _turn = self.turn.acquire().await;
        let work = {
            let switch = self.switch.borrow();
            let found = switch.bridge_named(bridge);
            prepare(&switch, found.ok_or_else(|| format!("{bridge}: no such bridge"))?)?
        };
        in_background(work).await
    }
}

fn find_port<'a>(switch: &'a Switch, name: &str) -> Result<(&'a Bridge, &'a Port), String> {
    let mut ports = switch.bridges().flat_map(|bridge| bridge.ports().map(move |it| (bridge, it)));
    ports.find(|(_, port)| port.desc.name == name).ok_or_else(|| format!("{name}: no such port"))
}

async fn status(inspector: Inspector, _: StatusQuery) -> Result<Status, String> {
    metrics::status(&inspector.main_loop).await
}

async fn queues(inspector: Inspector, query: QueuesQuery) -> Result<Vec<Queue>, String> {
    let switch = inspector.switch.borrow();
    let all = switch.queue_stats(find_port(&switch, &query.port)?.1).into_iter();
    // For OpenFlow's sake, a port without QoS has one queue that counts nothing.
    let queues = all.filter(|it| it.tx.packets != openflow::UNKNOWN_COUNT).map(|it| Queue {
        id: it.queue,
        packets: it.tx.packets,
        bytes: it.tx.bytes,
        dropped: it.tx_errors,
    });
    Ok(queues.collect())
}
