//! Decides when a connection may hold up the thread to let its input pile up.
//!
//! A client that writes each rule of a large bundle by itself would cost a wake-up for each. A timer
//! would not prevent that, since the thread would wait for it in epoll. So the thread sleeps, but
//! only while no other connection is active.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Short enough that such a client does not fill its socket meanwhile.
const PAUSE: Duration = Duration::from_micros(400);
/// How long there is no pause after another connection was active.
const COURTESY: Duration = Duration::from_millis(100);

thread_local! {
    /// Counts the reads and writes of all connections, of every bridge.
    static TRANSFERS: Cell<u64> = const { Cell::new(0) };
}

/// One connection's view of the others.
pub struct Pace {
    /// What [`TRANSFERS`] was after this connection's last transfer.
    seen: Cell<u64>,
    crowded_until: Cell<Option<Instant>>,
}

impl Pace {
    pub fn new() -> Self {
        Self { seen: Cell::new(TRANSFERS.get()), crowded_until: Cell::default() }
    }

    pub fn note_transfer(&self, now: Instant) {
        if self.seen.get() != TRANSFERS.get() {
            self.crowded_until.set(Some(now + COURTESY));
        }
        TRANSFERS.set(TRANSFERS.get() + 1);
        self.seen.set(TRANSFERS.get());
    }

    pub fn pause_if_alone(&self) {
        if self.is_alone(Instant::now()) {
            std::thread::sleep(PAUSE);
        }
    }

    fn is_alone(&self, now: Instant) -> bool {
        self.crowded_until.get().is_none_or(|end| end <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_pauses_only_while_the_others_are_quiet() {
        let (start, loader, other) = (Instant::now(), Pace::new(), Pace::new());
        let is_alone_at = |pace: &Pace, now| {
            pace.note_transfer(now);
            pace.is_alone(now)
        };
        assert!(is_alone_at(&loader, start) && is_alone_at(&loader, start));
        assert!(!is_alone_at(&other, start) && !is_alone_at(&loader, start));
        assert!(!is_alone_at(&loader, start + COURTESY / 2));
        assert!(is_alone_at(&loader, start + COURTESY));
    }
}
