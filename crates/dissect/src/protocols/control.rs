//! What switches say to each other: spanning trees, LACP, CFM and BFD.

use crate::field::Value;
use crate::reader::{Names, Next, Protocol, Reader, Result};

pub static STP: Protocol = Protocol {
    name: "stp",
    title: "Spanning tree",
    summary: "{stp.type} root={stp.root.prio}/{stp.root.hw} cost={stp.root.cost} \
        bridge={stp.bridge.prio}/{stp.bridge.hw} port={stp.port} flags={stp.flags}",
    parse: |r| {
        const CHANGE: u64 = 0x80;
        r.numbers(&[("stp.protocol", 16), ("stp.version", 8)])?;
        match r.named("stp.type", 8, &[(0, "config"), (2, "rapid"), (CHANGE, "topology-change")])? {
            0 | 2 => {}
            CHANGE => return Ok(Next::End),
            other => return Ok(Next::Unknown("BPDU type", other)),
        }
        let flags = &[
            (1, "change"),
            (2, "proposal"),
            (0x10, "learning"),
            (0x20, "forwarding"),
            (0x40, "agreement"),
            (0x80, "change-ack"),
        ];
        r.flags("stp.flags", 8, flags)?;
        bridge_id(r, ["stp.root.prio", "stp.root.ext", "stp.root.hw"])?;
        r.number("stp.root.cost", 32)?;
        bridge_id(r, ["stp.bridge.prio", "stp.bridge.ext", "stp.bridge.hw"])?;
        r.hex("stp.port", 16)?;
        for timer in ["stp.msg_age", "stp.max_age", "stp.hello", "stp.forward"] {
            r.bits(16).map(|ticks| r.add(timer, Value::Real(ticks as f64 / 256.0)))?;
        }
        Ok(Next::End)
    },
};

fn bridge_id(r: &mut Reader, [priority, extension, address]: [&'static str; 3]) -> Result {
    let steps = r.bits(4)?;
    r.add(priority, Value::Number(steps << 12));
    r.number(extension, 12)?;
    r.mac(address)
}

pub static SLOW: Protocol = Protocol {
    name: "slow",
    title: "Slow protocols",
    summary: "",
    parse: |r| match r.number("slow.subtype", 8)? {
        1 => Ok(Next::Layer(&LACP)),
        other => Ok(Next::Unknown("slow protocol", other)),
    },
};

const LACP_STATE: Names = &[
    (0x01, "active"),
    (0x02, "fast"),
    (0x04, "aggregatable"),
    (0x08, "in-sync"),
    (0x10, "collecting"),
    (0x20, "distributing"),
    (0x40, "defaulted"),
    (0x80, "expired"),
];

macro_rules! lacp_side {
    ($r:ident, $side:literal) => {
        $r.numbers(&[("", 16), (concat!($side, ".sys_priority"), 16)])?;
        $r.mac(concat!($side, ".sysid"))?;
        $r.numbers(&[(concat!($side, ".key"), 16), (concat!($side, ".port_priority"), 16)])?;
        $r.number(concat!($side, ".port"), 16)?;
        $r.flags(concat!($side, ".state"), 8, LACP_STATE)?;
        $r.bits(24)?;
    };
}

static LACP: Protocol = Protocol {
    name: "lacp",
    title: "Link aggregation control",
    summary: "actor={lacp.actor.sysid}/{lacp.actor.port} {lacp.actor.state} \
        partner={lacp.partner.sysid}/{lacp.partner.port} {lacp.partner.state}",
    parse: |r| {
        r.number("lacp.version", 8)?;
        lacp_side!(r, "lacp.actor");
        lacp_side!(r, "lacp.partner");
        r.numbers(&[("", 16), ("lacp.collector.max_delay", 16)]).map(|()| Next::End)
    },
};

pub static CFM: Protocol = Protocol {
    name: "cfm",
    title: "Connectivity fault management",
    summary: "{cfm.opcode} mep={cfm.ccm.ma.ep.id} seq={cfm.ccm.seq.num} rdi={cfm.flags.rdi}",
    parse: |r| {
        r.numbers(&[("cfm.md.level", 3), ("cfm.version", 5)])?;
        let operations = &[
            (1, "ccm"),
            (2, "loopback-reply"),
            (3, "loopback"),
            (4, "linktrace-reply"),
            (5, "linktrace"),
        ];
        if r.named("cfm.opcode", 8, operations)? != 1 {
            return Ok(Next::Payload);
        }
        r.numbers(&[("cfm.flags.rdi", 1), ("", 4), ("cfm.flags.interval", 3)])?;
        r.numbers(&[("cfm.first.tlv.offset", 8), ("cfm.ccm.seq.num", 32)])?;
        r.numbers(&[("", 3), ("cfm.ccm.ma.ep.id", 13)])?;
        r.within(48, association).map(|()| Next::End)
    },
};

fn association(r: &mut Reader) -> Result {
    let name = |r: &mut Reader, is_text, [text, bytes]: [&'static str; 2]| {
        let len = r.bits(8)?;
        r.within(len, |r| if is_text { r.rest_as_text(text) } else { r.rest_as_bytes(bytes) })
    };
    // The first format stands for no domain.
    if let format @ 2.. = r.number("cfm.maid.md.name.format", 8)? {
        name(r, matches!(format, 2 | 4), ["cfm.maid.md.name.string", "cfm.maid.md.name.hex"])?;
    }
    let format = r.number("cfm.maid.ma.name.format", 8)?;
    name(r, format == 2, ["cfm.maid.ma.name.string", "cfm.maid.ma.name.hex"])
}

pub static BFD: Protocol = Protocol {
    name: "bfd",
    title: "Bidirectional forwarding detection",
    summary: "{bfd.sta} diag={bfd.diag} mine={bfd.my_discriminator} yours={bfd.your_discriminator}",
    parse: |r| {
        r.numbers(&[("bfd.version", 3), ("bfd.diag", 5)])?;
        r.named("bfd.sta", 2, &[(0, "admin-down"), (1, "down"), (2, "init"), (3, "up")])?;
        r.numbers(&[("bfd.flags.p", 1), ("bfd.flags.f", 1), ("bfd.flags.c", 1)])?;
        r.numbers(&[("bfd.flags.a", 1), ("bfd.flags.d", 1), ("bfd.flags.m", 1)])?;
        r.numbers(&[("bfd.detect_time_multiplier", 8), ("bfd.message_length", 8)])?;
        r.hex("bfd.my_discriminator", 32)?;
        r.hex("bfd.your_discriminator", 32)?;
        r.numbers(&[("bfd.desired_min_tx_interval", 32), ("bfd.required_min_rx_interval", 32)])?;
        r.number("bfd.required_min_echo_interval", 32).map(|_| Next::Payload)
    },
};
