//! One round of questions to the host. It runs on a thread that may wait for the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use netdev::host;
use pipeline::underlay::host_routes::Path;
use tunnel::{Egress, IpsecPolicies, Prefix, RoutingRule};
use tunnel::{HostRoute, RouteQuery, Routing, StaticNeighbours};

/// What to read, and to set.
#[derive(PartialEq, Default)]
pub(crate) struct HostQuery {
    pub routing: bool,
    pub ipsec: bool,
    pub firewall: bool,
    pub neighbours: bool,
    /// Each with whether to probe for the path's MTU.
    pub queries: Vec<(RouteQuery, bool)>,
    /// The devices whose transmit queues are to hold so many frames.
    pub queues: Vec<(u32, u32)>,
    /// A count of the policies' changes, if with these answers all is known that they have changed.
    pub policy_count: Option<u64>,
}

pub(crate) type Addresses = BTreeMap<String, Vec<Prefix>>;

/// None stands for what was not asked.
pub(crate) struct HostAnswers {
    pub routing: Option<io::Result<(Addresses, BTreeSet<RoutingRule>)>>,
    pub ipsec: Option<io::Result<IpsecPolicies>>,
    pub firewall: Option<io::Result<bool>>,
    pub neighbours: Option<io::Result<StaticNeighbours>>,
    pub paths: Vec<(RouteQuery, io::Result<Path>, Option<Egress>)>,
    /// Those of [`HostQuery::queues`] that now do.
    pub queues: Vec<(u32, u32)>,
    pub policy_count: Option<u64>,
}

impl HostQuery {
    pub fn run(self) -> HostAnswers {
        let mut devices = BTreeMap::new();
        let find = |(query, probes)| {
            let path = find_path(query, probes);
            let egress = match path {
                Ok(Path { routing: Routing::Via(HostRoute { ifindex, .. }), .. }) => {
                    devices.entry(ifindex).or_insert_with(|| host::egress(ifindex)).clone()
                }
                _ => None,
            };
            (query, path, egress)
        };
        let is_done = |&(ifindex, frames): &_| host::lengthen_queue(ifindex, frames).is_ok();
        HostAnswers {
            queues: self.queues.into_iter().filter(is_done).collect(),
            routing: self
                .routing
                .then(|| Ok((host::addresses()?, read_policy(host::routing_rules)?))),
            ipsec: self.ipsec.then(|| read_policy(host::ipsec_policies)),
            firewall: self.firewall.then(|| read_policy(host::has_firewall)),
            neighbours: self.neighbours.then(host::static_neighbours),
            paths: self.queries.into_iter().map(find).collect(),
            policy_count: self.policy_count,
        }
    }
}

/// A policy is read only once its changes are being counted.
fn read_policy<T>(read: fn() -> io::Result<T>) -> io::Result<T> {
    host::count_policy_changes().and_then(|()| read())
}

fn find_path(query: RouteQuery, probes: bool) -> io::Result<Path> {
    let routing = host::ask_route(&query)?;
    let mtu = match routing {
        Routing::Via(route) if probes => host::path_mtu(&query)?.or(route.mtu),
        Routing::Via(route) => route.mtu,
        _ => None,
    };
    Ok(Path { routing, mtu })
}
