//! `ovs/route/*`: the switch's own routes, and the host's.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use flow::text::parse_integer;
use netdev::host;
use switch::{SharedSwitch, Switch, off_thread, read_addresses};
use tunnel::{Prefix, Route, Routes};

use crate::appctl::registry::{Answer, Registry};

pub(super) fn register(registry: &Registry) {
    let usage = "ip_addr/prefix_len out_br_name [gw] [pkt_mark=mark]";
    registry.add_async("ovs/route/add", usage, 2..=4, async |switch, args| {
        // The port may have got its address just now.
        read_addresses(&switch).await;
        add(&mut switch.borrow_mut(), &args)
    });
    registry.add("ovs/route/del", "ip_addr/prefix_len [pkt_mark=mark]", 1..=2, delete);
    registry.add_async("ovs/route/lookup", "ip_addr [pkt_mark=mark]", 1..=2, look_up);
    registry.add_async("ovs/route/show", "", 0..=0, show);
}

/// Splits off a last word of the form `pkt_mark=N`.
fn take_mark(args: &[String]) -> Result<(&[String], u32), String> {
    match args.split_last().and_then(|(last, rest)| Some((last.strip_prefix("pkt_mark=")?, rest))) {
        Some((mark, rest)) => Ok((rest, parse_integer(mark).ok_or("Invalid pkt_mark")?)),
        None => Ok((args, 0)),
    }
}

fn prefix(word: &str) -> Result<Prefix, String> {
    word.parse().map_err(|()| "Invalid parameters".to_owned())
}

fn add(switch: &mut Switch, args: &[String]) -> Answer {
    let ([network, device, gateway @ ..], mark) = take_mark(args)? else {
        return Err("Invalid parameters".into());
    };
    let prefix = prefix(network)?;
    let gateway = match gateway {
        [] => None,
        [word] => Some(
            word.parse::<IpAddr>()
                .ok()
                .filter(|ip| ip.is_ipv4() == prefix.address.is_ipv4())
                .ok_or("Invalid pkt_mark or gateway")?,
        ),
        _ => return Err("Invalid pkt_mark or gateway".into()),
    };
    let underlay = switch.underlay().view();
    let local = underlay.locals.values().find(|local| *local.name == *device);
    let source = local.and_then(|local| local.facing(gateway.unwrap_or(prefix.address)));
    let route = source.map(|source| Route {
        prefix,
        mark,
        device: device.as_str().into(),
        gateway,
        source,
    });
    let insert = |routes: &mut Routes| route.is_some_and(|route| routes.insert(route));
    switch.try_edit_underlay(|it| it.edit_routes(insert).ok_or("Error while inserting route."))?;
    Ok("OK".to_owned())
}

fn delete(switch: &mut Switch, args: &[String]) -> Answer {
    let ([network], mark) = take_mark(args)? else { return Err("Invalid pkt_mark".into()) };
    let prefix = prefix(network)?;
    switch.try_edit_underlay(|it| {
        it.edit_routes(|all| all.remove(prefix, mark)).ok_or("Not found")
    })?;
    Ok("OK".to_owned())
}

async fn look_up(switch: SharedSwitch, args: Vec<String>) -> Answer {
    let ([address], mark) = take_mark(&args)? else { return Err("Invalid pkt_mark".into()) };
    let address = prefix(address)?.address;
    let underlay = Arc::clone(switch.borrow().underlay().view());
    let ask_host = move || {
        let route = host::host_route(address, None, mark)?;
        Some((route.source, route.gateway, host::device_name(route.ifindex)?))
    };
    let found = match underlay.own_route(address, mark) {
        Some((_, route)) => Some((route.source, route.gateway, route.device.to_string())),
        None if underlay.settings.follows_host => off_thread(ask_host).await,
        None => None,
    };
    let (source, gateway, device) = found.ok_or("Not found")?;
    let gateway = gateway.map_or("::".to_owned(), |ip| ip.to_string());
    Ok(format!("src {source}\ngateway {gateway}\ndev {device}\n"))
}

async fn show(switch: SharedSwitch, _: Vec<String>) -> Answer {
    let underlay = Arc::clone(switch.borrow().underlay().view());
    let own = String::from_iter(underlay.routes.iter().map(|route| line("User", route, false)));
    let mut cached = Vec::from_iter(underlay.connected_routes().map(|(_, route)| (route, true)));
    let follows_host = underlay.settings.follows_host;
    off_thread(move || {
        if follows_host {
            let routes = host::list_routes();
            cached.extend(
                routes.map_err(|error| format!("cannot read the host's routes ({error})"))?,
            );
        }
        cached.sort_by_key(|(route, is_local)| Reverse((*is_local, route.prefix.len)));
        let cached = cached.iter().map(|(route, is_local)| line("Cached", route, *is_local));
        Ok(["Route Table:\n".to_owned(), own].into_iter().chain(cached).collect())
    })
    .await
}

fn line(origin: &str, route: &Route, is_local: bool) -> String {
    let Route { prefix, mark, device, gateway, source } = route;
    let mark = if *mark == 0 { String::new() } else { format!(" MARK {mark}") };
    let gateway = gateway.map(|gateway| format!(" GW {gateway}")).unwrap_or_default();
    let local = if is_local { " local" } else { "" };
    format!("{origin}: {prefix}{mark} dev {device}{gateway} SRC {source}{local}\n")
}
