//! tcpdump's filter expressions, as far as they are about headers that a key has.
//!
//! Each primitive becomes OpenFlow matches. Unlike in tcpdump, they all see through VLAN tags.

use std::fs;
use std::iter::Peekable;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::vec::IntoIter;

use datapath::Filter;
use flow::text::Names;

use super::matches::parse_match;

/// Each captured packet may be compared with all that the words stand for.
const MAX_WORDS: usize = 256;
const MAX_DEPTH: usize = 32;
const GROUP_BIT: &str = "01:00:00:00:00:00";
const PROTOCOLS: [(&str, u8); 9] = [
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("udp", 17),
    ("gre", 47),
    ("esp", 50),
    ("icmp6", 58),
    ("vrrp", 112),
    ("sctp", 132),
];
const FAMILIES: [&str; 5] = ["ether", "ip", "ip6", "arp", "rarp"];
const KINDS: [&str; 5] = ["host", "net", "port", "portrange", "proto"];

type Result<T> = std::result::Result<T, String>;

/// The words before a value. A value that comes without any has those of the last.
#[derive(Clone, Default)]
struct Qualifiers {
    protocol: Option<String>,
    /// `src`, `dst` or both, and whether both must have the value.
    ends: Option<(Vec<&'static str>, bool)>,
    kind: Option<String>,
}

struct Parser<'a> {
    words: Peekable<IntoIter<String>>,
    last: Option<Qualifiers>,
    names: &'a Names,
}

pub fn split(text: &str) -> Vec<String> {
    let spellings = [("&&", " and "), ("||", " or "), ("!", " not "), ("(", " ( "), (")", " ) ")];
    let text =
        spellings.into_iter().fold(text.to_owned(), |text, (sign, word)| text.replace(sign, word));
    text.split_whitespace().map(str::to_owned).collect()
}

/// Whether the word has a meaning here that it has not in an OpenFlow match.
pub fn is_keyword(word: &str) -> bool {
    KINDS.contains(&word)
        || ["and", "or", "not", "src", "dst", "ether", "vlan", "("].contains(&word)
}

pub fn parse(words: Vec<String>, names: &Names) -> Result<Filter> {
    if words.len() > MAX_WORDS {
        return Err(format!("a filter has at most {MAX_WORDS} words"));
    }
    let mut parser = Parser { words: words.into_iter().peekable(), last: None, names };
    let filter = parser.expression(0)?;
    parser
        .words
        .next()
        .map_or(Ok(filter), |word| Err(format!("{word}: `and` or `or` was expected")))
}

