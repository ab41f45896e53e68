//! 802.11, and the radiotap header that captures put before it. Both are little-endian.

use flow::Narrow;

use super::link;
use crate::field::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result, after};

fn number(r: &mut Reader, name: &'static str, bytes: u64) -> Result<u64> {
    r.little_endian(bytes).inspect(|number| r.add(name, Value::Number(*number)))
}

fn hex(r: &mut Reader, name: &'static str, bytes: u64) -> Result<u64> {
    r.little_endian(bytes)
        .inspect(|number| r.add(name, Value::Hex(*number, 2 * bytes.narrow::<usize>())))
}

/// The alignment and size of the radiotap fields, by their bits, as far as any is shown.
#[rustfmt::skip]
const RADIO_FIELDS: [(usize, u64); 20] = [
    (8, 8), (1, 1), (1, 1), (2, 4), (2, 2), (1, 1), (1, 1), (2, 2), (2, 2), (2, 2),
    (1, 1), (1, 1), (1, 1), (1, 1), (2, 2), (2, 2), (1, 1), (1, 1), (4, 8), (1, 3),
];
const HAS_FCS: u64 = 0x10;
const IS_PADDED: u64 = 0x20;

pub static RADIOTAP: Protocol = Protocol {
    name: "radiotap",
    title: "Radiotap",
    summary: "{radiotap.channel.freq}~MHz {radiotap.dbm_antsignal}~dBm mcs={radiotap.mcs.index}",
    parse: |r| {
        let start = r.offset();
        r.numbers(&[("radiotap.version", 8), ("", 8)])?;
        let len = after(number(r, "radiotap.length", 2)?, 4)?;
        let flags = r.within(len, |r| radio_fields(r, start))?;
        r.is_padded = flags & IS_PADDED != 0;
        if flags & HAS_FCS != 0 {
            r.drop_trailer(4);
        }
        Ok(Next::Layer(&WLAN))
    },
};

/// Reads the fields of the first bitmap, and returns the flags.
fn radio_fields(r: &mut Reader, start: usize) -> Result<u64> {
    let present = hex(r, "radiotap.present.word", 4)?;
    let (mut word, mut flags) = (present, 0);
    while word >> 31 == 1 {
        word = hex(r, "radiotap.present.word", 4)?;
    }
    let signed = |r: &mut Reader, name| {
        r.array().map(|[it]| r.add(name, Value::Real(it.cast_signed().into())))
    };
    for (bit, (alignment, size)) in RADIO_FIELDS.into_iter().enumerate() {
        if present >> bit & 1 == 0 {
            continue;
        }
        r.take(((r.offset() - start).wrapping_neg() % alignment) as u64)?;
        r.within(size, |r| match bit {
            0 => number(r, "radiotap.mactime", 8).map(drop),
            1 => hex(r, "radiotap.flags", 1).map(|found| flags = found),
            2 => r.array().map(|[it]| r.add("radiotap.datarate", Value::Real(f64::from(it) / 2.0))),
            3 => number(r, "radiotap.channel.freq", 2)
                .and(hex(r, "radiotap.channel.flags", 2))
                .map(drop),
            5 => signed(r, "radiotap.dbm_antsignal"),
            6 => signed(r, "radiotap.dbm_antnoise"),
            10 => signed(r, "radiotap.txpower"),
            11 => r.numbers(&[("radiotap.antenna", 8)]),
            19 => r.numbers(&[("", 16), ("radiotap.mcs.index", 8)]),
            _ => Ok(()),
        })?;
    }
    Ok(flags)
}

/// By type and subtype.
const FRAMES: Names = &[
    (0x00, "association-request"),
    (0x01, "association-response"),
    (0x02, "reassociation-request"),
    (0x03, "reassociation-response"),
    (0x04, "probe-request"),
    (0x05, "probe-response"),
    (0x08, "beacon"),
    (0x0a, "disassociation"),
    (0x0b, "authentication"),
    (0x0c, "deauthentication"),
    (0x0d, "action"),
    (0x18, "block-ack-request"),
    (0x19, "block-ack"),
    (0x1a, "ps-poll"),
    (0x1b, "rts"),
    (0x1c, "cts"),
    (0x1d, "ack"),
    (0x20, "data"),
    (0x24, "null"),
    (0x28, "qos-data"),
    (0x2c, "qos-null"),
];
const MORE_FRAGMENTS: u64 = 0x04;
const PROTECTED: u64 = 0x40;
const ORDERED: u64 = 0x80;
const FLAGS: Names = &[
    (1, "to-ds"),
    (2, "from-ds"),
    (MORE_FRAGMENTS, "more-fragments"),
    (8, "retry"),
    (0x10, "asleep"),
    (0x20, "more-data"),
    (PROTECTED, "protected"),
    (ORDERED, "ordered"),
];

