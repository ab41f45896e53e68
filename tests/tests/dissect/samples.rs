//! A packet of every kind that the dissector knows, each with the layers that it has.

use dissect::DataLink;
use flow::text::{Names, parse_hex_bytes, parse_key};

pub struct Sample {
    pub link: DataLink,
    pub layers: &'static str,
    pub frame: Vec<u8>,
}

pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    dissect::Value::Bytes(bytes.as_ref().into()).to_string()
}

fn zeros(len: usize) -> String {
    "00".repeat(len)
}

/// A frame in hexadecimal, from some fields and a payload.
fn frame(flow: &str, payload: &str) -> String {
    let flow = flow.replace("V4", "nw_src=192.0.2.1,nw_dst=192.0.2.2,nw_ttl=64");
    let flow = flow.replace("V6", "ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2,nw_ttl=255");
    let flow = format!("dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,{flow}");
    let (key, payload) =
        (parse_key(&flow, Names::NONE).unwrap(), parse_hex_bytes(payload).unwrap());
    hex(packet::compose_for_wire(&key, Some(&payload)).unwrap())
}

fn udp(source: u16, destination: u16, payload: &str) -> String {
    frame(&format!("udp,V4,udp_src={source},udp_dst={destination}"), payload)
}

fn udp_back(source: u16, destination: u16, payload: &str) -> String {
    frame(
        &format!("udp,nw_src=192.0.2.2,nw_dst=192.0.2.1,udp_src={source},udp_dst={destination}"),
        payload,
    )
}

fn eapol(kind: u8, body: &str) -> String {
    format!("02 {kind:02x} {:04x} {body}", parse_hex_bytes(body).unwrap().len())
}

fn key_frame(info: u16, nonce: &str, data: &str) -> String {
    let (nonce, mic, len) = (nonce.repeat(32), "5a".repeat(16), data.len() / 2);
    eapol(
        3,
        &format!(
            "02 {info:04x} 0010 0000000000000007 {nonce} {} {mic} {len:04x} {data}",
            zeros(32)
        ),
    )
}

const RSN: &str = "30140100000fac040100000fac040100000fac020000";
const NAME: &str = "03777777 076578616d706c65 03636f6d 00";
const GROUP: &str = "ff020000000000000000000000010003";
const TARGET: &str = "20010db8000000000000000000000009";

