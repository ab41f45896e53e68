//! One round of questions to the host. It runs on a thread that may wait for the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use netdev::host::{self, RouteQuery, Routing, StaticNeighbours};
use tunnel::{IpsecPolicies, Prefix, RoutingRule};

use super::host_routes::Path;

/// What to read, and to set.
#[derive(PartialEq, Default)]
pub(super) struct Survey {
    pub routing: bool,
    pub ipsec: bool,
    pub firewall: bool,
    pub neighbours: bool,
    /// Each with whether to probe for the path's MTU.
    pub queries: Vec<(RouteQuery, bool)>,
    /// The devices whose transmit queues are to hold so many frames.
    pub queues: Vec<(u32, u32)>,
}

pub(super) type Addresses = BTreeMap<String, Vec<Prefix>>;

/// None stands for what was not asked.
pub(super) struct Findings {
    pub routing: Option<io::Result<(Addresses, BTreeSet<RoutingRule>)>>,
    pub ipsec: Option<io::Result<IpsecPolicies>>,
    pub firewall: Option<io::Result<bool>>,
    pub neighbours: Option<io::Result<StaticNeighbours>>,
    pub paths: Vec<(RouteQuery, io::Result<Path>)>,
    /// Those of [`Survey::queues`] that now do.
    pub queues: Vec<(u32, u32)>,
}

impl Survey {
    pub fn run(self) -> Findings {
        let find = |(query, probes)| (query, find_path(query, probes));
        let is_done = |&(ifindex, frames): &_| host::lengthen_queue(ifindex, frames).is_ok();
        Findings {
            queues: self.queues.into_iter().filter(is_done).collect(),
            routing: self.routing.then(|| Ok((host::addresses()?, host::routing_rules()?))),
            ipsec: self.ipsec.then(host::ipsec_policies),
            firewall: self.firewall.then(host::has_firewall),
            neighbours: self.neighbours.then(host::static_neighbours),
            paths: self.queries.into_iter().map(find).collect(),
        }
    }
}

fn find_path(query: RouteQuery, probes: bool) -> io::Result<Path> {
    let routing = query.ask()?;
    let mtu = match routing {
        Routing::Via(route) if probes => query.path_mtu()?.or(route.mtu),
        Routing::Via(route) => route.mtu,
        _ => None,
    };
    Ok(Path { routing, mtu })
}

/// Runs `work` on a thread that may wait.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down.
        Err(_) => std::future::pending().await,
    }
}
