//! Compares the three levels, in every form, with a plain list of megaflows.

use fastrand::Rng;
use flow::{Key, Match, slot};

use super::*;

fn random_key(rng: &mut Rng) -> Key {
    let mut key = Key::ZERO;
    key.set(slot::IN_PORT, 1u16);
    for slot in [slot::NW_SRC, slot::NW_DST, slot::TP_DST] {
        key.set(slot, u32::from(rng.u8(..4)) << rng.u32(..8 * slot.len as u32));
    }
    if rng.u8(..4) == 0 {
        key.set(slot::EXTENDED, true);
        key.set(slot::IPV6_DST, rng.u8(1..4));
    }
    key
}

fn random_mask(rng: &mut Rng) -> Key {
    let mut mask = Key::ZERO;
    for slot in [slot::NW_SRC, slot::NW_DST, slot::TP_DST, slot::IPV6_DST] {
        mask.set(slot, slot.ones() << rng.usize(..8) >> rng.usize(..8));
    }
    mask
}

fn stored(cache: &Cache, id: FlowId) -> Match {
    let mut stored = Match::default();
    for word in 0..Key::PACKET_WORDS {
        (stored.value.words[word], stored.mask.words[word]) = cache.store.word(id, word);
    }
    stored
}

#[test]
fn every_level_finds_a_matching_megaflow_exactly_when_there_is_one() {
    let rng = &mut Rng::with_seed(1);
    let (mut cache, mut lookups, mut hits) =
        (Cache::new(1000), Lookups::default(), Hits::default());
    let mut flows = Vec::<(FlowId, Match, Place)>::new();
    let mut free: Vec<_> = (1..=300).map(FlowId).collect();
    let traffic: Vec<_> = (0..600).map(|_| random_key(rng)).collect();
    for _ in 0..400 {
        let levels = Levels {
            emc: rng.bool(),
            emc_inv_prob: 2,
            emc_fills_vacancies: rng.bool(),
            smc: rng.bool(),
        };
        let form = [Form::Scalar, Form::Avx2, Form::Autovalidator][rng.usize(..3)];
        lookups.keys.fill_with(|| traffic[rng.usize(..traffic.len())]);
        let lanes = Lanes::first(rng.usize(1..=LANES));
        let missed = cache.lookup(form, levels, &mut lookups, lanes, &mut hits);
        for lane in lanes {
            let mut matching = flows.iter().filter(|flow| flow.1.matches(&lookups.keys[lane]));
            assert!(if missed.contains(lane) {
                matching.next().is_none()
            } else {
                matching.any(|flow| flow.0 == lookups.found[lane])
            });
        }
        for _ in 0..rng.usize(..8).min(flows.len()) {
            let (id, _, place) = flows.swap_remove(rng.usize(..flows.len()));
            cache.remove(id, place);
            free.push(id);
        }
        for lane in missed.take(6) {
            let (key, mask) = (lookups.keys[lane], random_mask(rng));
            let Some((id, place)) =
                free.last().and_then(|&id| Some((id, cache.insert(id, &key, &mask)?)))
            else {
                continue;
            };
            let flow = stored(&cache, id);
            let asked = Match::new(&key, &mask);
            assert!(
                flow.matches(&key)
                    && traffic.iter().all(|other| !flow.matches(other) || asked.matches(other))
            );
            flows.push((id, flow, place));
            free.pop();
        }
    }
    assert!(
        hits.emc > 100 && hits.smc > 100 && hits.megaflow > 100 && hits.disagreed == 0,
        "{hits:?}"
    );
}

#[test]
fn masks_without_end_share_a_bounded_number_of_subtables() {
    let (rng, mut cache) = (&mut Rng::with_seed(2), Cache::new(5000));
    let cached = (1..5000).filter(|&id| {
        let (mut key, mut mask) = (Key::ZERO, Key::ZERO);
        key.words[..4].fill_with(|| rng.u64(..));
        mask.words[..4].fill_with(|| rng.u64(..) & rng.u64(..));
        cache.insert(FlowId(id), &key, &mask).is_some()
    });
    assert!(cached.count() > 4900);
    assert!(cache.subtables(0) <= MAX_SUBTABLES);
}

#[test]
fn past_the_masks_of_a_port_or_of_all_megaflows_are_made_exact() {
    let (mut store, mut ids) = (Store::new(), 1..);
    // Offers new masks, and says how many are kept before the first that is not.
    let kept_for = |port: u16| {
        let (mut key, mut mask) = (Key::ZERO, Key::ZERO);
        key.set(slot::IN_PORT, port);
        let is_kept = |&id: &u32| {
            mask.words[1] = id.into();
            store.fill(FlowId(id), &key, &mask);
            store.word(FlowId(id), 1).1 == mask.words[1]
        };
        ids.by_ref().take(20_000).take_while(is_kept).count()
    };
    assert_eq!([1, 2, 3, 4, 5].map(kept_for), [16_384, 16_384, 16_384, 16_382, 0]);
    assert_eq!(store.mask_count(), 65_534);
}

#[test]
fn the_emc_forgets_a_slot_however_often_it_is_used_again() {
    let (mut cache, mut lookups, id) = (Cache::new(10), Lookups::default(), FlowId(1));
    let levels = Levels { emc: true, emc_inv_prob: 1, ..Levels::CLASSIFIER_ONLY };
    let mut hits = |cache: &mut Cache| {
        cache
            .lookup(Form::Scalar, levels, &mut lookups, Lanes::one(0), &mut Hits::default())
            .is_empty()
    };
    let mut place = cache.insert(id, &Key::ZERO, &Key::ZERO).unwrap();
    assert!(hits(&mut cache));
    let mut other = Key::ZERO;
    other.set(slot::RECIRC_ID, 1u8);
    for _ in 0..=u16::MAX {
        cache.remove(id, place);
        place = cache.insert(id, &other, &Key::ZERO).unwrap();
    }
    assert!(!hits(&mut cache));
}

#[test]
fn the_autovalidator_notices_a_wrong_answer() {
    #[derive(Clone, Copy)]
    struct Credulous;
    impl Compare for Credulous {
        fn equal(self, _: &[u64; 6], _: &[u64; 6]) -> bool {
            true
        }
        fn masked_equal(self, _: &[u64; 6], _: &[u64; 6], _: &[u64; 6]) -> bool {
            true
        }
        fn find(self, _: &Bucket, _: u32) -> u8 {
            0
        }
    }
    let checked = Checked { subject: Credulous, disagreements: &Cell::new(0) };
    assert!(checked.equal(&[1; 6], &[1; 6]) && !checked.masked_equal(&[1; 6], &[1; 6], &[0; 6]));
    assert_eq!(checked.disagreements.get(), 1);
}