#[rustfmt::skip]
fn switched() -> Vec<(&'static str, String)> {
    let inner = udp(40000, 40001, "c0ffee");
    let (ip, ipv6) = (&inner[28..], frame("udp6,V6,udp_src=40000,udp_dst=40001", "c0ffee"));
    let (ipv6, datagram) = (&ipv6[28..], &ipv6[108..]);
    let gre = |header: &str, rest: &str| frame("ip,V4,nw_proto=47", &format!("{header} {rest}"));
    let icmpv6 = |message: &str| frame("ipv6,V6,nw_proto=59", message).replacen("3bff", "3aff", 1);
    let raw = |protocol: u8, body: &str| frame("ip,V4,nw_proto=253", body).replacen("40fd", &format!("40{protocol:02x}"), 1);
    let bpdu = "8001020000000001 00000004 9000020000000002 8003 0180 1400 0200 0f00";
    vec![
        ("eth ip udp data", inner.clone()),
        ("eth vlan ip tcp data", frame("tcp,dl_vlan=7,dl_vlan_pcp=3,V4,nw_tos=40,nw_ecn=1,tcp_src=40000,tcp_dst=40001,tcp_flags=0x18", "0102")),
        ("eth ieee8021ad vlan ip udp data", frame("dl_type=0x88a8", &format!("2064 8100 0007 0800 {ip}"))),
        ("eth ieee8021ah ip udp data", frame("dl_type=0x1234", &format!("60001234 {inner}")).replacen("1234", "88e7", 1)),
        ("eth llc ip udp data", frame("dl_type=0x05ff", &format!("aaaa03 000000 0800 {ip}"))),
        ("eth mpls mpls ip udp data", frame("mpls,mpls_label=100,mpls_tc=2,mpls_bos=1,mpls_ttl=9", &format!("000c8140 {ip}")).replacen("00064509", "00064409", 1)),
        ("eth arp", frame("arp,arp_op=1,arp_spa=192.0.2.1,arp_tpa=192.0.2.2,arp_sha=02:00:00:00:00:01", "")),
        ("eth ip udp data", frame("dl_type=0x1234", "46000023 12344000 40110000 c0000201 c0000202 94040000 9c409c41000b0000 c0ffee").replacen("1234", "0800", 1)),
        ("eth ip fragment", frame("udp,V4,nw_frag=later", "c0ffee")),
        ("eth ip tcp", raw(6, "9c42 9c43 00000064 00000000 a002 faf0 0000 0000 020405b4 0402 080a0000000100000000 01 030307")),
        ("eth ip tcp data", raw(6, "9c44 9c45 00000064 00000000 7002 faf0 0000 0000 020405b4 00ffffff c0ffee")),
        ("eth ip sctp", frame("sctp,V4,sctp_src=5000,sctp_dst=5001", "0b000004 08000004")),
        ("eth ip icmp data", raw(1, "0800 0000 0102 0007 c0ffee")),
        ("eth ip icmp ip udp", raw(1, &format!("0304 0000 0000 0578 {}", &ip[..56]))),
        ("eth ip igmp", raw(2, "1600 0000 e1010101")),
        ("eth ip igmp", raw(2, "1164 0000 e1010101 027d 0001 c0000209")),
        ("eth ip igmp", raw(2, "2200 0000 0000 0002 04000000 e1010101 01000001 e1010102 c0000209")),
        ("eth ip ah udp data", raw(51, &format!("1104 0000 00000100 00000001 {} 9c409c41000b0000 c0ffee", "ab".repeat(12)))),
        ("eth ip esp data", raw(50, "00000100 00000002 c0ffeec0ffeec0ff")),
        ("eth ipv6 udp data", frame("udp6,V6,ipv6_label=0x12345,nw_tos=32,udp_src=40000,udp_dst=40001", "c0ffee")),
        ("eth ipv6 ipv6.hopopts ipv6.routing ipv6.dstopts udp data", frame("ipv6,V6,nw_proto=0", &format!("2b00 05020000 0100  3c02 0000 00000000 {TARGET} 1100 010400000000 {datagram}"))),
        ("eth ipv6 ipv6.fraghdr fragment", frame("udp6,V6,nw_frag=later", "c0ffee")),
        ("eth ipv6 icmpv6 data", icmpv6("8000 0000 0102 0007 c0ffee")),
        ("eth ipv6 icmpv6 ipv6 udp data", icmpv6(&format!("0200 0000 00000500 {ipv6}"))),
        ("eth ipv6 icmpv6", frame("icmp6,V6,icmpv6_type=135,nd_target=2001:db8::2,nd_sll=02:00:00:00:00:01", "")),
        ("eth ipv6 icmpv6", icmpv6(&format!("8800 0000 60000000 {TARGET} 0201020000000002"))),
        ("eth ipv6 icmpv6", icmpv6(&format!("8600 0000 40c0 0708 00000001 00000002 05010000000005dc 030440c0 00015180 00003840 00000000 20010db8{}", zeros(12)))),
        ("eth ipv6 icmpv6", icmpv6(&format!("8900 0000 00000000 {TARGET} {TARGET}"))),
        ("eth ipv6 icmpv6", icmpv6(&format!("8300 0000 00000000 {GROUP}"))),
        ("eth ipv6 icmpv6", icmpv6(&format!("8f00 0000 0000 0001 01000001 {GROUP} {TARGET}"))),
        ("eth ip udp vxlan eth ip udp data", udp(50000, 4789, &format!("8800 0123 00002a00 {inner}"))),
        ("eth ip udp vxlan nsh ip udp data", udp(50000, 4790, &format!("0c000004 00002a00 0fc60101 00002aff 00000001 00000002 00000003 00000004 {ip}"))),
        ("eth nsh eth ip udp data", frame("dl_type=0x1234", &format!("0fc40203 00002afe 01020304 c0ffee00 {inner}")).replacen("1234", "894f", 1)),
        ("eth ip udp geneve eth ip udp data", udp(50000, 6081, &format!("0240 6558 00002a00 ffff8001 00010002 {inner}"))),
        ("eth ip udp gtp ip udp data", udp(50000, 2152, &format!("32ff 0023 0000002a 0009 0000 {ip}"))),
        ("eth ip udp gtp ip udp data", udp(50000, 2152, &format!("34ff 0027 0000002a 0000 0085 01100900 {ip}"))),
        ("eth ip udp mpls ipv6 udp data", udp(50000, 6635, &format!("000c8140 {ipv6}"))),
        ("eth ip gre eth ip udp data", gre("b000 6558 0000 0000 0000002a 00000003", &inner)),
        ("eth ip gre erspan eth ip udp data", gre("1000 88be 00000001 1007 202a 00000005", &inner)),
        ("eth ip gre erspan eth ip udp data", gre("1000 22eb 00000001 2007 202a 00000064 0003 007e", &inner)),
        ("eth llc stp", frame("dl_type=0x05ff", &format!("424203 0000 00 00 01 {bpdu}"))),
        ("eth llc stp", frame("dl_type=0x05ff", &format!("424203 0000 02 02 3c {bpdu} 00"))),
        ("eth llc stp", frame("dl_type=0x05ff", "424203 0000 00 80")),
        ("eth slow lacp", frame("dl_type=0x8809", &format!("0101 0114 fffe 020000000001 0001 ffff 0002 3f 000000 0214 8000 020000000002 0003 00ff 0004 45 000000 0310 0005 {}", zeros(64)))),
        ("eth lldp", frame("dl_type=0x88cc", &format!("0207 04020000000001 0403 05{} 0602 0078 0802 {} 0a03 {} 0c01 41 0e04 00140004 100c 0501c0000201 020000000100 fe06 0080c2 010007 0000", hex("p1"), hex("up"), hex("sw1")))),
        ("eth cfm", frame("dl_type=0x8902", &format!("2001 8346 00000009 0005 0403{0} 0203{0} {1} 00", hex("ovs"), zeros(38 + 16)))),
        ("eth ip udp bfd", udp(49152, 3784, "21e0 0318 00000001 00000002 000186a0 000f4240 00000000")),
    ]
}

