//! `ofctl dissect` and `ofctl compose-packet`, beside tshark.

mod samples;

use std::collections::BTreeSet;
use std::fs::{self, File};

use dissect::{DataLink, Dissector, Fault, PcapngWriter, Printer, Record, Style};
use serde_json::Value;
use system_tests::{Run, Switch, have};

use samples::hex;

/// tshark gives IPv6's version under IPv4's name as well, and DHCP's end mark as an option.
const SURPLUS: [(&str, &str); 2] = [("ip.version", "6"), ("dhcp.option.type", "0")];

fn write_samples(switch: &Switch, name: &str) {
    let mut writer = PcapngWriter::new().unwrap();
    for sample in samples::all() {
        let port = Some(format!("{:?}", sample.link));
        writer.add(&Record { port, ..Record::new(sample.link, sample.frame) }, 0).unwrap();
    }
    fs::write(switch.path(name), writer.take_bytes()).unwrap();
}

fn objects(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn list(value: &Value) -> Vec<&Value> {
    value.as_array().map_or(Vec::from_iter(Some(value).filter(|it| !it.is_null())), Vec::from_iter)
}

/// tshark prints numbers in two bases, truth in words or digits, and some text as bytes.
fn agrees(ours: &Value, theirs: &str) -> bool {
    let number = match theirs {
        "True" | "False" => Some(u8::from(theirs == "True").into()),
        _ => match theirs.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok().map(|it| it as f64),
            None => theirs.parse().ok(),
        },
    };
    match ours.as_str() {
        Some(text) => text == theirs || [text, &hex(text)].contains(&&*theirs.replace(':', "")),
        None => ours.as_f64() == number,
    }
}

