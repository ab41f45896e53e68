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

pub fn note_transfer() {
    TRANSFERS.set(TRANSFERS.get() + 1);
}

/// One connection's view of the others.
pub struct Pace {
    /// What [`TRANSFERS`] would be if nothing but this connection's reads had happened.
    expected: u64,
    crowded_until: Option<Instant>,
}

impl Pace {
    pub fn new() -> Self {
        Self { expected: TRANSFERS.get(), crowded_until: None }
    }

    pub fn note_read(&mut self) {
        note_transfer();
        self.expected += 1;
    }

    pub fn pause_if_alone(&mut self) {
        if self.is_alone(Instant::now()) {
            std::thread::sleep(PAUSE);
        }
    }

    fn is_alone(&mut self, now: Instant) -> bool {
        if self.expected != TRANSFERS.get() {
            (self.expected, self.crowded_until) = (TRANSFERS.get(), Some(now + COURTESY));
        }
        self.crowded_until.is_none_or(|end| end <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_pauses_only_while_the_others_are_quiet() {
        let (start, mut loader, mut other) = (Instant::now(), Pace::new(), Pace::new());
        loader.note_read();
        assert!(loader.is_alone(start));

        other.note_read();
        assert!(!loader.is_alone(start) && !other.is_alone(start));
        loader.note_read();
        assert!(!loader.is_alone(start + COURTESY / 2));
        assert!(loader.is_alone(start + COURTESY));

        note_transfer();
        assert!(!loader.is_alone(start + COURTESY));
    }
}
