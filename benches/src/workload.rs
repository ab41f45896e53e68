//! Seeded rule sets, each with traffic. Packets come in on port 1 and leave on port 2 or 3.

use std::net::Ipv4Addr;

use fastrand::Rng;
use flow::field::{eth_type, ip_proto};
use flow::text::Names;
use flow::{Key, slot};
use openflow::{FlowCommand, FlowMod};

pub struct Workload {
    pub rules: Vec<FlowMod>,
    /// One for each flow, with datapath port 1.
    pub keys: Vec<Key>,
}

impl Workload {
    pub fn new(rules: impl IntoIterator<Item = String>, keys: Vec<Key>) -> Self {
        let parse = |rule: String| {
            openflow::text::parse_flow_mod(&rule, Some(FlowCommand::Add), Names::NONE)
                .expect("a valid rule")
                .request
        };
        Self { rules: rules.into_iter().map(parse).collect(), keys }
    }

    /// Frames of 64 bytes on the wire.
    pub fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        self.keys.iter().map(|key| packet::compose(key, Some(60)))
    }
}

/// A packet from port 1.
pub fn key(source: u32, destination: u32, ports: (u16, u16), proto: u8) -> Key {
    let mut key = Key::ZERO;
    key.set(slot::IN_PORT, 1u16);
    key.set(slot::ETH_SRC, 0x0200_0000_0001u64);
    key.set(slot::ETH_DST, 0x0200_0000_0002u64);
    key.set(slot::ETH_TYPE, eth_type::IPV4);
    key.set(slot::NW_TTL, 64u8);
    key.set(slot::NW_PROTO, proto);
    key.set(slot::NW_SRC, source);
    key.set(slot::NW_DST, destination);
    key.set(slot::TP_SRC, ports.0);
    key.set(slot::TP_DST, ports.1);
    key
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

#[derive(Clone, Copy)]
struct Prefix {
    address: u32,
    len: u32,
}

impl Prefix {
    fn new(address: u32, len: u32) -> Self {
        Self { address: address & !u32::MAX.unbounded_shr(len), len }
    }

    fn member(self, rng: &mut Rng) -> u32 {
        self.address | rng.u32(..).unbounded_shr(self.len)
    }
}

impl std::fmt::Display for Prefix {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", Ipv4Addr::from_bits(self.address), self.len)
    }
}

/// One rule that every packet matches.
pub fn wire(flows: usize) -> Workload {
    let rng = &mut Rng::with_seed(1);
    let keys =
        (0..flows).map(|_| key(rng.u32(..), rng.u32(..), (rng.u16(1024..), 9), ip_proto::UDP));
    Workload::new(["actions=output:2".to_owned()], keys.collect())
}

/// A 5-tuple firewall with nested prefixes and port ranges, where few rules carry most flows.
pub fn firewall(rules: usize, flows: usize) -> Workload {
    const SERVICES: [u32; 12] = [22, 25, 53, 80, 123, 443, 3306, 5432, 6379, 8080, 8443, 9092];
    let rng = &mut Rng::with_seed(1);
    let sites: Vec<_> = (0..64).map(|_| Prefix::new(rng.u32(11 << 24..211 << 24), 16)).collect();
    let prefix =
        |rng: &mut Rng, lens: &[u32]| Prefix::new(pick(rng, &sites).member(rng), pick(rng, lens));
    let (mut table, mut boxes) = (vec!["priority=0,actions=output:3".to_owned()], Vec::new());
    for number in 0..rules {
        let (source, destination) = (
            prefix(rng, &[8, 16, 20, 24, 24, 28, 32, 32]),
            prefix(rng, &[16, 24, 24, 28, 32, 32, 32]),
        );
        let (name, proto) =
            pick(rng, &[("tcp", ip_proto::TCP), ("tcp", ip_proto::TCP), ("udp", ip_proto::UDP)]);
        let ports = match pick(rng, &[16, 16, 16, 12, 6, 0]) {
            16 => Prefix::new(pick(rng, &SERVICES) << 16, 16),
            len => Prefix::new(rng.u32(..), len),
        };
        table.push(format!(
            "priority={},{name},nw_src={source},nw_dst={destination},tp_dst={:#x}/{:#x},actions=output:{}",
            1 + (rules - number) * 65_000 / rules,
            ports.address >> 16,
            !(u32::MAX >> ports.len) >> 16,
            pick(rng, &[2, 2, 3]),
        ));
        boxes.push((source, destination, proto, ports));
    }
    rng.shuffle(&mut boxes);
    let flow = |_| {
        // Zipf's law: the rule of rank n carries 1/n of what the first does.
        let rank = (rules as f64 + 1.0).powf(rng.f64()) as usize - 1;
        let (source, destination, proto, ports) = boxes[rank.min(rules - 1)];
        key(
            source.member(rng),
            destination.member(rng),
            (rng.u16(1024..), (ports.member(rng) >> 16) as u16),
            proto,
        )
    };
    Workload::new(table, (0..flows).map(flow).collect())
}

