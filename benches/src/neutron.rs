//! A pipeline in the style of OpenStack Neutron's firewall driver: port security, a tracker zone for
//! each network, security groups as conjunctions, and NORMAL for what leaves the host.
//!
//! All machines are behind port 1, which tells them apart by address. They are reached on port 2 or 3.

use std::net::Ipv4Addr;

use fastrand::Rng;
use flow::field::ip_proto;
use flow::slot;

use crate::workload::{Workload, key, pick};

const SERVICES: [u16; 4] = [53, 123, 443, 5060];
/// The machines of one network on this host, and on all hosts. They make one security group.
const LOCAL: u32 = 20;
const MEMBERS: u32 = 60;

#[derive(Clone, Copy)]
struct Machine {
    network: u32,
    host: u32,
}

impl Machine {
    fn address(self) -> u32 {
        (10 << 24) + (self.network << 8) + 10 + self.host
    }

    fn mac(self) -> u64 {
        0xfa16_3e00_0000 + u64::from(self.network << 8 | self.host)
    }

    fn mac_text(self) -> String {
        self.mac().to_be_bytes()[2..].iter().map(|byte| format!("{byte:02x}:")).collect::<String>()
            [..17]
            .to_owned()
    }

    fn rules(self) -> Vec<String> {
        let (mac, ip) = (self.mac_text(), Ipv4Addr::from_bits(self.address()));
        let (zone, port) = (self.network, self.network * LOCAL + self.host);
        let (us, out) = (format!("reg5={port}"), format!("output:{}", 2 + self.host % 2));
        let track = |table: u8| format!("ct(table={table},zone=NXM_NX_REG6[0..15])");
        let commit = "ct(commit,zone=NXM_NX_REG6[0..15])";
        let (new, known) = ("ct_state=+new-est", "ct_state=+est-rel-rpl");
        let mut rules = vec![
            format!(
                "table=60,priority=100,in_port=1,dl_src={mac},actions=load:{port}->reg5,load:{zone}->reg6,resubmit(,71)"
            ),
            format!(
                "table=60,priority=90,dl_dst={mac},actions=load:{port}->reg5,load:{zone}->reg6,resubmit(,81)"
            ),
            format!(
                "table=71,priority=95,arp,{us},dl_src={mac},arp_spa={ip},actions=resubmit(,94)"
            ),
            format!("table=71,priority=80,udp,{us},tp_src=68,tp_dst=67,actions=resubmit(,73)"),
            format!("table=71,priority=80,udp6,{us},tp_src=546,tp_dst=547,actions=resubmit(,73)"),
            format!("table=71,priority=70,udp,{us},tp_src=67,tp_dst=68,actions=resubmit(,93)"),
            format!("table=71,priority=65,ip,{us},dl_src={mac},nw_src={ip},actions={}", track(72)),
            format!("table=71,priority=10,{us},actions=ct_clear,resubmit(,93)"),
            format!("table=72,priority=74,{new},ip,{us},actions=resubmit(,73)"),
            format!("table=72,priority=74,{known},ip,{us},actions=resubmit(,73)"),
            format!(
                "table=72,priority=50,ct_state=+est-rel+rpl,ct_zone={zone},ct_mark=0,{us},actions=resubmit(,73)"
            ),
            format!(
                "table=73,priority=100,reg6={zone},dl_dst={mac},actions=load:{port}->reg5,resubmit(,81)"
            ),
            format!("table=73,priority=90,{new},ip,{us},actions={commit},resubmit(,91)"),
            format!("table=73,priority=80,{us},actions=resubmit(,94)"),
            format!("table=81,priority=100,arp,{us},actions={out}"),
            format!("table=81,priority=95,udp,{us},tp_src=67,tp_dst=68,actions={out}"),
            format!("table=81,priority=90,ct_state=-trk,ip,{us},actions={}", track(82)),
            format!("table=81,priority=80,ct_state=+trk,{us},actions=resubmit(,82)"),
            format!("table=82,priority=71,conj_id={},{known},ip,{us},actions={out}", 2 * zone),
            format!(
                "table=82,priority=71,conj_id={},{new},ip,{us},actions={commit},{out},resubmit(,92)",
                2 * zone + 1
            ),
            format!("table=82,priority=77,{new},tcp,{us},tp_dst=22,actions={commit},{out}"),
            format!(
                "table=82,priority=50,ct_state=+est-rel+rpl,ct_zone={zone},ct_mark=0,{us},actions={out}"
            ),
        ];
        for table in [72, 82] {
            rules.extend(["ct_state=+inv+trk", "ct_mark=1"].map(|state| {
                format!("table={table},priority=50,{state},{us},actions=resubmit(,93)")
            }));
            rules.push(format!(
                "table={table},priority=40,ct_state=-est,{us},actions=resubmit(,93)"
            ));
        }
        for (id, state) in [(2 * zone, known), (2 * zone + 1, new)] {
            rules.extend(SERVICES.map(|service| {
                format!("table=82,priority=71,{state},udp,{us},tp_dst={service},actions=conjunction({id},2/2)")
            }));
        }
        rules
    }

    /// The clauses by which its security group admits it as a source.
    fn membership(self) -> [String; 2] {
        let (zone, ip) = (self.network, Ipv4Addr::from_bits(self.address()));
        [(2 * zone, "+est-rel-rpl"), (2 * zone + 1, "+new-est")].map(|(id, state)| {
            format!("table=82,priority=71,ct_state={state},ip,reg6={zone},nw_src={ip},actions=conjunction({id},1/2)")
        })
    }
}

/// The requests of all connections, and then their replies. Of the 2,000 pairs of machines, each has
/// one on this host and another in the same network.
pub fn pipeline(networks: u32, connections: u16) -> Workload {
    let rng = &mut Rng::with_seed(1);
    let mut rules = Vec::from(
        [
            "table=0,priority=0,actions=goto_table:58",
            "table=58,priority=0,actions=goto_table:59",
            "table=59,priority=0,actions=goto_table:60",
            "table=60,priority=3,actions=NORMAL",
            "table=91,priority=1,actions=resubmit(,94)",
            "table=92,priority=0,actions=drop",
            "table=93,priority=0,actions=drop",
            "table=94,priority=1,actions=NORMAL",
        ]
        .map(String::from),
    );
    for network in 1..=networks {
        let machines = (0..MEMBERS).map(|host| Machine { network, host });
        rules.extend(machines.clone().take(LOCAL as usize).flat_map(Machine::rules));
        rules.extend(machines.flat_map(Machine::membership));
    }
    let pair = |_| {
        let (network, host) = (rng.u32(1..=networks), rng.u32(..LOCAL));
        let mut hosts = [host, (host + rng.u32(1..MEMBERS)) % MEMBERS];
        rng.shuffle(&mut hosts);
        hosts.map(|host| Machine { network, host })
    };
    let pairs: Vec<_> = (0..2000).map(pair).collect();
    let talks: Vec<_> =
        (0..connections).map(|n| (pick(rng, &pairs), 32_768 + n, pick(rng, &SERVICES))).collect();
    let packet = |from: Machine, to: Machine, ports| {
        let mut key = key(from.address(), to.address(), ports, ip_proto::UDP);
        key.set(slot::ETH_SRC, from.mac());
        key.set(slot::ETH_DST, to.mac());
        key
    };
    let requests = talks.iter().map(|&([a, b], port, service)| packet(a, b, (port, service)));
    let replies = talks.iter().map(|&([a, b], port, service)| packet(b, a, (service, port)));
    Workload::new(rules, requests.chain(replies).collect())
}
