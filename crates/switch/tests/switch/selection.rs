//! A request finds the same rules by any index as by a plain search.

use fastrand::Rng;
use flow::text::Names;
use openflow::text::parse_flow_mod;
use openflow::{Change, FlowCommand, FlowMod, Selector, TlvCommand, TlvMapping, TlvMod};

use crate::bench::Bench;

/// Each is a kind of term, of which a rule has a few, and a filter one or two.
fn term(kind: usize, rng: &mut Rng) -> String {
    let n = rng.u64(1..12);
    match kind {
        0 => format!("in_port={n}"),
        1 => format!("reg0={n}"),
        2 => format!("reg1={}/3", n & 3),
        3 => format!("tun_metadata0={n}"),
        4 => format!("dl_vlan={n}"),
        5 => format!("table={}", n % 3),
        6 => format!("out_port={n}"),
        7 => format!("cookie={}/0xf00", (n % 4) << 8),
        8 => format!("cookie={}/3", n % 4),
        _ => "eth".into(),
    }
}

fn parse(text: &str) -> FlowMod {
    parse_flow_mod(text, None, Names::NONE).unwrap().request
}

fn random_rule(rng: &mut Rng) -> Change {
    let kinds = Vec::from_iter((0..6).filter(|_| rng.bool()));
    let terms = String::from_iter(kinds.into_iter().map(|kind| term(kind, rng) + ","));
    let (cookie, ports) = (rng.u64(..4) << 8 | rng.u64(..4), [rng.u8(1..12), rng.u8(1..12)]);
    let unique = rng.u32(..);
    Change::Flow(parse(&format!(
        "add cookie={cookie},{terms}metadata={unique},actions={},{}",
        ports[0], ports[1]
    )))
}

#[test]
fn deletions_take_just_what_a_plain_search_finds() {
    for seed in 0..3 {
        let (rng, bench) = (&mut Rng::with_seed(seed), Bench::new(&[]));
        let mappings = vec![TlvMapping { class: 1, kind: 1, len: 4, index: 0 }];
        bench
            .edit(|it| it.tables_mut().modify_tlvs(TlvMod { command: TlvCommand::Add, mappings }))
            .unwrap();
        let count = |selector: &Selector| bench.edit(|it| it.flow_stats(selector).count());
        let all = || bench.edit(|bridge| bridge.rule_count());
        // Few shapes, so that each is used often enough to get an index.
        let shapes = [(); 8].map(|()| [rng.usize(..5), rng.usize(5..10)]);
        for _ in 0..200 {
            let fresh = Vec::from_iter((all()..600).map(|_| random_rule(rng)));
            bench.edit(|bridge| bridge.apply(fresh)).unwrap();
            let terms = shapes[rng.usize(..8)].map(|kind| term(kind, rng));
            let text = format!("delete {}", terms[rng.usize(..2)..].join(","));
            let request = parse(&text);
            let (selector, before) = (request.selector.clone(), all());
            let expected = count(&selector);
            // This one fails, and must leave the indexes as they were.
            let bad = FlowMod { buffer_id: 1, ..FlowMod::new(FlowCommand::Add) };
            let undone = [Change::Flow(request.clone()), random_rule(rng), Change::Flow(bad)];
            assert!(bench.edit(|bridge| bridge.apply(undone)).is_err());

            bench.edit(|bridge| bridge.apply_one(Change::Flow(request))).unwrap();
            assert_eq!((count(&selector), before - all()), (0, expected), "seed {seed}: {text}");
        }
    }
}
