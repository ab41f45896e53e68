//! `bond/*` and `lacp/*`.

use flow::text::{Names, parse_value};
use flow::{Field, PortNo};
use pipeline::mac::Station;
use protocols::bond::{self, Bond, Mode};
use switch::bonds::Aggregate;
use switch::{Bridge, SharedSwitch, Switch};

use crate::appctl::registry::{Answer, Registry, check_datapath_name};

pub(super) fn register(registry: &Registry) {
    registry.add("bond/list", "", 0..=0, |switch, _| {
        let list =
            describe(switch, &[], "", |it| Some(it.bond.as_ref()?.1.summary(&it.name, it.id)));
        Ok(format!("bond\ttype\trecircID\tmembers\n{}", list?))
    });
    registry.add_async("bond/show", "[port]", 0..=1, show);
    registry.add("bond/hash", "mac [vlan] [basis]", 1..=3, |_, args| hash(args));
    registry.add("bond/migrate", "port hash member", 3..=3, |switch, args| {
        edit(switch, &args[0], |bond| {
            bond.migrate(args[1].parse().or(Err("bad hash"))?, &args[2]).map(|()| "migrated")
        })
    });
    // Each has an older name too.
    for name in ["bond/set-active-member", "bond/set-active-slave"] {
        registry.add(name, "port member", 2..=2, |switch, args| {
            let answer = |has_changed| if has_changed { "done" } else { "no change" };
            edit(switch, &args[0], |bond| bond.activate(&args[1]).map(answer))
        });
    }
    for (name, enables, answer) in [
        ("bond/enable-member", true, "enabled"),
        ("bond/enable-slave", true, "enabled"),
        ("bond/disable-member", false, "disabled"),
        ("bond/disable-slave", false, "disabled"),
    ] {
        registry.add(name, "port member", 2..=2, move |switch, args| {
            edit(switch, &args[0], |bond| bond.force(&args[1], enables).map(|()| answer))
        });
    }
    registry.add("dpif-netdev/bond-show", "[dp]", 0..=1, show_buckets);
    registry.add("lacp/show", "[port]", 0..=1, |switch, args| {
        describe(switch, args, NO_LACP, |it| Some(it.lacp.as_ref()?.1.show(&it.name)))
    });
    // Open vSwitch has the first name, and its manual the second.
    registry.add("lacp/show-stats", "[port]", 0..=1, show_lacp_statistics);
    registry.add("lacp/stats-show", "[port]", 0..=1, show_lacp_statistics);
}

const NO_BOND: &str = "no such bond";
const NO_LACP: &str = "no such lacp object";

/// The text of the port that `names` has, or else of all that have one.
fn describe(
    switch: &mut Switch,
    names: &[String],
    missing: &str,
    text: impl Fn(&Aggregate) -> Option<String>,
) -> Answer {
    switch.run_link_protocols();
    let is_wanted = |it: &Aggregate| names.iter().all(|name| *name == it.name);
    let all = switch.bridges().flat_map(|bridge| bridge.protocols().bonds.iter());
    let mut ports = Vec::from_iter(all.filter(|it| is_wanted(it)));
    ports.sort_by_key(|port| &port.name);
    let text: String = ports.into_iter().filter_map(text).collect();
    if text.is_empty() && !names.is_empty() { Err(missing.to_owned()) } else { Ok(text) }
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Answer {
    switch::sync(&switch).await;
    let switch = &mut *switch.borrow_mut();
    // Running takes in the latest loads.
    switch.bridges().for_each(|bridge| bridge.protocols().bonds.wake_all());
    let now = switch.clock().now();
    describe(switch, &args, NO_BOND, |it| Some(it.bond.as_ref()?.1.show(&it.name, it.id, now)))
}

fn show_lacp_statistics(switch: &mut Switch, args: &[String]) -> Answer {
    describe(switch, args, NO_LACP, |port| {
        let malformed = |id| port.members.get(&PortNo(id)).map_or(0, |it| it.queue.malformed());
        Some(port.lacp.as_ref()?.1.show_statistics(&port.name, malformed))
    })
}

fn show_buckets(switch: &mut Switch, args: &[String]) -> Answer {
    args.iter().try_for_each(|word| check_datapath_name(word))?;
    let bonds = describe(switch, &[], "", |port| {
        let id = port.id;
        port.bond.as_ref().filter(|(settings, _)| settings.mode == Mode::BalanceTcp)?;
        let member = |bucket| port.balancer.port(bucket).map_or(u32::MAX, u32::from);
        let line = |bucket| format!("    bucket {bucket} - member {}\n", member(bucket));
        Some(format!("  bond-id {id}:\n{}", (0..=u8::MAX).map(line).collect::<String>()))
    })?;
    Ok(if bonds.is_empty() { bonds } else { format!("Bonds:\n{bonds}") })
}

fn edit(
    switch: &mut Switch,
    name: &str,
    edit: impl FnOnce(&mut Bond) -> Result<&'static str, &'static str>,
) -> Answer {
    switch.run_link_protocols();
    let has_it = |bridge: &&Bridge| bridge.protocols().bonds.iter().any(|it| it.name == name);
    let id = switch.bridges().find(has_it).ok_or(NO_BOND)?.id();
    let mut bridge = switch.bridge_mut(id).ok_or(NO_BOND)?;
    let bond = bridge.protocols_mut().bonds.named_mut(name).and_then(|port| port.bond.as_mut());
    let answer = edit(&mut bond.ok_or(NO_BOND)?.1)?;
    switch.run_link_protocols();
    Ok(answer.to_owned())
}

fn hash(args: &[String]) -> Answer {
    let (mac, _) = parse_value(Field::EthSrc, &args[0], Names::NONE).or(Err("invalid mac"))?;
    let vlan = args.get(1).map_or(Ok(0), |vlan| vlan.parse()).or(Err("invalid vlan"))?;
    let basis = args.get(2).map_or(Ok(0), |basis| basis.parse()).or(Err("invalid basis"))?;
    Ok(bond::source_bucket(Station::new(mac as u64, 0).mac(), vlan, basis).to_string())
}
