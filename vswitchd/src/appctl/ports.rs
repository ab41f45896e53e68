//! The commands that show a port's rate limits and buffers.

use std::fmt::Write;

use datapath::qos::{Discipline, QosReport};
use megaflow::Port;
use packet::PoolReport;
use runtime::unixctl::Commands;
use switch::SharedSwitch;

use crate::config::QOS_TYPES;

pub fn register(commands: &Commands, switch: &SharedSwitch) {
    let own = switch.clone();
    commands.add("qos/show-types", "interface", 1..=1, move |args| {
        find(&own, &args[0])?;
        Ok(QOS_TYPES.map(|kind| format!("QoS type: {kind}\n")).concat())
    });
    let own = switch.clone();
    commands.add("qos/show", "interface", 1..=1, move |args| {
        let (name, port) = (&args[0], find(&own, &args[0])?);
        let report = own.borrow().datapath().qos(port);
        Ok(report.map_or_else(
            || format!("QoS not configured on {name}\n"),
            |report| show_qos(name, &report),
        ))
    });
    let own = switch.clone();
    commands.add("netdev-dpdk/get-mempool-info", "[netdev]", 0..=1, move |args| {
        let mut pools = packet::pools();
        if let Some(name) = args.first() {
            find(&own, name)?;
            let owner = Some(name)
                .filter(|name| pools.iter().any(|pool| pool.owner.as_ref() == Some(name)));
            pools.retain(|pool| pool.owner.as_ref() == owner);
        }
        Ok(pools.iter().map(show_pool).collect::<String>())
    });
}

fn find(switch: &SharedSwitch, name: &str) -> Result<Port, String> {
    let switch = switch.borrow();
    let port =
        switch.bridges().flat_map(|bridge| bridge.ports()).find(|port| port.desc.name == name);
    Ok(port.ok_or("no such interface")?.datapath_port)
}

/// The values in force, by the names that they have in the database.
fn settings(discipline: Discipline) -> Vec<(&'static str, u64)> {
    match discipline {
        Discipline::Unlimited => Vec::new(),
        Discipline::Police { committed, excess } => {
            let mut settings = vec![("cir", committed.per_second), ("cbs", committed.burst)];
            if excess.per_second > 0 {
                settings.extend([("eir", excess.per_second), ("ebs", excess.burst)]);
            }
            settings
        }
        Discipline::Shape(shape) => {
            let priority = (shape.priority > 0).then_some(shape.priority.into());
            let values = [shape.burst, Some(shape.min_rate), shape.max_rate, priority];
            let named = ["burst", "min-rate", "max-rate", "priority"].into_iter().zip(values);
            named.filter_map(|(key, value)| Some((key, value?))).collect()
        }
    }
}

fn show_qos(name: &str, report: &QosReport) -> String {
    let mut text = format!("QoS: {name} {}\n", report.kind);
    let is_shaped = matches!(report.port, Discipline::Shape(_));
    for (key, value) in
        settings(report.port).into_iter().filter(|(key, _)| !is_shaped || *key == "max-rate")
    {
        _ = writeln!(text, "{key}: {value}");
    }
    for queue in &report.queues {
        _ = if queue.id == 0 {
            writeln!(text, "\nDefault:")
        } else {
            writeln!(text, "\nQueue {}:", queue.id)
        };
        let counters = [
            ("tx_packets", queue.tx.packets),
            ("tx_bytes", queue.tx.bytes),
            ("tx_errors", queue.dropped),
        ];
        for (key, value) in settings(queue.discipline).into_iter().chain(counters) {
            _ = writeln!(text, "  {key}: {value}");
        }
    }
    text
}

fn show_pool(pool: &PoolReport) -> String {
    let PoolReport { buffer_size, users, limit, taken, touched, .. } = pool;
    let (owner, memory) =
        (pool.owner.as_deref().unwrap_or("(shared)"), touched * buffer_size / 1024);
    let node = pool.node.map(|node| format!(" numa_id={node}")).unwrap_or_default();
    format!(
        "{owner}: buffer_size={buffer_size} users={users} limit={limit} taken={taken} memory={memory}KiB{node}\n"
    )
}
