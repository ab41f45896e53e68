//! One connection as words. A change to their meaning needs a new [`Seed::VERSION`].
//!
//! | Word | High half | Low half |
//! | --- | --- | --- |
//! | 0 | Checksum | The protocol's state. The word is zero if there is no connection |
//! | 1 | Source | Destination |
//! | 2 | Ports | Zone, protocol and flags |
//! | 3 | Translated address | Translated ports |
//! | 4 | | Mark |
//! | 5, 6 | Label | |
//!
//! That is one cache line. An extension has the rest of IPv6 addresses, and what helpers need.

use flow::Narrow;
use flow::action::NatSide;

use crate::connection::{Connection, Extra};
use crate::helper_state::{Helper, Shift};
use crate::protocol::State;
use crate::tuple::{Address, Tuple};

pub(super) const RECORD_WORDS: usize = 8;
pub(super) const EXTENSION_WORDS: usize = 16;

pub(super) type Record = [u64; RECORD_WORDS];
pub(super) type Extension = [u64; EXTENSION_WORDS];

const IPV6: u64 = 1;
const SOURCE_NAT: u64 = 1 << 1;
const DESTINATION_NAT: u64 = 1 << 2;
const FTP: u64 = 1 << 3;
const TFTP: u64 = 1 << 4;
const HAS_PARENT: u64 = 1 << 5;
const HAS_SHIFTS: u64 = 1 << 6;
const EXTENDED: u64 = IPV6 | HAS_PARENT | HAS_SHIFTS;

/// What checksums start from. A record counts only under the seed that it was written with.
#[derive(Clone, Copy)]
pub struct Seed(u64);

impl Seed {
    pub const VERSION: u64 = 1;

    /// For records of this version that are valid as long as `epoch` stays the same.
    pub fn new(epoch: u128) -> Self {
        Self(mix(Self::VERSION, &[(epoch >> 64) as u64, epoch.low()]))
    }

    #[inline(always)]
    fn checksum(self, state: u32, record: &Record, extension: Option<&Extension>) -> u32 {
        let sum = mix(self.0 ^ u64::from(state), &record[1..]);
        halves(mix(extension.map_or(sum, |words| mix(sum, words)), &[0])).0
    }
}

#[inline(always)]
fn mix(start: u64, words: &[u64]) -> u64 {
    let step = |sum: u64, word: &u64| (sum ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).swap_bytes();
    words.iter().fold(start, step)
}

#[inline(always)]
fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

#[inline(always)]
fn halves(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word.low())
}

#[inline(always)]
fn ports(tuple: &Tuple) -> u32 {
    u32::from(tuple.source_port) << 16 | u32::from(tuple.destination_port)
}

fn with_ports(tuple: Tuple, ports: u32) -> Tuple {
    Tuple { source_port: (ports >> 16) as u16, destination_port: ports.low(), ..tuple }
}

/// The ports, the zone, the protocol and [`IPV6`].
#[inline(always)]
fn transport(tuple: &Tuple) -> u64 {
    let rest = u32::from(tuple.zone) << 16 | u32::from(tuple.protocol) << 8 | u32::from(tuple.ipv6);
    join(ports(tuple), rest)
}

fn tuple(source: Address, destination: Address, transport: u64) -> Tuple {
    let (ports, rest) = halves(transport);
    let (zone, protocol, ipv6) = ((rest >> 16) as u16, (rest >> 8).low(), transport & IPV6 != 0);
    with_ports(Tuple { source, destination, zone, protocol, ipv6, ..Tuple::default() }, ports)
}

#[inline(always)]
pub(super) fn encode(connection: &Connection, seed: Seed) -> (Record, Option<Extension>) {
    let (original, translated) = (&connection.original, connection.translated());
    let to = connection.nat.map_or_else(Address::default, |side| translated.address(side));
    let mut flags = match connection.nat {
        None => 0,
        Some(NatSide::Source) => SOURCE_NAT,
        Some(NatSide::Destination) => DESTINATION_NAT,
    };
    flags |= match connection.helper {
        None => 0,
        Some(Helper::Ftp) => FTP,
        Some(Helper::Tftp) => TFTP,
    };
    if let Some(extra) = &connection.extra {
        flags |= if extra.parent.is_some() { HAS_PARENT } else { 0 };
        flags |= if extra.shifts.iter().any(Shift::exists) { HAS_SHIFTS } else { 0 };
    }
    let (low, label) = (|address: Address| address.0[1].low(), connection.label());
    let mut record = [
        0,
        join(low(original.source), low(original.destination)),
        transport(original) | flags,
        join(low(to), ports(&translated)),
        connection.mark.into(),
        (label >> 64) as u64,
        label.low(),
        0,
    ];
    let extension = (record[2] & EXTENDED != 0).then(|| encode_extension(connection, to));
    let state = connection.state.summary();
    record[0] = join(seed.checksum(state, &record, extension.as_ref()), state);
    (record, extension)
}

fn encode_extension(connection: &Connection, to: Address) -> Extension {
    let (original, parent) = (&connection.original, connection.parent().unwrap_or_default());
    let shifts = connection.extra.as_ref().map(|extra| extra.shifts).unwrap_or_default();
    let parts = [
        original.source.0,
        original.destination.0,
        to.0,
        parent.source.0,
        parent.destination.0,
        [transport(&parent), 0],
        shifts[0].to_words(),
        shifts[1].to_words(),
    ];
    std::array::from_fn(|index| parts[index / 2][index % 2])
}

/// None if it is damaged. The connection has no time left.
pub(super) fn decode(record: &Record, extension: &Extension, seed: Seed) -> Option<Connection> {
    let [head, hosts, flags, translation, mark, label_high, label_low, _] = *record;
    let ((checksum, state), has) = (halves(head), |flag: u64| flags & flag != 0);
    if checksum != seed.checksum(state, record, has(EXTENDED).then_some(extension)) {
        return None;
    }
    let parts: &[[u64; 2]] = extension.as_chunks().0;
    let address =
        |part: usize, low: u32| Address(if has(IPV6) { parts[part] } else { [0, low.into()] });
    let (source, destination) = halves(hosts);
    let original = tuple(address(0, source), address(1, destination), flags);
    let mut connection = Connection::new(original, State::from_summary(state)?);
    if has(SOURCE_NAT | DESTINATION_NAT) {
        let side = if has(SOURCE_NAT) { NatSide::Source } else { NatSide::Destination };
        let (to, ports) = halves(translation);
        connection.translate(side, &with_ports(original, ports).with_address(side, address(2, to)));
    }
    connection.mark = mark.low();
    connection.set_label(u128::from(label_high) << 64 | u128::from(label_low));
    connection.helper = has(FTP | TFTP).then(|| if has(FTP) { Helper::Ftp } else { Helper::Tftp });
    if has(HAS_PARENT | HAS_SHIFTS) {
        let parent = tuple(Address(parts[3]), Address(parts[4]), parts[5][0]);
        connection.extra = Some(Box::new(Extra {
            parent: has(HAS_PARENT).then_some(parent),
            shifts: [parts[6], parts[7]].map(Shift::from_words),
            ..Extra::default()
        }));
    }
    Some(connection)
}
