//! Finds hosts, also by an IP address that only the rules know.

use std::net::IpAddr;

use inspect::hosts::{Hosts, HostsQuery};
use inspect::tables::RulesQuery;

use super::search::bridges_with_rules;
use super::{Answer, Shared};

pub async fn list(console: Shared, query: HostsQuery) -> Answer<Hosts> {
    let found = console.client.ask(&query).await?;
    let ip = query.address.as_deref().and_then(|text| text.parse().ok());
    let Some(ip) = ip.filter(|ip| found.hosts.iter().all(|host| host.ip != Some(*ip))) else {
        return Ok(found);
    };
    let Some(mac) = mac_in_rules(&console, ip).await? else { return Ok(found) };
    let mut owners = console.client.ask(&HostsQuery { address: Some(mac), ..query }).await?;
    owners.hosts.iter_mut().for_each(|host| host.ip = Some(ip));
    Ok(if owners.total > 0 { owners } else { found })
}

/// The port security of OVN and of Neutron has rules that match a guest's two addresses together.
async fn mac_in_rules(console: &Shared, ip: IpAddr) -> Answer<Option<String>> {
    let field = if ip.is_ipv4() { "ip,nw_src" } else { "ipv6,ipv6_src" };
    for bridge in bridges_with_rules(&console.monitor.snapshot()?.status) {
        let query =
            RulesQuery { bridge, filter: Some(format!("{field}={ip}")), ..Default::default() };
        let rules = console.client.ask(&query).await?.rules;
        let terms = rules.iter().flat_map(|rule| rule.selector.split(','));
        let mut macs = terms.filter_map(|term| term.strip_prefix("dl_src="));
        if let Some(mac) = macs.find(|mac| !mac.contains('/')) {
            return Ok(Some(mac.to_owned()));
        }
    }
    Ok(None)
}
