//! The limits and corner cases of the caches. `backend` tests what they share with any back end.

use fastrand::Rng;
use flow::{Key, slot};
use megaflow::{Action, Objects};

use super::*;
use crate::compare::Bucket;

fn put(cache: &mut Cache, id: FlowId, key: &Key, mut mask: Key) -> bool {
    mask.fill(slot::IN_PORT);
    mask.fill(slot::RECIRC_ID);
    let (actions, objects) = (&[Action::Output(1)], &Objects::default());
    cache.put(id, NewFlow { key, mask: Some(&mut mask), actions, objects })
}

#[test]
fn masks_without_end_share_a_bounded_number_of_subtables() {
    let (rng, mut cache) = (&mut Rng::with_seed(2), Cache::new(5000));
    let cached = (1..5000).filter(|&id| {
        let (mut key, mut mask) = (Key::ZERO, Key::ZERO);
        key.words[..4].fill_with(|| rng.u64(..));
        mask.words[..4].fill_with(|| rng.u64(..) & rng.u64(..));
        put(&mut cache, FlowId(id), &key, mask)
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
            store.fill(FlowId(id), &key, &mut mask.clone());
            store.matching(FlowId(id)).mask.words[1] == mask.words[1]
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
            .lookup(
                Implementation::Scalar,
                levels,
                &mut lookups,
                Lanes::one(0),
                &mut Hits::default(),
            )
            .is_empty()
    };
    assert!(put(&mut cache, id, &Key::ZERO, Key::ZERO));
    assert!(hits(&mut cache));
    let mut other = Key::ZERO;
    other.set(slot::RECIRC_ID, 1u8);
    for _ in 0..=u16::MAX {
        cache.delete(id);
        cache.free(id);
        assert!(put(&mut cache, id, &other, Key::ZERO));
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
