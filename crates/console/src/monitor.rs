//! Asks the daemon for its status every second, however many clients there are, and keeps what follows
//! from the answers.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use inspect::network::{Status, StatusQuery};
use inspect::problems::{self, Problem};
use inspect::{Client, Error};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::broadcast;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use views::top::Activity;

use crate::events::{self, Change, ChangeKind};
use crate::history::Sample;

const PERIOD: Duration = Duration::from_secs(1);
/// A daemon that takes longer over its status counts as lost.
const PATIENCE: Duration = Duration::from_secs(10);
/// Ten minutes.
const MAX_SAMPLES: usize = 600;
const MAX_CHANGES: usize = 200;
/// A client that falls further behind loses its stream.
const MAX_BACKLOG: usize = 1024;
/// Over how many periods drops count as rising, and the ports' rates are averaged. One would flicker.
const PROBLEM_WINDOW: usize = 10;
const RATE_WINDOW: usize = 3;

/// The switch as it was last seen.
pub struct Snapshot {
    pub status: Arc<Status>,
    pub problems: Vec<Problem>,
    pub activity: Activity,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Update {
    Sample(Sample),
    Change(Change),
}

pub struct Monitor {
    client: Client,
    state: Mutex<State>,
    updates: broadcast::Sender<Update>,
}

struct State {
    latest: Arc<Snapshot>,
    /// Why the daemon cannot be reached, if it cannot.
    outage: Option<String>,
    /// The last few of this run of the daemon, the newest first.
    earlier: VecDeque<Arc<Status>>,
    samples: VecDeque<Sample>,
    changes: VecDeque<Change>,
}

pub fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

impl Monitor {
    /// Fails unless the daemon answers.
    pub async fn start(client: Client) -> Result<Self, Error> {
        let client = client.within(PATIENCE);
        let status = Arc::new(client.ask(&StatusQuery {}).await?);
        let state = State {
            latest: Arc::new(Snapshot::new(&VecDeque::new(), Arc::clone(&status))),
            outage: None,
            earlier: [status].into(),
            samples: VecDeque::new(),
            changes: VecDeque::new(),
        };
        Ok(Self { client, state: Mutex::new(state), updates: broadcast::channel(MAX_BACKLOG).0 })
    }

    pub async fn watch(&self) -> Infallible {
        let mut ticks = interval_at(Instant::now() + PERIOD, PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let answer = self.client.ask(&StatusQuery {}).await;
            let mut state = self.state.lock();
            let updates = match answer {
                Ok(status) => state.advance(Arc::new(status)),
                Err(error) => state.lose(error.to_string()),
            };
            for update in updates {
                state.remember(update.clone());
                _ = self.updates.send(update);
            }
        }
    }

    /// What was last seen, and why the daemon cannot be reached now, if it cannot.
    pub fn last_seen(&self) -> (Arc<Snapshot>, Option<String>) {
        let state = self.state.lock();
        (Arc::clone(&state.latest), state.outage.clone())
    }

    /// Never a stale one.
    pub fn snapshot(&self) -> Result<Arc<Snapshot>, Error> {
        let (snapshot, outage) = self.last_seen();
        outage.map_or(Ok(snapshot), |why| Err(Error::Unreachable(why)))
    }

    pub fn history(&self) -> (Vec<Sample>, Vec<Change>) {
        let state = self.state.lock();
        (state.samples.clone().into(), state.changes.clone().into())
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Update> {
        self.updates.subscribe()
    }
}

impl State {
    fn lose(&mut self, why: String) -> Vec<Update> {
        let change = Change::new(ChangeKind::DaemonLost, "", format!("lost the daemon: {why}"));
        Vec::from_iter(self.outage.replace(why).is_none().then_some(Update::Change(change)))
    }

    fn advance(&mut self, status: Arc<Status>) -> Vec<Update> {
        let (was_lost, daemon) = (self.outage.take().is_some(), &status.daemon);
        let mut changes = Vec::new();
        if daemon.started != self.latest.status.daemon.started {
            // Its counters may have started again.
            self.earlier.clear();
            let last = daemon.last_run.as_ref().map(|last| format!("; the last run {}", last.text));
            let text = format!(
                "the daemon has restarted as pid {}{}",
                daemon.pid,
                last.unwrap_or_default()
            );
            changes.push(Change::new(ChangeKind::DaemonRestarted, "", text));
        } else if was_lost {
            changes.push(Change::new(
                ChangeKind::DaemonBack,
                "",
                "the daemon answers again".into(),
            ));
        }
        let is_outer = |name: &str| {
            status.port(name).is_some_and(|port| port.peer.is_none() && port.remote.is_none())
        };
        let last = self.earlier.front();
        let sample = last.map(|last| Sample::new(now(), &activity(last, &status), is_outer));
        let snapshot = Arc::new(Snapshot::new(&self.earlier, Arc::clone(&status)));
        changes.extend(events::between(&self.latest, &snapshot));
        self.latest = snapshot;
        self.earlier.push_front(status);
        self.earlier.truncate(PROBLEM_WINDOW);
        changes.into_iter().map(Update::Change).chain(sample.map(Update::Sample)).collect()
    }

    fn remember(&mut self, update: Update) {
        fn keep<T>(list: &mut VecDeque<T>, most: usize, item: T) {
            list.drain(..(list.len() + 1).saturating_sub(most));
            list.push_back(item);
        }
        match update {
            Update::Sample(sample) => keep(&mut self.samples, MAX_SAMPLES, sample),
            Update::Change(change) => keep(&mut self.changes, MAX_CHANGES, change),
        }
    }
}

impl Snapshot {
    fn new(earlier: &VecDeque<Arc<Status>>, status: Arc<Status>) -> Self {
        let before = |periods| earlier.iter().take(periods).next_back().unwrap_or(&status);
        Self {
            problems: problems::find(before(PROBLEM_WINDOW), &status),
            activity: activity(before(RATE_WINDOW), &status),
            status,
        }
    }
}

fn activity(before: &Status, after: &Status) -> Activity {
    let seconds = (after.uptime - before.uptime).max(f64::EPSILON);
    Activity::between(&before.metrics, &after.metrics, seconds, usize::MAX)
}
