//! The TLV table, conntrack flushes and IPFIX statistics.

use std::net::{IpAddr, Ipv6Addr};

use flow::field::low_bits;

use crate::Result;
use crate::check::ensure;
use crate::codec::coder::{Coder, present};
use crate::error::Error;
use crate::model::*;

pub fn tlv_mod(c: &mut Coder, request: &mut TlvMod) -> Result<()> {
    c.choice::<u16, _>(&mut request.command, Error::NXTTMFC_BAD_COMMAND)?;
    c.pad(6)?;
    c.list(&mut request.mappings, tlv_mapping)
}

pub fn tlv_table(c: &mut Coder, table: &mut TlvTable) -> Result<()> {
    c.number(&mut table.max_space)?;
    c.number(&mut table.max_fields)?;
    c.pad(10)?;
    c.list(&mut table.mappings, tlv_mapping)
}

fn tlv_mapping(c: &mut Coder, mapping: &mut TlvMapping) -> Result<()> {
    c.number(&mut mapping.class)?;
    c.numbers([&mut mapping.kind, &mut mapping.len])?;
    mapping.index = c.exchange(u16::from(mapping.index))?.try_into().unwrap_or(u8::MAX);
    if c.reads() {
        mapping.check()?;
    }
    c.pad(2)
}

pub fn ct_zone(c: &mut Coder, zone: &mut u16) -> Result<()> {
    *zone = c.exchange(u64::from(*zone))?.try_into().map_err(|_| Error::NXBRC_MUST_BE_ZERO)?;
    Ok(())
}

pub fn ct_flush(c: &mut Coder, flush: &mut CtFlush) -> Result<()> {
    const ORIGINAL: u16 = 0;
    const REPLY: u16 = 1;
    const ZONE: u16 = 2;
    const MARK: u16 = 3;
    const MARK_MASK: u16 = 4;
    const LABEL: u16 = 5;
    const LABEL_MASK: u16 = 6;
    let (mut mark, mut label) =
        (BitsOnWire::of::<4>(flush.mark), BitsOnWire::of::<16>(flush.label));
    c.number(&mut flush.protocol)?;
    c.pad(7)?;
    let kinds = present([
        (ORIGINAL, flush.original != CtTuple::default()),
        (REPLY, flush.reply != CtTuple::default()),
        (ZONE, flush.zone.is_some()),
        (MARK, mark.value.is_some()),
        (MARK_MASK, mark.mask.is_some()),
        (LABEL, label.value.is_some()),
        (LABEL_MASK, label.mask.is_some()),
    ]);
    // To skip what is not understood would be to forget more connections than were meant.
    c.properties(kinds, |c, kind| match kind {
        ORIGINAL => ct_tuple(c, &mut flush.original),
        REPLY => ct_tuple(c, &mut flush.reply),
        ZONE => c.number(flush.zone.get_or_insert(0)),
        MARK => wide::<4>(c, &mut mark.value),
        MARK_MASK => wide::<4>(c, &mut mark.mask),
        LABEL => wide::<16>(c, &mut label.value),
        LABEL_MASK => wide::<16>(c, &mut label.mask),
        _ => Err(Error::OFPBPC_BAD_TYPE),
    })?;
    (flush.mark, flush.label) = (mark.bits::<4>(), label.bits::<16>());
    ensure(flush.is_consistent(), Error::OFPBPC_BAD_VALUE)
}

/// A mark or label of `LEN` bytes as two properties. A value without a mask must match exactly.
struct BitsOnWire {
    value: Option<u128>,
    mask: Option<u128>,
}

impl BitsOnWire {
    fn of<const LEN: u32>(CtBits { value, mask }: CtBits) -> Self {
        let is_partial = mask != 0 && mask != low_bits(8 * LEN);
        Self { value: (mask != 0).then_some(value), mask: is_partial.then_some(mask) }
    }

    fn bits<const LEN: u32>(self) -> CtBits {
        let mask = self.mask.or(self.value.map(|_| low_bits(8 * LEN))).unwrap_or(0);
        CtBits { value: self.value.unwrap_or(0) & mask, mask }
    }
}

fn wide<const LEN: usize>(c: &mut Coder, number: &mut Option<u128>) -> Result<()> {
    let mut bytes = number.unwrap_or(0).to_be_bytes();
    c.bytes(&mut bytes[16 - LEN..])?;
    *number = Some(u128::from_be_bytes(bytes));
    Ok(())
}

fn ct_tuple(c: &mut Coder, tuple: &mut CtTuple) -> Result<()> {
    c.pad(4)?;
    let kinds = present([
        (0, tuple.source.is_some()),
        (1, tuple.destination.is_some()),
        (2, tuple.source_port.is_some()),
        (3, tuple.destination_port.is_some()),
        (4, tuple.icmp_id.is_some()),
        (5, tuple.icmp_type.is_some()),
        (6, tuple.icmp_code.is_some()),
    ]);
    c.properties(kinds, |c, kind| match kind {
        0 => address(c, &mut tuple.source),
        1 => address(c, &mut tuple.destination),
        2 => c.number(tuple.source_port.get_or_insert(0)),
        3 => c.number(tuple.destination_port.get_or_insert(0)),
        4 => c.number(tuple.icmp_id.get_or_insert(0)),
        5 => c.number(tuple.icmp_type.get_or_insert(0)),
        6 => c.number(tuple.icmp_code.get_or_insert(0)),
        _ => Err(Error::OFPBPC_BAD_TYPE),
    })
}

/// An IPv6 address, or an IPv4 address mapped into one.
fn address(c: &mut Coder, address: &mut Option<IpAddr>) -> Result<()> {
    let mut bytes = match *address {
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
        Some(IpAddr::V6(address)) => address.octets(),
        None => [0; 16],
    };
    c.bytes(&mut bytes)?;
    *address =
        Some(Ipv6Addr::from(bytes)).filter(|it| !it.is_unspecified()).map(|it| it.to_canonical());
    Ok(())
}

pub fn ipfix(c: &mut Coder, it: &mut IpfixStats) -> Result<()> {
    c.numbers([&mut it.total_flows, &mut it.current_flows])?;
    c.numbers([&mut it.sampled, &mut it.ipv4_sampled, &mut it.ipv6_sampled])?;
    c.numbers([&mut it.errors, &mut it.ipv4_errors, &mut it.ipv6_errors])?;
    c.numbers([&mut it.sent, &mut it.send_errors])?;
    c.number(&mut it.collector_set)?;
    c.pad(4)
}

pub fn ipfix_sets(c: &mut Coder, sets: &mut Vec<IpfixStats>) -> Result<()> {
    c.entries(sets, ipfix)
}
