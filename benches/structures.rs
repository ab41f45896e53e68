//! The classifier's decision tree against merged tuples: the time of a lookup with its megaflow
//! mask, and how many megaflows the same traffic then needs.

use std::collections::HashSet;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use benchmarks::tuples::MergedTuples;
use benchmarks::workload::{self, Workload};
use classifier::{Classifier, Rank, Rule};
use flow::{Action, Key, Match, PackedMatch};

const FLOWS: usize = 50_000;

type Generator = fn(usize, usize) -> Workload;

#[derive(Clone)]
struct Entry(Arc<(PackedMatch, Rank, Box<[Action]>)>);

impl Rule for Entry {
    fn matcher(&self) -> &PackedMatch {
        &self.0.0
    }

    fn rank(&self) -> Rank {
        self.0.1
    }
}

fn tables(workload: &Workload) -> Vec<Vec<Entry>> {
    let mut tables = Vec::<Vec<Entry>>::new();
    for (serial, rule) in workload.rules.iter().enumerate() {
        let table = usize::from(if rule.selector.table == openflow::ALL_TABLES {
            0
        } else {
            rule.selector.table
        });
        tables.resize(tables.len().max(table + 1), Vec::new());
        let rank = (u64::from(rule.priority) + 1) << 32 | serial as u64;
        tables[table].push(Entry(Arc::new((
            rule.selector.matching.clone(),
            rank,
            rule.actions.clone(),
        ))));
    }
    tables
}

/// Returns the rule that each flow ends at.
fn race<T>(
    workload: &Workload,
    build: impl Fn(Vec<Entry>) -> T,
    lookup: impl for<'a> Fn(&'a T, &Key, &mut Key) -> Option<&'a Entry>,
) -> Vec<Rank> {
    let (rules, start) = (tables(workload), Instant::now());
    let tables: Vec<T> = rules.into_iter().map(build).collect();
    let built = start.elapsed();
    let walk = |key: &Key| {
        let (mut key, mut mask, mut rank) = (*key, Key::ZERO, 0);
        for table in &tables {
            let Some(rule) = lookup(table, &key, &mut mask) else { break };
            if let Some(Action::SetField(load)) = rule.0.2.first() {
                key.set(flow::slot::REG0, load.slot_bits().value);
            }
            rank = rule.rank();
        }
        (rank, mask)
    };
    let time = |_| {
        let start = Instant::now();
        workload.keys.iter().for_each(|key| _ = black_box(walk(key)));
        start.elapsed().as_nanos() as usize / FLOWS
    };
    let nanos = (0..5).map(time).min().unwrap_or(0);
    let megaflows: HashSet<_> =
        workload.keys.iter().map(|key| Match::new(key, &walk(key).1).pack()).collect();
    print!("{nanos:8} ns {:6} megaflows {:5} ms to build |", megaflows.len(), built.as_millis());
    workload.keys.iter().map(|key| walk(key).0).collect()
}

fn main() {
    println!("{:26}| {:46}| merged tuples", format!("{FLOWS} flows"), "decision tree");
    let kinds: [(&str, Generator); 3] = [
        ("firewall", workload::firewall),
        ("routing", workload::routing),
        ("ten tables", workload::many_tables),
    ];
    for (name, generate) in kinds {
        for rules in [10, 1000, 5000, 50_000, 200_000] {
            print!("{name:12}{rules:7} rules |");
            let workload = generate(rules, FLOWS);
            let tree = |rules: Vec<Entry>| {
                let mut classifier = Classifier::default();
                rules.into_iter().for_each(|rule| classifier.insert(rule));
                classifier.compile();
                classifier
            };
            let by_tree = race(&workload, tree, Classifier::lookup_masking);
            assert_eq!(by_tree, race(&workload, MergedTuples::new, MergedTuples::lookup_masking));
            println!();
        }
    }
}
