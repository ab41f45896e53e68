//! The stack of the `push` and `pop` actions.

use flow::Wide;

/// Each entry is its bytes and then their number.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stack(Vec<u8>);

impl Stack {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Of a longer entry, only the last [`Wide::BYTES`] are kept.
    pub fn push(&mut self, bytes: &[u8]) {
        let bytes = &bytes[bytes.len().saturating_sub(Wide::BYTES)..];
        self.0.extend_from_slice(bytes);
        self.0.push(bytes.len() as u8);
    }

    pub fn pop(&mut self) -> Option<Wide> {
        let len = self.0.pop()?;
        Wide::from_bytes(self.0.drain(self.0.len() - usize::from(len)..).as_slice())
    }

    /// From the bottom up.
    pub fn entries(&self) -> Vec<Box<[u8]>> {
        let (mut entries, mut rest) = (Vec::new(), &self.0[..]);
        while let Some((len, below)) = rest.split_last() {
            let entry;
            (rest, entry) = below.split_at(below.len() - usize::from(*len));
            entries.push(entry.into());
        }
        entries.reverse();
        entries
    }
}
