//! `bond/*` and `lacp/*`.

use flow::text::{Names, parse_value};
use flow::{Field, PortNo};
use protocols::bond::{self, Bond, Mode};

use super::{Answer, Registry, check_datapath_name};
use crate::bonds::{Aggregate, BondId};
use crate::links::Task;
use crate::mac::Station;
use crate::{SharedSwitch, Switch};

pub(super) fn register(registry: &Registry) {
    registry.add("bond/list", "", 0..=0, |switch, _| {
        let list =
            describe(switch, &[], "", |id, it| Some(it.bond.as_ref()?.1.summary(&it.name, id)));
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
        describe(switch, args, NO_LACP, |_, it| Some(it.lacp.as_ref()?.1.show(&it.name)))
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
    text: impl Fn(BondId, &Aggregate) -> Option<String>,
) -> Answer {
    switch.serve_links();
    let is_wanted = |it: &Aggregate| names.iter().all(|name| *name == it.name);
    let mut ports = Vec::from_iter(switch.common.bonds.all.iter().filter(|(_, it)| is_wanted(it)));
    ports.sort_by_key(|(_, port)| &port.name);
    let text: String = ports.into_iter().filter_map(|(id, port)| text(*id, port)).collect();
    if text.is_empty() && !names.is_empty() { Err(missing.to_owned()) } else { Ok(text) }
}

async fn show(switch: SharedSwitch, args: Vec<String>) -> Answer {
    crate::sync(&switch).await;
    let switch = &mut *switch.borrow_mut();
    // Running takes in the latest loads.
    for (id, port) in &switch.common.bonds.all {
        switch.common.links.agenda.wake(Task::Bond(port.bridge, *id));
    }
    let now = switch.clock().now();
    describe(switch, &args, NO_BOND, |id, it| Some(it.bond.as_ref()?.1.show(&it.name, id, now)))
}

fn show_lacp_statistics(switch: &mut Switch, args: &[String]) -> Answer {
    describe(switch, args, NO_LACP, |_, port| {
        let malformed = |id| port.members.get(&PortNo(id)).map_or(0, |it| it.inlet.malformed());
        Some(port.lacp.as_ref()?.1.show_statistics(&port.name, malformed))
    })
}

fn show_buckets(switch: &mut Switch, args: &[String]) -> Answer {
    args.iter().try_for_each(|word| check_datapath_name(word))?;
    let bonds = describe(switch, &[], "", |id, port| {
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
    switch.serve_links();
    let mut ports = switch.common.bonds.all.iter_mut();
    let (id, port) = ports.find(|(_, port)| port.name == name).ok_or(NO_BOND)?;
    let answer = edit(&mut port.bond.as_mut().ok_or(NO_BOND)?.1)?;
    switch.common.links.agenda.wake(Task::Bond(port.bridge, *id));
    switch.serve_links();
    Ok(answer.to_owned())
}

fn hash(args: &[String]) -> Answer {
    let (mac, _) = parse_value(Field::EthSrc, &args[0], Names::NONE).or(Err("invalid mac"))?;
    let vlan = args.get(1).map_or(Ok(0), |vlan| vlan.parse()).or(Err("invalid vlan"))?;
    let basis = args.get(2).map_or(Ok(0), |basis| basis.parse()).or(Err("invalid basis"))?;
    Ok(bond::source_bucket(Station::new(mac as u64, 0).mac(), vlan, basis).to_string())
}
