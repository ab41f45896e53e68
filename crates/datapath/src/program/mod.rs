//! A megaflow's program: its action list in four bytes, with what a batch must know of the list
//! before it runs.

mod list;

use std::rc::Rc;

pub(crate) use list::{Egress, Op};

use crate::intern::Interner;
use crate::{Action, Port};
use list::List;
use megaflow::doom;

/// A lone output needs no list, which spares a cache miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Output(Port),
    List(u32),
}

const OUTPUT: u32 = 1 << 31;
/// Marks a list that leads to a pass which must be told what this one knows of the connection.
pub(crate) const RECIRCULATES: u32 = 1 << 30;
/// The samples that a megaflow starts with are its preface. They are kept apart from its program, so
/// that the packets which they pass over still take the short ways. These bits are zero without a
/// preface, and otherwise hold the class of its best chance.
pub(crate) const PREFACE: u32 = 0x3f << PREFACE_SHIFT;
const PREFACE_SHIFT: u32 = 24;
/// Marks a list that has a [`doom`].
pub(crate) const DOOMED: u32 = 1 << 23;
/// These bits say how a list bears on the order of packets. They are zero for a lone output, and for
/// a list that only drops.
pub(crate) const SHAPE: u32 = 3 << 21;
/// The shape of a list that does nothing but edit its packets, track them and go round again.
pub(crate) const TRACKS: u32 = 1 << 21;
/// The shape of a list that starts several passes. Which of them lets a packet out may differ
/// within a flow, so the flow's packets must run it one after the other.
pub(crate) const BRANCHES: u32 = 2 << 21;
const OTHER_SHAPE: u32 = 3 << 21;
const NUMBER: u32 = (1 << 21) - 1;

// Each megaflow has a list and a preface, also those that are beyond the limit for one batch.
const _: () = assert!(2 * (crate::MAX_FLOWS_PER_THREAD + 33_000) <= NUMBER as usize);

#[inline(always)]
pub(crate) fn preface_class(program: u32) -> u32 {
    ((program & PREFACE) >> PREFACE_SHIFT) - 1
}

fn marks(List { actions, ops }: &List) -> u32 {
    let is_edit = |op: &Op| matches!(op, Op::Edit(_));
    let shape = match &ops[..] {
        [before @ .., Op::Drop { .. }] if before.iter().all(is_edit) => 0,
        [before @ .., Op::Track { .. }] if before.iter().all(is_edit) => TRACKS,
        _ if ops.iter().filter(|op| op.recirculates()).count() > 1 => BRANCHES,
        _ => OTHER_SHAPE,
    };
    let carries =
        ops.iter().any(|op| matches!(op, Op::Recirculate { .. } | Op::CheckLength { .. }));
    shape | if carries { RECIRCULATES } else { 0 } | doom(actions).map_or(0, |_| DOOMED)
}

impl Program {
    #[inline(always)]
    pub fn decode(bits: u32) -> Self {
        if bits & OUTPUT == 0 { Self::List(bits & NUMBER) } else { Self::Output(bits as Port) }
    }
}

/// Megaflows with equal actions share one list, so their packets run it together.
#[derive(Default)]
pub(crate) struct Programs(Interner<List>);

impl Programs {
    /// A megaflow's program, and that of its preface.
    pub fn compile(&mut self, actions: &[Action]) -> (u32, Option<u32>) {
        let classes = actions.iter().map_while(|action| match action {
            Action::Sample(sample) => Some(sample.chance.class()),
            _ => None,
        });
        let Some(class) = classes.clone().min() else { return (self.acquire(actions), None) };
        let (preface, rest) = actions.split_at(classes.count());
        (self.acquire(rest) | (class + 1) << PREFACE_SHIFT, Some(self.acquire(preface)))
    }

    fn acquire(&mut self, actions: &[Action]) -> u32 {
        if let [Action::Output(port)] = actions {
            return OUTPUT | u32::from(*port);
        }
        let number = self.0.acquire(actions, List::new);
        number | marks(&self.0[number])
    }

    pub fn release(&mut self, bits: u32) {
        if let Program::List(number) = Program::decode(bits) {
            self.0.release(number);
        }
    }

    pub fn actions(&self, bits: u32) -> Rc<[Action]> {
        match Program::decode(bits) {
            Program::Output(port) => Rc::new([Action::Output(port)]),
            Program::List(number) => Rc::clone(&self.0[number].actions),
        }
    }

    /// The steps of a program that is a list.
    #[inline(always)]
    pub fn ops(&self, bits: u32) -> &Rc<[Op]> {
        &self.0[bits & NUMBER].ops
    }
}
