//! The two parts of a packet's key, and their hash.

use flow::Key;

const EXTENSION_WORDS: usize = Key::PACKET_WORDS - Key::CORE_WORDS;

pub(crate) type Core = [u64; Key::CORE_WORDS];
pub(crate) type Extension = [u64; EXTENSION_WORDS];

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

    #[inline(always)]
    pub fn hash(&self, core: &Core, extension: Option<&Extension>, salt: u64) -> u64 {
        let rest = extension.map_or(0, |words| mix(words, &self.extension));
        fold(mix(core, &self.core) ^ rest ^ salt, self.last)
    }

    #[inline(always)]
    pub fn hash_key(&self, key: &Key) -> u64 {
        self.hash(key.core(), key.is_extended().then(|| key.extension()), 0)
    }
}

#[inline(always)]
fn mix<const N: usize>(words: &[u64; N], seeds: &[u64; N]) -> u64 {
    let mut sum = 0;
    for i in 0..N / 2 {
        // Unlike operations keep the compiler from a slow detour through vector registers.
        sum ^= fold(words[2 * i] ^ seeds[2 * i], words[2 * i + 1].wrapping_add(seeds[2 * i + 1]));
    }
    sum
}

#[inline(always)]
pub(crate) fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
