//! Reading and printing. Open vSwitch 3.1 prints the same.

use flow::text::*;
use flow::{Match, PortNo};

fn names() -> Names {
    let ports = [(PortNo(1), "eth0".into()), (PortNo(2), "veth-a".into())];
    Names { ports: ports.into(), tables: [(3, "acl".into())].into() }
}

fn respell_match(text: &str) -> Result<String> {
    let mut matching = Match::default();
    for (key, value) in pairs(text) {
        assert!(parse_match_term(&mut matching, key, value, Names::NONE)?, "{key}");
    }
    matching.normalize();
    Ok(MatchText(&matching, Names::NONE).to_string())
}

#[test]
fn matches_print_in_one_form() {
    for (text, expected) in [
        ("dl_type=0x800,ip_proto=6,tcp_dst=0x50", "tcp,tp_dst=80"),
        (
            "ip nw_src=1.2.3.4/8 nw_dst=1.2.3.4/255.0.255.0",
            "ip,nw_src=1.0.0.0/8,nw_dst=1.0.3.0/255.0.255.0",
        ),
        ("ip,ip_dscp=4,nw_frag=first,nw_proto=99", "ip,nw_proto=99,nw_tos=16,nw_frag=first"),
        (
            "tcp6,ipv6_label=0x12,tp_src=16/0xf0,tcp_flags=2/18",
            "tcp6,ipv6_label=0x00012,tp_src=0x10/0xf0,tcp_flags=+syn-ack",
        ),
        ("xreg2=4,reg0[1..2]=3,in_port=65534", "reg0=0x6/0x6,reg4=0,reg5=0x4,in_port=LOCAL"),
        ("vlan_tci=0x5004", "dl_vlan=4,dl_vlan_pcp=2"),
        ("dl_vlan=0xffff,dl_type=0x1234", "vlan_tci=0x0000,dl_type=0x1234"),
        ("arp,nw_src=1.1.1.1,nw_proto=2", "arp,arp_spa=1.1.1.1,arp_op=2"),
        ("icmp6,tp_src=135,nd_target=::1", "icmp6,icmp_type=135,nd_target=::1"),
        ("tp_dst=80,nw_src=*", ""),
    ] {
        assert_eq!(respell_match(text).as_deref(), Ok(expected));
    }
}

#[test]
fn actions_use_names() {
    let names = names();
    let text = "eth0,output:veth-a,resubmit(\"veth-a\",acl),controller:9,load:1->reg0[2..3],goto_table(acl)";
    let actions = parse_instructions(text, &names).unwrap();
    assert_eq!(
        ActionsText(&actions, &names).to_string(),
        "output:eth0,output:\"veth-a\",resubmit(\"veth-a\",acl),CONTROLLER:9,\
         load:0x1->NXM_NX_REG0[2..3],goto_table:acl"
    );
}

#[test]
fn an_exact_flow_prints_every_header() {
    let key = parse_key("in_port=eth0,udp,udp_dst=53,reg1=2", &names()).unwrap();
    assert_eq!(
        KeyText(&key, Names::NONE).to_string(),
        "udp,reg1=0x2,in_port=1,vlan_tci=0x0000,dl_src=00:00:00:00:00:00,dl_dst=00:00:00:00:00:00,\
         nw_src=0.0.0.0,nw_dst=0.0.0.0,nw_tos=0,nw_ecn=0,nw_ttl=0,nw_frag=no,tp_src=0,tp_dst=53"
    );
    let error = parse_key("udp_dst=53", Names::NONE).unwrap_err();
    assert_eq!(error.0, "prerequisites not met for setting udp_dst");
}

#[test]
fn errors_name_the_cause() {
    for (text, expected) in [
        ("nw_src=1.2.3", "1.2.3: invalid IP address"),
        ("dl_type=0x10000", "0x10000: value too large for 2-byte field eth_type"),
        ("nw_proto=1/1", "1/1: invalid mask for field nw_proto"),
        ("in_port=zz", "zz: invalid or unknown port for in_port"),
    ] {
        assert_eq!(respell_match(text).unwrap_err().0, expected);
    }
    for (text, expected) in [
        ("load:9->reg0[0..1]", "9->reg0[0..1]: value 0x9 does not fit into 2 bits"),
        ("set_field:1->mpls_bos", "mpls_bos is read-only"),
        ("mod_vlan_vid:5000", "5000: not a valid VLAN VID"),
        ("write_actions(write_actions(1))", "write_actions instruction not allowed here"),
        ("track(commit)", "unknown action track"),
    ] {
        assert_eq!(parse_instructions(text, Names::NONE).unwrap_err().0, expected);
    }
}
