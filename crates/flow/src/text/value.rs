//! Field values, masks and bit ranges.

use std::fmt::{self, Display};
use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Names, Result, parse_integer};
use crate::field::{Field, Format, Subfield, low_bits};
use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::parse_error;
use crate::port::PortNo;
use crate::tlv::{Tlv, Wide};
use crate::version::Version;

/// Name, value and mask.
const FRAGMENTS: [(&str, u128, u128); 5] =
    [("no", 0, 3), ("yes", 1, 1), ("first", 1, 3), ("later", 3, 3), ("not_later", 0, 2)];

/// A set of flags: what to call one, and their names, lowest bit first.
pub(super) struct Flags(&'static str, &'static [&'static str]);

const TCP_FLAGS: Flags = Flags(
    "TCP",
    &["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns", "[200]", "[400]", "[800]"],
);
const CT_STATE: Flags =
    Flags("ct_state", &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"]);
/// The flags that rules see, and all that a packet has.
const TUNNEL_FLAGS: Flags = Flags("tunnel", &["oam"]);
pub(super) const ALL_TUNNEL_FLAGS: Flags = Flags("tunnel", &["oam", "df", "csum", "key"]);

/// Reads `VALUE`, `VALUE/MASK` or `*` as a value and a mask.
pub fn parse_value(field: Field, text: &str, names: &Names) -> Result<(u128, u128)> {
    let (value, mask) = parse_any_bits(field, text, names)?;
    if !field.info().maskable && mask != 0 && mask != field.exact_mask() {
        return Err(parse_error!("{text}: invalid mask for field {}", field.name()));
    }
    Ok((value, mask))
}

/// As [`parse_value`], but any field takes a mask: OpenFlow 1.5 has no other way to say `load`.
pub(super) fn parse_any_bits(field: Field, text: &str, names: &Names) -> Result<(u128, u128)> {
    if text == "*" {
        return Ok((0, 0));
    }
    let (name, exact) = (field.name(), field.exact_mask());
    let (value, mask) = match field.info().format {
        Format::Decimal | Format::Hex => parse_masked_integer(field, text)?,
        Format::Mac => parse_masked(text, exact, parse_mac, parse_mac)
            .ok_or_else(|| parse_error!("{text}: invalid Ethernet address"))?,
        Format::Ipv4 => parse_address(text, 32, |text| Some(parse_ipv4(text)?.into()))?,
        Format::Ipv6 => parse_address(text, 128, |text| text.parse().ok().map(Ipv6Addr::to_bits))?,
        Format::Port => (names.parse_port(text).map(|it| (u128::from(it.wide()) & exact, exact)))
            .or_else(|| parse_masked_integer(field, text).ok().filter(|(_, mask)| *mask != exact))
            .ok_or_else(|| parse_error!("{text}: invalid or unknown port for {name}"))?,
        Format::Frag => parse_fragment(text)?,
        Format::TcpFlags => TCP_FLAGS.parse(text, exact)?,
        Format::CtState => CT_STATE.parse(text, exact)?,
        Format::TunnelFlags => TUNNEL_FLAGS.parse(text, exact)?,
        Format::PacketType => (parse_packet_type(text)?.0.into(), exact),
    };
    Ok((value & mask, mask))
}

fn parse_masked(
    text: &str,
    exact: u128,
    value: impl Fn(&str) -> Option<u128>,
    mask: impl Fn(&str) -> Option<u128>,
) -> Option<(u128, u128)> {
    match text.split_once('/') {
        Some((left, right)) => value(left).zip(mask(right)),
        None => value(text).zip(Some(exact)),
    }
}

fn parse_masked_integer(field: Field, text: &str) -> Result<(u128, u128)> {
    let (name, exact) = (field.name(), field.exact_mask());
    match parse_masked(text, exact, parse_integer, parse_integer) {
        Some((value, mask)) if value | mask <= exact => Ok((value, mask)),
        Some(_) => {
            let bytes = field.info().bytes;
            Err(parse_error!("{text}: value too large for {bytes}-byte field {name}"))
        }
        None => Err(parse_error!("{text}: bad syntax for {name} value")),
    }
}

/// Reads `count` bytes in `radix` between `separator`s.
fn parse_octets(text: &str, separator: char, radix: u32, count: usize) -> Option<u128> {
    let (value, found) = text.split(separator).try_fold((0, 0), |(value, found), octet| {
        let octet = u8::from_str_radix(octet, radix).ok().filter(|_| found < count)?;
        Some((value << 8 | u128::from(octet), found + 1))
    })?;
    (found == count).then_some(value)
}

fn parse_mac(text: &str) -> Option<u128> {
    parse_octets(text, ':', 16, 6)
}

fn parse_ipv4(text: &str) -> Option<u32> {
    parse_octets(text, '.', 10, 4).map(|address| address.narrow::<u32>())
}

fn parse_address(
    text: &str,
    bits: u32,
    address: impl Fn(&str) -> Option<u128>,
) -> Result<(u128, u128)> {
    let (family, short) = if bits == 32 { ("IPv4", "IP") } else { ("IPv6", "IPv6") };
    let prefix = text.split_once('/').and_then(|(_, length)| length.parse::<u32>().ok());
    if prefix.is_some_and(|length| length > bits) {
        return Err(parse_error!(
            "{text}: {family} network prefix bits not between 0 and {bits}, inclusive"
        ));
    }
    let mask =
        |text: &str| prefix.map(|length| prefix_mask(length, bits)).or_else(|| address(text));
    parse_masked(text, low_bits(bits), &address, mask)
        .ok_or_else(|| parse_error!("{text}: invalid {short} address"))
}

fn prefix_mask(length: u32, bits: u32) -> u128 {
    if length == 0 { 0 } else { low_bits(length) << (bits - length) }
}

fn parse_fragment(text: &str) -> Result<(u128, u128)> {
    let found = FRAGMENTS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value, mask)| (value, mask)).ok_or_else(|| {
        parse_error!(
            "{text}: unknown fragment type (valid types are \"no\", \"yes\", \"first\", \
             \"later\", \"not_later\""
        )
    })
}

impl Flags {
    fn all(&self) -> u128 {
        low_bits(self.1.len().narrow::<u32>())
    }

    fn parse(&self, text: &str, exact: u128) -> Result<(u128, u128)> {
        let Self(kind, names) = self;
        let flag = |name: &str| {
            let bit = names.iter().position(|flag| flag.eq_ignore_ascii_case(name));
            (bit.map(|bit| 1 << bit).or_else(|| parse_integer(name)))
                .filter(|flags| *flags <= self.all())
                .ok_or_else(|| parse_error!("{name}: unknown {kind} flag(s)"))
        };
        if !text.starts_with(['+', '-']) {
            if let Some((value, mask)) = text.split_once('/') {
                return Ok((flag(value)?, flag(mask)?));
            }
            return text
                .split('|')
                .try_fold((0, exact), |(all, mask), name| Ok((all | flag(name)?, mask)));
        }
        let signs = text.matches(['+', '-']);
        signs.zip(text.split(['+', '-']).skip(1)).try_fold((0, 0), |(value, mask), (sign, name)| {
            let bit = flag(name)?;
            if mask & bit != 0 {
                return Err(parse_error!("{name}: Each {kind} flag can be specified only once"));
            }
            Ok((if sign == "+" { value | bit } else { value }, mask | bit))
        })
    }

    pub(super) fn write(&self, f: &mut fmt::Formatter, value: u128, mask: u128) -> fmt::Result {
        let names = |bits: u128| (0..).zip(self.1).filter(move |(bit, _)| bits >> bit & 1 != 0);
        if mask & self.all() == 0 {
            return f.write_str("0/0");
        }
        if mask & self.all() != self.all() {
            return names(mask).try_for_each(|(bit, name)| {
                write!(f, "{}{name}", if value >> bit & 1 != 0 { '+' } else { '-' })
            });
        }
        let set: Vec<_> = names(value).map(|(_, name)| *name).collect();
        if set.is_empty() { f.write_str("0") } else { f.write_str(&set.join("|")) }
    }
}

fn parse_packet_type(text: &str) -> Result<PacketType> {
    let parse = || {
        let inner = text.strip_prefix('(').map_or(Some(text), |rest| rest.strip_suffix(')'))?;
        let (namespace, kind) = inner.split_once(',')?;
        Some(PacketType::new(parse_integer(namespace.trim())?, parse_integer(kind.trim())?))
    };
    parse().ok_or_else(|| parse_error!("{text}: invalid packet type"))
}

/// Reads `VALUE` or `VALUE/MASK` for a `tun_metadata` field.
pub(super) fn parse_tlv(index: u8, text: &str) -> Result<Tlv> {
    let parsed = match text.split_once('/') {
        Some((value, mask)) => Wide::parse(value).zip(Wide::parse(mask)),
        None => Wide::parse(text).zip(Some(Wide::ONES)),
    };
    let name = Field::tlv(index).name();
    (parsed.map(|(value, mask)| Tlv::new(index, &value, mask)))
        .ok_or_else(|| parse_error!("{text}: bad syntax for {name} value"))
}

pub(super) struct TlvText<'a>(pub &'a Tlv);

