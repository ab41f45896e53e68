//! When to connect, to probe and to give up. Owns no socket and reads no clock.

use std::time::{Duration, Instant};

const MIN_BACKOFF: Duration = Duration::from_secs(1);

/// What the owner of the connection must do now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Start an attempt, then call `connected` or `disconnected`.
    Connect,
    /// Send an echo request.
    Probe,
    /// The attempt or the probe timed out: drop the socket and call `disconnected`.
    Disconnect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Backoff,
    Connecting,
    Active,
    Idle,
}

/// The life of one connection. An accepted one simply starts with `connected`.
#[derive(Clone, Debug)]
pub struct Reconnect {
    state: State,
    /// When the state was entered or, while active, when the peer was last heard.
    since: Instant,
    backoff: Duration,
    max_backoff: Duration,
    probe_interval: Option<Duration>,
    last_connect: Option<Instant>,
    last_disconnect: Option<Instant>,
    last_error: Option<String>,
}

impl Reconnect {
    pub const DEFAULT_MAX_BACKOFF: Duration = Duration::from_secs(8);
    pub const DEFAULT_PROBE_INTERVAL: Duration = Duration::from_secs(5);
    /// Longer settings are cut to this, which keeps deadlines representable.
    const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

    /// The first attempt is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            state: State::Backoff,
            since: now,
            backoff: Duration::ZERO,
            max_backoff: Self::DEFAULT_MAX_BACKOFF,
            probe_interval: Some(Self::DEFAULT_PROBE_INTERVAL),
            last_connect: None,
            last_disconnect: None,
            last_error: None,
        }
    }

    pub fn set_max_backoff(&mut self, limit: Duration) {
        self.max_backoff = limit.clamp(MIN_BACKOFF, Self::LONGEST);
        self.backoff = self.backoff.min(self.max_backoff);
    }

    /// Zero turns probing off; anything else is at least a second.
    pub fn set_probe_interval(&mut self, interval: Duration) {
        self.probe_interval =
            (!interval.is_zero()).then(|| interval.clamp(MIN_BACKOFF, Self::LONGEST));
    }

    /// When `poll` next has something to say.
    pub fn deadline(&self) -> Option<Instant> {
        let wait = match self.state {
            State::Backoff => self.backoff,
            State::Connecting => self.backoff.max(Self::DEFAULT_PROBE_INTERVAL),
            State::Active | State::Idle => self.probe_interval?,
        };
        Some(self.since + wait)
    }

    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        self.deadline().filter(|&deadline| deadline <= now)?;
        let (next, action) = match self.state {
            State::Backoff => (State::Connecting, Action::Connect),
            State::Active => (State::Idle, Action::Probe),
            State::Connecting | State::Idle => return Some(Action::Disconnect),
        };
        self.enter(next, now);
        Some(action)
    }

    pub fn connected(&mut self, now: Instant) {
        self.last_connect = Some(now);
        self.enter(State::Active, now);
    }

    /// Something arrived from the peer.
    pub fn activity(&mut self, now: Instant) {
        if self.is_connected() {
            self.enter(State::Active, now);
        }
    }

    /// Acts as if this much time had passed, except that the peer keeps the time that it has to answer.
    pub fn skip(&mut self, time: Duration) {
        let is_waiting_for_peer = matches!(self.state, State::Connecting | State::Idle);
        let since = (!is_waiting_for_peer).then_some(&mut self.since);
        for then in
            [since, self.last_connect.as_mut(), self.last_disconnect.as_mut()].into_iter().flatten()
        {
            *then = then.checked_sub(time).unwrap_or(*then);
        }
    }

    /// The attempt failed or the connection ended.
    pub fn disconnected(&mut self, now: Instant, error: impl Into<String>) {
        // A peer that accepts and hangs up at once must not reset the backoff.
        let lasted =
            self.is_connected() && self.last_connect.is_some_and(|at| now >= at + self.backoff);
        self.backoff = if lasted {
            MIN_BACKOFF
        } else {
            (2 * self.backoff).clamp(MIN_BACKOFF, self.max_backoff)
        };
        if self.is_connected() {
            self.last_disconnect = Some(now);
        }
        self.last_error = Some(error.into());
        self.enter(State::Backoff, now);
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.state, State::Active | State::Idle)
    }

    /// The `status` column of a Controller or Manager row.
    pub fn status(&self, now: Instant) -> Vec<(&'static str, String)> {
        let age = |then: Instant| now.saturating_duration_since(then).as_secs().to_string();
        let state = match self.state {
            State::Backoff => "BACKOFF",
            State::Connecting => "CONNECTING",
            State::Active => "ACTIVE",
            State::Idle => "IDLE",
        };
        [
            ("last_error", self.last_error.clone()),
            ("sec_since_connect", self.last_connect.map(age)),
            ("sec_since_disconnect", self.last_disconnect.map(age)),
            ("state", Some(state.to_owned())),
        ]
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .collect()
    }

    fn enter(&mut self, state: State, now: Instant) {
        self.state = state;
        self.since = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Moves time to the next deadline; returns the seconds that passed and what is due.
    fn advance(link: &mut Reconnect, now: &mut Instant) -> (u64, Action) {
        let deadline = link.deadline().unwrap();
        let waited = (deadline - *now).as_secs();
        *now = deadline;
        (waited, link.poll(*now).unwrap())
    }

    #[test]
    fn backs_off_to_the_limit_and_recovers() {
        let mut now = Instant::now();
        let mut link = Reconnect::new(now);
        for wait in [0, 1, 2, 4, 8, 8] {
            assert_eq!(advance(&mut link, &mut now), (wait, Action::Connect));
            link.disconnected(now, "Connection refused");
        }
        link.connected(now);
        link.disconnected(now, "End of file");
        assert_eq!(advance(&mut link, &mut now), (8, Action::Connect));
        link.connected(now);
        now += Duration::from_secs(9);
        link.disconnected(now, "End of file");
        assert_eq!(advance(&mut link, &mut now), (1, Action::Connect));
    }

    #[test]
    fn probes_a_silent_peer_then_gives_up() {
        let mut now = Instant::now();
        let mut link = Reconnect::new(now);
        link.connected(now);
        assert_eq!(advance(&mut link, &mut now), (5, Action::Probe));
        link.activity(now);
        assert_eq!(link.poll(now), None);
        assert_eq!(advance(&mut link, &mut now), (5, Action::Probe));
        assert_eq!(
            link.status(now),
            [("sec_since_connect", "10".into()), ("state", "IDLE".into())]
        );
        assert_eq!(advance(&mut link, &mut now), (5, Action::Disconnect));
        link.set_probe_interval(Duration::ZERO);
        assert_eq!(link.deadline(), None);
    }
}
