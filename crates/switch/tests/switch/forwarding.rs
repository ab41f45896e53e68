//! What actions do to packets, and why packets are dropped.

use flow::slot;
use openflow::{TableMiss, TableMod};
use packet::DropReason;
use switch::{Event, PortOptions, VlanMode, Vlans};

use crate::bench::{Bench, frame, key_of};

#[test]
fn an_edited_packet_equals_one_composed_that_way() {
    for (before, actions, after) in [
        (
            "tcp,nw_ttl=9,tp_dst=1",
            "mod_nw_src:1.2.3.4,dec_ttl,mod_tp_dst:80",
            "tcp,nw_src=1.2.3.4,nw_ttl=8,tp_dst=80",
        ),
        (
            "udp6,nw_ttl=9",
            "set_field:fd00::1->ipv6_dst,set_field:5->ipv6_label,mod_nw_tos:16",
            "udp6,nw_ttl=9,ipv6_dst=fd00::1,ipv6_label=5,nw_tos=16",
        ),
        ("icmp,icmp_type=8", "set_field:0->icmp_type,mod_nw_dst:1.1.1.1", "icmp,nw_dst=1.1.1.1"),
        (
            "arp,arp_op=1",
            "set_field:2->arp_op,set_field:1.1.1.1->arp_spa",
            "arp,arp_op=2,arp_spa=1.1.1.1",
        ),
        (
            "icmp6,icmp_type=135,nd_sll=02:00:00:00:00:01",
            "set_field:::5->nd_target",
            "icmp6,icmp_type=135,nd_target=::5,nd_sll=02:00:00:00:00:01",
        ),
        ("udp,dl_vlan=5", "pop_vlan,push_vlan:0x8100,set_field:4103->vlan_vid", "udp,dl_vlan=7"),
        ("udp,dl_vlan=5", "push_vlan:0x88a8,resubmit(,1),pop_vlan,pop_vlan", "udp,dl_vlan=5"),
        ("tcp,nw_ttl=9", "push_mpls:0x8847,pop_mpls:0x800,dec_ttl", "tcp,nw_ttl=8"),
    ] {
        let bench = Bench::new(&[
            &format!("{before},actions={actions},2"),
            "table=1,actions=push_vlan:0x88a8",
        ]);
        assert_eq!(bench.send(1, &[frame(before)]), [(2, frame(after))], "{actions}");
    }
}

#[test]
fn each_bucket_gets_the_packet_as_it_was() {
    let bench = Bench::new(&[]);
    bench.group(
        "add group_id=1,type=all,bucket=mod_dl_src:02:00:00:00:00:09,2,bucket=push_mpls:0x8847,3",
    );
    bench.bundle(&["actions=group:1,4"]).unwrap();
    for source in ["02:00:00:00:00:01", "02:00:00:00:00:09"] {
        let (sent, edited) =
            (frame(&format!("udp,dl_src={source}")), frame("udp,dl_src=02:00:00:00:00:09"));
        let output = bench.send(1, std::slice::from_ref(&sent));
        assert_eq!((&output[0], &output[2]), (&(2, edited), &(4, sent.clone())));
        assert_eq!((output[1].1.len(), &output[1].1[..12]), (sent.len() + 4, &sent[..12]));
    }
}

#[test]
fn a_select_group_spreads_flows_by_weight_with_few_megaflows() {
    let bench = Bench::new(&[]);
    bench.group("add group_id=1,type=select,bucket=weight:3,actions=2,bucket=weight:1,actions=3");
    bench.bundle(&["actions=group:1"]).unwrap();
    let frames: Vec<_> = (0..2000).map(|port| frame(&format!("tcp,tp_src={port}"))).collect();
    let heavy = bench.send(1, &frames).iter().filter(|(port, _)| *port == 2).count();
    assert!((1400..1600).contains(&heavy), "{heavy}");
    assert!(bench.megaflows() <= 257);
}

