//! What packets bring to a pass through the caches, besides their bytes.

use flow::{Block, Key, Slot, slot};
use megaflow::Port;
use packet::Reassembled;

use crate::cache::Levels;

/// What the packets of a batch have in common.
#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub in_port: Port,
    pub levels: Levels,
    /// How often they have been recirculated.
    pub depth: u8,
    /// They have just come in on `in_port`, and no action has run for them since.
    pub is_first: bool,
    /// Some have come from the kernel with a mark.
    pub has_marks: bool,
    /// The batch is one datagram that `ct` has put together, and that must leave in fragments.
    pub datagram: Option<Reassembled>,
}

impl Pass {
    pub fn first(in_port: Port, levels: Levels) -> Self {
        Self { in_port, levels, depth: 0, is_first: true, has_marks: false, datagram: None }
    }

    /// For packets that come out of a tunnel.
    pub fn on(self, in_port: Port) -> Self {
        Self { in_port, is_first: true, has_marks: false, datagram: None, ..self }
    }
}

/// The `ct_*` fields of a key, to be copied into the key of the packet's next pass.
#[derive(Clone, Copy)]
pub(super) struct CtMetadata {
    in_core: [u16; Self::IN_CORE.len()],
    block: [u64; Block::Conntrack.words().end - Block::Conntrack.words().start],
}

impl CtMetadata {
    const IN_CORE: [Slot; 3] = [slot::CT_STATE, slot::CT_ZONE, slot::CT_NW_PROTO];

    pub fn of(key: &Key) -> Self {
        let block = std::array::from_fn(|index| key.words[Block::Conntrack.words()][index]);
        Self { in_core: Self::IN_CORE.map(|slot| key.get(slot) as u16), block }
    }

    pub fn write(&self, key: &mut Key) {
        Self::IN_CORE.into_iter().zip(self.in_core).for_each(|(slot, value)| key.set(slot, value));
        key.words[Block::Conntrack.words()].copy_from_slice(&self.block);
        key.use_block(Block::Conntrack);
    }
}
