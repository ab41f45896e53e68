//! A line on the terminal that shows how far a long load has come.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

/// Work that is over sooner than this shows nothing.
const SHOW_AFTER: Duration = Duration::from_millis(500);
const REFRESH: Duration = Duration::from_millis(100);
const WIDTH: usize = 30;
const CLEAR_LINE: &str = "\r\x1b[K";

/// The line goes away when this is dropped.
pub struct Progress {
    label: &'static str,
    total: usize,
    done: usize,
    /// `None` if standard error is no terminal.
    due: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    pub fn new(label: &'static str, total: usize) -> Self {
        let due = std::io::stderr().is_terminal().then(|| Instant::now() + SHOW_AFTER);
        Self { label, total, done: 0, due, is_shown: false }
    }

    pub fn advance(&mut self, steps: usize) {
        self.done += steps;
        if self.due.is_some_and(|due| due <= Instant::now()) {
            let Self { label, total, done, .. } = *self;
            let bar = "=".repeat(WIDTH * done / total.max(done).max(1));
            eprint!("{CLEAR_LINE}{label} [{bar:WIDTH$}] {done}/{total}");
            (self.due, self.is_shown) = (Some(Instant::now() + REFRESH), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            eprint!("{CLEAR_LINE}");
        }
    }
}
