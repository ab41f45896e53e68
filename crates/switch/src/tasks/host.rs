//! The tasks that follow the host's addresses, routes, neighbours and policies for the tunnels.

use std::rc::Rc;
use std::time::{Duration, Instant};

use netdev::host::{self, IcmpErrors, Notifications, Subject};
use tokio::time::sleep;

use crate::switch::SharedSwitch;
use crate::underlay::host_monitor::SLICE;
use crate::underlay::host_query::HostQuery;

/// Notifications on one subject are heeded no more often than this.
const CALM: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_secs(1);

/// Runs `work` on a thread that may wait.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down.
        Err(_) => std::future::pending().await,
    }
}

/// Ends once the routes of new tunnels, and the host's policies, are known as far as they can be.
pub async fn follow_host(switch: &SharedSwitch) {
    let rounds = {
        let underlay = &mut switch.borrow_mut().shared.underlay;
        if !std::mem::take(&mut underlay.host.has_new_tunnels) || !underlay.needs_host() {
            return;
        }
        1 + underlay.view().host_routes.unanswered().div_ceil(SLICE / 2)
    };
    for _ in 0..rounds {
        query_host(switch).await;
    }
}

/// Reads the host's addresses, whether or not tunnels need them.
pub async fn read_addresses(switch: &SharedSwitch) {
    let turn = Rc::clone(&switch.borrow().underlay().host.turn);
    let _turn = turn.lock().await;
    if let Ok(addresses) = off_thread(host::addresses).await {
        switch.borrow_mut().set_host_addresses(addresses);
    }
}

/// Never ends.
pub(super) async fn run(switch: &SharedSwitch) {
    let changed = switch.borrow().underlay().need_changed.clone();
    let until_need_is = async |wanted: bool| {
        while switch.borrow().underlay().needs_host() != wanted {
            changed.notified().await;
        }
    };
    let follow = async || {
        let [routes, ipsec, firewall, neighbours] =
            Subject::ALL.map(|subject| watch(switch, subject));
        let [icmp, icmpv6] = [false, true].map(|ipv6| read_icmp_errors(switch, ipv6));
        let queries = keep_querying(switch);
        tokio::join!(routes, ipsec, firewall, neighbours, icmp, icmpv6, queries, tick(switch))
    };
    loop {
        until_need_is(true).await;
        tokio::select! {
            _ = follow() => {}
            () = until_need_is(false) => switch.borrow_mut().edit_underlay(|it| it.forget_host()),
        }
    }
}

async fn watch(switch: &SharedSwitch, subject: Subject) {
    let notifications = loop {
        let subscribed = off_thread(move || Notifications::subscribe(subject)).await;
        let failure = subscribed.as_ref().err();
        switch.borrow_mut().edit_underlay(|it| it.note_subscription(subject, failure));
        match subscribed {
            Ok(notifications) => break notifications,
            Err(_) => sleep(RETRY).await,
        }
    };
    loop {
        switch.borrow_mut().shared.underlay.host.mark_stale(subject);
        // Ordinary ARP traffic keeps the neighbours changing, and hardly ever a static one.
        sleep(if subject == Subject::Neighbours { 25 * CALM } else { CALM }).await;
        notifications.next().await;
    }
}

async fn read_icmp_errors(switch: &SharedSwitch, ipv6: bool) {
    let errors = loop {
        match IcmpErrors::listen(ipv6) {
            Ok(errors) => break errors,
            Err(_) => sleep(RETRY).await,
        }
    };
    loop {
        for (remote, mtu) in errors.next().await {
            let switch = switch.borrow();
            switch.underlay().view().host_routes.report_mtu(remote, mtu, switch.clock().now());
        }
        sleep(CALM).await;
    }
}

async fn keep_querying(switch: &SharedSwitch) {
    let work = switch.borrow().underlay().host.work.clone();
    loop {
        let start = Instant::now();
        query_host(switch).await;
        // However fast routes change, following them takes no more than half a core.
        sleep(start.elapsed().min(10 * CALM)).await;
        work.notified().await;
    }
}

async fn query_host(switch: &SharedSwitch) {
    let turn = Rc::clone(&switch.borrow().underlay().host.turn);
    let _turn = turn.lock().await;
    let query = {
        let underlay = &mut switch.borrow_mut().shared.underlay;
        let view = std::sync::Arc::clone(underlay.view());
        underlay.host.next_query(&view)
    };
    if query != HostQuery::default() {
        let answers = off_thread(|| query.run()).await;
        let switch = &mut *switch.borrow_mut();
        let (edits, addresses) = switch.shared.underlay.take_answers(answers);
        switch.edit_underlay(|_| edits);
        addresses.into_iter().for_each(|addresses| switch.set_host_addresses(addresses));
    }
}

async fn tick(switch: &SharedSwitch) {
    loop {
        sleep(RETRY).await;
        let now = switch.borrow().clock().now();
        switch.borrow_mut().edit_underlay(|underlay| underlay.tick(now));
        // Offload can take any tunnel past the firewall, even one that has no underlay bridge.
        if switch.borrow().underlay().view().settings.native
            && let Ok(is_present) = off_thread(host::has_legacy_firewall).await
        {
            switch.borrow_mut().shared.underlay.host.note_legacy_firewall(is_present);
        }
    }
}
