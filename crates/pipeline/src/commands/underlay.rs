//! `ovs/route/*` and `tnl/*`: the routes, neighbours and ports of tunnels.

use std::net::IpAddr;
use std::sync::Arc;

use flow::Field;
use flow::text::{Mac, Names, parse_integer, parse_value};
use tunnel::{MAX_AGING, Neighbour, Prefix, Route, SourcePorts};

use super::{Answer, Registry, bridge};
use crate::Switch;
use crate::underlay::Topic;

pub(super) fn register(registry: &Registry) {
    registry.add(
        "ovs/route/add",
        "ip_addr/prefix_len out_br_name [gw] [pkt_mark=mark]",
        2..=4,
        add_route,
    );
    registry.add("ovs/route/del", "ip_addr/prefix_len [pkt_mark=mark]", 1..=2, delete_route);
    registry.add("ovs/route/lookup", "ip_addr [pkt_mark=mark]", 1..=2, look_up);
    registry.add("ovs/route/show", "", 0..=0, show_routes);
    for [set, show, flush, aging] in [
        ["tnl/neigh/set", "tnl/neigh/show", "tnl/neigh/flush", "tnl/neigh/aging"],
        ["tnl/arp/set", "tnl/arp/show", "tnl/arp/flush", "tnl/arp/aging"],
    ] {
        registry.add(set, "BRIDGE IP MAC", 3..=3, set_neighbour);
        registry.add(show, "", 0..=0, show_neighbours);
        registry.add(aging, "[SECS]", 0..=1, set_aging);
        registry.add(flush, "", 0..=0, |switch, _| {
            switch
                .retire_neighbours(&switch.common.snapshot.underlay.neighbours.remove_if(|_| true));
            done()
        });
    }
    registry.add("ofproto/list-tunnels", "", 0..=0, super::tunnels::list);
    registry.add("tnl/ports/show", "[-v]", 0..=1, show_ports);
    registry.add("tnl/egress_port_range", "[min max]", 0..=2, set_source_ports);
    registry.add("dpif/set-dp-features", "bridge [tnl_push_pop [true|false]]", 1..=3, set_features);
}

