//! The tracker's side of a [`Shortcut`]: opening one, and keeping its connection alive.

use std::sync::Arc;

use packet::Packet;

use crate::dialect::Dialect;
use crate::request::{Request, Tracked};
use crate::shortcut::Shortcut;
use crate::tuple::Tuple;
use crate::{Conntrack, Millis};

/// Finds the connection that a shortcut belongs to.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionRef {
    original: Tuple,
    dialect: Dialect,
}

impl Conntrack {
    /// Answers for `packet` and translates it as [`Self::track`] would, but leaves its connection as
    /// it is. The answer holds for every plain packet with its tuple until `shortcut` is closed.
    ///
    /// A packet is plain if its lengths and checksums are right, and it is UDP, or TCP with an ACK
    /// and no SYN, FIN or RST. None if the connection is not established, or needs to see its packets.
    pub fn open_shortcut(
        &self,
        packet: &mut Packet,
        request: &Request,
        now: Millis,
        shortcut: &Arc<dyn Shortcut>,
    ) -> Option<(Tracked, ConnectionRef)> {
        let table = self.table();
        let (headers, mut found) = table.find_unchanged(packet, request, now)?;
        let (connection, role) = (&mut *found.connection, found.role);
        connection.is_steady().then_some(())?;
        connection.extra.get_or_insert_default().shortcuts.add(shortcut, role.reply)?;
        let reference = ConnectionRef { original: connection.original, dialect: request.dialect };
        Some((connection.answer_plain(role, packet, &headers, request), reference))
    }

    /// Keeps a connection alive for packets that have taken one of its shortcuts.
    pub fn renew(&self, reference: &ConnectionRef, now: Millis) {
        let (table, ConnectionRef { original, dialect }) = (self.table(), *reference);
        let Some(mut found) = table.lookup(&original, now) else { return };
        let connection = &mut *found.connection;
        connection.follow_shortcuts(false);
        let lifetime = connection.state.steady_lifetime(&original, dialect, now);
        let seconds = self.policies.load().seconds(original.zone, dialect, lifetime);
        seconds.into_iter().for_each(|seconds| connection.live_for(seconds, now));
    }

    /// How long a connection lasts if no packet comes; zero if it is gone.
    pub fn time_left(&self, reference: &ConnectionRef, now: Millis) -> Millis {
        self.table().lookup(&reference.original, now).map_or(0, |it| it.connection.time_left(now))
    }
}
