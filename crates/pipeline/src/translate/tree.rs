//! Keeps packets off the ports that a spanning tree has closed.

use packet::DropReason;
use protocols::tree::State;

use super::trace::Kind;
use super::walk::{Flow, Walk};
use crate::snapshot::PortView;
use crate::snapshot::StpState;

impl Walk<'_> {
    pub fn tree_lets_out(&mut self, port: &PortView) -> bool {
        match port.stp {
            Some((_, State::Forwarding)) | None => !self.progress.only_learns,
            Some((protocol, _)) => {
                self.reason = DropReason::SpanningTree;
                self.note(Kind::Warning, |_| {
                    format!("{} not in forwarding state, skipping output", protocol.name())
                });
                false
            }
        }
    }

    /// Handles a packet from a port that does not forward. If the port learns, `tables` run for
    /// the sake of that alone.
    #[cold]
    pub fn receive_closed(
        &mut self,
        (protocol, state): StpState,
        tables: fn(&mut Self) -> Flow,
    ) -> Flow {
        let refuse = |walk: &mut Self| {
            walk.reason = DropReason::SpanningTree;
            walk.note(Kind::Warning, |_| {
                format!("{} not in forwarding state, dropping", protocol.name())
            });
        };
        if state != State::Learning {
            refuse(self);
            return Ok(());
        }
        self.on_copy(|walk| {
            let start = walk.out.actions.len();
            walk.progress.only_learns = true;
            let flow = tables(walk);
            let flow = walk.conclude(flow);
            walk.out.actions.truncate(start);
            // The edits that are gone must not be undone either.
            walk.progress.irreversible = true;
            refuse(walk);
            flow
        })
    }
}
