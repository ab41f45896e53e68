//! Compares each back end, and the caches at every level and in every implementation, with a plain
//! list of megaflows.

use fastrand::Rng;
use flow::{Match, slot};
use megaflow::{Action, Objects};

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
    mask.fill(slot::IN_PORT);
    mask.fill(slot::RECIRC_ID);
    for slot in [slot::NW_SRC, slot::NW_DST, slot::TP_DST, slot::IPV6_DST] {
        mask.set(slot, slot.ones() << rng.usize(..8) >> rng.usize(..8));
    }
    mask
}

/// A flow as the test expects the back end to have it.
struct Expected {
    id: FlowId,
    stored: StoredFlow,
    counts: Counts,
}

/// Looks up, counts, puts and deletes at random. Returns the hits at each level.
fn compare(kind: BackendKind) -> Hits {
    let rng = &mut Rng::with_seed(1);
    let (mut backend, mut lookups) = (ThreadBackend::new(kind), Lookups::default());
    backend.set_limit(1000);
    let (mut hits, mut flows) = (Hits::default(), Vec::<Expected>::new());
    let mut free: Vec<_> = (1..=300).map(FlowId).collect();
    let traffic: Vec<_> = (0..600).map(|_| random_key(rng)).collect();
    let packet = [Packet::from_slice(&[0; 60]).unwrap()];
    for _ in 0..400 {
        let levels = Levels {
            connections: false,
            emc: rng.bool(),
            emc_inv_prob: 2,
            emc_fills_vacancies: rng.bool(),
            smc: rng.bool(),
        };
        let implementation =
            [Implementation::Scalar, Implementation::Vector, Implementation::Autovalidator]
                [rng.usize(..3)];
        lookups.keys.fill_with(|| traffic[rng.usize(..traffic.len())]);
        let lanes = Lanes::first(rng.usize(1..=LANES));
        let missed = backend.lookup(implementation, levels, &mut lookups, lanes, &mut hits);
        for lane in lanes {
            let (key, id) = (&lookups.keys[lane], lookups.found[lane]);
            let mut matching = flows.iter_mut().filter(|flow| flow.stored.matching.matches(key));
            if missed.contains(lane) {
                assert!(matching.next().is_none());
            } else {
                matching.find(|flow| flow.id == id).unwrap().counts +=
                    Counts { packets: 1, bytes: 60 };
                let (list, _) = backend.count(&packet, &[id; _], &mut [0; _]);
                assert_eq!(list, backend.compiled(id).list);
            }
        }
        for _ in 0..rng.usize(..8).min(flows.len()) {
            let Expected { id, counts, .. } = flows.swap_remove(rng.usize(..flows.len()));
            backend.delete(id);
            assert_eq!(backend.has_counts(id), counts.packets > 0);
            assert_eq!((backend.get(id), backend.take_counts(id)), (None, counts));
            backend.free(id);
            free.push(id);
        }
        for lane in missed.take(6) {
            let Some(id) = free.pop() else { break };
            let (key, mut mask) = (&lookups.keys[lane], random_mask(rng));
            let asked = Match::new(key, &mask);
            let actions = vec![Action::Output(rng.u16(1..3)); rng.usize(1..3)];
            let objects = &Objects::default();
            if !backend.put(id, NewFlow { key, mask: Some(&mut mask), actions: &actions, objects })
            {
                backend.free(id);
                free.push(id);
                continue;
            }
            let matching = Match::new(key, &mask).pack();
            assert!(traffic.iter().all(|other| !matching.matches(other) || asked.matches(other)));
            let (stored, counts) = (StoredFlow { matching, actions }, Counts::default());
            flows.push(Expected { id, stored, counts });
        }
    }
    let mut hit_flows = Vec::new();
    backend.take_hit_flows(&mut hit_flows);
    assert!(flows.iter().all(|flow| flow.counts.packets == 0 || hit_flows.contains(&flow.id)));
    flows.sort_by_key(|flow| flow.id);
    assert!(!flows.is_empty());
    assert!(backend.dump(0..301).into_iter().eq(flows.into_iter().map(|it| (it.id, it.stored))));
    backend.flush();
    assert!(backend.dump(0..301).is_empty());
    hits
}

#[test]
fn every_cache_level_finds_a_matching_megaflow_exactly_when_there_is_one() {
    let hits = compare(BackendKind::Caches);
    assert!(
        hits.emc > 100 && hits.smc > 100 && hits.megaflow > 100 && hits.disagreed == 0,
        "{hits:?}"
    );
}

#[test]
fn the_memory_back_end_finds_a_matching_megaflow_exactly_when_there_is_one() {
    assert!(compare(BackendKind::Memory).megaflow > 300);
}
