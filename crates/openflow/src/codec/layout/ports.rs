//! Ports and queues.

use flow::Version::{V10, V11, V12, V13, V14, V15};
use flow::{Narrow, PortNo};

use crate::codec::coder::{Coder, EXPERIMENTER, present};
use crate::error::Error;
use crate::model::*;
use crate::{Result, vendor};

/// The type of the property that describes an Ethernet port.
const ETHERNET: u16 = 0;
const MIN_RATE: u16 = 1;
const MAX_RATE: u16 = 2;

// The subtypes of Intel's properties of port statistics.
const RFC2819: u16 = 1;
const CUSTOM: u16 = 2;

fn config(c: &mut Coder, config: &mut PortConfig) -> Result<()> {
    c.flags(config, if c.version() == V10 { PortConfig::all() } else { !PortConfig::ONLY_10 })
}

fn link_modes(c: &mut Coder, modes: &mut PortFeatures) -> Result<()> {
    if c.since(V11) {
        return c.flags(modes, PortFeatures::all());
    }
    // OpenFlow 1.0 lacks the four bits from 40 Gbit/s up.
    let bits = c.exchange(modes.bits() & 0x7f | modes.bits() >> 4 & 0xf80)?;
    *modes = PortFeatures::from_bits_truncate(bits & 0x7f | (bits & 0xf80) << 4);
    Ok(())
}

pub fn description(c: &mut Coder, port: &mut PortDesc) -> Result<()> {
    if !c.since(V14) {
        number_and_mac(c, &mut port.number, &mut port.mac)?;
        name_and_state(c, port)?;
        return link(c, port);
    }
    let start = c.mark();
    c.padded_port(&mut port.number, 4)?;
    let length = c.length()?;
    c.measured(start, length, |c| {
        c.pad(2)?;
        c.bytes(&mut port.mac)?;
        c.pad(2)?;
        name_and_state(c, port)?;
        ethernet_property(c, |c| c.pad(4).and_then(|()| link(c, port)))
    })
}

fn ethernet_property(
    c: &mut Coder,
    mut layout: impl FnMut(&mut Coder) -> Result<()>,
) -> Result<()> {
    c.properties([ETHERNET], |c, kind| if kind == ETHERNET { layout(c) } else { Ok(()) })
}

fn number_and_mac(c: &mut Coder, number: &mut PortNo, mac: &mut [u8; 6]) -> Result<()> {
    let (number_len, padding) = if c.version() == V10 { (2, 0) } else { (8, 2) };
    c.padded_port(number, number_len)?;
    c.bytes(mac)?;
    c.pad(padding)
}

fn name_and_state(c: &mut Coder, port: &mut PortDesc) -> Result<()> {
    c.text(&mut port.name, 16)?;
    config(c, &mut port.config)?;
    let since_11 = PortState::BLOCKED | PortState::LIVE;
    let known = if c.version() == V10 { !since_11 } else { since_11 | PortState::LINK_DOWN };
    c.flags(&mut port.state, known)
}

fn link(c: &mut Coder, port: &mut PortDesc) -> Result<()> {
    for modes in [&mut port.current, &mut port.advertised, &mut port.supported, &mut port.peer] {
        link_modes(c, modes)?;
    }
    if c.since(V11) {
        return c.numbers([&mut port.current_speed, &mut port.max_speed]);
    }
    (port.current_speed, port.max_speed) = (port.current.speed(), port.supported.speed());
    Ok(())
}

pub fn descriptions(c: &mut Coder, ports: &mut Vec<PortDesc>) -> Result<()> {
    c.entries(ports, description)
}

pub fn desc_request(c: &mut Coder, port: &mut PortNo) -> Result<()> {
    if c.since(V15) {
        return c.padded_port(port, 8);
    }
    *port = PortNo::ANY;
    Ok(())
}

pub fn status(c: &mut Coder, status: &mut PortStatus) -> Result<()> {
    c.choice::<u8, _>(&mut status.reason, Error::NXBRC_BAD_REASON)?;
    c.pad(7)?;
    description(c, &mut status.port)
}

pub fn port_mod(c: &mut Coder, pm: &mut PortMod) -> Result<()> {
    number_and_mac(c, &mut pm.port, &mut pm.mac)?;
    config(c, &mut pm.config)?;
    config(c, &mut pm.mask)?;
    pm.config &= pm.mask;
    if !c.since(V14) {
        link_modes(c, &mut pm.advertise)?;
        return c.pad(4);
    }
    c.properties(present([(ETHERNET, !pm.advertise.is_empty())]), |c, kind| match kind {
        ETHERNET => link_modes(c, &mut pm.advertise),
        _ => Err(Error::OFPBPC_BAD_TYPE),
    })
}

pub fn stats_request(c: &mut Coder, port: &mut PortNo) -> Result<()> {
    c.padded_port(port, 8)
}

pub fn stats(c: &mut Coder, ports: &mut Vec<PortStats>) -> Result<()> {
    c.entries(ports, |c, port| {
        if c.since(V14) {
            return c.record(|c| stats_14(c, port));
        }
        c.padded_port(&mut port.port, 8)?;
        common_counters(c, port)?;
        ethernet_counters(c, port)?;
        if c.since(V13) { c.optional_duration(&mut port.duration) } else { Ok(()) }
    })
}

