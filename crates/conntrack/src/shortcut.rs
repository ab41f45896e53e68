//! Lets the plain packets of an established connection pass the tracker by.
//!
//! Whoever forwards them, such as the kernel, holds a [`Shortcut`]. The connection closes that as
//! soon as a packet could get another answer, and learns from it what has gone by.

use std::fmt;
use std::sync::Arc;

/// A connection has one for each way on which its packets come in: two, unless they are mirrored.
const MAX_SHORTCUTS: usize = 8;

/// Its methods are called with the connection locked, so they must not wait.
pub trait Shortcut: Send + Sync {
    /// No packet takes it from now on.
    fn close(&self);

    /// Whether it will never have anything more to report.
    fn is_gone(&self) -> bool;

    /// The last TCP segment that has taken it.
    fn last_segment(&self) -> Option<SegmentNumbers>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentNumbers {
    /// The sequence number after its payload.
    pub end: u32,
    pub acknowledged: u32,
}

/// The shortcuts of one connection.
#[derive(Clone, Default)]
pub(crate) struct Shortcuts(Vec<Attached>);

#[derive(Clone)]
struct Attached {
    shortcut: Arc<dyn Shortcut>,
    reply: bool,
    /// The segment that the connection has learned of last.
    seen: Option<SegmentNumbers>,
}

impl fmt::Debug for Shortcuts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} shortcuts", self.0.len())
    }
}

impl Shortcuts {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn close(&self) {
        self.0.iter().for_each(|it| it.shortcut.close());
    }

    pub fn add(&mut self, shortcut: &Arc<dyn Shortcut>, reply: bool) -> Option<()> {
        self.0.retain(|it| !it.shortcut.is_gone() && !Arc::ptr_eq(&it.shortcut, shortcut));
        let attached = Attached { shortcut: Arc::clone(shortcut), reply, seen: None };
        (self.0.len() < MAX_SHORTCUTS).then(|| self.0.push(attached))
    }

    /// Passes `learn` each segment that is new, with whether it is a reply. Those in the direction
    /// `last` come last.
    #[cold]
    pub fn take_segments(&mut self, last: bool, mut learn: impl FnMut(bool, SegmentNumbers)) {
        for reply in [!last, last] {
            for attached in self.0.iter_mut().filter(|it| it.reply == reply) {
                let segment = attached.shortcut.last_segment();
                if let Some(numbers) = segment.filter(|_| segment != attached.seen) {
                    attached.seen = segment;
                    learn(reply, numbers);
                }
            }
        }
        self.0.retain(|it| !it.shortcut.is_gone());
    }
}