impl Parser<'_> {
    fn take(&mut self, choices: &[&str]) -> Option<String> {
        self.words.next_if(|word| choices.contains(&word.as_str()))
    }

    /// `and` and `or` bind alike, from the left.
    fn expression(&mut self, depth: usize) -> Result<Filter> {
        let mut left = self.operand(depth)?;
        while let Some(operator) = self.take(&["and", "or"]) {
            let both = vec![left, self.operand(depth)?];
            left = if operator == "and" { Filter::All(both) } else { Filter::Any(both) };
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Filter> {
        match self.take(&["not", "("]).as_deref() {
            _ if depth == MAX_DEPTH => Err(format!("a filter is nested at most {MAX_DEPTH} deep")),
            Some("not") => Ok(Filter::Not(Box::new(self.operand(depth + 1)?))),
            Some(_) => {
                let inner = self.expression(depth + 1)?;
                self.take(&[")"]).map(|_| inner).ok_or_else(|| "a `)` is missing".into())
            }
            None => self.primitive(),
        }
    }

    fn ends(&mut self) -> Option<(Vec<&'static str>, bool)> {
        let end = if self.take(&["src", "dst"])? == "src" { "src" } else { "dst" };
        let ahead = Vec::from_iter(self.words.clone().take(2));
        Some(match &ahead[..] {
            [join, other]
                if ["and", "or"].contains(&&**join) && ["src", "dst"].contains(&&**other) =>
            {
                self.words.nth(1);
                (vec!["src", "dst"], join == "and")
            }
            _ => (vec![end], false),
        })
    }

    fn primitive(&mut self) -> Result<Filter> {
        let protocol = self.take(&FAMILIES).or_else(|| self.take(&PROTOCOLS.map(|it| it.0)));
        if let Some(word) = self.take(&["broadcast", "multicast"]) {
            return self.any(group(protocol.as_deref(), &word)?);
        }
        if protocol.is_none() && self.take(&["vlan"]).is_some() {
            let id = self.words.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit()));
            let id = id.map(|id| number(&id, 4095, "a VLAN")).transpose()?;
            return self.any(vec![
                id.map_or("vlan_tci=0x1000/0x1000".into(), |id| format!("dl_vlan={id}")),
            ]);
        }
        let given = Qualifiers { protocol, ends: self.ends(), kind: self.take(&KINDS) };
        if let Qualifiers { protocol: Some(name), ends: None, kind: None } = &given {
            self.last = None;
            return self.any(whole_protocol(name)?);
        }
        let value = self.words.next().filter(|word| !is_keyword(word) && word != ")");
        let mut value = value.ok_or("a value is missing, as in `host 10.0.0.1` or `port 22`")?;
        if given.ends.is_some() || given.kind.is_some() {
            self.last = Some(given);
        } else if self.last.is_none() || parse_match(&value, self.names).is_ok() {
            return self.any(vec![value]);
        }
        if self.take(&["mask"]).is_some() {
            value += &format!("/{}", self.words.next().ok_or("the mask is missing")?);
        }
        let Qualifiers { protocol, ends, kind } = self.last.clone().unwrap_or_default();
        let (ends, needs_both) = ends.unwrap_or((vec!["src", "dst"], false));
        let at_end = |end| {
            self.any(match (protocol.as_deref(), kind.as_deref().unwrap_or("host")) {
                (family, "proto") => by_number(family, &value)?,
                (Some("ether"), "host") => vec![format!("dl_{end}={value}")],
                (protocol, kind @ ("port" | "portrange")) => {
                    ports(protocol, end, port_range(kind, &value)?)?
                }
                (family, kind) => addresses(family, end, &network(kind, &value)?)?,
            })
        };
        let each = ends.into_iter().map(at_end).collect::<Result<_>>()?;
        Ok(if needs_both { Filter::All(each) } else { Filter::Any(each) })
    }

    fn any(&self, matches: Vec<String>) -> Result<Filter> {
        let each = matches.iter().map(|text| parse_match(text, self.names).map(Filter::Match));
        each.collect::<Result<_>>().map(Filter::Any)
    }
}

fn number(text: &str, most: u16, what: &str) -> Result<u16> {
    let parsed =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u16::from_str_radix(hex, 16));
    parsed.ok().filter(|it| *it <= most).ok_or_else(|| format!("{text}: not {what}"))
}

fn whole_protocol(name: &str) -> Result<Vec<String>> {
    match name {
        "ether" => Err("`ether` needs `host`, `src`, `dst` or `proto`".into()),
        "ip6" => Ok(vec!["ipv6".into()]),
        "ip" | "arp" | "rarp" | "icmp" | "icmp6" => Ok(vec![name.into()]),
        _ => by_number(None, name),
    }
}

fn group(family: Option<&str>, word: &str) -> Result<Vec<String>> {
    Ok(vec![match (family, word) {
        (None | Some("ether"), "broadcast") => "dl_dst=ff:ff:ff:ff:ff:ff".into(),
        (None | Some("ether"), _) => format!("dl_dst={GROUP_BIT}/{GROUP_BIT}"),
        (Some("ip"), "multicast") => "ip,nw_dst=224.0.0.0/4".into(),
        (Some("ip6"), "multicast") => "ipv6,ipv6_dst=ff00::/8".into(),
        (Some(family), _) => return Err(format!("`{family} {word}` is not supported")),
    }])
}