impl Display for TlvText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Tlv { value, mask, .. } = self.0;
        if self.0.is_exact() { value.fmt(f) } else { write!(f, "{value}/{mask}") }
    }
}

/// Reads `FIELD`, `FIELD[]`, `FIELD[BIT]` or `FIELD[FIRST..LAST]`.
pub fn parse_subfield(text: &str) -> Result<Subfield> {
    let (name, range) = text.split_once('[').unwrap_or((text, "]"));
    let field =
        Field::from_any_name(name).ok_or_else(|| parse_error!("{text}: unknown field `{name}'"))?;
    if range == "]" {
        return Ok(Subfield::whole(field));
    }
    let bounds =
        range.strip_suffix(']').map(|range| range.split_once("..").unwrap_or((range, range)));
    let (first, last): (u32, u32) =
        bounds.and_then(|(first, last)| first.parse().ok().zip(last.parse().ok())).ok_or_else(
            || parse_error!("{text}: bad syntax expecting [] or [<bit>] or [<start>..<end>]"),
        )?;
    if first > last {
        return Err(parse_error!("{text}: starting bit {first} is after ending bit {last}"));
    }
    Subfield::new(field, first, (last - first).saturating_add(1)).ok_or_else(|| {
        let bits = field.info().bits;
        let (end, bit) = if first >= bits { ("starting", first) } else { ("ending", last) };
        parse_error!("{text}: {end} bit {bit} is not valid because field is only {bits} bits wide")
    })
}

