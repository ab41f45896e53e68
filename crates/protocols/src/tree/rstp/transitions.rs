//! Port role transitions (17.29): when a port may open, and when it must close.

use super::port::{MIGRATE_TIME, Port};
use super::{Bridge, Ticks, ticks};
use crate::tree::{Role, State, Times};

/// What one port's transition asks of all.
enum Step {
    Alone,
    /// Designated ports must close, unless their neighbours agree with them.
    Sync,
    /// Ports that were the root port lately must close.
    ReRoot,
}

/// What a port needs to know of the others.
#[derive(Clone, Copy)]
struct Others {
    are_synced: bool,
    /// None of them can still be forwarding as a root port.
    have_retired: bool,
}

impl Bridge {
    /// Returns whether any port has made a transition.
    pub(super) fn step_roles(&mut self) -> bool {
        let (times, is_rapid) = (self.times, self.is_rapid());
        let mut has_stepped = false;
        // These go first, so that what the others read of them is up to date.
        for port in self.ports.values_mut() {
            match port.role {
                Role::Root => {}
                Role::Designated => has_stepped |= port.step_designated(times),
                _ => port.block(times),
            }
        }
        if has_stepped {
            return true;
        }
        let others = || self.ports.values().filter(|port| port.role != Role::Root);
        let others = Others {
            are_synced: others().all(|port| port.synced),
            have_retired: is_rapid && others().all(|port| port.timers.recent_root == 0),
        };
        let step = self.ports.values_mut().find_map(|port| match port.role {
            Role::Root => port.step_agreement(others).or_else(|| port.step_root(others, times)),
            Role::Alternate | Role::Backup => port.step_agreement(others),
            _ => None,
        });
        match step {
            None => return false,
            Some(Step::Alone) => {}
            Some(Step::Sync) => self.ports.values_mut().for_each(|port| port.sync = true),
            Some(Step::ReRoot) => self.ports.values_mut().for_each(|port| port.re_root = true),
        }
        true
    }
}

impl Port {
    fn forward_delay(&self, times: Times) -> Ticks {
        ticks(if self.send_rstp { times.hello } else { times.forward_delay })
    }

    fn advance(&mut self, times: Times) {
        (self.state, self.timers.forward_delay) = match self.state {
            State::Learning => (State::Forwarding, 0),
            _ => (State::Learning, self.forward_delay(times)),
        };
    }

    fn block(&mut self, times: Times) {
        (self.state, self.synced, self.sync, self.re_root) = (State::Listening, true, false, false);
        (self.timers.forward_delay, self.timers.recent_root) = (self.forward_delay(times), 0);
        if self.role == Role::Backup {
            self.timers.recent_backup = 2 * ticks(times.hello);
        }
    }

    /// Answers a proposal once no other port can close a loop through this one.
    fn step_agreement(&mut self, others: Others) -> Option<Step> {
        if self.proposed && !self.agree {
            self.proposed = false;
            return Some(Step::Sync);
        }
        (self.proposed || others.are_synced && !self.agree).then(|| {
            (self.proposed, self.sync, self.agree, self.new_info) = (false, false, true, true);
            Step::Alone
        })
    }

    fn step_root(&mut self, others: Others, times: Times) -> Option<Step> {
        self.timers.recent_root = ticks(times.forward_delay);
        if self.state == State::Forwarding {
            self.re_root = false;
            return None;
        }
        if !self.re_root {
            return Some(Step::ReRoot);
        }
        let is_safe = others.have_retired && self.timers.recent_backup == 0;
        (is_safe || self.timers.forward_delay == 0).then(|| {
            self.advance(times);
            Step::Alone
        })
    }

    fn step_designated(&mut self, times: Times) -> bool {
        let (is_open, is_forwarding) =
            (self.state >= State::Learning, self.state == State::Forwarding);
        let is_retiring = self.re_root && self.timers.recent_root != 0;
        let is_safe = self.agreed || self.oper_edge;
        let may_report_synced = if self.synced { self.sync } else { is_safe || !is_open };
        let is_unanswered = self.proposing && self.send_rstp && self.timers.edge_delay == 0;
        if !is_forwarding && !is_safe && !self.proposing {
            (self.proposing, self.new_info) = (true, true);
            self.timers.edge_delay =
                if self.settings.is_shared { ticks(times.max_age) } else { MIGRATE_TIME };
        } else if is_unanswered && self.settings.edge.is_detected && !self.oper_edge {
            self.oper_edge = true;
        } else if may_report_synced {
            (self.timers.recent_root, self.synced, self.sync) = (0, true, false);
        } else if self.re_root && !is_retiring {
            self.re_root = false;
        } else if (self.sync || is_retiring || self.disputed) && is_open && !self.oper_edge {
            (self.state, self.disputed) = (State::Listening, false);
            self.timers.forward_delay = self.timers.forward_delay.max(self.forward_delay(times));
        } else if (is_safe || self.timers.forward_delay == 0) && !is_retiring && !is_forwarding {
            self.advance(times);
            if self.state == State::Forwarding {
                (self.agreed, self.proposing) = (self.send_rstp, false);
            }
        } else {
            return false;
        }
        true
    }
}
