use std::collections::BTreeSet;
use std::sync::Arc;

use flow::action::{Form, Learn, LearnSource, LearnSpec, LearnTarget, MAX_ACTION_DEPTH};
use flow::text::{ActionsText, MatchText, Names, parse_instructions};
use flow::{Action, Field, Match, SetField, Subfield};
use openflow::text::parse_flow_mod;
use openflow::{Envelope, FlowMod, Formats, Message};
use pipeline::rule::{self, Rule};

use crate::encode::Encoder;
use crate::file::PAGE;
use crate::records::{Record, RuleRecord, SettingsRecord};
use crate::{Entry, Saved, actions};

const RULES: &[&str] = &[
    "tcp,in_port=1,dl_vlan=5,dl_vlan_pcp=2,nw_src=10.0.0.0/8,nw_tos=8,tp_dst=80 actions=\
     mod_vlan_vid:3,mod_vlan_pcp:1,strip_vlan,mod_nw_src:1.2.3.4,mod_nw_tos:4,mod_tp_dst:9,\
     enqueue:1:2,controller:77,set_tunnel:5,note:01.02.03.04.05.06,resubmit:3,normal",
    "arp,arp_op=2,arp_spa=10.1.0.0/16,arp_sha=02:00:00:00:00:01 actions=push_vlan:0x88a8,exit",
    "mpls,mpls_label=7,mpls_bos=1,metadata=5/7,xreg1=9 actions=meter:1,dec_mpls_ttl,\
     set_mpls_ttl:3,pop_mpls:0x800,clear_actions,write_actions(group:4),write_metadata:1/1,\
     goto_table:9",
    "icmp6,icmp_type=135,icmp_code=0,nd_target=fd00::/16,ipv6_label=3,ip_frag=no actions=\
     dec_ttl(1,2),output:NXM_NX_REG0[0..15],set_queue:3,pop_queue",
    "udp,ct_state=+trk+est,ct_label=1/1,ct_nw_src=10.0.0.0/8,tun_id=4,tun_metadata3=0x10/0xf0 \
     actions=ct(commit,table=3,zone=NXM_NX_REG0[0..15],nat(src=10.0.0.1-10.0.0.5:10-20),\
     exec(load:1->NXM_NX_CT_MARK[0])),set_field:2->tun_metadata1,controller(userdata=01,pause)",
    "tcp,tcp_flags=+syn actions=fin_timeout(idle_timeout=1),learn(table=3,limit=4,eth_type=0x800,\
     NXM_OF_IP_SRC[0..7],load:5->NXM_NX_REG0[0..7],output:NXM_OF_IN_PORT[]),clone(output:1),\
     multipath(nw_src,50,hrw,4,0,NXM_NX_REG1[0..3]),bundle(eth_src,3,hrw,ofport,members:1,2)",
    "packet_type=(1,0x894f),nsh_spi=0x12,conj_id=3 actions=decap(),encap(nsh(md_type=1)),\
     encap(ethernet),check_pkt_larger(100)->NXM_NX_REG0[1],output(port=1,max_len=100)",
    "actions=decap(),encap(mpls(md_type=1)),encap(nsh(md_type=2,tlv(1,2,0x01020304)))",
    "ip,priority=7,cookie=0x55,idle_timeout=5,hard_timeout=6 actions=conjunction(5,1/2)",
];

fn rule_of(request: FlowMod, serial: u64) -> Rule {
    Rule {
        matching: request.selector.matching,
        actions: request.actions,
        rank: rule::rank(request.priority, serial),
        cookie: request.new_cookie.unwrap_or(0),
        counters: Arc::default(),
        created: 1,
        modified: 2.into(),
        idle_timeout: request.idle_timeout,
        hard_timeout: request.hard_timeout,
        importance: request.importance,
        table: 0,
        flags: request.flags,
    }
}

fn parsed(text: &str, serial: u64) -> Rule {
    rule_of(parse_flow_mod(text, None, Names::NONE).unwrap().request, serial)
}

fn text_of(rule: &Rule) -> String {
    let (matching, names) = (rule.matching.unpack(), Names::NONE);
    format!("{} {}", MatchText(&matching, names), ActionsText(&rule.actions, names))
}

/// Adds to `faults` if `bytes` bring a rule that a journal would not give back.
fn check(bytes: &[u8], faults: &mut BTreeSet<String>) {
    let message = Envelope::open(bytes).and_then(|it| it.decode(false));
    let Ok(Message::FlowMod(request)) = message else { return };
    let rule = rule_of(request, 1);
    let back = RuleRecord::of(&rule).to_rule();
    if !back.as_ref().is_ok_and(|it| (&it.matching, &it.actions) == (&rule.matching, &rule.actions))
    {
        faults.insert(format!("{} became {:?}", text_of(&rule), back.map(|it| text_of(&it))));
    }
}

