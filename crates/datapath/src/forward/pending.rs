//! The packets that wait for their turn while others of their batch run.

use arrayvec::ArrayVec;
use packet::{BATCH, Batch, Packet};

use super::pass::{CtMetadata, Pass};
use crate::action_list::first_step;

/// What some packets do next.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub step: Step,
    pub pass: Pass,
    /// That of the task's one packet, if its next pass needs it.
    pub ct_metadata: Option<CtMetadata>,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    /// They run an action list, from the step `at` on.
    Run { list: u32, at: u32 },
    /// Each runs the `ct` that its own list ends with. Each source host tends to have a list
    /// of its own, so only together are they a batch.
    Track,
}

impl Task {
    #[inline(always)]
    pub fn run(list: u32, pass: Pass) -> Self {
        Self { step: Step::Run { list, at: first_step(list) }, pass, ct_metadata: None }
    }
}

/// A stack, so that what a packet sets off is done before the packets behind it go on. It takes the
/// place of the thread's own stack, and holds one task for each open fork and for each group of each
/// open pass. The limits on nesting and on recirculation bound those.
#[derive(Default)]
pub(super) struct Pending {
    /// Each with the number of its packets.
    tasks: Vec<(Task, usize)>,
    packets: Vec<Packet>,
    /// The action list of each packet of a [`Step::Track`].
    lists: Vec<u32>,
}

impl Pending {
    /// `packets` must fit in a batch.
    #[inline]
    pub fn push(&mut self, task: Task, packets: impl Iterator<Item = Packet>) {
        let before = self.packets.len();
        self.packets.extend(packets);
        if let count @ 1.. = self.packets.len() - before {
            self.tasks.push((task, count));
        }
    }

    /// Takes the packets from lane `first` on out of `batch`, to do `task` later.
    pub fn postpone(&mut self, task: Task, first: usize, batch: &mut Batch) {
        let behind: ArrayVec<_, BATCH> = (first..batch.len()).filter_map(|_| batch.pop()).collect();
        self.push(task, behind.into_iter().rev());
    }

    /// Empties `packets`, of which there may be any number.
    pub fn push_many(&mut self, task: Task, packets: &mut Vec<Packet>) {
        while !packets.is_empty() {
            self.push(task, packets.drain((packets.len() - 1) / BATCH * BATCH..));
        }
    }

    /// Goes with the [`Step::Track`] that is pushed or returned next.
    #[inline]
    pub fn push_lists(&mut self, lists: impl Iterator<Item = u32>) {
        self.lists.extend(lists);
    }

    #[inline]
    pub fn pop_lists(&mut self, count: usize) -> impl Iterator<Item = u32> {
        self.lists.drain(self.lists.len() - count..)
    }

    /// Fills the empty `batch`.
    #[inline]
    pub fn pop(&mut self, batch: &mut Batch) -> Option<Task> {
        let (task, count) = self.tasks.pop()?;
        batch.extend(self.packets.drain(self.packets.len() - count..));
        Some(task)
    }
}
