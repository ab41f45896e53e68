//! Named event counters, for `coverage/show` and `coverage/read-counter`.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// The last five seconds, minute and hour, in samples.
const WINDOWS: [usize; 3] = [1, 12, 720];

struct Entry {
    counter: &'static Counter,
    /// Recent totals, newest first.
    samples: VecDeque<u64>,
}

fn registry() -> MutexGuard<'static, BTreeMap<&'static str, Entry>> {
    static REGISTRY: Mutex<BTreeMap<&'static str, Entry>> = Mutex::new(BTreeMap::new());
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A counter for a `static`. It is shared among threads, so keep it off the packet path.
pub struct Counter {
    name: &'static str,
    total: AtomicU64,
    elsewhere: Option<&'static AtomicU64>,
}

impl Counter {
    pub const fn new(name: &'static str) -> Self {
        Self { name, total: AtomicU64::new(0), elsewhere: None }
    }

    /// Gives a name to a count that another crate keeps. It must be [registered](Self::register).
    pub const fn showing(name: &'static str, count: &'static AtomicU64) -> Self {
        Self { elsewhere: Some(count), ..Self::new(name) }
    }

    /// Makes the counter readable before its first event.
    pub fn register(&'static self) {
        registry().entry(self.name).or_insert(Entry { counter: self, samples: VecDeque::new() });
    }

    pub fn total(&self) -> u64 {
        self.elsewhere.unwrap_or(&self.total).load(Ordering::Relaxed)
    }

    pub fn add(&'static self, events: u64) {
        if self.total.fetch_add(events, Ordering::Relaxed) == 0 {
            self.register();
        }
    }
}

pub(crate) fn sample() {
    for entry in registry().values_mut() {
        entry.samples.truncate(WINDOWS[2]);
        entry.samples.push_front(entry.counter.total());
    }
}

/// The answer to `coverage/read-counter`.
pub fn read(name: &str) -> Result<String, String> {
    Ok(format!("{}\n", registry().get(name).ok_or("No such counter")?.counter.total()))
}

/// The answer to `coverage/show`.
pub fn show() -> String {
    let (mut lines, mut unused, mut hit) = (String::new(), 0, DefaultHasher::new());
    for (name, entry) in registry().iter() {
        let total = entry.counter.total();
        if total == 0 {
            unused += 1;
            continue;
        }
        name.hash(&mut hit);
        let at = |age: usize| entry.samples.get(age).copied().unwrap_or(0);
        let [now, minute, hour] = WINDOWS.map(|window| {
            at(0).saturating_sub(at(window)) as f64
                / (window as f64 * SAMPLE_INTERVAL.as_secs_f64())
        });
        let _ = writeln!(
            lines,
            "{name:<24} {now:5.1}/sec {minute:9.3}/sec {hour:13.4}/sec   total: {total}"
        );
    }
    format!(
        "Event coverage, avg rate over last: 5 seconds, last minute, last hour,  hash={:08x}:\n{lines}{unused} events never hit\n",
        hit.finish() as u32
    )
}
