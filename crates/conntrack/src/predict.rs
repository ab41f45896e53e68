//! The tracker's answer for a plain packet of an established connection, without its effects. Both
//! [leases](crate::Lease) and [shortcuts](crate::Shortcut) start from it.

use flow::field::ct_state;
use packet::Packet;

use crate::connection::{Connection, Role};
use crate::headers::Headers;
use crate::request::{Request, Tracked};
use crate::table::{Found, Table};
use crate::{Millis, nat};

impl Table {
    /// The connection of a packet, unless the request would replace it or store something new in it.
    pub fn find_unchanged(
        &self,
        packet: &Packet,
        request: &Request,
        now: Millis,
    ) -> Option<(Headers, Found<'_>)> {
        let headers = Headers::parse(packet, request.zone).ok().filter(|it| !it.is_error)?;
        let found =
            self.find(self.hash(&headers.tuple), &headers.tuple, request.translated, now)?;
        let would_change = request.force && found.role.reply
            || request.commit
                && (found.connection.marks_differ(request) || request.helper.is_some());
        (!would_change).then_some((headers, found))
    }
}

impl Connection {
    /// Translates the packet, and returns what the tracker would.
    pub(crate) fn answer_plain(
        &self,
        role: Role,
        packet: &mut Packet,
        headers: &Headers,
        request: &Request,
    ) -> Tracked {
        let mut state = ct_state::ESTABLISHED | if role.reply { ct_state::REPLY } else { 0 };
        if self.parent().is_some() {
            state |= ct_state::RELATED;
        }
        if let Some(side) = self.nat.map(|side| nat::side_of_packet(side, role.reply))
            && (role.translated || request.nat.is_some())
        {
            state |= nat::state(side);
            if !role.translated {
                nat::rewrite(packet, headers, side, &self.tuple_after_nat(role.reply));
            }
        }
        self.describe(state)
    }
}
