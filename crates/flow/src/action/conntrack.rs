//! The `ct` action, and the `nat` action that only it may hold.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Action;
use super::choice::parse_short_subfield;
use crate::field::Subfield;
use crate::parse_error;
use crate::text::{ActionsText, Names, Options, Result, pairs, parse_number, parse_within};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Conntrack {
    pub commit: bool,
    pub force: bool,
    pub zone: Zone,
    /// Where a copy of the packet carries on, with its connection's state.
    pub table: Option<u8>,
    /// The helper, by its well-known port; zero for none.
    pub alg: u16,
    /// [`Action::Nat`], and writes to `ct_mark` and `ct_label`.
    pub actions: Box<[Action]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Zone {
    Number(u16),
    /// Sixteen bits wide.
    Field(Subfield),
}

impl Zone {
    pub(super) fn source(&self) -> Option<Subfield> {
        if let Self::Field(source) = self { Some(*source) } else { None }
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self::Number(0)
    }
}

impl Conntrack {
    pub const FTP: u16 = 21;
    pub const TFTP: u16 = 69;
    const HELPERS: [(&str, u16); 2] = [("ftp", Self::FTP), ("tftp", Self::TFTP)];

    pub(crate) fn parse(text: &str, names: &Names, depth: usize) -> Result<Self> {
        let (mut ct, mut actions) = (Self::default(), Vec::new());
        for (key, value) in pairs(text) {
            match key {
                "commit" => ct.commit = true,
                "force" => ct.force = true,
                "table" => match names.parse_table(value) {
                    None => return Err(parse_error!("unknown table {value}")),
                    Some(u8::MAX) => return Err(parse_error!("invalid table 0xff")),
                    table => ct.table = table,
                },
                "zone" => {
                    let number = parse_number(value, key).map(Zone::Number);
                    ct.zone =
                        number.or_else(|_| parse_short_subfield(value, value).map(Zone::Field))?;
                }
                "alg" => {
                    let helper = Self::HELPERS.iter().find(|(name, _)| *name == value);
                    ct.alg = helper
                        .ok_or_else(|| parse_error!("invalid conntrack helper \"{value}\""))?
                        .1;
                }
                "nat" => actions.push(Action::Nat(Box::new(Nat::parse(value)?))),
                "exec" => actions.extend(parse_within(value, names, depth)?),
                _ => return Err(parse_error!("invalid argument to \"ct\" action: `{key}'")),
            }
        }
        if ct.force && !ct.commit {
            return Err(parse_error!("\"force\" flag requires \"commit\" flag."));
        }
        Ok(Self { actions: actions.into(), ..ct })
    }

    /// Whether it sets marks or a translation up for a connection that it does not commit.
    pub fn lacks_commit(&self) -> bool {
        let is_plain =
            |action: &Action| matches!(action, Action::Nat(nat) if **nat == Nat::default());
        !self.commit && !self.actions.iter().all(is_plain)
    }

    pub(crate) fn write(&self, f: &mut fmt::Formatter, names: &Names) -> fmt::Result {
        let mut options = Options::default();
        options.when(self.commit, "commit").when(self.force, "force");
        options.some("table", self.table.map(|table| names.table(table)));
        match self.zone {
            Zone::Number(zone) => options.unless("zone", zone, 0),
            Zone::Field(source) => options.some("zone", Some(source)),
        };
        let nats = self.actions.iter().take(1).filter(|first| matches!(first, Action::Nat(_)));
        let (nat, others) = self.actions.split_at(nats.count());
        options.when(!nat.is_empty(), ActionsText(nat, names));
        options.when(!others.is_empty(), format_args!("exec({})", ActionsText(others, names)));
        match Self::HELPERS.iter().find(|(_, port)| *port == self.alg) {
            Some((name, _)) => options.some("alg", Some(name)),
            None => options.unless("alg", self.alg, 0),
        };
        write!(f, "ct({options})")
    }
}

/// Without a side, it only repeats the translation that the connection already has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nat {
    pub side: Option<NatSide>,
    /// The lowest and the highest, of one family.
    pub addresses: Option<(IpAddr, IpAddr)>,
    pub ports: Option<(u16, u16)>,
    pub persistent: bool,
    pub hash: bool,
    pub random: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NatSide {
    Source,
    Destination,
}

impl Nat {
    /// Means the same as no range of ports.
    pub const ANY_PORT: (u16, u16) = (0, 0);

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut nat = Self::default();
        for (key, value) in pairs(text) {
            match key {
                "src" | "dst" => {
                    let side = if key == "src" { NatSide::Source } else { NatSide::Destination };
                    if nat.side.replace(side).is_some_and(|earlier| earlier != side) {
                        return Err(parse_error!("May only specify one of \"src\" or \"dst\"."));
                    }
                    nat.parse_range(value)?;
                }
                "persistent" => nat.persistent = true,
                "hash" => nat.hash = true,
                "random" => nat.random = true,
                _ => return Err(parse_error!("invalid key \"{key}\" in \"nat\" argument")),
            }
        }
        if nat.side.is_none() && nat != Self::default() {
            return Err(parse_error!("Flags allowed only with \"src\" or \"dst\"."));
        }
        if nat.hash && nat.random {
            return Err(parse_error!("Both \"hash\" and \"random\" are not allowed."));
        }
        Ok(nat)
    }

    /// Reads `ADDRESS[-ADDRESS][:PORT[-PORT]]`.
    fn parse_range(&mut self, text: &str) -> Result<()> {
        let mut rest = text;
        self.addresses = range(&mut rest, take_address);
        if let Some(mut ports) = rest.strip_prefix(':').filter(|_| self.addresses.is_some()) {
            self.ports = range(&mut ports, |rest| take(rest, |c| c.is_ascii_digit()));
            rest = if self.ports.is_some() { ports } else { rest };
            self.ports = self.ports.filter(|ports| *ports != Self::ANY_PORT);
        }
        let is_sound = self.has_sound_ranges() && self.addresses.is_some() != text.is_empty();
        match rest {
            _ if !is_sound => Err(parse_error!("invalid nat range \"{text}\"")),
            "" => Ok(()),
            _ => Err(parse_error!(
                "garbage ({rest}) after nat range \"{text}\" (pos: {})",
                text.len() - rest.len()
            )),
        }
    }

    pub fn has_sound_ranges(&self) -> bool {
        self.addresses.is_none_or(|(low, high)| low.is_ipv4() == high.is_ipv4() && low <= high)
            && self.ports.is_none_or(|(low, high)| (1..=high).contains(&low))
    }
}

