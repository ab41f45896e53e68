//! Asks for neighbours, and sends the packets that waited for them.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Wake, Waker};

use packet::DropReason;
use tokio::sync::Notify;
use tunnel::{Neighbour, Waiting, solicitation};

use super::{Local, Topic};
use crate::service::ticks;
use crate::{SharedSwitch, Switch};

#[derive(Default)]
struct Bell(Notify);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Never ends.
pub(crate) async fn run(switch: &SharedSwitch) {
    tokio::join!(attend_neighbours(switch), super::monitor::run(switch));
}

async fn attend_neighbours(switch: &SharedSwitch) {
    let (bell, mut ticks) = (Arc::new(Bell::default()), ticks());
    switch.borrow().common.snapshot.underlay.lobby.attend(Waker::from(Arc::clone(&bell)));
    loop {
        tokio::select! {
            () = bell.0.notified() => {}
            _ = ticks.tick() => switch.borrow_mut().age_neighbours(),
        }
        switch.borrow_mut().run_errands();
        // This bounds what is on its way to the datapath.
        crate::barrier(switch).await;
    }
}

impl Switch {
    pub(crate) fn age_neighbours(&mut self) {
        let (stale, wanted) = self.common.snapshot.underlay.neighbours.age(self.clock().now());
        self.retire_neighbours(&stale);
        wanted.iter().for_each(|neighbour| self.solicit(neighbour, None));
    }

    pub(crate) fn retire_neighbours(&self, neighbours: &[Neighbour]) {
        if !neighbours.is_empty() {
            let changes: Vec<_> =
                neighbours.iter().map(|it| Topic::Neighbour(it).change()).collect();
            self.datapath().invalidate(&changes);
        }
    }

    pub(crate) fn run_errands(&mut self) {
        let underlay = &self.common.snapshot.underlay;
        let resolve = |it: &Neighbour| underlay.resolve(self.local_facing(it)?, it);
        let errands = underlay.lobby.errands(self.clock().now(), resolve);
        errands.ask.iter().for_each(|(neighbour, source)| self.solicit(neighbour, Some(*source)));
        let mut lost = errands.lost;
        for (neighbour, frames) in errands.send {
            match self.local_facing(&neighbour).cloned() {
                Some(local) => {
                    frames.into_iter().for_each(|it| self.originate(&local, &it.frame, it.mark))
                }
                None => lost.extend(frames),
            }
        }
        for Waiting { port, .. } in lost {
            self.common.datapath.count_drops(port, DropReason::NoNeighbour, 1);
        }
    }

    /// The port from which the neighbour is reached.
    fn local_facing(&self, neighbour: &Neighbour) -> Option<&Local> {
        let locals = self.common.snapshot.underlay.locals.values();
        let of_bridge = locals.filter(|local| local.bridge_name == neighbour.bridge);
        of_bridge.min_by_key(|local| local.facing(neighbour.address).is_none())
    }

    fn solicit(&mut self, neighbour: &Neighbour, source: Option<IpAddr>) {
        let Some(local) = self.local_facing(neighbour).cloned() else { return };
        let any = local
            .addresses
            .iter()
            .map(|it| it.address)
            .find(|it| it.is_ipv4() == neighbour.address.is_ipv4());
        let source = local.facing(neighbour.address).or(source).or(any);
        if let Some(frame) =
            source.and_then(|source| solicitation(local.mac, source, neighbour.address))
        {
            self.originate(&local, &frame, 0);
        }
    }

    fn originate(&mut self, local: &Local, frame: &[u8], mark: u32) {
        if let Some(mut bridge) = self.bridge_mut(local.bridge) {
            bridge.receive(local.number, frame, mark);
        }
    }
}
