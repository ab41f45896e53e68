//! The daemon's side of `appctl top`: measures one interval.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use flow::text::Names;
use openflow::text::rule_summary;
use runtime::unixctl::{Commands, MANY, Reply, attach_values};
use switch::{BusyRule, RuleStatistics, SharedSwitch};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use views::metrics::{Metrics, Traffic};
use views::top::{Activity, MAX_ROWS, Rate, RuleRate, USAGE};

use crate::main_loop::MainLoop;
use crate::metrics::{gather, in_background};

const INTERVALS: RangeInclusive<f64> = 0.1..=60.0;
const MAX_VIEWERS: usize = 16;
/// For this long the sample that ended one interval can begin the next, which halves the work of a live view.
const REUSE: Duration = Duration::from_millis(100);
/// Up to this many megaflows push their statistics to their rules on request. More would hold up
/// packets, and the threads push them within a second anyway.
const MAX_PUSHED: u64 = 10_000;

struct Sample {
    time: Instant,
    metrics: Metrics,
    /// A little later, since the threads had to answer first.
    rules_time: Instant,
    rules: RuleStatistics,
}

struct Top {
    switch: SharedSwitch,
    main_loop: MainLoop,
    viewers: Semaphore,
    latest: RefCell<Weak<Sample>>,
}

pub fn register(commands: &Commands, switch: &SharedSwitch, main_loop: &MainLoop) {
    let top = Rc::new(Top {
        switch: switch.clone(),
        main_loop: main_loop.clone(),
        viewers: Semaphore::new(MAX_VIEWERS),
        latest: RefCell::default(),
    });
    commands.add_async("top", USAGE, 0..=MANY, move |args| Rc::clone(&top).measure(args));
}

impl Top {
    async fn measure(self: Rc<Self>, args: Vec<String>) -> Result<Reply, String> {
        let (interval, rows) = parse(&args)?;
        let _permit = (self.viewers.try_acquire())
            .map_err(|_| format!("{MAX_VIEWERS} others are running top already"))?;
        let latest = self.latest.borrow().upgrade();
        let before = match latest {
            Some(sample) => sample,
            None => self.sample().await?,
        };
        sleep(interval).await;
        let after = self.sample().await?;
        self.latest.replace(Arc::downgrade(&after));
        let kept = Arc::clone(&after);
        let reply = in_background(move || {
            let activity = compare(&before, &after, rows);
            Reply { text: views::top::plain(&activity), json: serde_json::to_value(activity).ok() }
        });
        let reply = reply.await;
        tokio::spawn(async move {
            sleep(REUSE).await;
            in_background(|| drop(kept)).await
        });
        reply
    }

    async fn sample(&self) -> Result<Arc<Sample>, String> {
        let (time, metrics) = gather(&self.main_loop).await?;
        if metrics.megaflows() <= MAX_PUSHED {
            let pushed = self.switch.borrow().datapath().sync_counters();
            pushed.await;
        }
        let count_rules = self.switch.borrow().rule_statistics();
        Ok(Arc::new(Sample {
            time,
            metrics,
            rules_time: Instant::now(),
            rules: in_background(count_rules).await?,
        }))
    }
}

fn parse(args: &[String]) -> Result<(Duration, usize), String> {
    let (mut seconds, mut rows) = (1.0, 10);
    for word in &attach_values(args, &["--interval", "--rows"])? {
        match word.split_once('=') {
            // Only appctl acts on this: without it, that repeats the command for a live view.
            None if word == "--once" => {}
            Some(("--interval", text)) => seconds = number(word, text, INTERVALS)?,
            Some(("--rows", text)) => rows = number(word, text, 1..=MAX_ROWS)?,
            _ => return Err(format!("unknown option {word}; use {USAGE}")),
        }
    }
    Ok((Duration::from_secs_f64(seconds), rows))
}

fn number<T>(word: &str, text: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("{word}: not a number from {} to {}", range.start(), range.end()))
}

fn compare(before: &Sample, after: &Sample, rows: usize) -> Activity {
    let seconds = (after.time - before.time).as_secs_f64();
    let rules_seconds = (after.rules_time - before.rules_time).as_secs_f64();
    let rate = |BusyRule { bridge, stats }| {
        let traffic = Traffic { packets: stats.counts.packets, bytes: stats.counts.bytes };
        RuleRate {
            bridge: bridge.to_string(),
            table: stats.table,
            rule: rule_summary(&stats, Names::NONE),
            rate: Rate::between(Traffic::default(), traffic, rules_seconds),
        }
    };
    Activity {
        rules: after.rules.busiest_since(&before.rules, rows).into_iter().map(rate).collect(),
        ..Activity::between(&before.metrics, &after.metrics, seconds, rows)
    }
}
