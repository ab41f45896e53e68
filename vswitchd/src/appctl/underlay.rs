//! `tnl/*`: the neighbours and ports of tunnels.

use flow::Field;
use flow::text::{Mac, Names, parse_integer, parse_value};
use switch::Switch;
use switch::underlay::Edits;
use tunnel::{MAX_AGING, Neighbour, SourcePorts};

use crate::appctl::registry::{Answer, Registry, bridge};

pub(super) fn register(registry: &Registry) {
    for [set, show, flush, aging] in [
        ["tnl/neigh/set", "tnl/neigh/show", "tnl/neigh/flush", "tnl/neigh/aging"],
        ["tnl/arp/set", "tnl/arp/show", "tnl/arp/flush", "tnl/arp/aging"],
    ] {
        registry.add(set, "BRIDGE IP MAC", 3..=3, set_neighbour);
        registry.add(show, "", 0..=0, show_neighbours);
        registry.add(aging, "[SECS]", 0..=1, set_aging);
        registry.add(flush, "", 0..=0, |switch, _| {
            switch.edit_underlay(|it| {
                Edits::for_neighbours(&it.view().neighbours.remove_if(|_| true))
            });
            done()
        });
    }
    registry.add("tnl/neigh/retrans_time", "[MSECS]", 0..=1, set_solicit_interval);
    registry.add("ofproto/list-tunnels", "", 0..=0, super::tunnels::list);
    registry.add("tnl/ports/show", "[-v]", 0..=1, show_ports);
    registry.add("tnl/egress_port_range", "[min max]", 0..=2, set_source_ports);
    registry.add("dpif/set-dp-features", "bridge [tnl_push_pop [true|false]]", 1..=3, set_features);
}

fn done() -> Answer {
    Ok("OK".to_owned())
}

fn set_neighbour(switch: &mut Switch, args: &[String]) -> Answer {
    let neighbour = Neighbour {
        address: args[1].parse().or(Err("bad IP address"))?,
        bridge: args[0].as_str().into(),
    };
    let (number, _) =
        parse_value(Field::EthDst, &args[2], Names::NONE).or(Err("bad MAC address"))?;
    let (underlay, mac) =
        (switch.underlay().view().clone(), std::array::from_fn(|at| number.to_be_bytes()[10 + at]));
    underlay.neighbours.learn(&neighbour, mac, switch.clock().now());
    if !underlay.neighbours.contains(&neighbour) {
        return Err("the table of neighbours is full".into());
    }
    switch.edit_underlay(|_| Edits::for_neighbours(&[neighbour]));
    underlay.unresolved.wake();
    done()
}

fn show_neighbours(switch: &mut Switch, _: &[String]) -> Answer {
    switch.age_neighbours();
    let mut neighbours = switch.underlay().view().neighbours.list();
    neighbours.sort();
    let line = |(it, mac): (Neighbour, _)| {
        format!("{:<46}{}   {}\n", it.address.to_string(), Mac(mac), it.bridge)
    };
    let heading = format!("{:<46}{:<20}Bridge\n{}\n", "IP", "MAC", "=".repeat(74));
    Ok(heading + &neighbours.into_iter().map(line).collect::<String>())
}

fn set_aging(switch: &mut Switch, args: &[String]) -> Answer {
    let neighbours = &switch.underlay().view().neighbours;
    let Some(word) = args.first() else { return Ok((neighbours.aging() / 1000).to_string()) };
    let seconds =
        parse_integer::<u64>(word).filter(|seconds| (1..=MAX_AGING / 1000).contains(seconds));
    neighbours.set_aging(1000 * seconds.ok_or("bad aging value")?);
    done()
}

fn set_solicit_interval(switch: &mut Switch, args: &[String]) -> Answer {
    let underlay = switch.underlay().view();
    let Some(word) = args.first() else {
        return Ok(underlay.unresolved.solicit_interval().to_string());
    };
    let interval = parse_integer(word).ok_or("bad retrans_time value")?;
    if interval > underlay.neighbours.aging() {
        return Err("retrans_time value cannot be greater than aging".into());
    }
    underlay.unresolved.set_solicit_interval(interval);
    done()
}

fn show_ports(switch: &mut Switch, args: &[String]) -> Answer {
    if args.iter().any(|word| word != "-v") {
        return Err("the only option is -v".into());
    }
    let locals = switch.underlay().view().locals.values();
    let addresses: String =
        locals.flat_map(|local| &local.addresses).map(|it| format!(" {}", it.address)).collect();
    let mut text = "Listening ports:\n".to_owned();
    for (number, shared) in switch.underlay().shared_ports() {
        for (kind, count) in &shared.users {
            let detail =
                if args.is_empty() { format!("ref_cnt={count}") } else { format!(":{addresses}") };
            text += &format!("{} ({number}) {detail}\n", kind.shared_name(shared.listener.port));
        }
    }
    Ok(text)
}

fn set_source_ports(switch: &mut Switch, args: &[String]) -> Answer {
    let SourcePorts { min, max } = switch.underlay().view().settings.source_ports;
    match args.iter().map(|word| parse_integer::<u16>(word)).collect::<Vec<_>>()[..] {
        [] => return Ok(format!("Tunnel UDP source port range: {min}-{max}\n")),
        [Some(a @ 1..), Some(b @ 1..)] => {
            let range = SourcePorts { min: a.min(b), max: a.max(b) };
            switch
                .try_edit_underlay(|it| it.set_source_ports(range))
                .map_err(|error| error.to_string())?;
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
        let native = switch.underlay().view().settings.native;
        return Ok(format!(
            "tnl_push_pop (Tunnel push pop) : [run time]:{native}, [boot time]:true\n"
        ));
    };
    let native = value.to_lowercase().parse().or(Err("Boolean value expected"))?;
    switch.edit_underlay(|underlay| underlay.configure(|settings| settings.native = native));
    Ok(String::new())
}
