//! Each kind of bad request gets its own error.

use openflow::Error::{self, *};
use openflow::*;

use crate::{decode, hex};

/// Decodes an OpenFlow 1.3 addition to table 5 with these OXM entries and instructions.
fn add(entries: &str, instructions: &str) -> Result<Message> {
    let mut bytes = hex("04 0e 0000 00000001");
    bytes.extend([0; 16]);
    bytes.extend(hex("05 00 0000 0000 8000 ffffffff ffffffff ffffffff 0000 0000 0001"));
    bytes.extend((4 + hex(entries).len() as u16).to_be_bytes());
    bytes.extend(hex(entries));
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes.extend(hex(instructions));
    decode(&bytes)
}

fn apply(actions: &str) -> String {
    format!("0004 {:04x} 00000000 {actions}", 8 + hex(actions).len())
}

#[test]
fn bad_matches() {
    assert!(add("80000a02 0800 80001401 06 80001c02 0050", "").is_ok());
    for (entries, error) in [
        ("80001c02 0050", OFPBMC_BAD_PREREQ),
        ("80000a02 0800 80000a02 0800", OFPBMC_DUP_FIELD),
        ("80000b04 0800 ff00", OFPBMC_BAD_MASK),
        ("00010108 00000003 00000001", OFPBMC_BAD_WILDCARDS),
        ("80000004 00010000", OFPBMC_BAD_VALUE),
        ("0001fe04 00000001", OFPBMC_BAD_FIELD),
        ("80000a04 0800", OFPBMC_BAD_LEN),
    ] {
        assert_eq!(add(entries, ""), Err(error), "{entries}");
    }
}

#[test]
fn bad_instructions() {
    assert!(add("", "0001 0008 06000000").is_ok());
    for (instructions, error) in [
        ("0001 0008 05000000", OFPBIC_BAD_TABLE_ID),
        ("0001 0008 06000000 0001 0008 07000000", OFPBIC_DUP_INST),
        ("0009 0008 00000000", OFPBIC_UNKNOWN_INST),
        ("0001 0004 06000000", OFPBIC_BAD_LEN),
        ("0006 0008 00000000", OFPMMFC_INVALID_METER),
        ("0003 0018 00000000 ffff 0010 00002320 0011 000000000000", OFPBAC_BAD_TYPE),
    ] {
        assert_eq!(add("", instructions), Err(error), "{instructions}");
    }
}

#[test]
fn bad_actions() {
    const PUSH_VLAN: &str = "0011 0008 81000000 ";
    for (actions, error) in [
        ("0018 0008 00000000", OFPBAC_MATCH_INCONSISTENT),
        ("0019 0010 80001604 01020304 00000000", OFPBAC_MATCH_INCONSISTENT),
        ("0019 0010 0001d402 0800 000000000000", OFPBAC_BAD_SET_ARGUMENT),
        ("0019 0010 00010108 00000001 00000001", OFPBAC_BAD_SET_MASK),
        ("0000 0010 ffffffff 0000 000000000000", OFPBAC_BAD_OUT_PORT),
        ("0011 0008 08000000", OFPBAC_BAD_ARGUMENT),
        (&PUSH_VLAN.repeat(3), OFPBAC_BAD_TAG),
        ("001f 0008 00000000", OFPBAC_BAD_TYPE),
        ("0016 0000 00000000", OFPBAC_BAD_LEN),
        ("ffff 0008 00001234", OFPBAC_BAD_VENDOR),
        ("ffff 0010 00002320 0099 000000000000", OFPBAC_BAD_VENDOR_TYPE),
    ] {
        assert_eq!(add("", &apply(actions)), Err(error), "{actions}");
    }
}

#[test]
fn bad_messages() {
    let cases: [(&str, Error); 9] = [
        ("07 05 0008 00000001", OFPBRC_BAD_TYPE),
        ("04 63 0008 00000001", OFPBRC_BAD_TYPE),
        ("04 05 0009 00000001 00", OFPBRC_BAD_LEN),
        ("04 12 0010 00000001 0063 0000 00000000", OFPBRC_BAD_STAT),
        ("04 04 0010 00000001 00001234 00000001", OFPBRC_BAD_VENDOR),
        ("04 04 0010 00000001 00002320 00001234", OFPBRC_BAD_SUBTYPE),
        ("04 0f 0010 00000001 0000 02 00 00000001", OFPGMFC_INVALID_GROUP),
        ("05 22 0018 00000001 00000001 0000 0000 05 14 0008 00000001", OFPBFC_MSG_UNSUP),
        ("05 22 0018 00000001 00000001 0000 0000 05 14 0008 00000002", OFPBFC_MSG_BAD_XID),
    ];
    for (bytes, error) in cases {
        assert_eq!(decode(&hex(bytes)), Err(error), "{bytes}");
    }
}
