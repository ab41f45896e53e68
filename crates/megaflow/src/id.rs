//! The numbers that name ports, megaflows and shared objects.

use std::sync::Arc;

use zerocopy::FromBytes;

/// A datapath port. Zero is where packets from the control plane come in.
pub type Port = u16;

/// One more than the most megaflows that a flow table can hold.
pub const MAX_FLOWS: usize = 1 << 20;

/// A megaflow's slot in its flow table. Slots count up from one and are reused, so a back end can
/// keep what it knows of flows in an array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes)]
#[repr(transparent)]
pub struct FlowId(pub u32);

impl FlowId {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize & (MAX_FLOWS - 1)
    }
}

/// Names an object that threads share, such as a meter. It is the same on every thread, and no
/// other object has it while this one lives. A back end keeps the objects of its flows alive, so
/// an id in a flow never comes to mean something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId(usize);

impl ObjectId {
    pub fn of<T: ?Sized>(object: &Arc<T>) -> Self {
        Self(Arc::as_ptr(object).addr())
    }
}