fn by_number(family: Option<&str>, value: &str) -> Result<Vec<String>> {
    let value = value.trim_start_matches('\\');
    let families: &[&str] = match family {
        Some("ether") if FAMILIES.contains(&value) => return whole_protocol(value),
        Some("ether") => {
            return Ok(vec![format!("dl_type={}", number(value, u16::MAX, "an Ethernet type")?)]);
        }
        None => &["ip", "ipv6"],
        Some("ip") => &["ip"],
        Some("ip6") => &["ipv6"],
        Some(other) => return Err(format!("`{other}` does not go with `proto`")),
    };
    let named = PROTOCOLS.iter().find(|it| it.0 == value).map(|it| it.1.into());
    let protocol = named.map_or_else(|| number(value, 255, "an IP protocol"), Ok)?;
    Ok(families.iter().map(|family| format!("{family},nw_proto={protocol}")).collect())
}

/// An address, with its mask if it has one. A network may leave out bytes, as `10.1` does.
fn network(kind: &str, value: &str) -> Result<String> {
    let (address, mask) = value.split_once('/').map_or((value, None), |it| (it.0, Some(it.1)));
    let bytes = address.split('.').count();
    let is_short = kind == "net" && !address.contains(':') && bytes < 4;
    let address = address.to_owned() + &".0".repeat(if is_short { 4 - bytes } else { 0 });
    address
        .parse::<IpAddr>()
        .map_err(|_| format!("{value}: not an IP address; names are not looked up"))?;
    Ok(match mask {
        Some(mask) => format!("{address}/{mask}"),
        None if is_short => format!("{address}/{}", 8 * bytes),
        None => address,
    })
}

fn addresses(family: Option<&str>, end: &str, network: &str) -> Result<Vec<String>> {
    let arp = if end == "src" { "arp_spa" } else { "arp_tpa" };
    let candidates = match network.contains(':') {
        true => vec![("ip6", format!("ipv6,ipv6_{end}"))],
        false => vec![
            ("ip", format!("ip,nw_{end}")),
            ("arp", format!("arp,{arp}")),
            ("rarp", format!("rarp,{arp}")),
        ],
    };
    let suited = candidates.into_iter().filter(|it| family.is_none_or(|family| family == it.0));
    let matches = Vec::from_iter(suited.map(|(_, field)| format!("{field}={network}")));
    let mismatch = || format!("`{}` does not go with {network}", family.unwrap_or_default());
    Some(matches).filter(|it| !it.is_empty()).ok_or_else(mismatch)
}

fn port(text: &str) -> Result<u16> {
    number(text, u16::MAX, "a port").or_else(|error| {
        let services = fs::read_to_string("/etc/services").unwrap_or_default();
        let mut entries = services.lines().map(|line| line.split('#').next().unwrap_or_default());
        let entry = entries.find(|entry| entry.split_whitespace().any(|name| name == text));
        entry
            .and_then(|it| it.split_whitespace().nth(1)?.split('/').next()?.parse().ok())
            .ok_or(error)
    })
}

fn port_range(kind: &str, value: &str) -> Result<RangeInclusive<u32>> {
    let (one, other) =
        value.split_once('-').filter(|_| kind == "portrange").unwrap_or((value, value));
    let (one, other) = (port(one)?, port(other)?);
    Ok(one.min(other).into()..=one.max(other).into())
}

/// The range becomes aligned blocks, each a value and a mask.
fn ports(protocol: Option<&str>, end: &str, range: RangeInclusive<u32>) -> Result<Vec<String>> {
    let carriers = match protocol {
        None => vec!["tcp", "udp", "sctp"],
        Some(name @ ("tcp" | "udp" | "sctp")) => vec![name],
        Some(other) => return Err(format!("`{other}` has no ports")),
    };
    let (mut matches, mut start) = (Vec::new(), *range.start());
    while start <= *range.end() {
        let size = 1 << start.trailing_zeros().min((range.end() - start + 1).ilog2());
        let block = format!("tp_{end}={start}/{}", 0x10000 - size);
        matches.extend(
            carriers.iter().flat_map(|it| [format!("{it},{block}"), format!("{it}6,{block}")]),
        );
        start += size;
    }
    Ok(matches)
}

