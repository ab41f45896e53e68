//! What `ofctl` reads from files, and what it writes for programs and terminals.

use std::fs;

use serde_json::{Value, json};
use system_tests::{Run, Switch, have, program};

const RULES: &str = "\
priority=9,cookie=0xab,tcp,dl_src=02:00:00:00:00:ab,tcp_flags=+syn actions=load:1->NXM_NX_REG0[],p1
table=1,ipv6,idle_timeout=900 actions=normal
";

fn load(switch: &Switch, command: &str, text: &str) {
    fs::write(switch.path("file"), text).unwrap();
    switch.ofctl(&format!("{command} br0 file"));
}

#[test]
fn pasted_dumps_and_capitals_give_the_same_rules() {
    let switch = Switch::dummy(1);
    load(&switch, "add-flows", RULES);
    let expected = switch.ofctl("--no-stats dump-flows br0");
    let dumps =
        ["", "-O OpenFlow13", "--names"].map(|it| switch.ofctl(&format!("{it} dump-flows br0")));
    for text in dumps.into_iter().chain([RULES.to_uppercase().replace("P1", "p1")]) {
        switch.ofctl("del-flows br0");
        load(&switch, "add-flows", &text);
        assert_eq!(switch.ofctl("--no-stats dump-flows br0"), expected, "{text}");
    }
    for (kind, text) in [
        ("groups", "group_id=1,type=select,bucket=weight:2,output:1"),
        ("meters", "meter=1,kbps,bands=type=drop,rate=9,type=dscp_remark,rate=5,prec_level=1"),
    ] {
        let [add, dump, delete] =
            ["add", "dump", "del"].map(|verb| format!("-O OpenFlow13 {verb}-{kind}"));
        load(&switch, &add, text);
        let first = switch.ofctl(&format!("{dump} br0"));
        switch.ofctl(&format!("{delete} br0"));
        load(&switch, &add, &first);
        assert_eq!(switch.ofctl(&format!("{dump} br0")), first);
    }
}

#[test]
fn a_bad_line_loads_nothing_and_a_terminal_is_shown_the_word() {
    let switch = Switch::dummy(0);
    fs::write(switch.path("file"), "ip,actions=1\n\nip,nw_dts=1.2.3.4,actions=2\n").unwrap();
    let error = switch.command("ofctl add-flows br0 file").fail();
    assert_eq!(error, "ofctl: file:3: unknown keyword nw_dts\n");
    assert_eq!(switch.ofctl("--no-stats dump-flows br0"), "");
    if have(&["script"]) {
        let line =
            format!("script -qc '{} add-flows br0 file' /dev/null", program("ofctl").display());
        let shown = switch.command(&line).outcome().stdout.replace('\r', "");
        assert_eq!(
            shown,
            error + "    ip,nw_dts=1.2.3.4,actions=2\n       ^^^^^^ did you mean `nw_dst`?\n"
        );
    }
}

#[test]
fn every_dump_has_a_json_form() {
    let switch = Switch::dummy(1);
    load(&switch, "add-flows", RULES);
    switch.ofctl("add-group br0 group_id=1,type=all,bucket=output:1");
    switch.ofctl("-O OpenFlow13 add-meter br0 meter=1,pktps,bands=type=drop,rate=9");
    let dump = |command: &str| -> Value {
        serde_json::from_str(&switch.ofctl(&format!("-O OpenFlow14 --format json {command} br0")))
            .unwrap()
    };
    for (command, pointer, value) in [
        ("show", "/ports/0/name", json!("p1")),
        ("get-frags", "/frags", json!("normal")),
        ("dump-desc", "/hardware", json!("Turnout")),
        ("dump-tables", "/1/active", json!(1)),
        ("dump-table-features", "/252/rule/next_tables", json!([253])),
        ("dump-table-desc", "/0/eviction", json!(false)),
        ("dump-ports", "/0/rx/packets", json!(0)),
        ("dump-ports-desc", "/1/port", json!("LOCAL")),
        ("queue-stats", "/0/packets", json!(null)),
        ("queue-get-config", "/0/queue", json!(0)),
        (
            "dump-flows",
            "/0/match",
            json!({"tcp": true, "dl_src": "02:00:00:00:00:ab", "tcp_flags": "+syn"}),
        ),
        ("dump-flows", "/0/actions", json!(["load:0x1->NXM_NX_REG0[]", "output:1"])),
        ("dump-aggregate", "/flows", json!(2)),
        ("dump-groups", "/0/buckets/0/actions", json!(["output:1"])),
        ("dump-group-stats", "/0/references", json!(0)),
        ("dump-group-features", "/types/3/type", json!("ff")),
        ("dump-meters", "/0/bands/0/rate", json!(9)),
        ("meter-stats", "/0/flows", json!(0)),
        ("meter-features", "/band_types", json!(["drop", "dscp_remark"])),
        ("dump-tlv-map", "/max_fields", json!(64)),
    ] {
        assert_eq!(dump(command).pointer(pointer), Some(&value), "{command}");
    }
    assert!(
        switch.command("ofctl --format json dump-ipfix-flow br0").fail().contains("NOT_CONFIGURED")
    );
}

#[test]
fn colour_adds_nothing_but_colour() {
    let switch = Switch::dummy(1);
    load(&switch, "add-flows", RULES);
    let painted = switch
        .command("ofctl --color=always --no-stats dump-flows br0")
        .env("OVS_COLORS", "ac=7")
        .succeed();
    assert!(
        painted.contains("\x1b[7m\x1b[Kactions=\x1b[m\x1b[K")
            && painted.contains("\x1b[32m\x1b[Ktcp\x1b")
    );
    let plain = painted.split('\x1b').enumerate().map(|(index, piece)| match index {
        0 => piece,
        _ => piece.split_once(['m', 'K']).unwrap().1,
    });
    assert_eq!(plain.collect::<String>(), switch.ofctl("--no-stats dump-flows br0"));
}

#[test]
fn messages_are_found_in_a_capture_of_repeated_and_split_segments() {
    let switch = Switch::stopped();
    let mut capture =
        pcap_file::pcap::PcapWriter::new(fs::File::create(switch.path("file")).unwrap()).unwrap();
    let stream = flow::text::parse_hex_bytes("0102000800000001 0112000800000002").unwrap();
    for (from, to) in [(0, 5), (0, 5), (3, 12), (12, 16)] {
        let key = flow::text::parse_key(
            "tcp,nw_src=10.0.0.1,tcp_src=9,tcp_dst=6653",
            flow::text::Names::NONE,
        )
        .unwrap();
        let mut frame = packet::compose(&key, Some(54 + to - from));
        frame[38..42].copy_from_slice(&(from as u32).to_be_bytes());
        frame[54..].copy_from_slice(&stream[from..to]);
        capture
            .write_packet(&pcap_file::pcap::PcapPacket::new(
                Default::default(),
                frame.len() as u32,
                &frame,
            ))
            .unwrap();
    }
    let title = "10.0.0.1.9 > 0.0.0.0.6653:";
    let expected = format!(
        "{title}\nOFPT_ECHO_REQUEST (xid=0x1): 0 bytes of payload\n\n{title}\nOFPT_BARRIER_REQUEST (xid=0x2):\n\n"
    );
    assert_eq!(switch.ofctl("ofp-parse-pcap file"), expected);
}
