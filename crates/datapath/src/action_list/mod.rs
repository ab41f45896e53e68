//! Compiled action lists.
//!
//! A megaflow refers to its list by one 32-bit word, which fits in the flow's cache line. Besides
//! the list's number, the word has flags for all that a batch must know before it runs any list:
//!
//! | Bits | Meaning |
//! | --- | --- |
//! | 31 | The list is a lone output, and the low 16 bits are its port |
//! | 30 | [`RECIRCULATES`] |
//! | 24-29 | [`SAMPLES`]; once those have run, the [step to start at](starting_at) |
//! | 23 | [`DROP_ONLY`] |
//! | 21-22 | [`SHAPE`] |
//! | 0-20 | The list's number |

mod ops;

use std::rc::Rc;

use megaflow::{Action, Interner, MAX_FLOWS, Objects, Port, drop_only_reason};
use packet::DropReason;

use ops::List;
pub(crate) use ops::{Egress, Op, SampleOp, TunnelOp};

/// What a list's word refers to. A lone output needs no stored list, which spares a cache miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ListRef {
    Output(Port),
    Stored(u32),
}

const OUTPUT: u32 = 1 << 31;
/// The list recirculates without `ct`, so the next pass must be given this one's conntrack metadata.
pub(crate) const RECIRCULATES: u32 = 1 << 30;
/// The sample actions that a megaflow starts with are a list of their own, so that the packets which
/// are not sampled still take the shortcuts for a lone output or a `ct`. These bits are zero without
/// such actions, and otherwise one more than the [class](sample_class) of the likeliest.
pub(crate) const SAMPLES: u32 = 0x3f << SAMPLES_SHIFT;
const SAMPLES_SHIFT: u32 = 24;
/// The list has a [`drop_only_reason`].
pub(crate) const DROP_ONLY: u32 = 1 << 23;
/// These bits say how a list bears on the order of packets. They are zero for a lone output, and for
/// a list that only drops.
pub(crate) const SHAPE: u32 = 3 << 21;
/// The shape of a list that does nothing but edit its packets, track them and recirculate.
pub(crate) const TRACKS: u32 = 1 << 21;
/// The shape of a list that starts several passes. Which of them lets a packet out may differ
/// within a flow, so the flow's packets must run it one after the other.
pub(crate) const BRANCHES: u32 = 2 << 21;
const OTHER_SHAPE: u32 = 3 << 21;
const NUMBER: u32 = (1 << 21) - 1;

// Every megaflow may have two lists of its own.
const _: () = assert!(2 * (MAX_FLOWS - 1) <= NUMBER as usize);

/// A megaflow's actions, as the words of two lists.
#[derive(Clone, Copy, Default)]
pub(crate) struct Compiled {
    pub list: u32,
    /// The sample actions before `list`. It means nothing unless that has [`SAMPLES`] bits.
    pub samples: u32,
}

impl Compiled {
    fn lists(self) -> impl Iterator<Item = u32> {
        (self.list & SAMPLES != 0).then_some(self.samples).into_iter().chain([self.list])
    }
}

/// The [class](megaflow::sample::Probability::class) in a word's [`SAMPLES`] bits.
#[inline(always)]
pub(crate) fn sample_class(list: u32) -> u32 {
    ((list & SAMPLES) >> SAMPLES_SHIFT) - 1
}

#[inline(always)]
pub(crate) fn lone_output(port: Port) -> u32 {
    OUTPUT | u32::from(port)
}

/// The word for the steps of a stored list from `step` on, if that number fits in it.
pub(crate) fn starting_at(list: u32, step: usize) -> Option<u32> {
    let bits = u32::try_from(step).ok().filter(|step| *step <= SAMPLES >> SAMPLES_SHIFT)?;
    Some(list & !SAMPLES | bits << SAMPLES_SHIFT)
}

/// For a word that no longer has its [`SAMPLES`].
#[inline(always)]
pub(crate) fn first_step(list: u32) -> u32 {
    (list & SAMPLES) >> SAMPLES_SHIFT
}

fn flags(List { actions, ops }: &List) -> u32 {
    let is_edit = |op: &Op| matches!(op, Op::Edit(_));
    let shape = match &ops[..] {
        [before @ .., Op::Drop { .. }] if before.iter().all(is_edit) => 0,
        [before @ .., Op::Track { .. }] if before.iter().all(is_edit) => TRACKS,
        _ if ops.iter().filter(|op| op.recirculates()).count() > 1 => BRANCHES,
        _ => OTHER_SHAPE,
    };
    let recirculates =
        ops.iter().any(|op| matches!(op, Op::Recirculate { .. } | Op::CheckLength { .. }));
    let drop_only = drop_only_reason(actions).map_or(0, |_| DROP_ONLY);
    shape | drop_only | if recirculates { RECIRCULATES } else { 0 }
}

impl ListRef {
    #[inline(always)]
    pub fn decode(word: u32) -> Self {
        if word & OUTPUT == 0 { Self::Stored(word & NUMBER) } else { Self::Output(word as Port) }
    }
}

/// Megaflows with equal actions share one list, so their packets run it together.
#[derive(Default)]
pub(crate) struct ActionLists(Interner<List>);

impl ActionLists {
    pub fn compile(&mut self, actions: &[Action], objects: &Objects) -> Compiled {
        let classes = actions.iter().map_while(|action| match action {
            Action::Sample(sample) => Some(sample.probability.class()),
            _ => None,
        });
        let Some(class) = classes.clone().min() else {
            return Compiled { list: self.acquire(actions, objects), samples: 0 };
        };
        let (samples, rest) = actions.split_at(classes.count());
        Compiled {
            list: self.acquire(rest, objects) | (class + 1) << SAMPLES_SHIFT,
            samples: self.acquire(samples, objects),
        }
    }

    fn acquire(&mut self, actions: &[Action], objects: &Objects) -> u32 {
        if let [Action::Output(port)] = actions {
            return lone_output(*port);
        }
        let number = self.0.acquire(actions, |actions| List::new(actions, objects));
        number | flags(&self.0[number])
    }

    pub fn release(&mut self, compiled: Compiled) {
        for list in compiled.lists() {
            if let ListRef::Stored(number) = ListRef::decode(list) {
                self.0.release(number);
            }
        }
    }

    /// The actions that were compiled.
    pub fn actions(&self, compiled: Compiled) -> Vec<Action> {
        let actions = |list| match ListRef::decode(list) {
            ListRef::Output(port) => vec![Action::Output(port)],
            ListRef::Stored(number) => self.0[number].actions.to_vec(),
        };
        compiled.lists().flat_map(actions).collect()
    }

    /// Why a list drops all its packets, if it does.
    pub fn drop_only_reason(&self, list: u32) -> Option<DropReason> {
        (list & DROP_ONLY != 0).then(|| drop_only_reason(&self.0[list & NUMBER].actions))?
    }

    /// The steps of a stored list.
    #[inline(always)]
    pub fn ops(&self, list: u32) -> &Rc<[Op]> {
        &self.0[list & NUMBER].ops
    }
}
