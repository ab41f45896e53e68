//! One line of text, through every parser of rules and their kin. What parses is also encoded.

use flow::text::{Names, parse_key};
use openflow::text::*;
use openflow::{Message, MeterCommand};

use crate::openflow::encode;
use crate::{Input, samples};

/// These have most of the actions that `samples` lacks.
pub const RULES: [&str; 7] = [
    "tcp,nw_src=10.0.0.0/8,actions=mod_vlan_vid:3,strip_vlan,mod_nw_src:1.2.3.4,mod_nw_tos:4,2",
    "udp,actions=ct(commit,table=3,zone=reg0[0..15],nat(src=10.0.0.1-10.0.0.5:10-20,random),\
     exec(load:1->ct_mark[0])),controller(userdata=01,pause)",
    "tcp,actions=fin_timeout(idle_timeout=1),learn(table=3,limit=4,eth_type=0x800,ip_src[0..7],\
     load:5->reg0[0..7],output:in_port),clone(output:2),resubmit(,3)",
    "ip,actions=multipath(nw_src,50,hrw,4,0,reg1[0..3]),bundle(eth_src,3,hrw,ofport,members:2,3)",
    "actions=check_pkt_larger(100)->reg0[1],output(port=2,max_len=100),push:eth_src,pop:eth_dst,3",
    "icmp6,icmp_type=135,icmp_code=0,actions=set_field:::5->nd_target,dec_ttl,\
     sample(probability=9,collector_set_id=1),2",
    "ip,ct_state=-trk,tun_id=0/1,priority=7,cookie=0x55,idle_timeout=5,actions=conjunction(5,1/2)",
];

pub fn run(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let names = Names::NONE;
    let words = Vec::from_iter(text.split(' ').map(String::from));
    let messages = [
        parse_flow_mod(text, None, names).map(|it| Message::FlowMod(it.request)),
        parse_selector(text, names).map(|it| Message::FlowStatsRequest(it.request)),
        parse_group_mod(text, None, names).map(|it| Message::GroupMod(it.request)),
        parse_meter_mod(text, MeterCommand::Add).map(Message::MeterMod),
        parse_packet_out(text, names).map(|it| Message::PacketOut(Box::new(it.request))),
        parse_monitor_request(text, names).map(|it| Message::MonitorRequest(vec![it.request])),
        parse_ct_flush(&words).map(|it| Message::CtFlush(Box::new(it))),
    ];
    for message in messages {
        message.map_or_else(|error| assert!(!error.0.is_empty()), |it| encode(&it));
    }
    _ = parse_tlv_mappings(text);
    for key in [parse_key(text, names).ok(), odp::parse_key(text).ok()] {
        key.map(|key| packet::compose(&key, None));
    }
}

pub fn seeds() -> Vec<Input> {
    let others = [
        samples::GROUP,
        samples::METER,
        samples::PACKET_OUT,
        "group_id=1,type=select,selection_method=hash,fields(ip_src=255.0.0.0,reg1)",
        "{class=0x102,type=3,len=8}->tun_metadata5",
        "zone=1 ct_nw_src=1.2.3.4,ct_nw_proto=6 ct_tp_dst=80",
        "!own,table=1,out_port=2,tcp",
        "tunnel(tun_id=0x1,src=1.1.1.1,dst=2.2.2.2,ttl=64,flags(df|key)),in_port(7),\
         eth(src=50:54:00:00:00:05,dst=50:54:00:00:00:07),eth_type(0x8100),vlan(vid=3,pcp=1),\
         encap(eth_type(0x0800),ipv4(src=1.1.1.1,dst=2.2.2.2,proto=6,tos=0,ttl=9,frag=no),\
         tcp(src=8,dst=9),tcp_flags(0x12))",
    ];
    [&RULES[..], &samples::RULES, &others].concat().into_iter().map(Input::from).collect()
}