fn range<T: Copy>(rest: &mut &str, item: impl Fn(&mut &str) -> Option<T>) -> Option<(T, T)> {
    let low = item(rest)?;
    let Some(mut after) = rest.strip_prefix('-') else { return Some((low, low)) };
    let high = item(&mut after)?;
    *rest = after;
    Some((low, high))
}

/// Reads a value from the characters at the start of `rest` that are `allowed`.
fn take<T: std::str::FromStr>(rest: &mut &str, allowed: impl Fn(char) -> bool) -> Option<T> {
    let (word, after) = rest.split_at(rest.find(|c| !allowed(c)).unwrap_or(rest.len()));
    word.parse().ok().inspect(|_| *rest = after)
}

fn take_address(rest: &mut &str) -> Option<IpAddr> {
    if let Some((inside, after)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        *rest = after;
        return inside.parse().ok().map(IpAddr::V6);
    }
    let v4 = take(rest, |c| c.is_ascii_digit() || c == '.').map(IpAddr::V4);
    v4.or_else(|| take(rest, |c| c.is_ascii_hexdigit() || ":.".contains(c)).map(IpAddr::V6))
}

impl fmt::Display for Nat {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(side) = self.side else { return f.write_str("nat") };
        let mut target = if side == NatSide::Source { "src" } else { "dst" }.to_owned();
        if let Some((low, high)) = self.addresses {
            let text = |address: IpAddr| match address {
                IpAddr::V6(address) if self.ports.is_some() => format!("[{address}]"),
                _ => address.to_string(),
            };
            let span = |low: String, high| if low == high { low } else { format!("{low}-{high}") };
            target += &format!("={}", span(text(low), text(high)));
            if let Some((low, high)) = self.ports {
                target += &format!(":{}", span(low.to_string(), high.to_string()));
            }
        }
        let mut options = Options::default();
        options.when(true, target).when(self.persistent, "persistent");
        write!(f, "nat({})", options.when(self.hash, "hash").when(self.random, "random"))
    }
}