#[test]
fn normal_learns_within_vlans_and_forgets() {
    let bench = Bench::new(&["actions=NORMAL"]);
    for (port, tag) in [(1, 10), (2, 10), (3, 11)] {
        bench.set_port(
            port,
            PortOptions {
                vlans: Vlans { mode: VlanMode::Access, tag, ..Vlans::default() },
                ..PortOptions::default()
            },
        );
    }
    let (there, back) = (
        "dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02",
        "dl_src=02:00:00:00:00:02,dl_dst=02:00:00:00:00:01",
    );
    let tags: Vec<_> = bench
        .send(1, &[frame(there)])
        .iter()
        .map(|(port, frame)| (*port, key_of(frame).get(slot::VLAN_TCI)))
        .collect();
    assert_eq!(tags, [(2, 0), (4, 0x100a)]);
    assert_eq!([bench.ports_for(2, back), bench.ports_for(1, there)], [[1], [2]]);
    bench.warp(301);
    assert_eq!(bench.ports_for(1, there), [2, 4]);
}

#[test]
fn a_station_that_moves_is_followed_within_the_same_batch() {
    let bench = Bench::new(&["actions=NORMAL"]);
    let to_roamer = frame("dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02");
    let from_roamer = frame("dl_src=02:00:00:00:00:02,dl_dst=01:80:c2:00:01:00");
    bench.send(2, std::slice::from_ref(&from_roamer));
    assert_eq!(bench.send(1, std::slice::from_ref(&to_roamer)), [(2, to_roamer.clone())]);
    let output = bench.send(1, &[to_roamer.clone(), from_roamer, to_roamer.clone()]);
    assert_eq!(output.iter().filter(|(_, frame)| *frame == to_roamer).count(), 1);
}

#[test]
fn every_drop_has_its_reason() {
    for (rule, reason) in [
        ("arp,actions=2", DropReason::TableMiss),
        ("actions=drop", DropReason::Rule),
        ("actions=1", DropReason::IngressPort),
        ("actions=9", DropReason::NoSuchPort),
        ("ip,actions=dec_ttl,2", DropReason::TtlExpired),
        ("actions=2,resubmit(,0)", DropReason::TooDeep),
        ("ip,actions=push_mpls:0x8847,pop_mpls:0x800,resubmit(,0)", DropReason::TooDeep),
        ("actions=group:1", DropReason::NoLiveBucket),
    ] {
        let bench = Bench::new(&[]);
        bench.group("add group_id=1,type=ff,bucket=watch_port:9,actions=2");
        bench.bundle(&[rule]).unwrap();
        assert_eq!(bench.send(1, &vec![frame("udp,nw_ttl=1"); 3]), []);
        assert_eq!(bench.drops(1), [(reason, 3)], "{rule}");
    }
}

#[test]
fn a_meter_drops_the_excess_as_time_passes() {
    let bench = Bench::new(&[]);
    bench.meter("meter=1,pktps,band=type=drop,rate=10");
    bench.bundle(&["actions=meter:1,2"]).unwrap();
    let burst = vec![frame("udp"); 25];
    assert_eq!([bench.send(1, &burst).len(), bench.send(1, &burst).len()], [10, 0]);
    bench.warp(1);
    assert_eq!(bench.send(1, &burst).len(), 10);
    assert_eq!(bench.drops(1), [(DropReason::Meter, 55)]);
}

#[test]
fn a_miss_that_continues_reaches_the_controller_from_the_last_table() {
    let bench = Bench::new(&[]);
    let miss = Some(TableMiss::Continue);
    let request = TableMod { table: openflow::ALL_TABLES, miss, ..TableMod::default() };
    bench.edit(|bridge| bridge.tables_mut().modify_table(request)).unwrap();
    bench.send(1, &[frame("udp")]);
    let [Event::PacketIn(event)] = &bench.events.take()[..] else { panic!("no packet-in") };
    assert_eq!((event.message.table, event.message.cookie), (253, 0));
}
