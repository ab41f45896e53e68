//! Chooses, for all rivals together, the bits that rule out the most of them for the least.
//!
//! A rival is a rule that would beat the winner if the key did not fail it. Each field in which the
//! key fails it offers bits that show so. What they cost is how many more megaflows they are likely
//! to make of the same traffic: next to none for a protocol, and one for each connection for a
//! client's port.

use flow::{Key, PackedMatch, Slot, slot};

use crate::proof::{field_prefix, refutes};

/// Fields in which the packets of a port have few different values.
const STEADY: [Slot; 9] = [
    slot::ETH_TYPE,
    slot::NW_FRAG,
    slot::NW_PROTO,
    slot::NW_TTL,
    slot::IN_PORT,
    slot::CT_STATE,
    slot::VLAN_TCI,
    slot::CT_ZONE,
    slot::METADATA,
];

/// The bits of one field that rule out some rivals.
struct Offer {
    /// Where the field begins in the key, in bytes.
    offset: usize,
    bits: u64,
    rivals: usize,
}

impl Offer {
    fn word(&self) -> usize {
        self.offset / 8
    }

    fn cost(&self, key: &Key, known: &Key) -> usize {
        let new_bits = (self.bits & !known.words[self.word()]).count_ones() as usize;
        match self.offset {
            at if STEADY.iter().any(|slot| slot.offset == at) => 1,
            at if at == client_port(key).offset || at == slot::TCP_FLAGS.offset => 256 + new_bits,
            at if at == slot::TP_SRC.offset || at == slot::TP_DST.offset => 8 + new_bits,
            _ => 4 + new_bits,
        }
    }
}

/// The higher port is taken for the client's, in a reply as in a request.
fn client_port(key: &Key) -> Slot {
    if key.get(slot::TP_SRC) >= key.get(slot::TP_DST) { slot::TP_SRC } else { slot::TP_DST }
}

/// Calls `visit` for each field in which `key` fails `rival` within the bits of `within`, with its
/// offset and its wrong bits.
#[inline]
fn for_each_wrong_field(
    rival: &PackedMatch,
    key: &Key,
    within: &Key,
    mut visit: impl FnMut(usize, u64),
) {
    for (word, term) in rival.terms() {
        let mut wrong = (term.mismatch(key.words[word]) & within.words[word]).to_be();
        while let Some(first) = wrong.checked_ilog2() {
            let start = (slot::STARTS[word] & u64::MAX << first).trailing_zeros();
            let later_fields = slot::STARTS[word] & !(u64::MAX << first);
            let later = later_fields.checked_ilog2().map_or(0, |next| u64::MAX >> (63 - next));
            visit(8 * word + (63 - start as usize) / 8, u64::from_be(wrong & !later));
            wrong &= later;
        }
    }
}

fn first_bit(bits: u64) -> u64 {
    u64::from_be(1 << bits.to_be().ilog2())
}

/// Adds bits to `mask` until it rules out all `rivals`, which `key` must fail. Those of `free` cost
/// nothing, so others are added only for the rivals that these cannot rule out.
pub(crate) fn rule_out(rivals: Vec<&PackedMatch>, key: &Key, free: &Key, mask: &mut Key) {
    let (easy, hard): (Vec<_>, Vec<_>) = rivals.into_iter().partition(|it| refutes(free, it, key));
    if !hard.is_empty() {
        let (before, client) = (*mask | *free, client_port(key).offset);
        let mut known = before;
        // Prefixes keep the number of distinct masks low. Of a client's port, every bit is too many.
        cover(hard, key, &!Key::ZERO, &mut known, |rival, offset, wrong| match offset == client {
            true => first_bit(wrong),
            false => rival.term(offset / 8).mask & field_prefix(offset / 8, wrong),
        });
        *mask |= known & !before;
    }
    cover(easy, key, free, mask, |_, _, wrong| first_bit(wrong));
}

/// A greedy set cover, with the bits that `choose` takes for a rival's wrong bits of one field.
///
/// Rivals that only one field can rule out go first, since their bits are needed anyway and may serve
/// for others. After that, each round takes the field that rules out the most for its cost.
fn cover(
    mut rivals: Vec<&PackedMatch>,
    key: &Key,
    within: &Key,
    mask: &mut Key,
    choose: impl Fn(&PackedMatch, usize, u64) -> u64,
) {
    rivals.retain(|rival| {
        if refutes(mask, rival, key) {
            return false;
        }
        let (mut fields, mut last) = (0, (0, 0));
        for_each_wrong_field(rival, key, within, |offset, wrong| {
            (fields, last) = (fields + 1, (offset, wrong));
        });
        if fields == 1 {
            mask.words[last.0 / 8] |= choose(rival, last.0, last.1);
        }
        fields > 1
    });
    let mut offers: Vec<Offer> = Vec::new();
    loop {
        rivals.retain(|rival| !refutes(mask, rival, key));
        for rival in &rivals {
            for_each_wrong_field(rival, key, within, |offset, wrong| {
                let at = offers.iter().position(|it| it.offset == offset).unwrap_or_else(|| {
                    offers.push(Offer { offset, bits: 0, rivals: 0 });
                    offers.len() - 1
                });
                offers[at].rivals += 1;
                if offers[at].bits & wrong == 0 {
                    offers[at].bits |= choose(rival, offset, wrong);
                }
            });
        }
        let worth = |offer: &Offer| (offer.rivals << 16) / offer.cost(key, mask);
        let Some(best) = offers.drain(..).max_by_key(worth) else { return };
        mask.words[best.word()] |= best.bits;
    }
}
