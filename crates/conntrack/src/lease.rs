//! Lets a poll-mode thread remember the tracker's answer for an established connection.
//!
//! A [`Lease`] names a connection by its slot, so using it takes no hash and no search. The table
//! revokes it as soon as a packet could get another answer. The connection still sees each TCP
//! segment, since it must follow their numbers. Of UDP it needs to see only the first packet in
//! each second, because it keeps its timeout in whole seconds.

use flow::Narrow;
use packet::Packet;
use per_thread::ReadGuard;
use zerocopy::FromBytes;

use crate::dialect::Dialect;
use crate::protocol::{Arrival, Progress};
use crate::request::{Request, Tracked};
use crate::table::{MAX_SLOTS, Table};
use crate::timeouts::PolicySnapshot;
use crate::{Conntrack, Millis};

/// One direction of a connection. From the lowest bit up: three flags, the slot, and the serial
/// number that the slot has for as long as the lease holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes)]
pub struct Lease(u64);

impl Lease {
    pub const NONE: Self = Self(0);

    const REPLY: u64 = 1;
    const USERSPACE: u64 = 1 << 1;
    const REPEAT: u64 = 1 << 2;
    const SLOT_SHIFT: u32 = 3;
    const SERIAL_SHIFT: u32 = Self::SLOT_SHIFT + MAX_SLOTS.ilog2();

    fn new(slot: u32, serial: u32, reply: bool, request: &Request) -> Self {
        let flags = [
            (reply, Self::REPLY),
            (request.dialect == Dialect::Userspace, Self::USERSPACE),
            (request.is_repeat, Self::REPEAT),
        ];
        let flags: u64 = flags.into_iter().map(|(is_set, bit)| u64::from(is_set) * bit).sum();
        Self(u64::from(serial) << Self::SERIAL_SHIFT | u64::from(slot) << Self::SLOT_SHIFT | flags)
    }

    #[inline(always)]
    fn slot(self) -> u32 {
        (self.0 >> Self::SLOT_SHIFT).low::<u32>() % MAX_SLOTS
    }

    #[inline(always)]
    fn serial(self) -> u32 {
        (self.0 >> Self::SERIAL_SHIFT).low::<u32>()
    }

    #[inline(always)]
    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    /// Whether it adds nothing for a packet that has used `earlier`.
    pub fn repeats(self, earlier: Self) -> bool {
        self.has(Self::REPEAT) && self.0 == earlier.0 | Self::REPEAT
    }
}

/// The tracker as the holders of leases use it, for one batch. The thread must drop this before it
/// calls the tracker in any other way.
pub struct Leases<'a> {
    table: ReadGuard<'a, Table>,
    policies: PolicySnapshot,
    liberal: bool,
    now: Millis,
}

impl Conntrack {
    #[inline]
    pub fn leases(&self, now: Millis) -> Leases<'_> {
        Leases {
            table: self.table(),
            policies: self.policies.load(),
            liberal: self.is_liberal(),
            now,
        }
    }
}

impl Leases<'_> {
    /// Answers for `packet` and translates it as [`Conntrack::track`] would, but leaves its connection
    /// as it is. None unless that is established, and the request would not change it.
    pub fn grant(&self, packet: &mut Packet, request: &Request) -> Option<(Tracked, Lease)> {
        let (headers, found) = self.table.find_unchanged(packet, request, self.now)?;
        let (connection, role) = (&*found.connection, found.role);
        connection.is_established().then(|| {
            let lease =
                Lease::new(found.slot, self.table.serials.issue(found.slot), role.reply, request);
            (connection.answer_plain(role, packet, &headers, request), lease)
        })
    }

    /// Starts loading what [`Self::holds`] reads.
    #[inline(always)]
    pub fn prefetch(&self, lease: Lease) {
        self.table.serials.prefetch(lease.slot());
    }

    /// Starts loading what [`Self::renew`] reads.
    #[inline(always)]
    pub fn prefetch_connection(&self, lease: Lease) {
        self.table.prefetch_slot(lease.slot());
    }

    /// Whether the answer still holds for every [plain](crate::PlainPacket) packet with the same tuple.
    #[inline(always)]
    pub fn holds(&self, lease: Lease) -> bool {
        self.table.serials.get(lease.slot()) == lease.serial()
    }

    /// Shows the connection a plain packet's transport header and payload. Returns the time up to
    /// which a further datagram would change nothing, or none if the packet must be tracked after all.
    #[inline(always)]
    pub fn renew(&self, lease: Lease, segment: &[u8]) -> Option<Millis> {
        let Self { now, liberal, .. } = *self;
        let mut connection = self.table.lock_live(lease.slot(), now)?;
        let connection = &mut *connection;
        if !self.holds(lease) || !connection.is_established() {
            return None;
        }
        let (reply, is_repeat) = (lease.has(Lease::REPLY), lease.has(Lease::REPEAT));
        let dialect =
            if lease.has(Lease::USERSPACE) { Dialect::Userspace } else { Dialect::Kernel };
        if connection.has_shortcuts() {
            connection.follow_shortcuts(reply);
        }
        let arrival = Arrival { segment, now, dialect, reply, liberal, is_repeat, ack_shift: 0 };
        let Progress::Established(lifetime) =
            connection.state.advance(&connection.original, &arrival, &mut None)
        else {
            return None;
        };
        if let Some(seconds) = self.policies.seconds(connection.original.zone, dialect, lifetime) {
            connection.live_for(seconds, now);
        }
        let end_of_second = now.next_multiple_of(1000);
        Some(
            connection
                .state
                .lifetime_changes_after(now)
                .map_or(end_of_second, |it| it.min(end_of_second)),
        )
    }
}
