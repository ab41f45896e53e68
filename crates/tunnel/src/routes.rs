//! The routes that an operator has given the switch itself.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

const MAX_ROUTES: usize = 4096;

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
    pub prefix: Prefix,
    /// It applies only to packets with this mark.
    pub mark: u32,
    pub device: Arc<str>,
    pub gateway: Option<IpAddr>,
    pub source: IpAddr,
}

/// Longest prefix first.
#[derive(Clone, Debug, Default)]
pub struct Routes(Vec<Route>);

impl Routes {
    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter()
    }

    pub fn lookup(&self, destination: IpAddr, mark: u32) -> Option<&Route> {
        self.iter().find(|route| route.mark == mark && route.prefix.contains(destination))
    }

    /// Replaces any route with the same prefix and mark. False if the table is full.
    pub fn insert(&mut self, route: Route) -> bool {
        self.remove(route.prefix, route.mark);
        let has_room = self.0.len() < MAX_ROUTES;
        if has_room {
            let at = self.0.partition_point(|other| other.prefix.len >= route.prefix.len);
            self.0.insert(at, Route { prefix: route.prefix.network(), ..route });
        }
        has_room
    }

    /// Whether there was such a route.
    pub fn remove(&mut self, prefix: Prefix, mark: u32) -> bool {
        self.0
            .extract_if(.., |route| (route.prefix, route.mark) == (prefix.network(), mark))
            .count()
            > 0
    }

    pub fn remove_device(&mut self, device: &str) {
        self.0.retain(|route| *route.device != *device);
    }
}
