//! The actions that add, remove and reinterpret headers.

use etherparse::{NetSlice, SlicedPacket};
use flow::slot;
use packet::DropReason;

use crate::bench::{Bench, frame, key_of};

const TCP: &str = "tcp,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,nw_ttl=64,tp_dst=80";

/// What leaves when `sent` meets `rules`, if that is one frame.
fn through(rules: &[&str], sent: &[u8]) -> (u16, Vec<u8>) {
    let mut output = Bench::new(rules).send(1, &[sent.to_vec()]);
    assert_eq!(output.len(), 1, "{rules:?}");
    output.remove(0)
}

fn has_sound_ipv4_checksum(frame: &[u8]) -> bool {
    let Some(NetSlice::Ipv4(ip)) = SlicedPacket::from_ethernet(frame).unwrap().net else {
        return false;
    };
    ip.header().to_header().calc_header_checksum() == ip.header().header_checksum()
}

#[test]
fn a_backbone_frame_wraps_the_customers_and_later_tables_see_inside_it() {
    let customer = frame(&format!("{TCP},dl_vlan=7,dl_vlan_pcp=5"));
    let wrap =
        "actions=push_pbb:0x88e7,set_field:0x123456->pbb_isid,mod_dl_dst:02:00:00:00:00:09,2";
    let (_, backbone) = through(&[wrap], &customer);
    assert_eq!(
        backbone[..18],
        [2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 1, 0x88, 0xe7, 0xa0, 0x12, 0x34, 0x56]
    );
    assert_eq!(backbone[18..], customer);

    let unwrap = [
        "dl_type=0x88e7,pbb_isid=0x123400/0xffff00,actions=pop_pbb,goto_table:1",
        "table=1,tcp,dl_vlan=7,dl_dst=02:00:00:00:00:02,tp_dst=80,actions=3",
    ];
    assert_eq!(through(&unwrap, &backbone), (3, customer));
}

#[test]
fn a_service_header_comes_off_as_it_went_on() {
    let inner = frame(TCP);
    for (wrap, unwrap, added) in [
        ("encap(nsh)", "decap(),decap()", 14 + 24),
        (
            "decap(),encap(nsh(md_type=2,tlv(0x1,2,0xabcdef)))",
            "decap(),decap(),encap(ethernet)",
            16,
        ),
    ] {
        let rule =
            format!("ip,actions={wrap},set_field:0x42->nsh_spi,dec_nsh_ttl,encap(ethernet),2");
        let (_, wrapped) = through(&[&rule], &inner);
        let key = key_of(&wrapped);
        assert_eq!(wrapped.len(), inner.len() + added);
        assert_eq!([slot::NSH_PATH, slot::NSH_TTL].map(|slot| key.get(slot)), [0x42ff, 62]);

        let rule = format!("dl_type=0x894f,nsh_spi=0x42,actions={unwrap},resubmit(,1)");
        let (_, back) = through(&[&rule, "table=1,tcp,tp_dst=80,actions=3"], &wrapped);
        assert_eq!(back[12..], inner[12..]);
    }
}

#[test]
fn a_bare_packet_matches_no_ethernet_rule_and_leaves_by_no_ethernet_port() {
    let bench = Bench::new(&[
        "ip,actions=decap(),resubmit(,1)",
        "table=1,priority=9,ip,actions=2",
        "table=1,priority=8,vlan_tci=0,actions=2",
        "table=1,priority=7,packet_type=(1,0x800),nw_proto=6,actions=encap(ethernet),3",
        "table=1,priority=6,actions=4",
    ]);
    assert_eq!((bench.ports_for(1, "tcp"), bench.ports_for(1, "udp")), (vec![3], vec![]));
    assert_eq!(bench.drops(1), [(DropReason::PacketType, 1)]);
}

#[test]
fn a_time_to_live_is_copied_between_a_label_and_what_is_under_it() {
    let push = "ip,actions=push_mpls:0x8847,set_mpls_ttl(9),2";
    let (_, labelled) = through(&[push], &frame(TCP));
    let (_, outward) = through(&["mpls,actions=copy_ttl_out,dec_mpls_ttl,2"], &labelled);
    assert_eq!(outward[17], 63);
    let (_, inward) =
        through(&["mpls,actions=write_actions(pop_mpls:0x800,copy_ttl_in,2)"], &labelled);
    assert!(key_of(&inward).get(slot::NW_TTL) == 9 && has_sound_ipv4_checksum(&inward));
}

#[test]
fn later_tables_read_a_packet_by_its_new_type() {
    let rules =
        ["tcp,actions=set_field:17->nw_proto,goto_table:1", "table=1,udp,tp_dst=80,actions=2"];
    let (_, retyped) = through(&rules, &frame(TCP));
    assert!(retyped[23] == 17 && packet::checksum::of(&retyped[14..34]) == 0);

    let rules =
        ["dl_type=0x1234,actions=set_field:0x800->eth_type,goto_table:1", "table=1,tcp,actions=2"];
    let mut disguised = frame(TCP);
    disguised[12..14].copy_from_slice(&[0x12, 0x34]);
    assert_eq!(through(&rules, &disguised).1, frame(TCP));
}

#[test]
fn extension_headers_are_summed_up_as_openflow_says() {
    for (chain, bits) in [
        (&[6u8][..], 0),
        (&[59], 0x001),
        (&[0, 60, 43, 44, 51, 60, 6], 0x07c),
        (&[43, 0, 50], 0x162),
        (&[43, 43, 17], 0x0a0),
    ] {
        let mut packet = frame("ipv6");
        packet[20] = chain[0];
        chain[1..].iter().for_each(|next| packet.extend([*next, 0, 0, 0, 0, 0, 0, 0]));
        packet[19] = (packet.len() - 54) as u8;
        assert_eq!(through(&[&format!("ipv6,ipv6_exthdr={bits},actions=2")], &packet).0, 2);
    }
}

#[test]
fn a_copy_leaves_the_original_as_it_was() {
    let sent = frame(TCP);
    for edits in ["push_mpls:0x8847,mod_dl_src:02:00:00:00:00:09", "push_pbb:0x88e7", "dec_ttl"] {
        let bench =
            Bench::new(&[&format!("ip,actions=clone({edits},2),3,output(port=4,max_len=20)")]);
        let mut output = bench.send(1, std::slice::from_ref(&sent));
        output.sort();
        assert!(output[0].1 != sent && output[1].1 == sent && output[2].1 == sent[..20], "{edits}");
    }
}

#[test]
fn each_packet_of_a_megaflow_is_measured_for_itself() {
    let bench = Bench::new(&[
        "actions=check_pkt_larger(100)->reg0[0],resubmit(,1),4",
        "table=1,priority=2,reg0=1,actions=2",
        "table=1,priority=1,reg0=0,actions=3",
    ]);
    let sized = |len| packet::compose(&key_of(&frame("udp")), Some(len));
    let output = bench.send(1, &[sized(100), sized(101), sized(60), sized(1500)]);
    let lengths =
        |port| Vec::from_iter(output.iter().filter(|it| it.0 == port).map(|it| it.1.len()));
    assert_eq!((lengths(2), lengths(3), lengths(4).len()), (vec![101, 1500], vec![100, 60], 4));
    assert_eq!(bench.counters(), [(4, 1761), (2, 1601), (2, 160)]);
}

#[test]
fn ip_protocol_zero_does_not_escape_rewriting() {
    let rules = ["ip,actions=mod_nw_src:10.0.0.1,2"];
    assert_eq!(through(&rules, &frame("ip")), (2, frame("ip,nw_src=10.0.0.1")));
}