#[rustfmt::skip]
fn applications() -> Vec<(&'static str, String)> {
    let named_dhcp = |start: &str, server: &str, file: &str, options: &str| {
        format!("{start} 12345678 0003 8000 00000000 c0000264 c0000201 00000000 020000000001 {} {server:0<128} {file:0<256} 63825363 {options} ff", zeros(10))
    };
    let dhcp = |start, options: &str| named_dhcp(start, "", &hex("boot"), options);
    let record = |kind: u16, data: &str| format!("c00c {kind:04x} 0001 0000012c {:04x} {data} ", parse_hex_bytes(data).unwrap().len());
    let records = [
        record(5, "0161 c010"), record(1, "c0000209"), record(28, TARGET), record(15, "000a 026d78 c010"),
        record(16, "026869 0179"), record(12, "c010"), record(2, "026e73 c010"),
        record(6, "026e73 c010 0168 c010 00000001 00000002 00000003 00000004 00000005"),
    ];
    let query = format!("1234 0100 0001 0000 0000 0000 {NAME} 001c 0001");
    let over_lan = |message: String| frame("dl_type=0x888e", &message);
    let eap = |body: &str| over_lan(eapol(0, body));
    vec![
        ("eth ip udp dns", udp(40002, 53, &format!("1234 0100 0001 0000 0000 0001 {NAME} 0001 0001 00 0029 04d0 00000000 0000"))),
        ("eth ip udp dns", udp_back(53, 40002, &format!("1234 8580 0001 0006 0002 0000 {NAME} 0001 0001 {}", records.concat()))),
        ("eth ip udp dns", udp_back(53, 40003, &format!("4321 8183 0001 0000 0000 0000 {NAME} 000f 0001"))),
        ("eth ip tcp dns", frame("tcp,V4,tcp_src=40004,tcp_dst=53,tcp_flags=0x18", &format!("0021 {query}"))),
        ("eth ip udp dhcp", udp(68, 67, &dhcp("01010600", &format!("350103 3204c0000264 0c02{} 3703010306 3c03{}", hex("vm"), hex("pxe"))))),
        ("eth ip udp dhcp", udp(67, 68, &dhcp("02010600", &format!("350105 3604c0000201 330400000e10 0104ffffff00 0308c0000201c0000202 0604c0000235 1a0205dc 0f03{}", hex("lab"))))),
        ("eth ip udp dhcp", udp(67, 68, &dhcp("02010600", &format!("350105 0c03{} 4305{}", hex("vm\0"), hex("pxe\0\0"))))),
        ("eth ip udp dhcp", udp(67, 68, &named_dhcp("02010600", &hex("srv"), "350102ff", "340101"))),
        ("eth ip udp dhcp", udp(67, 68, &named_dhcp("02010600", "1a0205dcff", "350102ff", "340103 330400000e10"))),
        ("eth ip udp dns", udp(5353, 5353, &format!("0000 8400 0001 0001 0000 0000 {NAME} 0001 8001 c00c 0001 8001 00000078 0004 c0000209"))),
        ("eth ip udp dns", udp_back(53, 4789, &format!("4321 8180 0001 0000 0000 0000 {NAME} 0001 8001"))),
        ("eth ip udp tftp", udp(40005, 69, &hex("\0\x01boot.img\0octet\0blksize\x001024\0"))),
        ("eth ip udp tftp", udp_back(40006, 40005, &hex("\0\x06blksize\x001024\0"))),
        ("eth ip udp tftp data", udp_back(40006, 40005, "0003 0001 c0ffee")),
        ("eth ip udp tftp", udp(40005, 40006, "0004 0001")),
        ("eth ip udp data", frame("udp,nw_src=192.0.2.1,nw_dst=192.0.2.8,udp_src=40005,udp_dst=40006", "0004 0001")),
        ("eth ip udp dns", frame("udp,nw_src=192.0.2.1,nw_dst=192.0.2.8,udp_src=40005,udp_dst=53", &query)),
        ("eth ip udp tftp", udp(40007, 69, &hex("\0\x02log\0netascii\0"))),
        ("eth ip udp tftp", udp_back(40008, 40007, &hex("\0\x05\0\x02denied\0"))),
        ("eth ip tcp ftp", frame("tcp,V4,tcp_src=40009,tcp_dst=21,tcp_flags=0x18", &hex("PORT 192,0,2,1,4,1\r\n"))),
        ("eth ip tcp ftp", frame("tcp,V4,tcp_src=21,tcp_dst=40010,tcp_flags=0x18", &hex("200 fine by me\r\n"))),
        ("eth eapol", over_lan(eapol(1, ""))),
        ("eth eapol eap", eap(&format!("0201 000a 01 {}", hex("alice")))),
        ("eth eapol eap", eap(&format!("0102 0016 04 10 {}", "c3".repeat(16)))),
        ("eth eapol eap", eap("0202 0006 03 19")),
        ("eth eapol eap", eap("0103 0006 19 20")),
        ("eth eapol eap", eap("0303 0004")),
        ("eth eapol", over_lan(eapol(3, &format!("01 0005 0000000000000009 {} 81 {} 0102030405", "11".repeat(16), "22".repeat(16))))),
        ("eth eapol", over_lan(key_frame(0x008a, "a1", ""))),
        ("eth eapol", over_lan(key_frame(0x010a, "b2", RSN))),
        ("eth eapol", over_lan(key_frame(0x13ca, "a1", &"e7".repeat(24)))),
        ("eth eapol", over_lan(key_frame(0x030a, "00", ""))),
    ]
}

