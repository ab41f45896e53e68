//! The two parts of a packet's key, and their hash.
//!
//! The core is the first 48 bytes, which are all that plain IPv4 needs and which fit in a megaflow's
//! cache line. The extension is the rest, such as IPv6 addresses and conntrack and tunnel metadata.

use flow::{Block, Key};

use megaflow::{Lanes, fold};

pub(crate) const EXTENSION_WORDS: usize = Key::PACKET_WORDS - Key::CORE_WORDS;

pub(crate) type Core = [u64; Key::CORE_WORDS];
pub(crate) type Extension = [u64; EXTENSION_WORDS];

/// The part of a mask that covers the extension. Few of its words are in use, and only those are read.
#[derive(Clone, Copy)]
pub(crate) struct ExtensionMask {
    pub used: Lanes,
    pub words: Extension,
}

impl ExtensionMask {
    pub fn of(mask: &Key) -> Self {
        let words = *mask.extension();
        Self { used: Lanes::first(EXTENSION_WORDS).those(|index| words[index] != 0), words }
    }
}

pub(crate) trait PacketKey {
    fn core(&self) -> &Core;
    fn extension(&self) -> &Extension;
    fn from_parts(core: &Core, extension: &Extension) -> Self;
}

impl PacketKey for Key {
    #[inline(always)]
    fn core(&self) -> &Core {
        self.words.first_chunk().expect("a key starts with its core")
    }

    #[inline(always)]
    fn extension(&self) -> &Extension {
        self.words[Key::CORE_WORDS..].first_chunk().expect("the extension follows the core")
    }

    fn from_parts(core: &Core, extension: &Extension) -> Self {
        let mut key = Self::ZERO;
        key.words[..Key::CORE_WORDS].copy_from_slice(core);
        key.words[Key::CORE_WORDS..Key::PACKET_WORDS].copy_from_slice(extension);
        key
    }
}

#[inline(always)]
pub(crate) fn masked<const N: usize>(words: &[u64; N], mask: &[u64; N]) -> [u64; N] {
    std::array::from_fn(|i| words[i] & mask[i])
}

/// A keyed hash of folded multiplications, which are independent and so overlap in the processor.
/// Senders choose the keys; they cannot aim at a bucket without the seeds.
#[derive(Clone)]
pub(crate) struct Hasher {
    core: Core,
    extension: Extension,
    last: u64,
}

impl Hasher {
    pub fn random() -> Self {
        let source = ahash::RandomState::new();
        Self::seeded(source.hash_one(0))
    }

    pub fn seeded(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            core: std::array::from_fn(|_| rng.u64(..)),
            extension: std::array::from_fn(|_| rng.u64(..)),
            last: rng.u64(..) | 1,
        }
    }

    /// Hashes the bits of `key` that a mask keeps.
    #[inline(always)]
    pub fn hash(&self, key: &Key, core: &Core, extension: &ExtensionMask, salt: u64) -> u64 {
        let mut sum = mix(&masked(key.core(), core), &self.core) ^ salt;
        for index in extension.used.map(|index| index % EXTENSION_WORDS) {
            let word = key.extension()[index] & extension.words[index];
            sum ^= fold(word ^ self.extension[index], self.last);
        }
        fold(sum, self.last)
    }

    /// `more` stands in the place of an extension's first words.
    #[inline(always)]
    pub fn hash_words(&self, core: &Core, more: &[u64]) -> u64 {
        fold(mix(core, &self.core) ^ mix(more, &self.extension), self.last)
    }

    #[inline(always)]
    pub fn hash_key(&self, key: &Key) -> u64 {
        let mut sum = mix(key.core(), &self.core);
        if key.is_extended() {
            // The conntrack block is left out: it mostly follows from the packet's addresses and ports.
            let hashed = [Block::Headers, Block::Tunnel];
            for block in hashed.into_iter().filter(|block| key.has_block(*block)) {
                let words = block.words();
                let seeds = &self.extension[words.start - Key::CORE_WORDS..];
                sum ^= mix(&key.words[words], seeds);
            }
        }
        fold(sum, self.last)
    }
}

#[inline(always)]
fn mix(words: &[u64], seeds: &[u64]) -> u64 {
    let mut sum = 0;
    for i in 0..words.len() / 2 {
        // One side is XORed and the other added. With the same operation on both, the compiler
        // moves them through vector registers, which is slower.
        sum ^= fold(words[2 * i] ^ seeds[2 * i], words[2 * i + 1].wrapping_add(seeds[2 * i + 1]));
    }
    sum
}