pub static WLAN: Protocol = Protocol {
    name: "wlan",
    title: "802.11",
    summary: "{wlan.fc.type_subtype} {wlan.ta} >~{wlan.ra} bssid={wlan.bssid} flags={wlan.flags} \
        ssid=\"{wlan.ssid}\" status={wlan.fixed.status_code} reason={wlan.fixed.reason_code}",
    parse: |r| {
        let (start, subtype, kind) = (r.offset(), r.bits(4)?, r.bits(2)?);
        if let version @ 1.. = r.number("wlan.fc.version", 2)? {
            return Ok(Next::Unknown("802.11 version", version));
        }
        r.add_named("wlan.fc.type_subtype", kind << 4 | subtype, FRAMES);
        let flags = r.flags("wlan.flags", 8, FLAGS)?;
        match (kind, subtype) {
            (1, 0xa) => association_id(r, "wlan.aid")?,
            _ => _ = number(r, "wlan.duration", 2)?,
        }
        match (kind, subtype) {
            (0 | 2, _) => {}
            (1, 0xc | 0xd) => return r.mac("wlan.ra").map(|()| Next::End),
            (1, _) => return r.mac("wlan.ra").and(r.mac("wlan.ta")).map(|()| Next::Payload),
            _ => return Ok(Next::Unknown("802.11 frame type", kind)),
        }
        let direction = if kind == 0 { 0 } else { flags & 3 };
        let (has_qos, has_body) = (kind == 2 && subtype & 8 != 0, subtype & 4 == 0);
        // This flag follows the addresses, and changes their meaning.
        let qos = r.rest().get(if direction == 3 { 26 } else { 20 });
        let is_aggregate = has_qos && has_body && qos.is_some_and(|qos| qos & 0x80 != 0);
        let fragment = addresses(r, direction, is_aggregate)?;
        // Outside a mesh this bit means something else, and LLC follows.
        let may_be_mesh =
            has_qos && direction & 2 != 0 && r.rest().get(1).is_some_and(|it| it & 1 != 0);
        if has_qos {
            hex(r, "wlan.qos", 2)?;
        }
        if flags & ORDERED != 0 && (has_qos || kind == 0) {
            hex(r, "wlan.htc", 4)?;
        }
        if r.is_padded && !r.is_empty() {
            r.take(((r.offset() - start).wrapping_neg() % 4) as u64)?;
        }
        r.is_excerpt |= flags & MORE_FRAGMENTS != 0;
        match kind {
            _ if flags & PROTECTED != 0 || fragment != 0 => Ok(Next::Payload),
            0 => management(r, subtype),
            _ if !has_body => Ok(Next::End),
            _ if is_aggregate => Ok(Next::Layer(&SUBFRAME)),
            _ => Ok(match r.rest().first() {
                Some(&flags @ ..4) if may_be_mesh => Next::Unknown("mesh flags", flags.into()),
                _ => Next::Layer(&link::LLC),
            }),
        }
    },
};

/// One of the packets of an A-MSDU.
static SUBFRAME: Protocol = Protocol {
    name: "wlan_aggregate",
    title: "802.11 A-MSDU subframe",
    summary: "{wlan.sa}~>~{wlan.da}",
    parse: |r| {
        let start = r.offset();
        r.mac("wlan.da")?;
        r.mac("wlan.sa")?;
        let len = r.number("wlan_aggregate.a_mdsu.length", 16)?;
        r.add_sibling(
            &SUBFRAME,
            start + (r.offset() - start + len.saturate::<usize>()).next_multiple_of(4),
        );
        r.limit(r.offset(), len)?;
        Ok(if len == 0 { Next::End } else { Next::Layer(&link::LLC) })
    },
};

/// The two top bits are set, and not part of the number.
fn association_id(r: &mut Reader, name: &'static str) -> Result {
    r.little_endian(2).map(|id| r.add(name, Value::Number(id & 0x3fff)))
}

