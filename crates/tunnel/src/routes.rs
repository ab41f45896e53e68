//! The routes that an operator has given the switch itself.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

use crate::route_rules::RouteRule;

const MAX_ROUTES: usize = 4096;
const MAX_RULES: usize = 256;

/// An address, and how many of its bits name its network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub address: IpAddr,
    pub len: u32,
}

impl Prefix {
    pub fn host(address: IpAddr) -> Self {
        Self { address, len: if address.is_ipv4() { 32 } else { 128 } }
    }

    /// Every address of one family.
    pub fn all(ipv6: bool) -> Self {
        let address =
            if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        Self { address, len: 0 }
    }

    pub fn network(self) -> Self {
        let address = match self.address {
            IpAddr::V4(ip) => {
                Ipv4Addr::from(ip.to_bits() & !u32::MAX.unbounded_shr(self.len)).into()
            }
            IpAddr::V6(ip) => {
                Ipv6Addr::from(ip.to_bits() & !u128::MAX.unbounded_shr(self.len)).into()
            }
        };
        Self { address, ..self }
    }

    pub fn contains(self, address: IpAddr) -> bool {
        Self { address, ..self }.network() == self.network()
    }
}

impl FromStr for Prefix {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (address, len) = text.split_once('/').map_or((text, None), |(ip, len)| (ip, Some(len)));
        let host = Self::host(address.parse().map_err(drop)?);
        let len = len.map_or(Ok(host.len), str::parse).map_err(drop)?;
        (len <= host.len).then_some(Self { len, ..host }).ok_or(())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.len)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub prefix: Prefix,
    /// It applies only to packets with this mark.
    pub mark: u32,
    pub device: Arc<str>,
    pub gateway: Option<IpAddr>,
    pub source: IpAddr,
}

#[derive(Clone, Debug, Default)]
pub struct Routes {
    /// Those of all tables, longest prefix first.
    routes: Vec<Route>,
    /// In order, without the [standard](RouteRule::standard) ones.
    rules: Vec<RouteRule>,
}

impl Routes {
    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter()
    }

    pub fn rules(&self) -> &[RouteRule] {
        &self.rules
    }

    /// The tables to search for a packet, in order. A standard rule comes before others of its priority.
    pub fn tables(&self, destination: IpAddr, source: Option<IpAddr>) -> impl Iterator<Item = u32> {
        let mut standard = RouteRule::standard(destination.is_ipv6()).peekable();
        let mut own =
            self.rules.iter().filter(move |it| it.selects(destination, source)).peekable();
        std::iter::from_fn(move || {
            let next_own = own.peek().map_or(u32::MAX, |rule| rule.priority);
            let rule =
                standard.next_if(|rule| rule.priority <= next_own).or_else(|| own.next().copied());
            rule.map(|rule| rule.table)
        })
    }

    pub fn lookup(&self, table: u32, destination: IpAddr, mark: u32) -> Option<&Route> {
        self.iter()
            .find(|it| (it.table, it.mark) == (table, mark) && it.prefix.contains(destination))
    }

    /// Replaces any route of its table with the same prefix and mark. False if there is no room.
    pub fn insert(&mut self, route: Route) -> bool {
        self.remove(route.table, route.prefix, route.mark);
        let has_room = self.routes.len() < MAX_ROUTES;
        if has_room {
            let at = self.routes.partition_point(|other| other.prefix.len >= route.prefix.len);
            self.routes.insert(at, Route { prefix: route.prefix.network(), ..route });
        }
        has_room
    }

    /// Whether there was such a route.
    pub fn remove(&mut self, table: u32, prefix: Prefix, mark: u32) -> bool {
        let wanted = (table, prefix.network(), mark);
        self.routes.extract_if(.., |it| (it.table, it.prefix, it.mark) == wanted).count() > 0
    }

    pub fn remove_device(&mut self, device: &str) {
        self.routes.retain(|route| *route.device != *device);
    }

    /// The priority that puts a new rule before all but those of priority 0.
    pub fn next_priority(&self) -> u32 {
        let all = self.rules.iter().copied().chain(RouteRule::standard(false));
        all.filter_map(|rule| rule.priority.checked_sub(1)).min().unwrap_or(0)
    }

    /// Puts it after the others of its priority. False if there is no room.
    pub fn insert_rule(&mut self, rule: RouteRule) -> bool {
        let has_room = self.rules.len() < MAX_RULES;
        if has_room {
            let at = self.rules.partition_point(|other| other.priority <= rule.priority);
            self.rules.insert(at, rule);
        }
        has_room
    }

    /// Removes the first rule that `is_meant`, and says whether there was one.
    pub fn remove_rule(&mut self, is_meant: impl Fn(&RouteRule) -> bool) -> bool {
        self.rules.extract_if(.., |rule| is_meant(rule)).next().is_some()
    }
}
