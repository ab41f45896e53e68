//! Work that a sender leaves to the device: checksums and segmentation.

use crate::drops::DropReason;

/// A partial checksum, as in virtio-net: the field at `start + offset` holds the pseudo-header's
/// sum, not inverted, and the bytes from `start` on are yet to be summed into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offload {
    pub start: u16,
    pub offset: u16,
    pub gso: Option<Gso>,
}

/// Asks that a frame be cut into segments with `size` bytes of payload each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gso {
    pub kind: GsoKind,
    pub size: u16,
    /// The frame has TCP's CWR flag, which only the first segment may keep.
    pub ecn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GsoKind {
    TcpV4,
    TcpV6,
    Udp,
}

impl Offload {
    /// The request after `removed` bytes at `at` have given way to `added` others.
    pub(crate) fn moved(self, at: usize, removed: usize, added: usize) -> Result<Self, DropReason> {
        let start = usize::from(self.start);
        if at + removed > start {
            return Err(DropReason::BadOffload);
        }
        let start = u16::try_from((start - removed).saturating_add(added));
        Ok(Self { start: start.map_err(|_| DropReason::TooLong)?, ..self })
    }
}
