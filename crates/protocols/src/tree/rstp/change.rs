//! Topology changes (17.31): which ports propagate them, and which addresses are forgotten.

use std::mem;

use super::port::{Change, Port};
use super::{Bridge, ticks};
use crate::tree::{Role, State, Times};

impl Bridge {
    /// Returns whether any port has a topology change to propagate.
    pub(super) fn step_changes(&mut self) -> bool {
        let mut sources = Vec::new();
        for (handle, port) in &mut self.ports {
            let (has_news, is_stale) = port.step_change(self.times);
            sources.extend(has_news.then_some(*handle));
            self.output.stale.extend(is_stale.then_some(*handle));
        }
        if !sources.is_empty() {
            let others = self.ports.iter_mut().filter(|(handle, _)| sources != [**handle]);
            others.for_each(|(_, port)| port.change.must_propagate = true);
        }
        !sources.is_empty()
    }
}

impl Port {
    /// Returns whether the other ports must propagate a change, and whether this one's addresses
    /// are stale.
    fn step_change(&mut self, times: Times) -> (bool, bool) {
        let old = mem::take(&mut self.change);
        if !matches!(self.role, Role::Root | Role::Designated) {
            self.timers.change = 0;
            return (false, old.has_learned);
        }
        self.change = Change {
            has_learned: old.has_learned || self.state >= State::Learning,
            is_active: !self.oper_edge && (old.is_active || self.state == State::Forwarding),
            owes_ack: old.owes_ack,
            ..Change::default()
        };
        if !self.change.is_active {
            return (false, false);
        }
        if !old.is_active {
            self.announce(times);
            self.new_info = true;
            return (true, false);
        }
        if old.is_acknowledged {
            self.timers.change = 0;
        }
        if old.is_notified || old.must_propagate {
            self.announce(times);
        }
        let has_news = old.is_notified || old.is_announced;
        self.change.owes_ack |= has_news && self.role == Role::Designated;
        (has_news, old.must_propagate)
    }

    fn announce(&mut self, times: Times) {
        if self.timers.change == 0 {
            self.new_info = true;
            self.timers.change = match self.send_rstp {
                true => ticks(times.hello) + 1,
                false => ticks(times.max_age + times.forward_delay),
            };
        }
    }
}