impl Display for Subfield {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.field.code(Version::V10).map_or(self.field.name(), |code| code.name);
        match (self.offset, self.width) {
            _ if *self == Self::whole(self.field) => write!(f, "{name}[]"),
            (bit, 1) => write!(f, "{name}[{bit}]"),
            (first, width) => write!(f, "{name}[{first}..{}]", first + (width - 1)),
        }
    }
}

/// Prints like C's `%#x`: zero has no prefix.
pub struct Hex<T>(pub T);

impl<T: Copy + Into<u128>> Display for Hex<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.into() {
            0 => f.write_str("0"),
            value => write!(f, "{value:#x}"),
        }
    }
}

/// Two digits for each byte, with nothing between them.
pub struct HexBytes<'a>(pub &'a [u8]);

impl Display for HexBytes<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

pub struct Mac(pub [u8; 6]);

impl Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// Prints a value of a field, and its mask unless that is exact.
pub struct ValueText<'a> {
    pub field: Field,
    pub value: u128,
    pub mask: u128,
    pub names: &'a Names,
}

impl ValueText<'_> {
    fn plain(&self, f: &mut fmt::Formatter, value: u128) -> fmt::Result {
        match self.field.info().format {
            Format::Mac => Mac(std::array::from_fn(|i| value.to_be_bytes()[10 + i])).fmt(f),
            Format::Ipv4 => Ipv4Addr::from_bits(value.low::<u32>()).fmt(f),
            Format::Ipv6 => write_ipv6(f, value),
            _ => Hex(value).fmt(f),
        }
    }

    fn fragment(&self) -> &'static str {
        // A later fragment is a fragment, whether or not the mask says so.
        let wanted = if self.value & 2 != 0 { (3, 3) } else { (self.value, self.mask & 3) };
        FRAGMENTS.iter().find(|row| (row.1, row.2) == wanted).map_or("<error>", |row| row.0)
    }
}

/// Like the C library, shows the last 32 bits as an IPv4 address when the first 96 are zero.
fn write_ipv6(f: &mut fmt::Formatter, address: u128) -> fmt::Result {
    match u32::try_from(address) {
        Ok(low) if low > 0xffff => write!(f, "::{}", Ipv4Addr::from_bits(low)),
        _ => Ipv6Addr::from_bits(address).fmt(f),
    }
}

impl Display for ValueText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let info = self.field.info();
        let is_exact = self.mask == self.field.exact_mask();
        match info.format {
            Format::Frag => return f.write_str(self.fragment()),
            Format::TcpFlags => return TCP_FLAGS.write(f, self.value, self.mask),
            Format::CtState => return CT_STATE.write(f, self.value, self.mask),
            Format::TunnelFlags => return TUNNEL_FLAGS.write(f, self.value, self.mask),
            Format::PacketType => return PacketType(self.value.low::<u32>()).fmt(f),
            Format::Port if is_exact => self.names.port(PortNo(self.value.low::<u16>())).fmt(f),
            Format::Decimal => self.value.fmt(f),
            _ => self.plain(f, self.value),
        }?;
        let length = self.mask.count_ones();
        let is_address = matches!(info.format, Format::Ipv4 | Format::Ipv6);
        if is_exact {
            Ok(())
        } else if is_address && self.mask == prefix_mask(length, info.bits) {
            write!(f, "/{length}")
        } else {
            f.write_str("/")?;
            self.plain(f, self.mask)
        }
    }
}
