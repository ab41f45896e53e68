//! The switch's work that waits for time or for the poll-mode threads.

use std::future::poll_fn;
use std::time::Duration;

use crate::bridge::{expire_rules, finish_upkeep};
use crate::{BridgeMut, SharedSwitch};

/// The longest that a timeout is noticed late.
const TICK: Duration = Duration::from_millis(500);
/// How many rounds of frames between link protocols [`sync`] waits for.
const MAX_EXCHANGES: usize = 8;

/// Delivers packet-ins, expires rules, MAC entries, connections and neighbours, and balances threads. Never ends.
pub async fn run(switch: SharedSwitch) {
    tokio::join!(
        serve(switch.clone()),
        keep_time(&switch),
        keep_up(&switch),
        crate::connections::run(&switch),
        crate::links::run(&switch),
        crate::underlay::run(&switch)
    );
}

pub(crate) fn ticks() -> tokio::time::Interval {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticks
}

async fn serve(switch: SharedSwitch) {
    let removals = switch.borrow().common.removed.arrivals.clone();
    let lessons = switch.borrow().common.snapshot.lessons.clone();
    loop {
        tokio::select! {
            Some(upcall) = poll_fn(|context| switch.borrow_mut().upcalls.poll_recv(context)) => {
                switch.borrow_mut().deliver(upcall);
            }
            () = removals.notified() => barrier(&switch).await,
            () = lessons.arrivals.notified() => switch.borrow_mut().take_lessons(),
        }
    }
}

async fn keep_time(switch: &SharedSwitch) {
    let mut ticks = ticks();
    loop {
        ticks.tick().await;
        tick(switch).await;
    }
}

async fn keep_up(switch: &SharedSwitch) {
    let due = switch.borrow().common.upkeep_due.clone();
    loop {
        due.notified().await;
        finish_upkeep(switch).await;
    }
}

async fn tick(switch: &SharedSwitch) {
    let due = {
        let switch = &mut *switch.borrow_mut();
        switch.common.free_snapshots();
        switch.common.trimmer.tick();
        switch.common.datapath.tick();
        switch.tell_time();
        switch.tend_journals();
        switch.bridges.values_mut().any(|bridge| bridge.has_expiry_due())
    };
    if due {
        sync(switch).await;
    }
}

/// Ends once the datapath has forwarded all injected frames and packet-outs, and has let go of
/// removed ports. Their packet-ins have then been delivered.
pub async fn settle(switch: &SharedSwitch) {
    let (settled, handled) = {
        let common = &switch.borrow().common;
        (common.datapath.settle(), common.packet_outs.end)
    };
    settled.await;
    let switch = &mut *switch.borrow_mut();
    switch.take_lessons();
    switch.common.packet_outs.start = switch.common.packet_outs.start.max(handled);
    for _ in 0..switch.upcalls.len() {
        if let Ok(upcall) = switch.upcalls.try_recv() {
            switch.deliver(upcall);
        }
    }
}

/// Ends once every earlier request has had all its effects, events included. Changes to tables take
/// effect as they are made, so mostly there is nothing to wait for.
pub async fn barrier(switch: &SharedSwitch) {
    if !switch.borrow().common.packet_outs.is_empty() {
        settle(switch).await;
    }
    if !switch.borrow().common.removed.is_empty() {
        count(switch).await;
    }
}

/// Settles, brings the counters of rules, groups and tables up to date, and expires what is due.
pub async fn sync(switch: &SharedSwitch) {
    count(switch).await;
    expire_rules(switch).await;
    {
        let switch = &mut *switch.borrow_mut();
        switch
            .bridges
            .values_mut()
            .for_each(|bridge| BridgeMut::new(bridge, &mut switch.common).expire_macs());
        switch.tell_time();
        switch.tend_journals();
    }
    settle(switch).await;
    // Protocols at both ends of a link may be ours, and answer each other at once.
    for _ in 0..MAX_EXCHANGES {
        if !switch.borrow_mut().serve_links() {
            break;
        }
        settle(switch).await;
    }
    barrier(switch).await;
}

/// Collects the threads' counters, and reports the removals that waited for them.
async fn count(switch: &SharedSwitch) {
    let (counted, end) = {
        let common = &switch.borrow().common;
        (common.datapath.sync_counters(), common.removed.end())
    };
    counted.await;
    switch.borrow_mut().report_removals(end);
}