/// Damage makes the odd rules that no flow file can say.
#[test]
fn every_rule_that_the_wire_can_bring_comes_back() {
    const DAMAGE: [&[u8]; 6] = [&[0], &[1], &[0x80], &[0xff], &[0xff, 0xff], &[0xff, 0xf8]];
    let mut faults = BTreeSet::new();
    for text in RULES {
        let parsed = parse_flow_mod(text, None, Names::NONE).unwrap();
        for protocol in parsed.formats.iter().filter_map(Formats::protocol) {
            let bytes = Message::FlowMod(parsed.request.clone()).to_bytes(protocol, 1).unwrap();
            for (at, damage) in (8..bytes.len()).flat_map(|at| DAMAGE.map(|it| (at, it))) {
                let mut odd = bytes.clone();
                odd[at..].iter_mut().zip(damage).for_each(|(byte, new)| *byte = *new);
                check(&odd, &mut faults);
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn actions_with_odd_values_of_any_field_come_back() {
    for &field in Field::ALL.iter().filter(|it| it.tlv_index().is_none()) {
        let whole = Subfield::whole(field);
        let numbers = [0, 1, 2, 3, 0x121, 0xfff8, 0x12345, field.info().stored, u128::MAX];
        let writes = numbers.into_iter().flat_map(|value| {
            numbers.map(|mask| Action::SetField(SetField::new(field, value, mask, false)))
        });
        let learns = numbers.map(|value| {
            let source = LearnSource::Immediate(Box::new(value.into()));
            let spec = LearnSpec { source, target: LearnTarget::Match(whole), width: whole.width };
            Action::Learn(Box::new(Learn { specs: [spec].into(), ..Learn::default() }))
        });
        let actions: Box<[Action]> = writes.chain(learns).collect();
        assert_eq!(actions::read(&actions::write(&actions)), Ok(actions));
    }
}

/// `learn` can make matches that no request can.
#[test]
fn a_match_on_any_bits_of_any_fields_comes_back() {
    let (rng, template) = (&mut fastrand::Rng::with_seed(1), parsed("actions=drop", 1));
    let fields = Vec::from_iter(Field::ALL.iter().filter(|it| it.tlv_index().is_none()));
    for _ in 0..20_000 {
        let mut matching = Match::default();
        Field::EthType.require(&mut matching, rng.choice([0x800, 0x806, 0x86dd]).unwrap(), !0);
        Field::NwProto.require(&mut matching, rng.choice([1, 6, 58]).unwrap(), !0);
        for _ in 0..rng.usize(..6) {
            let mask = if rng.bool() { u128::MAX } else { rng.u128(..) };
            rng.choice(&fields).unwrap().require(&mut matching, rng.u128(..), mask);
        }
        let rule = Rule { matching: matching.pack(), ..template.clone() };
        assert_eq!(RuleRecord::of(&rule).to_rule().unwrap().matching, rule.matching);
    }
}

#[test]
fn the_deepest_actions_come_back_and_deeper_ones_are_refused() {
    let nested = |depth| format!("{}output:1{}", "clone(".repeat(depth), ")".repeat(depth));
    let parse = |depth| parse_instructions(&nested(depth), Names::NONE).ok();
    let deepest = (0..=MAX_ACTION_DEPTH).rev().find_map(parse).unwrap();
    assert_eq!(actions::read(&actions::write(&deepest)), Ok(deepest));
    assert!(actions::read(&r#"[{"Clone":"#.repeat(100_000)).is_err());
}

/// Lines may be added to the sample, and never changed.
#[test]
fn every_action_is_read_as_version_2_stored_it() {
    let mut unseen = BTreeSet::from_iter(Form::ALL.iter().map(|form| form.syntax));
    for line in include_str!("actions-v2.tsv").lines() {
        let (text, json) = line.split_once('\t').unwrap();
        let actions = actions::read(json).unwrap();
        assert_eq!(ActionsText(&actions, Names::NONE).to_string(), text);
        Action::any(&actions, &mut |action| {
            unseen.remove(action.form().unwrap().syntax);
            false
        });
    }
    assert!(unseen.is_empty(), "the sample lacks {unseen:#?}");
}

/// A journal, and the length that it had after each change.
struct Journal {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Journal {
    /// Its first change has `first` rules, and each of `later` more changes has two.
    fn new(first: u64, later: u64) -> Self {
        let rule = |serial: u64| {
            Entry::Rule(parsed(&format!("reg0={serial},actions=output:1,note:01"), serial).into())
        };
        let commit = |now| Entry::from(Record::Commit { now, is_checkpoint: false });
        let mut image = vec![Record::Settings(SettingsRecord::default()).into()];
        image.extend((0..first).map(rule).chain([commit(1)]));
        let mut journal = Self { bytes: crate::encode(image).unwrap(), ends: Vec::new() };
        journal.ends.push(journal.bytes.len());
        for serial in (0..later).map(|change| first + 2 * change) {
            journal.append(&[rule(serial), rule(serial + 1), commit(serial)]);
            journal.ends.push(journal.bytes.len());
        }
        journal
    }

    fn append(&mut self, entries: &[Entry]) {
        let mut encoder = Encoder::continuing(&mut self.bytes);
        encoder.entries(entries).and_then(|()| encoder.finish()).unwrap();
    }

    fn synced(mut self) -> Self {
        self.append(&[Record::Synced { unsynced: 0 }.into()]);
        self
    }

    fn with_zeros(&self, start: usize) -> Saved {
        let (mut bytes, end) = (self.bytes.clone(), (start + 1).next_multiple_of(PAGE));
        bytes[start..end.min(self.bytes.len())].fill(0);
        Saved::parse(&bytes).unwrap()
    }
}

#[test]
fn a_journal_that_ends_anywhere_gives_the_changes_that_are_whole() {
    let Journal { bytes, ends } = Journal::new(0, 5);
    for len in ends[0]..=bytes.len() {
        let (whole, saved) =
            (ends.iter().rposition(|end| *end <= len), Saved::parse(&bytes[..len]));
        let found = saved.ok().map(|it| (it.rules.len(), it.outline.is_cut_short));
        assert_eq!(found, whole.map(|changes| (2 * changes, !ends.contains(&len))), "{len}");
    }
}

#[test]
fn damage_to_any_byte_costs_at_most_one_rule() {
    let Journal { bytes, .. } = Journal::new(5, 5).synced();
    for (at, flip) in (0..bytes.len()).flat_map(|at| [(at, 1), (at, 0xff)]) {
        let mut damaged = bytes.clone();
        damaged[at] ^= flip;
        let Saved { rules, outline, .. } = Saved::parse(&damaged).unwrap();
        assert!(rules.len() == 15 || rules.len() == 14 && outline.damage > 0, "{at}");
    }
}

#[test]
fn a_lost_page_among_the_last_records_gives_an_earlier_state() {
    for journal in [Journal::new(5, 3000), Journal::new(5, 200).synced()] {
        let pages = (PAGE..journal.bytes.len()).step_by(3 * PAGE);
        for start in pages.chain(journal.ends[..200].iter().copied().step_by(7)) {
            let changes = journal.ends.iter().rposition(|end| *end <= start).unwrap();
            let serials = journal.with_zeros(start).rules.into_iter().map(|rule| rule.serial());
            assert!(serials.eq(0..5 + 2 * changes as u64), "{start}");
        }
    }
}

#[test]
fn a_lost_page_among_old_records_costs_only_those() {
    for journal in [Journal::new(5, 2000).synced(), Journal::new(4005, 0)] {
        for page in [0, 1, 20] {
            let saved = journal.with_zeros(page * PAGE);
            assert!(
                (3900..4005).contains(&saved.rules.len()) && saved.outline.damage > 0,
                "{page}"
            );
        }
    }
}

#[test]
fn a_rule_whose_actions_cannot_be_read_drops_its_packets_and_costs_no_other() {
    let mut journal = Journal::new(3, 0);
    // Version 1 has text for actions.
    for (serial, text) in [(3, "encap(mpls(md_type=1))"), (4, "unheard_of")] {
        let mut record = RuleRecord::of(&parsed(&format!("reg1={serial},actions=1"), serial));
        record.actions = text.to_owned();
        journal.append(&[Record::Rule(record).into()]);
    }
    let Saved { rules, faults, .. } = Saved::parse(&journal.synced().bytes).unwrap();
    let last = Vec::from_iter(rules[3..].iter().map(text_of));
    assert_eq!(last, ["reg1=0x3 encap(mpls(md_type=1))", "reg1=0x4 drop"]);
    assert_eq!(faults.len(), 1);
}

#[test]
fn a_journal_of_a_later_release_is_refused() {
    let mut journal = Journal { bytes: b"TURNOUTJ\x03\0\0\0".to_vec(), ends: Vec::new() };
    journal.append(&[Record::Format { version: 3 }.into()]);
    assert!(Saved::parse(&journal.synced().bytes).is_err_and(|it| it.contains("version 3")));
}