/// Reads the addresses and the sequence number among them, and returns the fragment's number.
fn addresses(r: &mut Reader, direction: u64, is_aggregate: bool) -> Result<u64> {
    let mut roles: [&[&'static str]; 3] = match direction {
        0 => [&["wlan.ra", "wlan.da"], &["wlan.ta", "wlan.sa"], &["wlan.bssid"]],
        1 => [&["wlan.ra", "wlan.bssid"], &["wlan.ta", "wlan.sa"], &["wlan.da"]],
        2 => [&["wlan.ra", "wlan.da"], &["wlan.ta", "wlan.bssid"], &["wlan.sa"]],
        _ => [&["wlan.ra"], &["wlan.ta"], &["wlan.da"]],
    };
    // The subframes name the far ends, and the addresses for those repeat the BSSID.
    if is_aggregate && direction != 0 {
        roles[2] = if direction == 3 { &["wlan.bssid"] } else { &[] };
    }
    for names in roles {
        let address = r.array()?;
        names.iter().for_each(|name| r.add(name, Value::Mac(address)));
    }
    let sequence = r.little_endian(2)?;
    r.add("wlan.frag", Value::Number(sequence & 0xf));
    r.add("wlan.seq", Value::Number(sequence >> 4));
    if direction == 3 {
        r.mac(if is_aggregate { "wlan.bssid" } else { "wlan.sa" })?;
    }
    Ok(sequence & 0xf)
}

fn management(r: &mut Reader, subtype: u64) -> Result<Next> {
    const CAPABILITIES: (&str, u64) = ("wlan.fixed.capabilities", 2);
    const STATUS: (&str, u64) = ("wlan.fixed.status_code", 2);
    let fixed: &[_] = match subtype {
        0 | 2 => &[CAPABILITIES, ("wlan.fixed.listen_ival", 2)],
        1 | 3 => &[CAPABILITIES, STATUS],
        4 => &[],
        5 | 8 => &[("wlan.fixed.timestamp", 8), ("wlan.fixed.beacon", 2), CAPABILITIES],
        0xa | 0xc => &[("wlan.fixed.reason_code", 2)],
        0xb => &[("wlan.fixed.auth.alg", 2), ("wlan.fixed.auth_seq", 2), STATUS],
        0xd | 0xe => &[("wlan.fixed.category_code", 1)],
        _ => return Ok(Next::Unknown("management frame", subtype)),
    };
    fixed.iter().try_for_each(|(name, bytes)| number(r, name, *bytes).map(drop))?;
    match subtype {
        1 | 3 => association_id(r, "wlan.fixed.aid")?,
        2 => r.mac("wlan.fixed.current_ap")?,
        // What follows depends on the algorithm or the category.
        0xb | 0xd | 0xe => return Ok(Next::Payload),
        _ => {}
    }
    r.each(element).map(|()| Next::End)
}

fn element(r: &mut Reader) -> Result {
    let (kind, len) = (r.number("wlan.tag.number", 8)?, r.number("wlan.tag.length", 8)?);
    r.within(len, |r| match kind {
        0 => r.rest_as_text("wlan.ssid"),
        1 => r.each(|r| r.hex("wlan.supported_rates", 8)),
        3 => r.numbers(&[("wlan.ds.current_channel", 8)]),
        48 => security(r),
        _ => Ok(()),
    })
}

/// The RSN element, which may end after any of its parts.
fn security(r: &mut Reader) -> Result {
    let ciphers: Names =
        &[(2, "tkip"), (4, "ccmp"), (8, "gcmp"), (9, "gcmp-256"), (10, "ccmp-256")];
    let methods: Names = &[(1, "802.1x"), (2, "psk"), (6, "psk-sha256"), (8, "sae"), (18, "owe")];
    let suite =
        |r: &mut Reader, name, names| r.bits(24).and_then(|_| r.named(name, 8, names)).map(drop);
    number(r, "wlan.rsn.version", 2)?;
    if !r.is_empty() {
        suite(r, "wlan.rsn.gcs.type", ciphers)?;
    }
    for (name, names) in [("wlan.rsn.pcs.type", ciphers), ("wlan.rsn.akms.type", methods)] {
        let count = if r.is_empty() { 0 } else { r.little_endian(2)? };
        (0..count).try_for_each(|_| suite(r, name, names))?;
    }
    Ok(())
}
