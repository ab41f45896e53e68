//! The Nicira actions and fields, and the rarer ones of 1.3, keep their text over the wire.

use flow::text::{ActionsText, MatchText, Names};
use openflow::text::parse_flow_mod;
use openflow::{Formats, Message};

use crate::decode;

const RULES: &[&str] = &[
    "ct_state=-new+est+trk,ct_zone=5,ct_mark=0x1/0x3,ct_nw_src=10.0.0.0/8,ct_tp_dst=80,tcp actions=\
     resubmit(,3,ct),ct(commit,force,table=3,zone=NXM_NX_REG0[0..15],\
     nat(src=10.0.0.1-10.0.0.5:10-20,persistent,hash),exec(move:NXM_NX_REG1[]->NXM_NX_CT_MARK[]),\
     alg=ftp),ct(zone=4,nat),ct(),ct_clear",
    "udp6 actions=ct(commit,nat(dst=[fd00::1]-[fd00::9]:53,random),alg=tftp),ct(commit,nat(src=fd00::2))",
    "tun_dst=192.0.2.0/24,tun_gbp_id=5,tun_flags=+oam,tun_metadata0=0x5,tun_metadata9=0x120/0xff0,\
     tun_metadata63 actions=set_field:0x112233445566778899aabbccddeeff00112233->tun_metadata3,\
     set_field:0x20/0x3e0->tun_metadata2,move:NXM_NX_TUN_METADATA0[900..931]->NXM_NX_REG0[],\
     delete_field:tun_metadata3,set_field:2->tun_erspan_ver",
    "in_port=1 actions=bundle(eth_src,3,hrw,ofport,members:1,2),\
     bundle_load(symmetric_l3l4+udp,0,active_backup,ofport,NXM_NX_REG0[0..15],members:),\
     multipath(nw_src,50,iter_hash,4,8,NXM_NX_REG1[0..3]),push:NXM_NX_XXREG0[],pop:NXM_NX_REG1[0..3],\
     clone(clone(output:1)),check_pkt_larger(100)->NXM_NX_REG0[1],output(port=LOCAL,max_len=100),\
     sample(probability=1,collector_set_id=2,obs_domain_id=0,obs_point_id=0,sampling_port=4,egress),\
     controller(userdata=01,pause,meter_id=3),debug_recirc",
    "packet_type=(1,0x894f),nsh_mdtype=1,nsh_spi=0x12,nsh_si=9,nsh_c1=0x1/0x3 actions=dec_nsh_ttl,\
     set_field:0x5->nsh_spi,decap(),encap(nsh(md_type=2,tlv(0x1000,10,0x123456))),encap(ethernet),\
     encap(mpls),decap(packet_type(ns=0,type=0))",
    "conj_id=7,ip actions=conjunction(5,1/2),conjunction(6,3/3)",
    "tcp actions=fin_timeout(idle_timeout=1),learn(table=3,hard_timeout=2,fin_idle_timeout=3,\
     priority=5,send_flow_rem,delete_learned,cookie=0x11,limit=4,result_dst=NXM_NX_REG0[3],\
     eth_type=0x800,nw_proto=6,NXM_OF_TCP_DST[]=NXM_OF_TCP_SRC[],NXM_OF_ETH_SRC[],\
     NXM_NX_REG1[0..3]=0x5,load:0x5->NXM_NX_REG0[0..7],output:NXM_OF_IN_PORT[])",
    "dl_type=0x88e7,pbb_isid=0x1200/0xff00 actions=pop_pbb,push_pbb:0x88e7,set_field:0x7->pbb_isid",
    "ipv6,ipv6_exthdr=0x40/0x40 actions=set_field:17->nw_proto,push_mpls:0x8847,copy_ttl_out,\
     copy_ttl_in,set_field:0x8848->eth_type",
];

#[test]
fn rules_come_back_as_they_were_written() {
    for text in RULES {
        let parsed = parse_flow_mod(text, None, Names::NONE).unwrap();
        assert!(parsed.formats.contains(Formats::OF13 | Formats::OF15), "{text}");
        for protocol in parsed.formats.iter().filter_map(Formats::protocol) {
            let bytes = Message::FlowMod(parsed.request.clone()).to_bytes(protocol, 1).unwrap();
            let Ok(Message::FlowMod(back)) = decode(&bytes) else { panic!("{text} {protocol:?}") };
            let matching = MatchText(&back.selector.matching.unpack(), Names::NONE).to_string();
            let actions = ActionsText(&back.actions, Names::NONE);
            assert_eq!(format!("{matching} actions={actions}"), *text, "{protocol:?}");
        }
    }
}

#[test]
fn damage_to_any_byte_gives_an_error_or_a_rule_that_prints() {
    for text in RULES {
        let request = parse_flow_mod(text, None, Names::NONE).unwrap().request;
        let protocol = Formats::OF15.protocol().unwrap();
        let bytes = Message::FlowMod(request).to_bytes(protocol, 1).unwrap();
        for (at, value) in (48..bytes.len()).flat_map(|at| [0, 1, 0x7f, 0xff].map(|it| (at, it))) {
            let mut damaged = bytes.clone();
            damaged[at] = value;
            if let Ok(Message::FlowMod(rule)) = decode(&damaged) {
                assert!(!ActionsText(&rule.actions, Names::NONE).to_string().is_empty());
                assert!(Message::FlowMod(rule).to_bytes(protocol, 1).is_ok());
            }
        }
    }
}