/// Longest-prefix routing, with about the Internet's mix of lengths.
pub fn routing(rules: usize, flows: usize) -> Workload {
    let rng = &mut Rng::with_seed(1);
    let lens = [12, 16, 18, 19, 20, 21, 22, 22, 23, 23, 24, 24, 24, 24, 24, 24, 24, 24, 24, 32];
    let routes: Vec<_> =
        (0..rules).map(|_| Prefix::new(rng.u32(1 << 24..224 << 24), pick(rng, &lens))).collect();
    let keys = (0..flows).map(|_| {
        key(rng.u32(..), pick(rng, &routes).member(rng), (rng.u16(1024..), 9), ip_proto::UDP)
    });
    let rule = |route: &Prefix| {
        let hop = route.address >> 8 & 15;
        format!(
            "priority={},ip,nw_dst={route},actions=dec_ttl,mod_dl_dst:02:00:00:00:01:{hop:02x},output:{}",
            route.len,
            2 + hop % 2
        )
    };
    Workload::new(routes.iter().map(rule), keys.collect())
}

pub const STAGES: usize = 10;

/// A pipeline of [`STAGES`] tables. Each matches a register that the one before it loaded.
pub fn many_tables(rules: usize, flows: usize) -> Workload {
    let rng = &mut Rng::with_seed(1);
    let paths: Vec<_> = (0..rules.div_ceil(STAGES))
        .map(|_| {
            (
                Prefix::new(rng.u32(..), pick(rng, &[24, 28, 32])),
                Prefix::new(rng.u32(..), pick(rng, &[16, 24, 32])),
                rng.u16(..1000),
            )
        })
        .collect();
    let stages = paths.iter().enumerate().flat_map(|(tenant, &(source, destination, port))| {
        (0..STAGES).map(move |table| {
            let terms = match table % 3 {
                0 => format!("nw_src={source}"),
                1 => format!("nw_dst={destination}"),
                _ => format!("tp_dst={port}"),
            };
            let (register, next) = (if table == 0 { 0 } else { tenant }, table + 1);
            let actions = if next == STAGES {
                "output:2".to_owned()
            } else {
                format!("load:{tenant}->reg0,resubmit(,{next})")
            };
            format!(
                "table={table},priority={},tcp,reg0={register},{terms},actions={actions}",
                100 + tenant % 7
            )
        })
    });
    let flow = |_| {
        let (source, destination, port) = pick(rng, &paths);
        key(source.member(rng), destination.member(rng), (rng.u16(1024..), port), ip_proto::TCP)
    };
    Workload::new(stages, (0..flows).map(flow).collect())
}

/// Four allow rules for `port`, and traffic that fails each at every possible bit. A cache with one
/// hash table for each mask would need 262,144 of them.
pub fn mask_explosion(port: u16, flows: usize) -> Workload {
    let rng = &mut Rng::with_seed(1);
    let allowed = ["nw_src=0.0.0.0", "nw_dst=0.0.0.0", "tp_src=0", "tp_dst=0"];
    let rules = (65_100..).zip(allowed).map(|(priority, term)| {
        format!("priority={priority},in_port={port},udp,{term},actions=output:{port}")
    });
    let mut differing = |bits: u32| (rng.u32(..) | 1 << 31) >> (32 - bits + rng.u32(..bits));
    let keys = (0..flows).map(|_| {
        key(
            differing(32),
            differing(32),
            (differing(16) as u16, differing(16) as u16),
            ip_proto::UDP,
        )
    });
    Workload::new(
        rules.chain([format!("priority=65099,in_port={port},actions=drop")]),
        keys.collect(),
    )
}
