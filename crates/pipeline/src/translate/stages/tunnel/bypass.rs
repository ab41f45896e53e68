//! Finds out whether the kernel's offload may carry a tunnel's packets past the host's stack.
//!
//! It may only if the stack would do nothing with them but route them, in either direction.

use std::net::IpAddr;

use megaflow::HostPath;
use tunnel::{OuterFlow, RouteQuery, Routing};

use super::header::{DESTINATION, SOURCE};
use crate::translate::context::Context;
use crate::translate::packet_state::fields::Fields;
use crate::underlay::{Topic, TunnelView};

/// The host's way to a tunnel's far end, if nothing on the host cares about these packets. An IPsec
/// policy that selects GRE by its key counts for all keys.
pub fn host_path(cx: &mut Context, tunnel: &TunnelView, query: RouteQuery) -> Option<HostPath> {
    let (underlay, RouteQuery { remote, protocol, port, mark, .. }) =
        (&*cx.snapshot.underlay, query);
    let policy = &underlay.policy;
    cx.out.tags.extend([Topic::Routes.tag(), Topic::HostRoute(remote).tag()]);
    if tunnel.options.on_dummy_bridge
        || !underlay.settings.native
        || !policy.is_current()
        || policy.has_firewall
    {
        return None;
    }
    let Routing::Via(route) = underlay.host_routes.get(query)?.routing else { return None };
    let ports = [None, Some(port).filter(|port| *port != 0)];
    let sent = OuterFlow { local: Some(route.source), remote, protocol, ports, mark: Some(mark) };
    let (ipsec, received) = (policy.ipsec.as_ref()?, OuterFlow { mark: None, ..sent });
    let is_indifferent = route.is_plain
        && policy.routes_as_queried(&OuterFlow { local: query.local, ..sent })
        && !ipsec.outbound.may_match(&sent)
        && !ipsec.inbound.may_match(&received);
    is_indifferent
        .then_some(HostPath { ifindex: route.ifindex, next_hop: route.gateway.unwrap_or(remote) })
}

/// The same for a packet that has come out of a tunnel: the way back to its sender. Linux has no route
/// from an address that is not its own, so this also shows that the packet was for this host.
pub fn return_path(cx: &mut Context, fields: &mut Fields, tunnel: &TunnelView) -> Option<HostPath> {
    let (remote, local): (IpAddr, _) = (fields.address(SOURCE)?, fields.address(DESTINATION));
    let (protocol, port) = (tunnel.config.listener.ip_protocol(), tunnel.config.listener.port);
    host_path(cx, tunnel, RouteQuery { remote, local, protocol, port, mark: 0, tos: 0 })
}
