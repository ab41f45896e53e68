//! An action list in the form that runs: flat, and with every copy spelt out.

use std::borrow::Borrow;
use std::rc::Rc;
use std::sync::Arc;

use packet::DropReason;
use packet::rewrite::Edit;

use crate::{Action, Balancer, Hosted, Meter, Native, Port, Sample, Sink, Track, Wait};
use megaflow::doom;

/// One step for a batch. A step that leaves the batch empty ends the run, and every run comes to
/// such a step. With `keeps`, a step works on copies and the packets go on.
#[derive(Debug)]
pub(crate) enum Op {
    Edit(Edit),
    Meter(Arc<Meter>),
    Sample(Sample),
    Encapsulate(Box<Native>),
    /// Without a pass to resume, the packets always go on.
    Track {
        track: Box<Track>,
        keeps: bool,
    },
    Output {
        to: Egress,
        keeps: bool,
    },
    /// Copies go on, and when they are done the packets themselves go on at `resume`.
    Fork {
        resume: u32,
    },
    Upcall(Arc<[u8]>),
    Deliver(Sink),
    Wait(Box<Wait>),
    Recirculate {
        id: u32,
        hash: bool,
    },
    CheckLength {
        len: u16,
        longer: u32,
        other: u32,
    },
    Decapsulate {
        port: Port,
        protocol: tunnel::Protocol,
    },
    /// With `is_announced`, the drop monitor was offered the packets before the list ran.
    Drop {
        reason: DropReason,
        is_announced: bool,
    },
}

/// A way onto a wire. A queue of zero is the default one.
#[derive(Debug)]
pub(crate) enum Egress {
    Port { port: Port, queue: u32 },
    Truncated { port: Port, queue: u32, len: u32 },
    Bond { balancer: Arc<Balancer>, queue: u32, len: Option<u32> },
    Hosted(Box<Hosted>),
}

#[derive(Default)]
pub(crate) struct List {
    /// As they were translated, for dumps and for finding an equal list.
    pub actions: Rc<[Action]>,
    pub ops: Rc<[Op]>,
}

impl Borrow<[Action]> for List {
    fn borrow(&self) -> &[Action] {
        &self.actions
    }
}

impl Op {
    /// None for a clone, which is no step of its own.
    fn of(action: &Action, keeps: bool) -> Option<Self> {
        let output = |to| Self::Output { to, keeps };
        Some(match *action {
            Action::Clone(_) => return None,
            Action::Edit(ref edit) => Self::Edit(edit.clone()),
            Action::Meter(ref meter) => Self::Meter(meter.clone()),
            Action::Sample(ref sample) => Self::Sample(sample.clone()),
            Action::Encapsulate(ref native) => Self::Encapsulate(native.clone()),
            Action::Track(ref track) => Self::Track { track: track.clone(), keeps },
            Action::Output(port) => output(Egress::Port { port, queue: 0 }),
            Action::Enqueue { port, queue } => output(Egress::Port { port, queue }),
            Action::Truncate { port, queue, len } => output(Egress::Truncated { port, queue, len }),
            Action::Balance { ref balancer, queue, len } => {
                output(Egress::Bond { balancer: balancer.clone(), queue, len })
            }
            Action::Hosted(ref hosted) => output(Egress::Hosted(hosted.clone())),
            Action::Upcall(ref cookie) => Self::Upcall(cookie.clone()),
            Action::Deliver(ref sink) => Self::Deliver(sink.clone()),
            Action::Wait(ref wait) => Self::Wait(wait.clone()),
            Action::Recirculate { id, hash } => Self::Recirculate { id, hash },
            Action::CheckLength { len, longer, other } => Self::CheckLength { len, longer, other },
            Action::Decapsulate { port, protocol } => Self::Decapsulate { port, protocol },
            Action::Drop(reason) => Self::Drop { reason, is_announced: false },
        })
    }

    /// Whether no packet is left for the next step.
    fn consumes(&self) -> bool {
        match self {
            Self::Edit(_) | Self::Meter(_) | Self::Sample(_) | Self::Encapsulate(_) => false,
            Self::Fork { .. } => false,
            Self::Track { track, keeps } => track.resume.is_some() && !keeps,
            Self::Output { keeps, .. } => !keeps,
            _ => true,
        }
    }

    /// Whether it sends packets into another pass.
    pub fn recirculates(&self) -> bool {
        match self {
            Self::Track { track, .. } => track.resume.is_some(),
            Self::Recirculate { .. } | Self::CheckLength { .. } | Self::Decapsulate { .. } => true,
            _ => false,
        }
    }
}

impl List {
    pub fn new(actions: &[Action]) -> Self {
        let mut ops = Vec::with_capacity(actions.len());
        // The lists that are open, the innermost last: what is left of each, whether that ends by
        // disposing of the packets, and the fork that leads past it.
        let mut open = vec![(actions, false, None)];
        while let Some((rest, is_ended, fork)) = open.last_mut() {
            let Some(action) = rest.split_off_first() else {
                if !*is_ended {
                    ops.push(Op::Drop { reason: DropReason::Rule, is_announced: false });
                }
                if let Some(fork) = *fork {
                    ops[fork] = Op::Fork { resume: ops.len() as u32 };
                }
                open.pop();
                continue;
            };
            let keeps = !rest.is_empty();
            if let Some(op) = Op::of(action, keeps) {
                *is_ended = op.consumes() && !keeps;
                if op.consumes() && keeps {
                    ops.push(Op::Fork { resume: ops.len() as u32 + 2 });
                }
                ops.push(op);
            } else if let Action::Clone(inner) = action {
                *is_ended = !keeps;
                open.push((inner, false, keeps.then_some(ops.len())));
                ops.extend(keeps.then_some(Op::Fork { resume: 0 }));
            }
        }
        if let Some(Op::Drop { is_announced, .. }) = ops.last_mut() {
            *is_announced = doom(actions).is_some();
        }
        Self { actions: actions.into(), ops: ops.into() }
    }
}
