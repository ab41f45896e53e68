//! `dpif-netdev/pmd-*`: the poll-mode threads' queues and statistics.

use std::time::Duration;

use datapath::{LOAD_PERIOD, ThreadReport};
use switch::{SharedSwitch, Switch};

use super::thread_stats::{describe_performance, describe_stats};
use crate::appctl::registry::{Answer, Registry, check_datapath_name};

pub(super) fn register(registry: &Registry) {
    const USAGE: &str = "[-pmd core] [dp]";
    registry.add_async("dpif-netdev/pmd-stats-show", USAGE, 0..=3, async |switch, args| {
        Ok(reports(&switch, &args).await?.iter().map(describe_stats).collect::<String>())
    });
    registry.add_async(
        "dpif-netdev/pmd-perf-show",
        "[-nh] [-pmd core] [dp]",
        0..=4,
        async |switch, mut args| {
            // There are no histograms to leave out.
            args.retain(|word| word != "-nh");
            Ok(reports(&switch, &args).await?.iter().map(describe_performance).collect::<String>())
        },
    );
    registry.add("dpif-netdev/pmd-stats-clear", USAGE, 0..=3, |switch, args| {
        switch.datapath().clear_stats(chosen_core(switch, args)?);
        Ok(String::new())
    });
    registry.add(
        "dpif-netdev/pmd-rxq-show",
        "[--all] [-pmd core] [-secs secs] [dp]",
        0..=6,
        show_queues,
    );
    registry.add("dpif-netdev/pmd-sleep-show", USAGE, 0..=3, show_sleep);
    registry.add("dpif-netdev/pmd-rxq-rebalance", "[dp]", 0..=1, |switch, args| {
        chosen_core(switch, args)?;
        switch.datapath_mut().rebalance();
        Ok("pmd rxq rebalance requested.\n".to_owned())
    });
}

/// Reads `[-pmd core] [dp]`.
pub(super) fn chosen_core(switch: &Switch, args: &[String]) -> Result<Option<usize>, String> {
    let (mut words, mut chosen) = (args.iter(), None);
    while let Some(word) = words.next() {
        if word != "-pmd" {
            check_datapath_name(word)?;
            continue;
        }
        let core = words.next().ok_or("-pmd needs a core number")?;
        let has_thread = |core: &usize| switch.datapath().cores().any(|used| used == *core);
        chosen = Some(
            core.parse()
                .ok()
                .filter(has_thread)
                .ok_or_else(|| format!("no PMD thread runs on core {core}"))?,
        );
    }
    Ok(chosen)
}

async fn reports(switch: &SharedSwitch, args: &[String]) -> Result<Vec<ThreadReport>, String> {
    let core = chosen_core(&switch.borrow(), args)?;
    let reports = switch.borrow().datapath().reports();
    Ok(reports
        .await
        .into_iter()
        .filter(|report| core.is_none_or(|core| core == report.core))
        .collect())
}

fn show_sleep(switch: &mut Switch, args: &[String]) -> Answer {
    let (core, sleep) = (chosen_core(switch, args)?, &switch.datapath().settings().max_sleep);
    let describe = |limit: Option<Duration>| {
        limit.map_or("until there is work".to_owned(), |it| format!("{:4} us", it.as_micros()))
    };
    let mut text = format!("Default max sleep: {}\n", describe(sleep.default));
    let threads = switch.datapath().threads(LOAD_PERIOD);
    for thread in threads.iter().filter(|thread| core.is_none_or(|core| core == thread.core)) {
        let (node, core, limit) = (thread.node, thread.core, describe(sleep.on_core(thread.core)));
        text += &format!("pmd thread numa_id {node} core_id {core}:\n  max sleep: {limit}\n");
    }
    Ok(text)
}

fn show_queues(switch: &mut Switch, args: &[String]) -> Answer {
    let (mut args, mut seconds) = (args.to_vec(), LOAD_PERIOD.as_secs());
    let all = args.extract_if(.., |word| word == "--all").count() > 0;
    if let Some(at) = args.iter().position(|word| word == "-secs") {
        let wanted: i64 =
            args.get(at + 1).and_then(|word| word.parse().ok()).ok_or("-secs needs a number")?;
        // Loads are sampled every five seconds.
        seconds = if wanted > 0 {
            wanted.unsigned_abs().next_multiple_of(5).min(seconds)
        } else {
            seconds
        };
        args.drain(at..at + 2);
    }
    let core = chosen_core(switch, &args)?;
    let mut text = format!("Displaying last {seconds} seconds pmd usage %\n");
    let threads = switch.datapath().threads(Duration::from_secs(seconds));
    for thread in threads.iter().filter(|thread| core.is_none_or(|core| core == thread.core)) {
        text += &format!(
            "pmd thread numa_id {} core_id {}:\n  isolated : {}\n",
            thread.node, thread.core, thread.isolated
        );
        // OVS serves minor queues from its main thread, so scripts do not expect them here.
        let shown = thread.queues.iter().filter(|queue| all || !queue.minor || queue.usage > 0);
        text.extend(shown.map(|queue| {
            format!(
                "  port: {:<16}  queue-id: {:2} (enabled)   pmd usage: {:2} %\n",
                queue.port, queue.index, queue.usage
            )
        }));
    }
    Ok(text)
}
