use std::collections::BTreeSet;
use std::sync::Arc;

use flow::action::{Learn, LearnSource, LearnSpec, LearnTarget, check_places};
use flow::text::{ActionsText, MatchText, Names, parse_instructions};
use flow::{Action, Field, SetField, Subfield};
use openflow::text::parse_flow_mod;
use openflow::{Envelope, FlowMod, Formats, Message};

use super::records::{Record, RuleRecord, SettingsRecord};
use super::{Entry, Saved, file, writer};
use crate::rule::{self, Rule};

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
    let back = RuleRecord::of(&rule).to_rule().map(|it| (text_of(&it), it.matching));
    if back != Ok((text_of(&rule), rule.matching.clone())) {
        faults.insert(format!("{} became {:?}", text_of(&rule), back.map(|it| it.0)));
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

/// A field's text, such as the names of flags or ports, may not be able to say all its values.
#[test]
fn actions_with_odd_values_of_any_field_come_back() {
    let mut faults = BTreeSet::new();
    let is_plain = |it: &&Field| it.tlv_index().is_none() && !it.info().codes.is_empty();
    for &field in Field::ALL.iter().filter(is_plain) {
        let whole = Subfield::whole(field);
        let numbers = [0, 1, 2, 3, 0x121, 0xfff8, 0x12345, field.info().stored, u128::MAX];
        let writes = numbers.into_iter().flat_map(|value| {
            numbers.map(|mask| Action::SetField(SetField::new(field, value, mask, false)))
        });
        let lessons = numbers.map(|value| {
            let source = LearnSource::Immediate(Box::new((value & whole.mask()).into()));
            let spec = LearnSpec { source, target: LearnTarget::Match(whole), width: whole.width };
            Action::Learn(Box::new(Learn { specs: [spec].into(), ..Learn::default() }))
        });
        for action in writes.chain(lessons) {
            let text = ActionsText(std::slice::from_ref(&action), Names::NONE).to_string();
            let is_accepted = match &action {
                Action::SetField(set) => {
                    let is_valid = field.info().writable && field.is_valid(set.value_and_mask().0);
                    is_valid && check_places(std::slice::from_ref(&action)).is_ok()
                }
                _ => !field.has_long_header(),
            };
            let back = parse_instructions(&text, Names::NONE).map_err(|it| it.to_string());
            let is_same = |back: &[Action]| match (&action, back) {
                (Action::SetField(ours), [Action::SetField(back)]) => {
                    ours.slot_bits() == back.slot_bits()
                }
                (_, back) => back == std::slice::from_ref(&action),
            };
            if is_accepted && !back.as_deref().is_ok_and(is_same) {
                faults.insert(format!("{text} became {back:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// A journal of all the rules, a change for each, with the length that it had after each.
fn journal() -> (Vec<u8>, Vec<usize>) {
    let (mut bytes, mut ends) = (file::header(), Vec::new());
    let commit = |now| Entry::from(Record::Commit { now, is_pulse: false });
    let settings = Record::Settings(SettingsRecord::default()).into();
    writer::write(&mut bytes, vec![settings, commit(1)]).unwrap();
    ends.push(bytes.len());
    for (text, serial) in RULES.iter().zip(1..) {
        // In two frames, as a large bundle is.
        writer::write(&mut bytes, vec![Entry::Rule(parsed(text, serial).into())]).unwrap();
        writer::write(&mut bytes, vec![commit(serial)]).unwrap();
        ends.push(bytes.len());
    }
    (bytes, ends)
}

#[test]
fn a_journal_that_ends_anywhere_gives_the_changes_that_are_whole() {
    let (bytes, ends) = journal();
    for len in 0..=bytes.len() {
        let whole = ends.iter().rposition(|end| *end <= len);
        let found = Saved::parse(&bytes[..len]).ok().map(|it| (it.rules.len(), it.is_cut_short));
        assert_eq!(found, whole.map(|rules| (rules, !ends.contains(&len))), "{len}");
    }
}

#[test]
fn damage_to_any_byte_is_noticed() {
    let (bytes, _) = journal();
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x10;
        assert!(Saved::parse(&damaged).is_err(), "{at}");
    }
}
