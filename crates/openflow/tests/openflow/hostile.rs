//! No bytes and no text cause a panic.

use std::sync::LazyLock;

use flow::text::{Names, parse_key};
use openflow::text::*;
use openflow::{MeterCommand, Protocol, Version};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{PRINTER, decode, samples};

static ENCODED: LazyLock<Vec<(Protocol, Vec<u8>)>> = LazyLock::new(samples::encoded);

fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), select(&[0, 1, 4, 8, 16, 0x7f, 0x80, 0xff][..])]
}

fn fragment() -> impl Strategy<Value = &'static str> {
    select(
        &[
            "",
            ",",
            "(",
            ")",
            "=",
            ":",
            "/",
            "[",
            "]",
            "..",
            "->",
            "-",
            "+",
            "\"",
            "é",
            "0x",
            "0",
            "128",
            "4294967295",
            "ffffffffffffffffffffffffffffffff",
            "write_actions(",
            "bucket=",
            "*",
        ][..],
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_messages(
        sample: Index,
        edits in prop::collection::vec((any::<Index>(), byte()), 1..4),
        cut in prop::option::weighted(0.2, any::<Index>()),
    ) {
        let mut bytes = sample.get(&ENCODED).1.clone();
        for (at, value) in edits {
            *at.get_mut(&mut bytes) = value;
        }
        if let Some(cut) = cut {
            bytes.truncate(8 + cut.index(bytes.len() - 7));
        }
        let len = bytes.len() as u16;
        bytes[2..4].copy_from_slice(&len.to_be_bytes());
        let text = PRINTER.message(&bytes);
        prop_assert!(text.ends_with('\n'));
        if let Ok(message) = decode(&bytes) {
            // Whatever one controller adds, another may dump in any version.
            for version in Version::ALL {
                if let Ok(again) = message.clone().to_bytes(Protocol::new(version), 1) {
                    prop_assert!(openflow::first_message(&again).unwrap().is_some());
                }
            }
        }
    }

    #[test]
    fn damaged_text(sample: Index, edits in prop::collection::vec((any::<Index>(), 0..4usize, fragment()), 1..4)) {
        let others = [samples::GROUP, samples::METER, samples::PACKET_OUT];
        let mut text = sample.get(&[&samples::RULES[..], &others].concat()).to_string();
        for (at, len, fragment) in edits {
            let start = text.floor_char_boundary(at.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + len), fragment);
        }
        let errors = [
            parse_flow_mod(&text, None, Names::NONE).err(),
            parse_group_mod(&text, None, Names::NONE).err(),
            parse_meter_mod(&text, MeterCommand::Add).err(),
            parse_packet_out(&text, Names::NONE).err(),
            parse_key(&text, Names::NONE).err(),
        ];
        prop_assert!(errors.iter().flatten().all(|error| !error.0.is_empty()));
    }
}