fn done() -> Answer {
    Ok("OK".to_owned())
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

fn add_route(switch: &mut Switch, args: &[String]) -> Answer {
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
    switch.review_host();
    let underlay = switch.common.underlay();
    let local = underlay.locals.values().find(|local| *local.name == *device);
    let source = local.and_then(|local| local.facing(gateway.unwrap_or(prefix.address)));
    let route = source.map(|source| Route {
        prefix,
        mark,
        device: device.as_str().into(),
        gateway,
        source,
    });
    if !route.is_some_and(|route| Arc::make_mut(&mut underlay.routes).insert(route)) {
        return Err("Error while inserting route.".into());
    }
    switch.common.publish(&[Topic::Routes.change()]);
    done()
}

fn delete_route(switch: &mut Switch, args: &[String]) -> Answer {
    let ([network], mark) = take_mark(args)? else { return Err("Invalid pkt_mark".into()) };
    if !Arc::make_mut(&mut switch.common.underlay().routes).remove(prefix(network)?, mark) {
        return Err("Not found".into());
    }
    switch.common.publish(&[Topic::Routes.change()]);
    done()
}

fn look_up(switch: &mut Switch, args: &[String]) -> Answer {
    let ([address], mark) = take_mark(args)? else { return Err("Invalid pkt_mark".into()) };
    let (address, underlay) = (prefix(address)?.address, &switch.common.snapshot.underlay);
    let own = underlay
        .routes
        .lookup(address, mark)
        .map(|route| (route.source, route.gateway, route.device.to_string()));
    let host = || {
        netdev::host_route(address, None, mark)
            .map(|route| (route.source, route.gateway, route.device))
    };
    let (source, gateway, device) =
        own.or_else(|| underlay.settings.follows_host.then(host)?).ok_or("Not found")?;
    Ok(format!(
        "src {source}\ngateway {}\ndev {device}\n",
        gateway.map_or("::".to_owned(), |ip| ip.to_string())
    ))
}

fn show_routes(switch: &mut Switch, _: &[String]) -> Answer {
    let line = |origin: &str, Route { prefix, mark, device, gateway, source }: &Route| {
        let mark = if *mark == 0 { String::new() } else { format!(" MARK {mark}") };
        let gateway = gateway.map(|gateway| format!(" GW {gateway}")).unwrap_or_default();
        format!("{origin}: {prefix}{mark} dev {device}{gateway} SRC {source}\n")
    };
    let underlay = &switch.common.snapshot.underlay;
    let cached = underlay.host_routes.list().into_iter().map(|(to, mark, host)| {
        let (device, prefix) = (host.device.into(), Prefix::host(to));
        line("Cached", &Route { prefix, mark, device, gateway: host.gateway, source: host.source })
    });
    let mut cached: Vec<_> = cached.collect();
    cached.sort();
    Ok(["Route Table:\n".to_owned()]
        .into_iter()
        .chain(underlay.routes.iter().map(|route| line("User", route)))
        .chain(cached)
        .collect())
}

fn set_neighbour(switch: &mut Switch, args: &[String]) -> Answer {
    let neighbour = Neighbour {
        address: args[1].parse().or(Err("bad IP address"))?,
        bridge: args[0].as_str().into(),
    };
    let (number, _) =
        parse_value(Field::EthDst, &args[2], Names::NONE).or(Err("bad MAC address"))?;
    let (underlay, mac) =
        (&switch.common.snapshot.underlay, std::array::from_fn(|at| number.to_be_bytes()[10 + at]));
    underlay.neighbours.learn(&neighbour, mac, switch.clock().now());
    if !underlay.neighbours.contains(&neighbour) {
        return Err("the table of neighbours is full".into());
    }
    switch.retire_neighbours(&[neighbour]);
    underlay.lobby.ring();
    done()
}

fn show_neighbours(switch: &mut Switch, _: &[String]) -> Answer {
    switch.age_neighbours();
    let mut neighbours = switch.common.snapshot.underlay.neighbours.list();
    neighbours.sort();
    let line = |(it, mac): (Neighbour, _)| {
        format!("{:<46}{}   {}\n", it.address.to_string(), Mac(mac), it.bridge)
    };
    let heading = format!("{:<46}{:<20}Bridge\n{}\n", "IP", "MAC", "=".repeat(74));
    Ok(heading + &neighbours.into_iter().map(line).collect::<String>())
}

fn set_aging(switch: &mut Switch, args: &[String]) -> Answer {
    let neighbours = &switch.common.snapshot.underlay.neighbours;
    let Some(word) = args.first() else { return Ok((neighbours.aging() / 1000).to_string()) };
    let seconds =
        parse_integer::<u64>(word).filter(|seconds| (1..=MAX_AGING / 1000).contains(seconds));
    neighbours.set_aging(1000 * seconds.ok_or("bad aging value")?);
    done()
}

fn show_ports(switch: &mut Switch, args: &[String]) -> Answer {
    if args.iter().any(|word| word != "-v") {
        return Err("the only option is -v".into());
    }
    let locals = switch.common.snapshot.underlay.locals.values();
    let addresses: String =
        locals.flat_map(|local| &local.addresses).map(|it| format!(" {}", it.address)).collect();
    let mut text = "Listening ports:\n".to_owned();
    for (number, shared) in switch.shared_ports() {
        for (kind, count) in &shared.users {
            let detail =
                if args.is_empty() { format!("ref_cnt={count}") } else { format!(":{addresses}") };
            text += &format!("{} ({number}) {detail}\n", kind.shared_name(shared.listener.port));
        }
    }
    Ok(text)
}

fn set_source_ports(switch: &mut Switch, args: &[String]) -> Answer {
    let SourcePorts { min, max } = switch.underlay_settings().source_ports;
    match args.iter().map(|word| parse_integer::<u16>(word)).collect::<Vec<_>>()[..] {
        [] => return Ok(format!("Tunnel UDP source port range: {min}-{max}\n")),
        [Some(a @ 1..), Some(b @ 1..)] => {
            switch.configure_underlay(|settings| {
                settings.source_ports = SourcePorts { min: a.min(b), max: a.max(b) }
            });
        }
        _ => return Err("Invalid port number".into()),
    }
    done()
}

fn set_features(switch: &mut Switch, args: &[String]) -> Answer {
    bridge(switch, &args[0])?;
    if args.get(1).is_some_and(|feature| feature != "tnl_push_pop") {
        return Err("Unexpected support field: only tnl_push_pop can be changed".into());
    }
    let Some(value) = args.get(2) else {
        let native = switch.underlay_settings().native;
        return Ok(format!(
            "tnl_push_pop (Tunnel push pop) : [run time]:{native}, [boot time]:true\n"
        ));
    };
    let native = value.to_lowercase().parse().or(Err("Boolean value expected"))?;
    switch.configure_underlay(|settings| settings.native = native);
    Ok(String::new())
}
