//! `ct` and `nat`.

use std::net::IpAddr;

use flow::action::{Conntrack, Nat, NatSide, Zone};
use flow::{Key, Narrow, Version};

use super::fields::{pack, read_short_field, unpack, with_header};
use super::{nicira, nx, read, write};
use crate::Result;
use crate::check::{Known, ensure};
use crate::codec::bytes::{Put, Reader};
use crate::error::Error;

const COMMIT: u16 = 1;
const FORCE: u16 = 2;
const NO_TABLE: u8 = 0xff;

const SOURCE: u16 = 1;
const DESTINATION: u16 = 2;
const PERSISTENT: u16 = 4;
const HASH: u16 = 8;
const RANDOM: u16 = 16;

// Each says that the low end of a range follows, and the next bit that the high end does.
const IPV4_RANGE: u16 = 1;
const IPV6_RANGE: u16 = 4;
const PORT_RANGE: u16 = 16;

fn bits<const N: usize>(flags: [(bool, u16); N]) -> u16 {
    flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1).sum()
}

pub fn read_ct(body: &mut Reader, version: Version, depth: usize) -> Result<Conntrack> {
    let (flags, source, zone): (u16, _, _) = (body.get()?, body.take(4)?, body.get()?);
    ensure(flags & !COMMIT == 0 || flags == COMMIT | FORCE, Error::OFPBAC_BAD_ARGUMENT)?;
    let zone = match source {
        [0, 0, 0, 0] => Zone::Number(zone),
        _ => match unpack(zone, read_short_field(&mut Reader::new(source, body.short))?)? {
            source if source.width == 16 => Zone::Field(source),
            _ => return Err(Error::OFPBAC_BAD_SET_LEN),
        },
    };
    let (table, _, alg) = (body.get()?, body.take(3)?, body.get()?);
    let ct = Conntrack {
        commit: flags & COMMIT != 0,
        force: flags & FORCE != 0,
        zone,
        table: (table != NO_TABLE).then_some(table),
        alg,
        actions: read::within(body.take_rest(), version, depth)?,
    };
    ensure(!ct.lacks_commit(), Error::OFPBAC_BAD_ARGUMENT).map(|()| ct)
}

pub fn write_ct(ct: &Conntrack, version: Version, out: &mut Vec<u8>) {
    nicira(out, nx::CT, |out| {
        out.put(bits([(ct.commit, COMMIT), (ct.force, FORCE)]));
        match ct.zone {
            Zone::Number(zone) => out.zeros(4).put(zone),
            Zone::Field(source) => with_header(out, source.field).put(pack(source)),
        };
        out.put(ct.table.unwrap_or(NO_TABLE)).zeros(3).put(ct.alg);
        write::actions(&ct.actions, version, &mut Known::new(&Key::ZERO), out);
        out
    });
}

pub fn read_nat(body: &mut Reader) -> Result<Nat> {
    let (_, flags, present): (_, u16, u16) = (body.take(2)?, body.get()?, body.get()?);
    let mut range = |bit: u16, len| match present / bit % 4 {
        0 => Ok(None),
        1 => body.wide(len).map(|low| Some((low, low))),
        3 => Ok(Some((body.wide(len)?, body.wide(len)?))),
        _ => Err(Error::OFPBAC_BAD_ARGUMENT),
    };
    let (v4, v6, ports) = (range(IPV4_RANGE, 4)?, range(IPV6_RANGE, 16)?, range(PORT_RANGE, 2)?);
    let addresses = match (v4, v6) {
        (Some(_), Some(_)) => return Err(Error::OFPBAC_BAD_ARGUMENT),
        (Some(range), _) => {
            Some(<[_; 2]>::from(range).map(|it| IpAddr::V4(it.narrow::<u32>().into())))
        }
        _ => v6.map(|range| <[_; 2]>::from(range).map(|it| IpAddr::V6(it.into()))),
    };
    let nat = Nat {
        side: match flags & (SOURCE | DESTINATION) {
            0 => None,
            SOURCE => Some(NatSide::Source),
            DESTINATION => Some(NatSide::Destination),
            _ => return Err(Error::OFPBAC_BAD_ARGUMENT),
        },
        addresses: addresses.map(Into::into),
        ports: ports
            .map(|(low, high)| (low.narrow::<u16>(), high.narrow::<u16>()))
            .filter(|it| *it != Nat::ANY_PORT),
        persistent: flags & PERSISTENT != 0,
        hash: flags & HASH != 0,
        random: flags & RANDOM != 0,
    };
    let is_sound = flags < 2 * RANDOM
        && present < 4 * PORT_RANGE
        && !(nat.hash && nat.random)
        && nat.has_sound_ranges()
        && (nat.ports.is_none() || nat.addresses.is_some());
    ensure(is_sound, Error::OFPBAC_BAD_ARGUMENT).map(|()| nat)
}

pub fn write_nat(nat: &Nat, out: &mut Vec<u8>) {
    let flags = bits([
        (nat.side == Some(NatSide::Source), SOURCE),
        (nat.side == Some(NatSide::Destination), DESTINATION),
        (nat.persistent, PERSISTENT),
        (nat.hash, HASH),
        (nat.random, RANDOM),
    ]);
    let (mut present, mut ranges) = (0, Vec::new());
    let mut range = |bit: u16, len, low: u128, high: u128| {
        present |= if low == high { bit } else { 3 * bit };
        ranges.wide(low, len).wide(high, if low == high { 0 } else { len });
    };
    match nat.addresses {
        Some((IpAddr::V4(low), IpAddr::V4(high))) => {
            range(IPV4_RANGE, 4, low.to_bits().into(), high.to_bits().into());
        }
        Some((IpAddr::V6(low), IpAddr::V6(high))) => range(IPV6_RANGE, 16, low.into(), high.into()),
        _ => {}
    }
    nat.ports.into_iter().for_each(|(low, high)| range(PORT_RANGE, 2, low.into(), high.into()));
    nicira(out, nx::NAT, |out| super::with_bytes(out.zeros(2).put(flags).put(present), &ranges));
}
