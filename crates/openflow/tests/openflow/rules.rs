//! How rules are spelled after a trip over the wire.

use flow::Field;
use flow::text::{MatchText, Names, ValueText};
use openflow::text::parse_flow_mod;
use openflow::*;

use crate::{PRINTER, decode, rule};

fn after_trip(text: &str, formats: Formats) -> String {
    let bytes = Message::FlowMod(rule(text)).to_bytes(formats.protocol().unwrap(), 1).unwrap();
    let printed = PRINTER.message(&bytes);
    printed.split_once("ADD ").map_or(&*printed, |(_, rule)| rule).trim_end().into()
}

#[test]
fn actions_take_the_form_of_the_version() {
    const CASES: [(&str, &str, [&str; 3]); 9] = [
        ("ip", "mod_nw_tos:8", ["mod_nw_tos:8", "set_field:2->ip_dscp", "set_field:2->ip_dscp"]),
        ("ip", "mod_nw_ttl:4", ["load:0x4->NXM_NX_IP_TTL[]", "mod_nw_ttl:4", "mod_nw_ttl:4"]),
        (
            "udp",
            "set_field:4->udp_dst",
            ["mod_tp_dst:4", "set_field:4->udp_dst", "set_field:4->udp_dst"],
        ),
        (
            "arp",
            "mod_vlan_vid:3,strip_vlan",
            [
                "mod_vlan_vid:3,strip_vlan",
                "push_vlan:0x8100,set_field:4099->vlan_vid,pop_vlan",
                "push_vlan:0x8100,set_field:4099->vlan_vid,pop_vlan",
            ],
        ),
        (
            "ip",
            "set_field:1/5->reg0",
            [
                "load:0x1->NXM_NX_REG0[0],load:0->NXM_NX_REG0[2]",
                "load:0x1->NXM_NX_REG0[0],load:0->NXM_NX_REG0[2]",
                "set_field:0x1/0x5->reg0",
            ],
        ),
        (
            "ip",
            "enqueue:1:2",
            ["enqueue:1:2", "set_queue:2,output:1,pop_queue", "set_queue:2,output:1,pop_queue"],
        ),
        (
            "ip",
            "set_tunnel:4",
            ["set_tunnel:0x4", "set_field:0x4->tun_id", "set_field:0x4->tun_id"],
        ),
        (
            "ip",
            "write_metadata:1/3,goto_table:5",
            [
                "load:0x1->OXM_OF_METADATA[0..1],resubmit(,5)",
                "write_metadata:0x1/0x3,goto_table:5",
                "write_metadata:0x1/0x3,goto_table:5",
            ],
        ),
        ("ip", "goto_table:5", ["resubmit(,5)", "goto_table:5", "goto_table:5"]),
    ];
    for (matching, actions, expected) in CASES {
        for (formats, expected) in
            [Formats::NXM, Formats::OF13, Formats::OF15].into_iter().zip(expected)
        {
            let trip = after_trip(&format!("{matching},actions={actions}"), formats);
            assert_eq!(trip, format!("{matching} actions={expected}"));
        }
    }
}

#[test]
fn a_match_survives_every_format_that_is_said_to_carry_it() {
    const PREREQUISITES: [&str; 13] = [
        "",
        "ct_state=+est",
        "dl_type=0x894f",
        "dl_type=0x88e7",
        "dl_vlan=1",
        "mpls",
        "arp",
        "tcp",
        "udp6",
        "sctp",
        "icmp",
        "icmp6,icmp_type=135",
        "icmp6,icmp_type=136",
    ];
    for &field in
        Field::ALL.iter().filter(|it| !it.info().codes.is_empty() && it.tlv_index().is_none())
    {
        let is_met = |text: &&str| {
            field.is_present(&rule(&format!("{text},actions=")).selector.matching.unpack().value)
        };
        let prerequisite = PREREQUISITES.into_iter().find(is_met).unwrap();
        let value = 0x5555_5555_5555_5555_5555_5555_5555_5555 & field.info().stored;
        let partial = field.info().maskable.then_some(value);
        for mask in partial.into_iter().chain([field.exact_mask()]) {
            let text = ValueText { field, value, mask, names: Names::NONE };
            let text = format!("{prerequisite},{}={text},actions=", field.name());
            let parsed = parse_flow_mod(&text, None, Names::NONE).unwrap();
            assert!(parsed.formats.contains(Formats::NXM | Formats::OXM), "{text}");
            assert_ne!(
                field.get_mask(&parsed.request.selector.matching.unpack().mask),
                0,
                "{text}"
            );
            // The printer lists the fields by hand, and must not leave one out.
            let print = |rule: &FlowMod| {
                MatchText(&rule.selector.matching.unpack(), Names::NONE).to_string()
            };
            assert_ne!(
                print(&parsed.request),
                print(&rule(&format!("{prerequisite},actions="))),
                "{text}"
            );
            for protocol in parsed.formats.iter().filter_map(Formats::protocol) {
                let bytes = Message::FlowMod(parsed.request.clone()).to_bytes(protocol, 1).unwrap();
                let Ok(Message::FlowMod(back)) = decode(&bytes) else {
                    panic!("{text} {protocol:?}")
                };
                assert_eq!(
                    back.selector.matching, parsed.request.selector.matching,
                    "{text} {protocol:?}"
                );
            }
        }
    }
}

#[test]
fn a_partial_vlan_priority_mask_is_not_widened() {
    let text = "vlan_tci=0x3000/0x3000 actions=drop";
    assert_eq!(after_trip(text, Formats::OF13), text);
}

#[test]
fn a_rule_for_later_fragments_is_not_widened() {
    let parse = |text| parse_flow_mod(text, Some(FlowCommand::Delete), Names::NONE);
    assert!(parse("tcp,ip_frag=first,tp_dst=80").is_ok() && parse("tcp,ip_frag=later").is_ok());
    for text in ["tcp,ip_frag=later,tp_dst=80", "icmp6,ip_frag=later,icmp_type=1"] {
        assert!(parse(text).err().unwrap().0.contains("no transport header"), "{text}");
    }
}

#[test]
fn what_a_format_would_lose_rules_it_out() {
    for (text, formats) in [
        ("tcp,nw_dst=10.0.0.0/8,actions=1", "any"),
        ("ip,nw_dst=10.0.0.1/255.0.0.255,actions=1", "NXM,OXM,OpenFlow11"),
        ("table=1,reg0=1,actions=1", "OXM,NXM+table_id"),
        ("actions=dec_ttl", "OpenFlow10,NXM"),
        ("actions=write_actions(1)", "OXM,OpenFlow11"),
        ("actions=1,meter:1", "OXM-OpenFlow15"),
    ] {
        assert_eq!(parse_flow_mod(text, None, Names::NONE).unwrap().formats.to_string(), formats);
    }
}

#[test]
fn modifications_follow_the_cookie_rules_of_their_version() {
    for (formats, adds, cookie) in
        [(Formats::NXM, true, Some(5)), (Formats::OF11, true, None), (Formats::OF13, false, None)]
    {
        let request =
            parse_flow_mod("modify cookie=5,actions=1", None, Names::NONE).unwrap().request;
        let bytes = Message::FlowMod(request).to_bytes(formats.protocol().unwrap(), 1).unwrap();
        let Ok(Message::FlowMod(back)) = decode(&bytes) else { panic!("{formats}") };
        assert_eq!((back.adds_if_missing(), back.modified_cookie()), (adds, cookie), "{formats}");
    }
}
