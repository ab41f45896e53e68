//! The cost of each stage on its own. One element is a packet or a rule.

use std::hint::black_box;

use benchmarks::rig::Rig;
use benchmarks::workload::{self, Workload};
use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use datapath::cache::{Cache, FlowId, Hits, Levels, Lookups};
use datapath::{Extractor, Form, LANES, Lanes, Translate, Translation};
use flow::Key;
use packet::Packet;

fn forms() -> impl Iterator<Item = Form> {
    [Form::Scalar, Form::Avx2].into_iter().filter(|form| form.is_available())
}

fn extraction(criterion: &mut Criterion) {
    let frames = workload::firewall(100, LANES);
    let packets: Vec<_> =
        frames.frames().map(|frame| Packet::from_slice(&frame).expect("a buffer")).collect();
    let mut group = criterion.benchmark_group("extraction");
    group.throughput(Throughput::Elements(LANES as u64));
    for form in forms() {
        let (extractor, mut keys) = (Extractor { form, vlan_limit: 1 }, [Key::ZERO; LANES]);
        group.bench_function(format!("{form:?}"), |bencher| {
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
    for (key, id) in workload.keys.iter().zip(1..) {
        let mut lookups = Lookups::default();
        lookups.keys[0] = *key;
        if !cache
            .lookup(
                Form::Scalar,
                Levels::CLASSIFIER_ONLY,
                &mut lookups,
                Lanes::one(0),
                &mut Hits::default(),
            )
            .is_empty()
        {
            let mut translation = Translation::default();
            translator.translate(key, None, 1, &mut translation);
            cache.insert(FlowId(id), key, &translation.mask);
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
        for form in forms() {
            let mut look_up = |batch: &mut Lookups| {
                _ = black_box(cache.lookup(
                    form,
                    levels,
                    batch,
                    Lanes::first(LANES),
                    &mut Hits::default(),
                ))
            };
            group.bench_function(format!("{form:?}"), |bencher| {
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
