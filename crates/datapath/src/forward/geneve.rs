//! Geneve options in a key: themselves, followed by zeros, or a keyed digest if they are too long.

use std::hash::{BuildHasher, RandomState};

use flow::{Key, slot};
use tunnel::flags;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stored {
    halves: [[u8; 16]; 2],
    pub is_digest: bool,
}

impl Stored {
    #[inline]
    pub fn write(&self, key: &mut Key) {
        for (place, half) in slot::TUN_OPTIONS.into_iter().zip(&self.halves) {
            key.bytes_mut(place).copy_from_slice(half);
        }
    }
}

/// The options behind the digests of the batch that has just come out of a tunnel.
#[derive(Default)]
pub(crate) struct LongOptions {
    hashers: [RandomState; 2],
    known: Vec<([u8; 16], Vec<u8>)>,
}

impl LongOptions {
    pub fn clear(&mut self) {
        self.known.clear();
    }

    #[inline]
    pub fn store(&mut self, raw: &[u8]) -> Stored {
        let mut stored = Stored::default();
        if let Some(place) = stored.halves.as_flattened_mut().get_mut(..raw.len()) {
            place.copy_from_slice(raw);
            return stored;
        }
        let [high, low] = self.hashers.each_ref().map(|hasher| u128::from(hasher.hash_one(raw)));
        let digest = (high << 64 | low).to_be_bytes();
        if self.known.iter().all(|(known, _)| *known != digest) {
            self.known.push((digest, raw.to_vec()));
        }
        Stored { halves: [digest, [0; 16]], is_digest: true }
    }

    /// Empty unless the key has a digest.
    pub fn of(&self, key: &Key) -> &[u8] {
        let is_digest = key.get(slot::TUN_FLAGS) as u16 & flags::LONG_OPTIONS != 0;
        let digest = key.bytes(slot::TUN_OPTIONS[0]);
        self.known
            .iter()
            .find(|(known, _)| is_digest && known == digest)
            .map_or(&[], |(_, raw)| raw)
    }
}