#[rustfmt::skip]
fn wireless() -> Vec<(&'static str, String)> {
    let radio = "0000 1900 6f080000 0102030400000000 00 0b 8509 a000 ce a1 01";
    let with_fcs = "0000 1200 0a000800 10 00 3c14 4001 070005 00";
    let (station, base, host) = ("020000000001", "02000000000a", "020000000002");
    let managed = |kind: &str, body: &str| format!("{radio} {kind}00 3a01 {station} {base} {base} 3012 {body}");
    let ip = &udp(40000, 40001, "c0ffee")[28..];
    let subframe = format!("{host} 020000000003 0027 aaaa030000000800 {ip}");
    vec![
        ("radiotap wlan", format!("{radio} a410 05c0 {base} {station}")),
        ("radiotap wlan wlan_aggregate llc ip udp data", format!("{radio} 8802 2c00 {station} {base} {base} 8000 8000 {subframe}")),
        ("radiotap wlan wlan_aggregate llc ip udp data", format!("{radio} 8803 2c00 {station} {base} {base} 9000 02000000000b 8000 {subframe}")),
        ("radiotap wlan wlan_aggregate llc ip udp data wlan_aggregate llc ip udp data", format!("{with_fcs} 8801 2c00 {base} {station} {base} a000 8000 {subframe} 000000 {subframe} 01020304")),
        ("radiotap wlan", managed("80", &format!("0100000000000000 6400 1104 0003{} 01028284 030106 {RSN}", hex("lab")))),
        ("radiotap wlan", managed("40", &format!("0003{}", hex("lab")))),
        ("radiotap wlan", managed("b0", "0000 0200 0000")),
        ("radiotap wlan", managed("00", &format!("1104 0a00 0003{}", hex("lab")))),
        ("radiotap wlan", managed("10", "1104 0000 05c0 01028284")),
        ("radiotap wlan", managed("c0", "0700")),
        ("radiotap wlan", format!("{radio} b400 2c00 {base} {station}")),
        ("radiotap wlan", format!("{radio} d400 0000 {station}")),
        ("radiotap wlan", format!("{radio} 4811 2c00 {base} {station} {host} 4000")),
        ("radiotap wlan llc eapol", format!("{radio} 8802 2c00 {station} {base} {host} 5000 0600 aaaa03000000888e {}", key_frame(0x008a, "a1", ""))),
        ("radiotap wlan llc ip udp data", format!("{with_fcs} 0803 2c00 {base} {station} {host} 6000 020000000003 aaaa030000000800 {ip} 01020304")),
        ("radiotap wlan data", format!("{radio} 0841 2c00 {base} {station} {host} 7000 0100002000000000 {}", "9d".repeat(24))),
    ]
}

pub fn all() -> Vec<Sample> {
    let ip = &udp(40000, 40001, "c0ffee")[28..];
    let one = |layers, header: &str| vec![(layers, format!("{header} {ip}"))];
    let groups = [
        (DataLink::ETHERNET, switched()),
        (DataLink::ETHERNET, applications()),
        (DataLink::IEEE802_11_RADIOTAP, wireless()),
        (DataLink::RAW, one("ip udp data", "")),
        (DataLink::LINUX_SLL, one("sll ip udp data", "0004 0001 0006 0200000000010000 0800")),
        (276.into(), one("sll ip udp data", "0800 0000 00000003 0001 04 06 0200000000010000")),
    ];
    let sample = |link, (layers, text): (_, String)| Sample {
        link,
        layers,
        frame: parse_hex_bytes(&text).unwrap(),
    };
    groups
        .into_iter()
        .flat_map(|(link, group)| group.into_iter().map(move |it| sample(link, it)))
        .collect()
}
