//! Flow-removed messages and flow monitor updates, encoded as the peer reads them.
//!
//! One transaction can cause millions of messages. They wait here as the transaction's own
//! steps, which all peers share, so a peer that keeps reading gets every one.

use std::collections::VecDeque;
use std::ops::Range;

use switch::RuleEvents;

use crate::monitors::CHANGES_PER_STEP;

/// A peer whose backlog is to grow beyond this many steps is taken not to read it.
const MAX_STEPS: usize = 1 << 22;

#[derive(Clone, Copy)]
pub enum Kind {
    Removals,
    Changes,
}

/// Some steps of a transaction, and which messages are to be made of them.
pub struct EventRange {
    pub kind: Kind,
    pub events: RuleEvents,
    pub steps: Range<usize>,
}

#[derive(Default)]
pub struct Backlog {
    queue: VecDeque<EventRange>,
    steps: usize,
    /// While a monitor's first reply is being sent, which no update may overtake.
    pub is_held: bool,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Says whether there was room.
    pub fn push(&mut self, range: EventRange) -> bool {
        let has_room = self.steps < MAX_STEPS;
        if has_room {
            self.steps += range.steps.len();
            self.queue.push_back(range);
        }
        has_room
    }

    /// The oldest few steps.
    pub fn pop(&mut self) -> Option<EventRange> {
        let oldest = self.queue.front_mut().filter(|_| !self.is_held)?;
        let Range { start, end } = oldest.steps;
        let range = if end - start > CHANGES_PER_STEP {
            oldest.steps.start += CHANGES_PER_STEP;
            EventRange {
                events: oldest.events.clone(),
                steps: start..oldest.steps.start,
                ..*oldest
            }
        } else {
            self.queue.pop_front()?
        };
        self.steps -= range.steps.len();
        if self.queue.is_empty() {
            self.queue.shrink_to(16);
        }
        Some(range)
    }
}