#[test]
fn every_field_of_every_protocol_agrees_with_tshark() {
    if !have(&["tshark"]) {
        return;
    }
    let switch = Switch::stopped();
    write_samples(&switch, "all.pcapng");
    let ours = objects(&switch.ofctl("--format json dissect all.pcapng"));
    let fields = |packet: &Value| -> Vec<(String, Value)> {
        let layers = list(&packet["layers"]).into_iter();
        let fields = layers.flat_map(|layer| layer["fields"].as_object().unwrap().clone());
        // Where the rest begins depends on how much a dissector knows.
        fields.filter(|(name, _)| !name.starts_with("data.")).collect()
    };
    let names =
        |packets: &[Value]| BTreeSet::from_iter(packets.iter().flat_map(fields).map(|it| it.0));
    let wanted = String::from_iter(names(&ours).iter().map(|name| format!(" -e {name}")));
    let line = format!("tshark -n -r all.pcapng -T json{wanted}");
    let theirs: Vec<Value> = serde_json::from_str(&switch.command(&line).succeed()).unwrap();
    let (samples, mut faults) = (samples::all(), Vec::new());
    assert_eq!([ours.len(), theirs.len()], [samples.len(); 2]);
    for (number, ((packet, theirs), sample)) in (1..).zip(ours.iter().zip(&theirs).zip(&samples)) {
        let layers = list(&packet["layers"]);
        let found = Vec::from_iter(layers.iter().map(|it| it["protocol"].as_str().unwrap()));
        if found.join(" ") != sample.layers || layers.iter().any(|it| !it["fault"].is_null()) {
            faults.push(format!("{number}: not {}: {packet}", sample.layers));
        }
        let fields = fields(packet);
        for name in names(std::slice::from_ref(packet)) {
            let ours =
                Vec::from_iter(fields.iter().filter(|it| it.0 == name).flat_map(|it| list(&it.1)));
            let mut theirs = list(&theirs["_source"]["layers"][&name]);
            theirs.retain(|it| {
                !SURPLUS.iter().any(|(field, value)| *field == name && it.as_str() == Some(value))
            });
            let mut pairs = ours.iter().zip(&theirs);
            if ours.len() != theirs.len() || !pairs.all(|(a, b)| agrees(a, b.as_str().unwrap())) {
                faults.push(format!(
                    "{number} ({}): {name}: {ours:?}, not {theirs:?}",
                    sample.layers
                ));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(names(&ours).len() > 350, "{}", names(&ours).len());
}

#[test]
fn pcap_pcapng_and_hexadecimal_are_dissected_alike() {
    let switch = Switch::stopped();
    let flow = "udp,dl_vlan=7,nw_src=192.0.2.1,nw_dst=192.0.2.2,nw_ttl=9,udp_src=1024,udp_dst=53";
    let compose = |flag| {
        let line =
            format!("ofctl {flag} compose-packet {flow} 123401000001000000000000021b610000010001");
        switch.command(&line).output().unwrap().stdout
    };
    let expected = "66 bytes: eth 00:00:00:00:00:00 > 00:00:00:00:00:00 | vlan 7 pcp=0 \
        | ip 192.0.2.1 > 192.0.2.2 ttl=9 | udp 1024 > 53 | dns query id=0x1234 A \\x1ba\n";
    for flag in ["", "--bare", "--pcap"] {
        fs::write(switch.path("packet"), compose(flag)).unwrap();
        let line = switch.ofctl("dissect packet");
        assert!(line.starts_with("1 ") && line.ends_with(expected), "{flag}: {line}");
        let input = File::open(switch.path("packet")).unwrap();
        assert_eq!(switch.command("ofctl dissect").stdin(input).succeed(), line);
    }
    let word = String::from_utf8(compose("--bare")).unwrap();
    assert_eq!(
        switch.ofctl(&format!("dissect {word} {word}")),
        format!("1 {expected}2 {expected}")
    );
    let tree = switch.ofctl(&format!("--tree --first-layer ip dissect {}", &word[36..]));
    assert!(tree.starts_with("1 48 bytes\n  IPv4, at byte 0\n    ip.version: 4\n"), "{tree}");
    assert!(
        tree.contains("  DNS, at byte 28\n") && tree.contains("    dns.qry.type: 1 (A)\n"),
        "{tree}"
    );

    let cut = switch.ofctl(&format!("dissect {}", &word[..82]));
    assert!(cut.ends_with("ttl=9 [truncated] | udp [truncated]\n"), "{cut}");
    let odd = switch.ofctl(&format!("dissect {}", word.replacen("0800", "88b5", 1)));
    assert!(odd.ends_with("pcp=0 | data 48 bytes [unknown EtherType 0x88b5]\n"), "{odd}");

    let marked = format!("\u{feff}{}", String::from_utf8(compose("")).unwrap());
    let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    for saved in [marked.into_bytes(), utf16] {
        fs::write(switch.path("saved"), saved).unwrap();
        assert_eq!(switch.ofctl("dissect saved"), format!("1 {expected}"));
    }

    let refusal = |source| switch.command(&format!("ofctl dissect {source}")).fail();
    assert!(refusal("absent.pcap").contains("absent.pcap: open failed"));
    assert!(refusal("abc").contains("line 1 is not hexadecimal"));
    fs::write(switch.path("cut.pcap"), &compose("--pcap")[..50]).unwrap();
    assert!(refusal("cut.pcap").contains("ends in the middle of a record"));
}

/// The line for the first sample with these layers, of which the capture has lost `lost` bytes.
fn snapped(layers: &str, lost: usize) -> String {
    let sample = samples::all().into_iter().find(|it| it.layers == layers).unwrap();
    let mut record = Record::new(sample.link, sample.frame);
    record.frame.truncate(record.len - lost);
    Printer::new(Style::Line).print(&record)
}

#[test]
fn a_snapped_frame_loses_only_what_was_cut_and_says_so() {
    // This one ends with three bytes of data and a frame check sequence.
    let wireless = |lost| snapped("radiotap wlan llc ip udp data", lost);
    for lost in 0..=4 {
        assert!(wireless(lost).ends_with("> 40001 | data 3 bytes\n"), "{}", wireless(lost));
    }
    assert!(wireless(5).ends_with("> 40001 [truncated] | data 2 bytes\n"), "{}", wireless(5));
    for (layers, len) in [
        ("eth ip udp dhcp", 260),
        ("eth ip udp tftp", 28),
        ("eth ip tcp dns", 33),
        ("eth ip tcp ftp", 19),
        ("eth ip sctp", 8),
        ("eth lldp", 40),
    ] {
        for line in (1..=len).map(|lost| snapped(layers, lost)) {
            let (_, last) = line.rsplit_once(" | ").unwrap();
            let name = layers.rsplit(' ').next().unwrap();
            assert!(last.starts_with(name) && last.ends_with("[truncated]\n"), "{line}");
        }
    }
}

#[test]
fn a_mesh_header_is_not_taken_for_llc() {
    let (switch, station) = (Switch::stopped(), "020000000001");
    let header = format!("88032c00{station}{station}{station}0000{station}0001");
    let line = |body| switch.ofctl(&format!("dissect --first-layer wlan {header}{body}"));
    assert!(line("001f01000000").ends_with("| data 6 bytes [unknown mesh flags 0]\n"));
    assert!(line("aaaa0300000088b5").contains("| llc "));
}

#[test]
fn an_unknown_kind_is_marked_even_if_nothing_follows() {
    let switch = Switch::stopped();
    for (rest, mark) in [
        ("888e03050000", "EAPOL type 5"),
        ("888e010000050101000517", "EAP method 23"),
        ("88b5", "EtherType 0x88b5"),
    ] {
        let line = switch.ofctl(&format!("dissect 020000000002020000000001{rest}"));
        assert!(line.ends_with(&format!("| data 0 bytes [unknown {mark}]\n")), "{line}");
    }
}

#[test]
fn a_known_port_wins_over_an_earlier_tftp_request() {
    let switch = Switch::stopped();
    let [request, query] =
        [(69, "0001 6100 6200"), (53, "1234 0100 0000 0000 0000 0000")].map(|(port, body)| {
            switch.ofctl(&format!("--bare compose-packet udp,udp_src=3000,udp_dst={port} '{body}'"))
        });
    let lines = switch.ofctl(&format!("dissect {request} {query}"));
    assert!(lines.contains("| tftp read") && lines.ends_with("| dns query id=0x1234\n"), "{lines}");
}

#[test]
fn a_packet_in_many_arguments_is_one_packet() {
    let switch = Switch::stopped();
    let whole = switch.ofctl("--format json dissect 0200000000020200000000010806");
    for words in ["02 00 00 00 00 02 02 00 00 00 00 01 08 06", "0200 0000 0002 0200 0000 0001 0806"]
    {
        assert_eq!(switch.ofctl(&format!("dissect --json {words}")), whole);
    }
    let [dump, word] =
        ["", "--bare"].map(|flag| switch.ofctl(&format!("{flag} compose-packet arp")));
    assert_eq!(switch.ofctl(&format!("dissect {dump}")), switch.ofctl(&format!("dissect {word}")));
}

#[test]
fn times_are_read_as_other_programs_write_them() {
    if !have(&["tshark"]) {
        return;
    }
    let switch = Switch::stopped();
    let mut writer = PcapngWriter::new().unwrap();
    let time = Some(std::time::Duration::new(1_700_000_000, 250_000_000));
    writer.add(&Record { time, ..Record::new(DataLink::ETHERNET, vec![0xff; 60]) }, 0).unwrap();
    fs::write(switch.path("ours"), writer.take_bytes()).unwrap();
    switch.command("tshark -r ours -F pcap -w old").succeed();
    switch.command("tshark -r old -F pcapng -w new").succeed();
    for packet in objects(&switch.ofctl("--format json dissect ours old new")) {
        assert_eq!(packet["time"], 1_700_000_000.25);
    }
}

#[test]
fn damaged_packets_and_files_are_dissected_to_printable_text() {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut damage = |bytes: &[u8]| {
        let mut bytes = bytes.to_vec();
        for _ in 0..rng.usize(1..4) {
            let (at, any) = (rng.usize(..bytes.len()), rng.u8(..));
            bytes[at] = rng.choice([0, 1, 0x1b, 0x9b, 0xc0, 0xff, any]).unwrap();
        }
        bytes
    };
    let mut printers = [Style::Line, Style::Tree, Style::Json].map(Printer::new);
    let mut print = |turn: usize, record: &Record| {
        let text = printers[turn % 3].print(record);
        let lines = text.split_terminator('\n');
        assert!(
            lines.clone().flat_map(str::bytes).all(|it| (b' '..=b'~').contains(&it)),
            "{text:?}"
        );
        assert!(turn % 3 == 1 || lines.count() == 1, "{text:?}");
    };
    for sample in samples::all() {
        let is_cut = |len| {
            let layers =
                Dissector::default().dissect(&Record::new(sample.link, sample.frame[..len].into()));
            layers.iter().any(|layer| layer.fault == Some(Fault::Truncated))
        };
        let noticed = (1..sample.frame.len()).filter(|len| is_cut(*len)).count();
        // IP states its length, so any cut shows.
        let has_length =
            sample.layers.starts_with("eth ip ") || sample.layers.starts_with("eth ipv6 ");
        assert!(
            noticed > 0 && (!has_length || noticed == sample.frame.len() - 1),
            "{}",
            sample.layers
        );
        (0..60).for_each(|turn| print(turn, &Record::new(sample.link, damage(&sample.frame))));
    }
    let mut writer = PcapngWriter::new().unwrap();
    let (port, comment) = (Some("p\x1b[2J".to_owned()), Some("one\ntwo\u{9b}".to_owned()));
    writer
        .add(&Record { port, comment, ..Record::new(DataLink::ETHERNET, vec![1; 20]) }, 1)
        .unwrap();
    let (file, mut read) = (writer.take_bytes(), 0);
    for turn in 0..200 {
        let visit = |record| print(turn, &record);
        read += usize::from(
            dissect::read_packets(&damage(&file)[..], DataLink::ETHERNET, visit).is_ok(),
        );
    }
    assert!((1..200).contains(&read), "{read}");

    let nested = [vec![0; 12], [0x81, 0, 0, 1].repeat(100)].concat();
    let layers = Dissector::default().dissect(&Record::new(DataLink::ETHERNET, nested));
    assert_eq!((layers.len(), layers[32].fault), (33, Some(Fault::Unknown("layer", 33))));
}

#[test]
fn composed_packets_have_the_lengths_and_checksums_that_tshark_expects() {
    if !have(&["tshark"]) {
        return;
    }
    let switch = Switch::stopped();
    let (v4, v6) =
        ("nw_src=192.0.2.1,nw_dst=192.0.2.2", "ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2");
    let cases = [
        (
            format!("tcp,{v4},tcp_flags=0x02"),
            "c0ffee",
            "ip.checksum.status=1 tcp.checksum.status=1 tcp.len=3",
        ),
        (
            format!("udp,dl_vlan=5,{v4}"),
            "c0ffee",
            "ip.checksum.status=1 udp.checksum.status=1 udp.length=11",
        ),
        (
            format!("icmp,{v4},icmp_type=8"),
            "c0ffee",
            "ip.checksum.status=1 icmp.checksum.status=1 data.len=3",
        ),
        (format!("sctp,{v4}"), "0b000004", "ip.checksum.status=1 sctp.checksum.status=1"),
        (format!("ip,{v4},nw_proto=253"), "c0ffee", "ip.checksum.status=1 ip.len=23"),
        (format!("tcp6,{v6}"), "c0ffee", "tcp.checksum.status=1 ipv6.plen=23"),
        (format!("udp6,{v6}"), "", "udp.checksum.status=1 udp.length=72"),
        (format!("udp6,{v6},nw_frag=later"), "c0ffee", "ipv6.fraghdr.nxt=17 ipv6.plen=11"),
        (format!("icmp6,{v6},icmp_type=128"), "c0ffee", "icmpv6.checksum.status=1 ipv6.plen=11"),
        (
            format!("icmp6,{v6},icmp_type=135,nd_sll=02:00:00:00:00:01"),
            "",
            "icmpv6.checksum.status=1 ipv6.plen=32",
        ),
        ("dl_type=0x05ff".to_owned(), "42420300000080", "eth.len=7"),
    ];
    let mut writer = PcapngWriter::new().unwrap();
    for (flow, payload, _) in &cases {
        let word = switch.ofctl(&format!("--bare compose-packet {flow} {payload}"));
        let frame = flow::text::parse_hex_bytes(&word).unwrap();
        writer.add(&Record::new(DataLink::ETHERNET, frame), 0).unwrap();
    }
    fs::write(switch.path("composed"), writer.take_bytes()).unwrap();
    let facts = |text: &'static str| text.split(' ').map(|fact| fact.split_once('=').unwrap());
    let names = BTreeSet::from_iter(cases.iter().flat_map(|case| facts(case.2)).map(|it| it.0));
    let checks = ["ip", "tcp", "udp"].map(|it| format!("-o {it}.check_checksum:true")).join(" ");
    let names = Vec::from_iter(names).join(" -e ");
    let line =
        format!("tshark -n -r composed {checks} -o sctp.checksum:crc-32c -T json -e {names}");
    let seen: Vec<Value> = serde_json::from_str(&switch.command(&line).succeed()).unwrap();
    assert_eq!(seen.len(), cases.len());
    for ((flow, _, expected), seen) in cases.iter().zip(seen) {
        for (name, value) in facts(expected) {
            assert_eq!(seen["_source"]["layers"][name][0], value, "{flow}: {name}");
        }
    }
    assert!(switch.command("ofctl compose-packet tp_dst=1").fail().contains("prerequisites"));
    let not_hex = switch.command("ofctl compose-packet udp hello").fail();
    assert!(not_hex.contains("hello: trailing garbage in packet data (the payload is hexadecimal"));
    let too_long = format!("ofctl compose-packet udp {}", "00".repeat(65_500));
    assert!(switch.command(&too_long).fail().contains("does not fit"));
}

#[test]
fn a_composed_packet_is_ready_for_packet_out_and_for_a_trace() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,tp_dst=53,actions=2");
    let word = switch.ofctl("--bare compose-packet udp,nw_dst=192.0.2.2,tp_dst=53 c0ffee");
    let trace = switch.appctl(&format!("ofproto/trace br0 in_port=1 {word}"));
    assert!(trace.contains("udp,tp_dst=53, priority 32768"), "{trace}");
    switch.ofctl(&format!("packet-out br0 'in_port=1 packet={} actions=table'", word.trim()));
    assert_eq!(Vec::from_iter(switch.sent("p2").iter().map(hex)), [word.trim()]);
}

#[test]
fn so_is_its_dump_whether_or_not_the_shell_splits_it() {
    let switch = Switch::dummy(2);
    switch.ofctl("add-flow br0 udp,actions=2");
    // These end within a row, before and after its dash, and with it.
    let mut expected = Vec::new();
    for len in [0, 6, 14, 15] {
        let compose = format!("compose-packet udp,nw_dst=192.0.2.2 '{}'", "ab".repeat(len));
        let [dump, word] = ["", "--bare"].map(|flag| switch.ofctl(&format!("{flag} {compose}")));
        let trace = |packet: &str| switch.appctl(&format!("ofproto/trace br0 in_port=1 {packet}"));
        assert_eq!([trace(&dump), trace(&format!("'{dump}'"))], [trace(&word), trace(&word)]);
        switch.ofctl(&format!("packet-out br0 'packet={dump} in_port=1 actions=table'"));
        switch.ofctl(&format!("packet-out br0 1 table '{dump}'"));
        switch.appctl(&format!("netdev-dummy/receive p1 '{dump}'"));
        expected.extend(vec![word.trim().to_owned(); 3]);

        let gap = dump.replace("00000020", "00000030");
        switch.command(&format!("ofctl packet-out br0 'packet={gap} actions=table'")).fail();
        switch.command(&format!("appctl ofproto/trace br0 in_port=1 '{gap}'")).fail();
    }
    assert_eq!(Vec::from_iter(switch.sent("p2").iter().map(hex)), expected);
}
