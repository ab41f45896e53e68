//! An action list in the form that runs: flat, with every copy spelt out, and with the shared
//! objects in place of their ids.

use std::borrow::Borrow;
use std::rc::Rc;
use std::sync::Arc;

use megaflow::sample::{BondMembers, Exporter, Point, Probability};
use megaflow::{
    Action, AwaitNeighbour, Balancer, Meter, ObjectId, Objects, Port, PuntCause, PuntHandler,
    Track, drop_only_reason,
};
use packet::DropReason;
use packet::rewrite::Edit;
use tunnel::{Encapsulation, Sequence, UnresolvedQueue};

/// One step for a batch. A step that leaves the batch empty ends the run, and every run comes to
/// such a step. With `keeps`, a step works on copies and the packets go on.
pub(crate) enum Op {
    Edit(Edit),
    SetMark(u32),
    Meter(Arc<Meter>),
    Sample(Box<SampleOp>),
    Encapsulate(Box<TunnelOp>),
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
    Punt(Arc<dyn PuntHandler>, PuntCause),
    AwaitNeighbour(Arc<UnresolvedQueue>, Box<AwaitNeighbour>),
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
    /// With `is_recorded`, the drop monitor was offered the packets before the list ran.
    Drop {
        reason: DropReason,
        is_recorded: bool,
    },
}

/// Where an output goes. A queue of zero is the default one.
pub(crate) enum Egress {
    Port { port: Port, queue: u32 },
    Truncated { port: Port, queue: u32, len: u32 },
    Bond { balancer: Arc<Balancer>, queue: u32, len: Option<u32> },
    KernelTunnel { tunnel: Box<TunnelOp>, port: Port, is_routed: bool },
}

pub(crate) struct TunnelOp {
    pub headers: Encapsulation,
    pub sequence: Option<Arc<Sequence>>,
}

pub(crate) struct SampleOp {
    pub probability: Probability,
    pub exporter: Arc<dyn Exporter>,
    pub point: Point,
    pub bond: Option<(Arc<Balancer>, BondMembers)>,
}

#[derive(Default)]
pub(crate) struct List {
    /// As they were translated, for dumps and for finding an equal list.
    pub actions: Box<[Action]>,
    pub ops: Rc<[Op]>,
}

impl Borrow<[Action]> for List {
    fn borrow(&self) -> &[Action] {
        &self.actions
    }
}

impl Op {
    /// None for a clone, which is no step of its own.
    fn of(action: &Action, keeps: bool, objects: &Objects) -> Option<Self> {
        let tunnel = |headers: &Encapsulation, sequence: Option<ObjectId>| {
            let sequence = sequence.map(|id| objects.sequences[id].clone());
            Box::new(TunnelOp { headers: headers.clone(), sequence })
        };
        let output = |to| Self::Output { to, keeps };
        Some(match *action {
            Action::Clone(_) => return None,
            Action::Edit(ref edit) => Self::Edit(edit.clone()),
            Action::SetMark(mark) => Self::SetMark(mark),
            Action::Meter { meter, .. } => Self::Meter(objects.meters[meter].clone()),
            Action::Sample(ref sample) => Self::Sample(Box::new(SampleOp {
                probability: sample.probability,
                exporter: objects.exporters[sample.exporter].clone(),
                point: sample.point,
                bond: (sample.bond.clone()).map(|it| (objects.balancers[it.balancer].clone(), it)),
            })),
            Action::Encapsulate(ref native) => {
                Self::Encapsulate(tunnel(&native.headers, native.sequence))
            }
            Action::Track(ref track) => Self::Track { track: track.clone(), keeps },
            Action::Output(port) => output(Egress::Port { port, queue: 0 }),
            Action::Enqueue { port, queue } => output(Egress::Port { port, queue }),
            Action::Truncate { port, queue, len } => output(Egress::Truncated { port, queue, len }),
            Action::Balance { balancer, queue, len, .. } => {
                output(Egress::Bond { balancer: objects.balancers[balancer].clone(), queue, len })
            }
            Action::KernelTunnel(ref kernel) => output(Egress::KernelTunnel {
                tunnel: tunnel(&kernel.headers, kernel.sequence),
                port: kernel.port,
                is_routed: kernel.is_routed,
            }),
            Action::Upcall(ref cookie) => Self::Upcall(cookie.clone()),
            Action::Punt { handler, cause } => {
                Self::Punt(objects.punt_handlers[handler].clone(), cause)
            }
            Action::AwaitNeighbour(ref wait) => {
                Self::AwaitNeighbour(objects.neighbour_queues[wait.queue].clone(), wait.clone())
            }
            Action::Recirculate { id, hash } => Self::Recirculate { id, hash },
            Action::CheckLength { len, longer, other } => Self::CheckLength { len, longer, other },
            Action::Decapsulate { port, protocol } => Self::Decapsulate { port, protocol },
            Action::Drop(reason) => Self::Drop { reason, is_recorded: false },
        })
    }

    /// Whether no packet is left for the next step.
    fn is_terminal(&self) -> bool {
        match self {
            Self::Edit(_) | Self::Meter(_) | Self::Sample(_) | Self::Encapsulate(_) => false,
            Self::SetMark(_) | Self::Fork { .. } => false,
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
    /// Flattens nested clones into one run of steps.
    ///
    /// An action that takes the packets away, but is not the last, must work on copies. An output
    /// or a `ct` makes those itself, with `keeps`. Any other such action, and a clone, is preceded by
    /// a fork whose `resume` is the step after it. A list that lacks a terminal action gets a drop.
    pub fn new(actions: &[Action], objects: &Objects) -> Self {
        let mut ops = Vec::with_capacity(actions.len());
        // The lists that are open, the innermost last: what is left of each, whether it ends with
        // a terminal action, and the fork that leads past it.
        let mut open = vec![(actions, false, None)];
        while let Some((rest, is_ended, fork)) = open.last_mut() {
            let Some(action) = rest.split_off_first() else {
                if !*is_ended {
                    ops.push(Op::Drop { reason: DropReason::Rule, is_recorded: false });
                }
                if let Some(fork) = *fork {
                    ops[fork] = Op::Fork { resume: ops.len() as u32 };
                }
                open.pop();
                continue;
            };
            let keeps = !rest.is_empty();
            if let Some(op) = Op::of(action, keeps, objects) {
                *is_ended = op.is_terminal() && !keeps;
                if op.is_terminal() && keeps {
                    ops.push(Op::Fork { resume: ops.len() as u32 + 2 });
                }
                ops.push(op);
            } else if let Action::Clone(inner) = action {
                *is_ended = !keeps;
                open.push((inner, false, keeps.then_some(ops.len())));
                ops.extend(keeps.then_some(Op::Fork { resume: 0 }));
            }
        }
        if let Some(Op::Drop { is_recorded, .. }) = ops.last_mut() {
            *is_recorded = drop_only_reason(actions).is_some();
        }
        Self { actions: actions.into(), ops: ops.into() }
    }
}
