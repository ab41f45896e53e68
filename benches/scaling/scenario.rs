//! The set-ups in which threads have something in common. Each thread has a queue of port 1, and all
//! send to port 2.

use std::sync::Arc;

use benchmarks::rig::Rig;
use benchmarks::workload::Workload;
use datapath::qos::{Discipline, Policing, Qos, Rate, Shape};
use datapath::{Assignment, PortSettings, Topology};
use openflow::MeterCommand;
use openflow::text::parse_meter_mod;

use crate::source::Source;
pub use crate::source::Traffic;

/// More units a second than two threads use.
const AMPLE: Rate = Rate { per_second: 1 << 40, burst: 1 << 36 };

#[derive(Clone, Copy)]
enum Limit {
    None,
    /// In packets a second.
    Meter(u32),
    Ingress,
    Egress(Discipline),
}

pub struct Scenario {
    pub name: &'static str,
    pub traffic: Traffic,
    rules: &'static [&'static str],
    limit: Limit,
}

const fn limited(name: &'static str, limit: Limit) -> Scenario {
    let rules: &[&str] = match limit {
        Limit::Meter(_) => &["actions=meter:1,2"],
        _ => &["actions=2"],
    };
    Scenario { name, traffic: Traffic::Steady, rules, limit }
}

const fn tracked(name: &'static str, traffic: Traffic) -> Scenario {
    let rules = &["ip,actions=ct(commit,table=1)", "table=1,actions=2"];
    Scenario { name, traffic, rules, limit: Limit::None }
}

pub const SCENARIOS: [Scenario; 10] = [
    limited("output", Limit::None),
    limited("meter, within its rate", Limit::Meter(1_000_000_000)),
    limited("meter, flooded", Limit::Meter(1000)),
    limited("ingress policer", Limit::Ingress),
    limited(
        "egress policer",
        Limit::Egress(Discipline::Police { committed: AMPLE, excess: AMPLE }),
    ),
    limited(
        "shaper",
        Limit::Egress(Discipline::Shape(Shape {
            min_rate: 0,
            max_rate: Some(AMPLE.per_second),
            burst: None,
            priority: 0,
        })),
    ),
    tracked("known connections", Traffic::Steady),
    tracked("new connections", Traffic::NewConnections),
    tracked("fragments", Traffic::Fragments),
    Scenario {
        name: "misses",
        traffic: Traffic::NewConnections,
        rules: &["ip,actions=move:ip_src->reg0,2"],
        limit: Limit::None,
    },
];

impl Scenario {
    pub fn start(&self, topology: Topology, threads: usize) -> Rig {
        let rig = Rig::on(topology);
        let configured = rig.switch().configure(|settings| {
            (settings.cores, settings.assignment) =
                ((0..threads).collect(), Assignment::RoundRobin);
        });
        configured.expect("a core for each thread");
        rig.switch().datapath().conntrack().limits.set_max(conntrack::MAX_CONNECTIONS);
        let (mut input, mut output) = (PortSettings::default(), PortSettings::default());
        match self.limit {
            Limit::None => {}
            Limit::Meter(rate) => {
                let text = format!("meter=1,pktps,band=type=drop,rate={rate}");
                rig.add_meter(parse_meter_mod(&text, MeterCommand::Add).expect("a meter"));
            }
            Limit::Ingress => input.policing = Policing { bits: Some(AMPLE), packets: None },
            Limit::Egress(port) => {
                output.qos = Some(Arc::new(Qos { kind: "bench", port, queues: [].into() }));
            }
        }
        rig.load(Workload::new(self.rules.iter().map(|rule| rule.to_string()), Vec::new()).rules);
        rig.set_device(2, Source::new(self.traffic, 0), output);
        input.affinity = (0..threads).map(|queue| (queue, queue)).collect();
        rig.set_device(1, Source::new(self.traffic, threads), input);
        rig
    }
}
