//! Finds the few bits that show that a key fails a match.

use flow::{Key, PackedMatch, slot};

/// The word that holds the transport ports, which vary most between packets.
const PORTS_WORD: usize = slot::TP_SRC.offset / 8;

/// If `key` fails `matcher`, makes sure that `mask` holds a bit in which it does, and returns true.
#[inline]
pub(crate) fn exclude(matcher: &PackedMatch, key: &Key, mask: &mut Key) -> bool {
    let mut choice: Option<(usize, u64, u64)> = None;
    for (index, term) in matcher.terms() {
        let wrong = term.mismatch(key.words[index]);
        if wrong & mask.words[index] != 0 {
            return true;
        }
        if wrong != 0 && matches!(choice, None | Some((PORTS_WORD, ..))) {
            choice = Some((index, wrong, term.mask));
        }
    }
    let Some((index, wrong, cared)) = choice else { return false };
    mask.words[index] |= cared & field_prefix(index, wrong);
    true
}

/// Whether `key` fails `matcher` in a bit of `mask`.
#[inline]
pub fn refutes(mask: &Key, matcher: &PackedMatch, key: &Key) -> bool {
    matcher.terms().any(|(index, term)| term.mismatch(key.words[index]) & mask.words[index] != 0)
}

/// The bits from the start of a field down to the first wrong one. That bit alone would do, but
/// prefixes keep the number of distinct masks low.
pub(crate) fn field_prefix(word: usize, wrong: u64) -> u64 {
    let from_wrong = u64::MAX << wrong.to_be().ilog2();
    let start = (slot::STARTS[word] & from_wrong).trailing_zeros();
    u64::from_be(from_wrong & u64::MAX >> (63 - start))
}
