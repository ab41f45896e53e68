//! 802.1X: EAP over LANs, its key frames, and EAP.

use crate::field::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result};

pub static EAPOL: Protocol = Protocol {
    name: "eapol",
    title: "802.1X authentication",
    summary: "{eapol.type} message={wlan_rsna_eapol.keydes.msgnr} \
        {wlan_rsna_eapol.keydes.key_info} replay={eapol.keydes.replay_counter}",
    parse: |r| {
        r.number("eapol.version", 8)?;
        let kind =
            r.named("eapol.type", 8, &[(0, "eap"), (1, "start"), (2, "logoff"), (3, "key")])?;
        r.number("eapol.len", 16).and_then(|len| r.limit(r.offset(), len))?;
        match kind {
            0 => Ok(Next::Layer(&EAP)),
            1 | 2 => Ok(Next::End),
            3 => match r.named("eapol.keydes.type", 8, &[(1, "rc4"), (2, "rsn"), (254, "wpa")])? {
                1 => rc4_key(r),
                2 | 254 => rsn_key(r),
                other => Ok(Next::Unknown("key descriptor", other)),
            },
            _ => Ok(Next::Unknown("EAPOL type", kind)),
        }
    },
};

fn rc4_key(r: &mut Reader) -> Result<Next> {
    r.numbers(&[("eapol.keydes.key_len", 16), ("eapol.keydes.replay_counter", 64)])?;
    r.bytes("eapol.keydes.key_iv", 16)?;
    r.hex("eapol.keydes.key_index", 8)?;
    r.bytes("eapol.keydes.key_signature", 16)?;
    r.rest_as_bytes("eapol.keydes.key").map(|()| Next::End)
}

const PAIRWISE: u64 = 0x08;
const ACK: u64 = 0x80;
const MIC: u64 = 0x100;
const REQUEST: u64 = 0x800;
const KEY_INFO: Names = &[
    (PAIRWISE, "pairwise"),
    (0x40, "install"),
    (ACK, "ack"),
    (MIC, "mic"),
    (0x200, "secure"),
    (0x400, "error"),
    (REQUEST, "request"),
    (0x1000, "encrypted"),
];

fn rsn_key(r: &mut Reader) -> Result<Next> {
    let info = r.flags("wlan_rsna_eapol.keydes.key_info", 16, KEY_INFO)?;
    r.numbers(&[("eapol.keydes.key_len", 16), ("eapol.keydes.replay_counter", 64)])?;
    r.bytes("wlan_rsna_eapol.keydes.nonce", 32)?;
    r.bytes("eapol.keydes.key_iv", 16)?;
    r.bytes("wlan_rsna_eapol.keydes.rsc", 8)?;
    r.bytes("wlan_rsna_eapol.keydes.id", 8)?;
    r.bytes("wlan_rsna_eapol.keydes.mic", mic_len(r.rest()))?;
    let len = r.number("wlan_rsna_eapol.keydes.data_len", 16)?;
    let step = match (info & PAIRWISE != 0, info & ACK != 0) {
        (true, true) if info & MIC != 0 => 3,
        (true, false) if len == 0 => 4,
        (_, true) => 1,
        (_, false) => 2,
    };
    if info & REQUEST == 0 {
        r.add("wlan_rsna_eapol.keydes.msgnr", Value::Number(step));
    }
    r.bytes("wlan_rsna_eapol.keydes.data", len).map(|()| Next::Payload)
}

/// The length depends on what was negotiated. It is the one after which the key data ends the frame.
fn mic_len(rest: &[u8]) -> u64 {
    let fits = |len: &usize| {
        let data = rest.get(*len..).and_then(<[u8]>::split_first_chunk);
        data.is_some_and(|(stated, data)| usize::from(u16::from_be_bytes(*stated)) == data.len())
    };
    [16, 24, 32].into_iter().find(fits).unwrap_or(16) as u64
}

const METHODS: Names = &[
    (1, "identity"),
    (2, "notification"),
    (3, "nak"),
    (4, "md5"),
    (13, "tls"),
    (21, "ttls"),
    (25, "peap"),
    (26, "mschapv2"),
    (43, "fast"),
    (52, "pwd"),
];

static EAP: Protocol = Protocol {
    name: "eap",
    title: "Extensible authentication",
    summary: "{eap.code} id={eap.id} {eap.type} \"{eap.identity}\" wants={eap.desired_type}",
    parse: |r| {
        let start = r.offset();
        let code = r.named(
            "eap.code",
            8,
            &[(1, "request"), (2, "response"), (3, "success"), (4, "failure")],
        )?;
        r.number("eap.id", 8)?;
        r.number("eap.len", 16).and_then(|len| r.limit(start, len))?;
        if !matches!(code, 1 | 2) {
            return Ok(Next::Payload);
        }
        match r.named("eap.type", 8, METHODS)? {
            1..=4 | 13 | 21 | 25 | 43 if r.is_empty() => {}
            1 => r.rest_as_text("eap.identity")?,
            2 => r.rest_as_text("eap.notification")?,
            3 => r.each(|r| r.named("eap.desired_type", 8, METHODS))?,
            4 => r.number("eap.md5.value_size", 8).and_then(|len| r.bytes("eap.md5.value", len))?,
            13 | 21 | 25 | 43 => {
                let flags = &[(0x80, "length"), (0x40, "more"), (0x20, "start")];
                if r.flags("eap.tls.flags", 8, flags)? & 0x80 != 0 {
                    r.number("eap.tls.len", 32)?;
                }
            }
            other => return Ok(Next::Unknown("EAP method", other)),
        }
        Ok(Next::Payload)
    },
};
