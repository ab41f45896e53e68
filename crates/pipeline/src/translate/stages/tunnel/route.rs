//! Chooses how packets get to a tunnel's far end: natively, or through the host's stack.
//!
//! The native way bypasses the host. So it is taken only when the host is known to do nothing with
//! the outer packets but send them to an underlay bridge.

use std::net::IpAddr;

use packet::DropReason;
use tunnel::{GRE, Metadata, OuterFlow, PolicyChange};
use tunnel::{RouteQuery, Routing};

use crate::translate::context::Context;
use crate::underlay::{Local, Topic, TunnelView, UnderlayView};

pub struct TunnelRoute<'a> {
    /// None for the host's stack.
    pub native: Option<NextHop<'a>>,
    /// For the host's stack these two may be unknown.
    pub source: Option<IpAddr>,
    pub mtu: Option<u16>,
}

pub struct NextHop<'a> {
    /// Where the outer packet enters its underlay bridge.
    pub port: megaflow::Port,
    pub local: &'a Local,
    pub address: IpAddr,
}

/// Chooses the route of a tunnel's outer packets. The first of these that applies wins:
///
/// 1. None, if the host is known to forbid the destination.
/// 2. Native, by a route of the switch's own.
/// 3. Native, by the host's route, if that is a plain one through a local port of a bridge.
/// 4. The host's stack, unless it is known to have no route, or might miss an IPsec policy.
///
/// A native route also needs `may_bypass_host`. The host's route comes from a cache and may be unknown,
/// since a miss never waits for netlink; the tag invalidates the megaflow once the answer comes.
/// `is_certain` says that no policy rule of the host can route a packet otherwise than that answer.
pub fn choose_route<'a>(
    cx: &mut Context<'a>,
    tunnel: &TunnelView,
    query: RouteQuery,
    outer: &Metadata,
) -> Result<TunnelRoute<'a>, DropReason> {
    let underlay = &*cx.snapshot.underlay;
    cx.out.tags.push(Topic::PolicyEpoch.tag());
    let path = (!tunnel.options.on_dummy_bridge).then(|| {
        cx.out.tags.push(Topic::HostRoute(query.remote).tag());
        underlay.host_routes.get(query)
    });
    let (routing, mtu) = path.flatten().map_or((None, None), |it| (Some(it.routing), it.mtu));
    let ports = match query.protocol {
        GRE => [Some((outer.id >> 16) as u16), Some(outer.id as u16)],
        _ => [None, Some(query.port)],
    };
    let RouteQuery { remote, local, protocol, mark, .. } = query;
    let flow = OuterFlow { local, remote, protocol, ports, mark: Some(mark) };
    let is_certain = underlay.policy.routes_as_queried(&flow);
    let native = |port, gateway: Option<IpAddr>, source: IpAddr| {
        let local = underlay.locals.get(&port)?;
        let flow = OuterFlow { local: Some(source), ..flow };
        let way = TunnelRoute {
            native: Some(NextHop { port, local, address: gateway.unwrap_or(remote) }),
            source: Some(source),
            mtu: local.mtu.into_iter().chain(mtu).min(),
        };
        may_bypass_host(underlay, tunnel, local, &flow).then_some(way)
    };

    if is_certain && routing == Some(Routing::Forbidden) {
        return Err(DropReason::NoRoute);
    }
    let own = underlay
        .own_route(remote, local, mark)
        .and_then(|(port, route)| native(port, route.gateway, local.unwrap_or(route.source)));
    if let Some(way) = own {
        return Ok(way);
    }
    let by_host = match routing {
        _ if tunnel.options.on_dummy_bridge && underlay.settings.native => {
            return Err(DropReason::NoRoute);
        }
        // When IPv6 finds no route without a source address, it picks one and tries again.
        Some(Routing::Unreachable) if is_certain && (remote.is_ipv4() || local.is_some()) => {
            return Err(DropReason::NoRoute);
        }
        Some(Routing::Via(route)) => {
            let may_be_native = is_certain && route.is_plain && underlay.settings.follows_host;
            let mut locals = underlay.locals.iter().filter(|_| may_be_native);
            let port = locals.find(|(_, local)| local.ifindex == Some(route.ifindex));
            if let Some(way) = port.and_then(|(port, _)| native(*port, route.gateway, route.source))
            {
                return Ok(way);
            }
            TunnelRoute { native: None, source: Some(route.source), mtu }
        }
        _ => TunnelRoute { native: None, source: local, mtu: None },
    };
    let flow = OuterFlow { local: by_host.source, ..flow };
    if !tunnel.options.on_dummy_bridge && would_leak_by_key(underlay, &flow) {
        return Err(DropReason::HostPolicy);
    }
    Ok(by_host)
}

/// Whether native tunnels are enabled, and skipping the host's stack evades neither an IPsec policy nor
/// a firewall that the tunnel must obey.
fn may_bypass_host(
    underlay: &UnderlayView,
    tunnel: &TunnelView,
    local: &Local,
    flow: &OuterFlow,
) -> bool {
    let policy = &underlay.policy;
    let is_host_indifferent = || {
        policy.is_current()
            && policy.ipsec.as_ref().is_some_and(|ipsec| !ipsec.outbound.may_match(flow))
            && !(policy.has_firewall && tunnel.options.obeys_firewall)
    };
    underlay.settings.native && (local.is_dummy() || is_host_indifferent())
}

/// Whether the host's stack may miss an IPsec policy that selects these packets by their GRE key.
fn would_leak_by_key(underlay: &UnderlayView, flow: &OuterFlow) -> bool {
    let policy = &underlay.policy;
    match policy.ipsec.as_ref().filter(|_| !policy.epoch.has_missed(PolicyChange::GreKey)) {
        Some(ipsec) => ipsec.outbound.match_only_by_gre_key(flow),
        None => flow.protocol == GRE && flow.ports != [Some(0); 2],
    }
}