fn stats_14(c: &mut Coder, port: &mut PortStats) -> Result<()> {
    c.pad(2)?;
    c.padded_port(&mut port.port, 4)?;
    c.optional_duration(&mut port.duration)?;
    common_counters(c, port)?;
    let subtypes = [(RFC2819, port.rfc2819.is_some()), (CUSTOM, !port.custom.is_empty())];
    let kinds = [ETHERNET].into_iter().chain(present(subtypes).map(|_| EXPERIMENTER));
    let mut subtypes = present(subtypes).map(u32::from);
    c.properties(kinds, |c, kind| match kind {
        ETHERNET => c.pad(4).and_then(|()| ethernet_counters(c, port)),
        EXPERIMENTER => {
            match (c.exchange(vendor::INTEL)?, c.exchange(subtypes.next().unwrap_or(0))?.try_into())
            {
                (vendor::INTEL, Ok(RFC2819)) => c
                    .pad(4)
                    .and_then(|()| c.numbers(port.rfc2819.get_or_insert_default().each_mut())),
                (vendor::INTEL, Ok(CUSTOM)) => custom_counters(c, &mut port.custom),
                _ => Ok(()),
            }
        }
        _ => Ok(()),
    })
}

fn custom_counters(c: &mut Coder, counters: &mut Vec<(String, u64)>) -> Result<()> {
    c.pad(2)?;
    for index in 0..c.exchange(counters.len().saturate::<u16>())?.into() {
        let (name, value) =
            if c.reads() { counters.push_mut(Default::default()) } else { &mut counters[index] };
        let mut bytes = std::mem::take(name).into_bytes();
        bytes.resize(c.exchange(bytes.len().min(255).narrow::<u8>())?.into(), 0);
        c.bytes(&mut bytes)?;
        *name = String::from_utf8_lossy(&bytes).into();
        c.number(value)?;
    }
    Ok(())
}

fn common_counters(c: &mut Coder, port: &mut PortStats) -> Result<()> {
    c.numbers([
        &mut port.rx.packets,
        &mut port.tx.packets,
        &mut port.rx.bytes,
        &mut port.tx.bytes,
    ])?;
    c.numbers([
        &mut port.rx_dropped,
        &mut port.tx_dropped,
        &mut port.rx_errors,
        &mut port.tx_errors,
    ])
}

fn ethernet_counters(c: &mut Coder, port: &mut PortStats) -> Result<()> {
    c.numbers([&mut port.rx_frame_errors, &mut port.rx_overruns, &mut port.rx_crc_errors])?;
    c.number(&mut port.collisions)
}

pub fn queue_selector(c: &mut Coder, selector: &mut QueueSelector) -> Result<()> {
    // Here alone, OpenFlow 1.0 says `ALL` for every port.
    let every = if c.version() == V10 { PortNo::ALL } else { PortNo::ANY };
    let mut port = if selector.port == PortNo::ANY { every } else { selector.port };
    c.padded_port(&mut port, 4)?;
    selector.port = if port == every { PortNo::ANY } else { port };
    c.number(&mut selector.queue)
}

pub fn queue_stats(c: &mut Coder, queues: &mut Vec<QueueStats>) -> Result<()> {
    let counters = |c: &mut Coder, queue: &mut QueueStats| {
        c.padded_port(&mut queue.port, 4)?;
        c.number(&mut queue.queue)?;
        c.numbers([&mut queue.tx.bytes, &mut queue.tx.packets, &mut queue.tx_errors])?;
        if c.since(V13) { c.optional_duration(&mut queue.duration) } else { Ok(()) }
    };
    c.entries(queues, |c, queue| match c.since(V14) {
        true => c.record(|c| c.pad(6).and_then(|()| counters(c, queue))),
        false => counters(c, queue),
    })
}

pub fn queue_config_request(c: &mut Coder, selector: &mut QueueSelector) -> Result<()> {
    if c.since(V14) {
        return queue_selector(c, selector);
    }
    selector.queue = ALL_QUEUES;
    c.padded_port(&mut selector.port, if c.version() == V10 { 4 } else { 8 })
}

pub fn queue_config(c: &mut Coder, QueueConfig { port, queues }: &mut QueueConfig) -> Result<()> {
    if c.since(V14) {
        return c.entries(queues, queue_description);
    }
    c.padded_port(port, 8)?;
    c.list(queues, |c, queue| {
        queue.port = *port;
        queue_description(c, queue)
    })
}

fn queue_description(c: &mut Coder, queue: &mut QueueDesc) -> Result<()> {
    let start = c.mark();
    if c.since(V14) {
        c.padded_port(&mut queue.port, 4)?;
    }
    c.number(&mut queue.queue)?;
    if matches!(c.version(), V12 | V13) {
        c.exchange(queue.port.wide())?;
    }
    let length = c.length()?;
    c.pad(if c.since(V12) { 6 } else { 2 })?;
    let kinds =
        present([(MIN_RATE, queue.min_rate.is_some()), (MAX_RATE, queue.max_rate.is_some())]);
    let (before, after) = if c.since(V14) { (0, 2) } else { (4, 6) };
    c.measured(start, length, |c| {
        c.properties(kinds, |c, kind| {
            let rate = match kind {
                MIN_RATE => &mut queue.min_rate,
                MAX_RATE => &mut queue.max_rate,
                _ => return Ok(()),
            };
            c.pad(before)?;
            c.number(rate.get_or_insert(0))?;
            if c.reads() { Ok(()) } else { c.pad(after) }
        })
    })
}
