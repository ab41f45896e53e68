//! The switch's work that waits for time or for the poll-mode threads.

mod host;

use std::future::poll_fn;
use std::time::Duration;

pub use host::{follow_host, off_thread, read_addresses};

use crate::flow_tables::{expire_rules, finish_upkeep};
use crate::notifier::Notifier;
use crate::switch::SharedSwitch;
use crate::{connection_file, connections};

/// The longest that a timeout is noticed late.
const TICK: Duration = Duration::from_millis(500);
/// How many rounds of frames between link protocols [`sync`] waits for.
const MAX_EXCHANGES: usize = 8;

/// Delivers packet-ins, expires rules, MAC entries, connections and neighbours, and balances threads. Never ends.
pub async fn run(switch: SharedSwitch) {
    tokio::join!(
        serve(switch.clone()),
        keep_time(&switch),
        do_upkeep(&switch),
        connections::sweep(&switch, ticks()),
        connection_file::run(&switch, ticks()),
        run_link_protocols(&switch),
        resolve_neighbours(&switch),
        host::run(&switch)
    );
}

fn ticks() -> tokio::time::Interval {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticks
}

async fn serve(switch: SharedSwitch) {
    let removals = switch.borrow().shared.table_work.removals.arrivals.clone();
    let has_learned = switch.borrow().has_learned.clone();
    loop {
        tokio::select! {
            upcall = poll_fn(|context| switch.borrow_mut().upcalls.poll_recv(context)) => {
                switch.borrow_mut().deliver(upcall);
                // During a flood the queue is never empty, and other tasks must still run.
                tokio::task::consume_budget().await;
            }
            () = removals.notified() => barrier(&switch).await,
            () = has_learned.notified() => switch.borrow_mut().take_learned(),
        }
    }
}

async fn keep_time(switch: &SharedSwitch) {
    let mut ticks = ticks();
    loop {
        ticks.tick().await;
        let has_expiry_due = {
            let switch = &mut *switch.borrow_mut();
            switch.shared.dataplane.free_snapshots();
            switch.datapath().remind_threads();
            switch.datapath_mut().tick();
            switch.tick();
            switch.has_expiry_due()
        };
        if has_expiry_due {
            sync(switch).await;
        }
    }
}

async fn do_upkeep(switch: &SharedSwitch) {
    let due = switch.borrow().shared.table_work.upkeep_due.clone();
    loop {
        due.notified().await;
        finish_upkeep(switch).await;
    }
}

async fn run_link_protocols(switch: &SharedSwitch) {
    let ready = switch.borrow().timers.notifier();
    loop {
        let wait = {
            let switch = &mut *switch.borrow_mut();
            switch.run_link_protocols();
            let next = switch.timers.next_deadline();
            Duration::from_millis(
                next.saturating_sub(switch.clock().now()).clamp(1, u32::MAX.into()),
            )
        };
        // However fast frames come, the thread's other work gets its turn.
        tokio::task::yield_now().await;
        _ = tokio::time::timeout(wait, ready.notified()).await;
    }
}

async fn resolve_neighbours(switch: &SharedSwitch) {
    let (has_work, mut ticks) = (Notifier::default(), ticks());
    switch.borrow().underlay().view().unresolved.set_waker(has_work.waker());
    loop {
        tokio::select! {
            () = has_work.notified() => {}
            _ = ticks.tick() => switch.borrow_mut().age_neighbours(),
        }
        switch.borrow_mut().serve_unresolved();
        // This bounds what is on its way to the datapath.
        barrier(switch).await;
    }
}

/// Ends once the datapath has forwarded all injected frames and packet-outs, and has let go of
/// removed ports. Their packet-ins have then been delivered.
pub async fn settle(switch: &SharedSwitch) {
    let (settled, handled) = {
        let dataplane = &switch.borrow().shared.dataplane;
        (dataplane.datapath.settle(), dataplane.injected.end)
    };
    settled.await;
    let switch = &mut *switch.borrow_mut();
    switch.take_learned();
    let injected = &mut switch.shared.dataplane.injected;
    injected.start = injected.start.max(handled);
    switch.upcalls.take_waiting().for_each(|upcall| switch.deliver(upcall));
}

/// Ends once every earlier request has had all its effects, events included. Changes to tables take
/// effect as they are made, so mostly there is nothing to wait for.
pub async fn barrier(switch: &SharedSwitch) {
    if !switch.borrow().shared.dataplane.injected.is_empty() {
        settle(switch).await;
    }
    if !switch.borrow().shared.table_work.removals.is_empty() {
        count(switch).await;
    }
}

/// Settles, brings the counters of rules, groups and tables up to date, and expires what is due.
pub async fn sync(switch: &SharedSwitch) {
    count(switch).await;
    expire_rules(switch).await;
    {
        let switch = &mut *switch.borrow_mut();
        switch.for_each_bridge(|mut bridge| {
            let deadline = bridge.mac_deadline();
            bridge.view_mut().edit_macs(|macs| macs.expire(deadline));
        });
        switch.tick();
    }
    settle(switch).await;
    // Protocols at both ends of a link may be ours, and answer each other at once.
    for _ in 0..MAX_EXCHANGES {
        if !switch.borrow_mut().run_link_protocols() {
            break;
        }
        settle(switch).await;
    }
    barrier(switch).await;
}

/// Collects the threads' counters, and reports the removals that waited for them.
async fn count(switch: &SharedSwitch) {
    let (counted, end) = {
        let switch = switch.borrow();
        (switch.datapath().sync_counters(), switch.shared.table_work.removals.end())
    };
    counted.await;
    switch.borrow_mut().report_removals(end);
}

/// Ends once every change so far would survive the process, or the disk has refused it.
pub async fn journalled(switch: &SharedSwitch) {
    let written = switch.borrow().shared.journals.as_ref().and_then(|it| it.written());
    if let Some(written) = written {
        written.await;
    }
}

/// Notes the time, writes and syncs what is left, and lets another process have the folder.
pub async fn close_journals(switch: &SharedSwitch) {
    switch.borrow_mut().for_each_bridge(|mut bridge| bridge.tables_mut().checkpoint());
    switch.borrow().shared.journals.iter().for_each(|journals| journals.close());
    journalled(switch).await;
    switch.borrow_mut().shared.journals = None;
}
