//! The cost of each stage on its own. One element is a packet or a rule.

use std::hint::black_box;

use benchmarks::rig::Rig;
use benchmarks::workload::{self, Workload};
use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use datapath::cache::{Cache, Hits, Levels, Lookups};
use datapath::{Extractor, Implementation};
use flow::{Key, slot};
use megaflow::{Backend, FlowId, LANES, Lanes, NewFlow, Translate, Translation};
use packet::Packet;

fn implementations() -> impl Iterator<Item = Implementation> {
    [Implementation::Scalar, Implementation::Vector]
        .into_iter()
        .filter(|implementation| implementation.is_available())
}

fn extraction(criterion: &mut Criterion) {
    let frames = workload::firewall(100, LANES);
    let packets: Vec<_> =
        frames.frames().map(|frame| Packet::from_slice(&frame).expect("a buffer")).collect();
    let mut group = criterion.benchmark_group("extraction");
    group.throughput(Throughput::Elements(LANES as u64));
    for implementation in implementations() {
        let (extractor, mut keys) =
            (Extractor { implementation, vlan_limit: 1 }, [Key::ZERO; LANES]);
        group.bench_function(format!("{implementation:?}"), |bencher| {
            bencher.iter(|| extractor.extract(black_box(&packets), 1, &mut keys))
        });
    }
}

fn translator(workload: &Workload) -> pipeline::translate::Translator {
    let rig = Rig::default();
    rig.load(workload.rules.clone());
    rig.switch().translator()
}

/// A cache with the megaflows of the workload's traffic.
fn filled_cache(workload: &Workload) -> Cache {
    let (mut cache, mut translator) = (Cache::new(workload.keys.len()), translator(workload));
    while cache.warm() {}
    for (key, id) in workload.keys.iter().zip(1..) {
        let mut lookups = Lookups::default();
        lookups.keys[0] = *key;
        if !cache
            .lookup(
                Implementation::Scalar,
                Levels::CLASSIFIER_ONLY,
                &mut lookups,
                Lanes::one(0),
                &mut Hits::default(),
            )
            .is_empty()
        {
            let mut translation = Translation::default();
            translator.translate(key, None, 1, &mut translation);
            let Translation { mask, actions, objects, .. } = &mut translation;
            [slot::IN_PORT, slot::RECIRC_ID].into_iter().for_each(|slot| mask.fill(slot));
            cache.put(FlowId(id), NewFlow { key, mask: Some(mask), actions, objects });
        }
    }
    cache
}

fn caches(criterion: &mut Criterion) {
    let none = Levels::CLASSIFIER_ONLY;
    let cases = [
        ("emc", Levels { emc: true, emc_inv_prob: 1, ..none }, workload::firewall(5000, 256)),
        ("smc", Levels { smc: true, ..none }, workload::firewall(5000, 4096)),
        ("classifier", none, workload::firewall(5000, 4096)),
    ];
    for (name, levels, workload) in cases {
        let mut cache = filled_cache(&workload);
        let batch = |keys: &[Key]| {
            let mut lookups = Lookups::default();
            lookups.keys.copy_from_slice(keys);
            lookups
        };
        let mut batches: Vec<_> = workload.keys.chunks_exact(LANES).map(batch).collect();
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(workload.keys.len() as u64));
        for implementation in implementations() {
            let mut look_up = |batch: &mut Lookups| {
                _ = black_box(cache.lookup(
                    implementation,
                    levels,
                    batch,
                    Lanes::first(LANES),
                    &mut Hits::default(),
                ))
            };
            group.bench_function(format!("{implementation:?}"), |bencher| {
                bencher.iter(|| batches.iter_mut().for_each(&mut look_up))
            });
        }
    }
}

fn translation(criterion: &mut Criterion) {
    const FLOWS: usize = 20_000;
    let cases = [
        ("firewall/5000", workload::firewall(5000, FLOWS)),
        ("firewall/200000", workload::firewall(200_000, FLOWS)),
        ("routing/200000", workload::routing(200_000, FLOWS)),
        ("ten tables/200000", workload::many_tables(200_000, FLOWS)),
    ];
    let mut group = criterion.benchmark_group("translation");
    group.throughput(Throughput::Elements(1));
    for (name, workload) in cases {
        let (mut translator, mut keys, mut out) =
            (translator(&workload), workload.keys.iter().cycle(), Translation::default());
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                out.clear();
                translator.translate(keys.next().expect("an endless cycle"), None, 1, &mut out)
            });
        });
    }
}

fn rule_loading(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("rule loading");
    group.sample_size(10);
    for count in [2000, 20_000, 200_000] {
        let rules = workload::many_tables(count, 1).rules;
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(count.to_string(), |bencher| {
            let load = |(rig, rules): (Rig, _)| {
                rig.load(rules);
                rig
            };
            bencher.iter_batched(|| (Rig::default(), rules.clone()), load, BatchSize::PerIteration);
        });
    }
}

criterion_group!(stages, extraction, caches, translation, rule_loading);
criterion_main!(stages);