#[cfg(test)]
mod tests {
    use flow::text::parse_key;
    use flow::{Key, slot};

    use super::*;

    const PACKETS: [(char, &str); 7] = [
        ('a', "tcp,nw_src=10.0.0.1,nw_dst=10.1.0.2,tcp_src=1000,tcp_dst=22"),
        ('b', "udp,dl_vlan=7,nw_src=10.1.0.2,nw_dst=224.0.0.9,udp_src=53,udp_dst=1024"),
        ('c', "tcp6,ipv6_src=2001:db8::1,ipv6_dst=ff02::1,tcp_src=22,tcp_dst=22"),
        ('d', "arp,dl_dst=ff:ff:ff:ff:ff:ff,arp_op=1,arp_spa=10.0.0.9,arp_tpa=10.0.0.1"),
        ('e', "icmp,dl_src=02:00:00:00:00:05,nw_src=192.0.2.1,nw_dst=10.0.0.1,icmp_type=22"),
        ('f', "icmp6,ipv6_dst=2001:db8::1,icmpv6_type=128"),
        ('g', "dl_type=0x88cc,dl_dst=01:80:c2:00:00:0e"),
    ];

    fn selected(text: &str) -> Result<String> {
        let filter = parse(split(text), Names::NONE)?;
        let passes = |flow| {
            let (frame, mut key) =
                (packet::compose(&parse_key(flow, Names::NONE).unwrap(), None), Key::ZERO);
            packet::extract(&frame, 1, slot::VLAN.len(), &mut key) && filter.matches(&key)
        };
        Ok(PACKETS.into_iter().filter(|it| passes(it.1)).map(|it| it.0).collect())
    }

    #[test]
    fn expressions_select_what_they_do_in_tcpdump() {
        for (text, expected) in [
            ("tcp", "ac"),
            ("ip6", "cf"),
            ("icmp or icmp6", "ef"),
            ("host 10.0.0.1", "ade"),
            ("ip host 10.0.0.1", "ae"),
            ("dst 10.0.0.1", "de"),
            ("host 2001:db8::1", "cf"),
            ("src net 10.1", "b"),
            ("net 10.0.0.0 mask 255.255.0.0", "ade"),
            ("src and dst net 10.0.0.0/8", "ad"),
            ("port 22", "ac"),
            ("port 22 or 53", "abc"),
            ("tcp src or dst port 53", ""),
            ("host 10.0.0.1 and not 10.1.0.2", "de"),
            ("portrange 23-1023", "ab"),
            ("dst portrange 1001-65535", "b"),
            ("arp or tcp and ip6", "c"),
            ("arp||(tcp&&!ip)", "cd"),
            ("not (ip or ip6)", "dg"),
            ("ip proto 6 or ether proto 0x88cc", "ag"),
            ("proto \\udp", "b"),
            ("ether host 02:00:00:00:00:05", "e"),
            ("vlan 7", "b"),
            ("vlan and udp", "b"),
            ("multicast and not broadcast", "g"),
            ("ip multicast or ip6 multicast", "bc"),
            ("port 22 and not in_port=1,tcp6", "a"),
        ] {
            assert_eq!(selected(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn a_bad_expression_gets_its_cause() {
        let deep = "not ".repeat(40) + "tcp";
        for (text, cause) in [
            ("host", "a value is missing"),
            ("tcp and", "a value is missing"),
            ("host example.org", "names are not looked up"),
            ("port 70000", "not a port"),
            ("icmp port 1", "has no ports"),
            ("ip6 host 10.0.0.1", "does not go with"),
            ("(tcp", "is missing"),
            ("port 1 2", "was expected"),
            ("not frob", "unknown keyword"),
            (&deep, "nested"),
        ] {
            assert!(selected(text).unwrap_err().contains(cause), "{text}: {:?}", selected(text));
        }
    }
}
