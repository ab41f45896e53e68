//! Whole messages.

use openflow::*;

use crate::{PRINTER, decode, hex, samples};

#[test]
fn what_is_decoded_encodes_to_the_same_message() {
    // The fixed matches cannot hold the samples' prerequisites.
    let has_room = |protocol: &Protocol| protocol.nxm || protocol.version >= Version::V12;
    let encoded = samples::encoded();
    assert!(encoded.len() > 800);
    for (protocol, bytes) in encoded.into_iter().filter(|(protocol, _)| has_room(protocol)) {
        let decode = |bytes: &[u8]| Envelope::open(bytes)?.decode(protocol.table_ids);
        let message = decode(&bytes).unwrap_or_else(|_| panic!("{}", PRINTER.message(&bytes)));
        let again = message.clone().to_bytes(protocol, 7).unwrap();
        assert_eq!(decode(&again), Ok(message), "{protocol:?}");
    }
}

#[test]
fn a_long_reply_is_split_between_entries() {
    let rules: Vec<_> = (0..3000)
        .map(|port| samples::flow_stats(&format!("tcp,tp_dst={port},actions=1")))
        .collect();
    for protocol in Formats::all().iter().filter_map(Formats::protocol) {
        let bytes = Message::FlowStatsReply(rules.clone()).to_bytes(protocol, 1).unwrap();
        let (mut rest, mut received) = (&bytes[..], Vec::new());
        while let Some(part) = first_message(rest).unwrap() {
            rest = &rest[part.len()..];
            assert_eq!(Envelope::open(part).unwrap().more, !rest.is_empty());
            let Ok(Message::FlowStatsReply(entries)) = decode(part) else { panic!("{protocol:?}") };
            received.extend(entries);
        }
        assert!(bytes.len() > 2 * MAX_MESSAGE && received == rules, "{protocol:?}");
    }
}

#[test]
fn an_entry_that_fits_nowhere_hides_no_other() {
    let huge = samples::flow_stats(&format!("actions={}", "1,".repeat(5000)));
    let small = samples::flow_stats("actions=2");
    let reply = Message::FlowStatsReply(vec![small.clone(), huge, small.clone()]);
    let bytes = reply.to_bytes(Protocol::new(Version::V13), 1).unwrap();
    assert_eq!(decode(&bytes), Ok(Message::FlowStatsReply(vec![small.clone(), small])));
}

#[test]
fn a_message_that_is_too_long_leaves_the_output_alone() {
    let mut output = vec![9];
    let echo = Message::EchoRequest(vec![0; MAX_MESSAGE]);
    assert_eq!(
        echo.encode(Protocol::new(Version::V13), 1, &mut output),
        Err(Error::OFPBRC_BAD_LEN)
    );
    assert_eq!(output, [9]);
}

#[test]
fn hellos_offer_a_bitmap_or_all_earlier_versions() {
    for (bytes, offered) in [
        ("04 00 0008 00000001", 0x1e),
        ("04 00 0010 00000001 0001 0008 00000012", 0x12),
        ("09 00 000b 00000001 616263", 0x3fe),
    ] {
        let Ok(Message::Hello(hello)) = decode(&hex(bytes)) else { panic!("{bytes}") };
        assert_eq!(hello.versions, Versions(offered));
    }
}

#[test]
fn an_error_has_the_number_of_its_version() {
    for (version, error, expected) in [
        (
            Version::V10,
            Error::OFPBMC_BAD_PREREQ,
            "01 01 0014 00000001 b0c2 0000 00002320 0001 0104",
        ),
        (Version::V13, Error::OFPBMC_BAD_PREREQ, "04 01 000c 00000001 0004 0009"),
        (Version::V13, Error::OFPBFC_BAD_ID, "04 01 0010 00000001 ffff 08fe 4f4e4600"),
    ] {
        let message = Message::Error(ErrorMessage::new(error, version, &[]));
        assert_eq!(message.to_bytes(Protocol::new(version), 1), Ok(hex(expected)));
    }
}

#[test]
fn openflow_10_asks_for_the_queues_of_all_ports_with_all() {
    let request =
        Message::QueueStatsRequest(QueueSelector { port: flow::PortNo::ANY, queue: ALL_QUEUES });
    let bytes = hex("01 10 0014 00000001 0005 0000 fffc 0000 ffffffff");
    assert_eq!(decode(&bytes).as_ref(), Ok(&request));
    assert_eq!(request.to_bytes(Protocol::new(Version::V10), 1), Ok(bytes));
}
