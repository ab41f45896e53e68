//! Rules and frames through the real datapath and the connection tracker. The datapath runs all its
//! implementations side by side, and they must agree.
//!
//! Mutation alone would never write a list of thousands of actions, so a rule may abbreviate:
//! `{500*ACTIONS}` repeats, and `{90^ACTIONS}` puts them inside each other at their `_`.

use std::mem::ManuallyDrop;

use flow::text::Names;
use openflow::text::parse_bundle_entry;
use openflow::{Change, CtFlush};

use crate::bench::Bench;
use crate::frames::{self, carrying, with_checksums};
use crate::{Input, flow_syntax, join, pieces};

pub fn run(input: &[u8]) {
    // Dropping it needs tokio, whose own thread-local state goes first.
    thread_local!(static BENCH: ManuallyDrop<Bench> = ManuallyDrop::new(Bench::new(&[])));
    BENCH.with(|bench| {
        for piece in pieces(input).take(32) {
            match piece.split_first() {
                Some((&port @ 1..=4, frame)) if frame.len() <= 1500 => {
                    bench.inject(port.into(), 0, &[with_checksums(frame)]);
                }
                _ => change(bench, piece),
            }
        }
        bench.output();
        bench.group("delete");
        bench.bundle(&["delete"]).unwrap();
        bench.flush_connections(&CtFlush::default());
        bench.warp(100);
        bench.events.borrow_mut().clear();
        assert!(bench.reports().iter().all(|report| report.stats.hits.disagreed == 0));
    });
}

/// Writes out the abbreviations of a rule, the innermost first.
fn expand(line: &str) -> Option<String> {
    const MAX_LEN: usize = 1 << 16;
    let mut line = line.to_owned();
    while let Some(start) = line.rfind('{') {
        let end = start + line[start..].find('}')?;
        let abbreviation = &line[start + 1..end];
        let (count, rest) = abbreviation.split_at(abbreviation.find(['*', '^'])?);
        let (count, actions) = (usize::from(count.parse::<u16>().ok()?), &rest[1..]);
        (line.len() + count * rest.len() <= MAX_LEN).then_some(())?;
        let text = match actions.rsplit_once('_').filter(|_| rest.starts_with('^')) {
            Some((before, after)) => before.repeat(count) + "resubmit(,3)" + &after.repeat(count),
            None => vec![actions; count].join(","),
        };
        line.replace_range(start..=end, &text);
    }
    Some(line)
}

fn change(bench: &Bench, line: &[u8]) {
    let line = str::from_utf8(line).ok().and_then(expand);
    let parsed = line.and_then(|it| parse_bundle_entry(&it, Names::NONE).ok());
    let Some(change @ (Change::Flow(_) | Change::Group(_))) = parsed.map(|it| it.request) else {
        return;
    };
    bench.output();
    _ = bench.edit(|bridge| bridge.apply_one(change));
}

pub fn seeds() -> Vec<Input> {
    let from = |port: u8, frame: Vec<u8>| [vec![port], frame].concat();
    let traffic = Vec::from_iter(frames::samples().into_iter().map(|frame| from(1, frame)));
    let with_traffic = |rule| {
        let setup = ["group group_id=1,type=select,bucket=2,bucket=3", "flow table=3,actions=2"];
        join([join(setup), format!("flow {rule}").into(), join(&traffic)])
    };
    let rules = flow_syntax::RULES.into_iter().chain([
        "actions=normal",
        "ip,actions=ct(table=3,commit,nat(dst=10.0.0.9:5))",
        "ipv6,actions=ct(table=3,commit,nat(src=[::9]:5-6))",
        "actions=push_vlan:0x8100,push_mpls:0x8847,2,pop_mpls:0x800,group:1,resubmit(,3)",
        "actions=encap(nsh),encap(ethernet),2,decap(),decap(),3",
        "ip,actions={1500*ct(table=3)}",
        "ip,actions={40*clone({40*ct(commit)},group:1)}",
        "ip,actions={98^clone(ct(commit),_,4)},ct(table=0)",
        "actions={300*clone(check_pkt_larger(99)->reg0[0],2)}",
    ]);
    let mut seeds = Vec::from_iter(rules.map(with_traffic));

    let out = "tcp,nw_ttl=9,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_src=1,tp_dst=21,tcp_flags";
    let back = "tcp,nw_ttl=9,nw_src=10.0.0.2,nw_dst=10.0.0.9,tp_src=21,tp_dst=1,tcp_flags";
    let error = "icmp,nw_src=10.0.0.2,nw_dst=10.0.0.9,icmp_type=3";
    let quoted = "tcp,nw_src=10.0.0.9,nw_dst=10.0.0.2,tp_src=1,tp_dst=21";
    seeds.push(join([
        "flow ip,actions=ct(table=3,commit,alg=ftp,nat(src=10.0.0.9))".into(),
        "flow table=3,actions=2".into(),
        from(1, carrying(&format!("{out}=16"), b"PORT 10,0,0,1,4,5\r\nEPRT |1|10.0.0.1|99|\r\n")),
        from(1, carrying(&format!("{back}=16"), b"227 Passive (10,0,0,2,4,5)\r\n229 (|||7|)\r\n")),
        from(1, carrying(error, &carrying(quoted, b"")[14..])),
    ]));
    seeds
}

#[cfg(test)]
mod tests {
    #[test]
    fn abbreviations_repeat_and_nest() {
        let expanded = super::expand("{2^clone({2*1},_,2)}").unwrap();
        assert_eq!(expanded, "clone(1,1,clone(1,1,resubmit(,3),2),2)");
        assert_eq!(super::expand("{60000*{60000*1}}"), None);
    }
}
