//! What a megaflow does to its packets.

use std::rc::Rc;
use std::sync::Arc;

use packet::DropReason;
use packet::rewrite::Edit;

use crate::intern::Interner;
use crate::{Balancer, Hosted, Meter, Native, Sample, Sink, Track, Wait};

/// A datapath port. Zero is where packets from the control plane come in.
pub type Port = u16;

/// A list of actions ends with the one that disposes of the packet: any but `Edit`, `Meter`,
/// `Sample`, `Encapsulate` and a `Track` that leads to no other pass.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Output(Port),
    /// Outputs through one of the port's QoS queues.
    Enqueue {
        port: Port,
        queue: u32,
    },
    /// Outputs to the member of a bond that the packet hashes to, through a QoS queue unless zero.
    Balance {
        balancer: Arc<Balancer>,
        queue: u32,
        /// As for `Truncate`.
        len: Option<u32>,
    },
    Edit(Edit),
    /// Ends the list for packets that exceed the meter.
    Meter(Arc<Meter>),
    /// Shows some of the packets to an observer.
    Sample(Sample),
    /// Hands the packet to the control plane, with these bytes.
    Upcall(Arc<[u8]>),
    /// Hands the packet to one of the switch's own protocols.
    Deliver(Sink),
    /// Extracts the key again and looks it up with this `recirc_id`, and a `dp_hash` if asked.
    Recirculate {
        id: u32,
        hash: bool,
    },
    /// Recirculates with the id `longer` if the packet, or each of its segments, is longer than `len`.
    CheckLength {
        len: u16,
        longer: u32,
        other: u32,
    },
    /// Outputs no more than the first `len` bytes, through a QoS queue unless zero.
    Truncate {
        port: Port,
        queue: u32,
        len: u32,
    },
    /// Passes the packet through the connection tracker, which may translate it.
    Track(Box<Track>),
    /// Segments the packet and puts tunnel headers on.
    Encapsulate(Box<Native>),
    /// Sends the packet into a tunnel that the host's stack carries.
    Hosted(Box<Hosted>),
    /// Keeps an encapsulated packet until its next hop is known.
    Wait(Box<Wait>),
    /// Takes tunnel headers off, and looks the rest up as a packet from `port`.
    Decapsulate {
        port: Port,
        protocol: tunnel::Protocol,
    },
    /// Runs the actions on a copy.
    Clone(Box<[Action]>),
    Drop(DropReason),
}

/// An action list in four bytes. A lone output needs no list, which spares a cache miss.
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

/// Why a list drops every packet that runs it, if nothing before its end may take some of them away.
pub(crate) fn doom(actions: &[Action]) -> Option<DropReason> {
    let [before @ .., Action::Drop(reason)] = actions else { return None };
    let thins = |action: &Action| matches!(action, Action::Meter(_) | Action::Track(_));
    (!before.iter().any(thins)).then_some(*reason)
}

#[inline(always)]
pub(crate) fn preface_class(program: u32) -> u32 {
    ((program & PREFACE) >> PREFACE_SHIFT) - 1
}

fn recirculates(actions: &[Action]) -> bool {
    actions.iter().any(|action| match action {
        Action::Clone(actions) => recirculates(actions),
        _ => matches!(action, Action::Recirculate { .. } | Action::CheckLength { .. }),
    })
}

impl Program {
    #[inline(always)]
    pub fn decode(bits: u32) -> Self {
        if bits & OUTPUT == 0 {
            Self::List(bits & !(RECIRCULATES | PREFACE | DOOMED))
        } else {
            Self::Output(bits as Port)
        }
    }
}

/// Megaflows with equal actions share one list, so their packets run it together.
#[derive(Default)]
pub(crate) struct Programs(Interner<Rc<[Action]>>);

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
        match actions {
            [Action::Output(port)] => OUTPUT | u32::from(*port),
            _ => {
                let mark = if recirculates(actions) { RECIRCULATES } else { 0 };
                let mark = mark | doom(actions).map_or(0, |_| DOOMED);
                mark | self.0.acquire(actions, |actions| actions.into())
            }
        }
    }

    pub fn release(&mut self, bits: u32) {
        if let Program::List(number) = Program::decode(bits) {
            self.0.release(number);
        }
    }

    pub fn actions(&self, bits: u32) -> Rc<[Action]> {
        match Program::decode(bits) {
            Program::Output(port) => Rc::new([Action::Output(port)]),
            Program::List(number) => Rc::clone(&self.0[number]),
        }
    }
}
