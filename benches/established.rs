//! What the connection cache gains, and what NetFlow then costs.
//!
//! `cargo bench -p benchmarks --bench established -- [CONNECTIONS...]` replays both directions of so
//! many connections through a firewall in two zones and a router: three passes without the cache.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use benchmarks::rig::Rig;
use benchmarks::workload::{self, Workload};
use flow::field::ip_proto;
use flow::{Key, slot};
use switch::{ExportSettings, NetFlowSettings};

const HOSTS: u32 = 200;
const NETWORK: u32 = 10 << 24;
const TCP_ACK: u16 = 0x10;

fn rules() -> impl Iterator<Item = String> {
    let firewall = [1, 2].into_iter().flat_map(|zone| {
        let (judge, next) = (2 * zone - 1, 2 * zone);
        [
            format!("table={},ip,actions=ct(zone={zone},table={judge})", judge - 1),
            format!("table={judge},ip,ct_state=+est,actions=goto_table:{next}"),
            format!(
                "table={judge},ip,ct_state=+new,actions=ct(commit,zone={zone}),goto_table:{next}"
            ),
        ]
    });
    firewall.chain((0..HOSTS).map(|host| {
        let (address, port) = (Ipv4Addr::from_bits(NETWORK + host), 2 + host % 2);
        let edits = format!("dec_ttl,mod_dl_dst:02:00:00:00:01:{host:02x}");
        format!("table=4,ip,nw_dst={address},actions={edits},output:{port}")
    }))
}

/// Without `replies`, no connection is ever established.
fn traffic(connections: u32, protocol: u8, replies: bool) -> Vec<Key> {
    let rng = &mut fastrand::Rng::with_seed(1);
    let mut talks = Vec::from_iter((0..connections).map(|number| {
        (
            [number % HOSTS, rng.u32(..HOSTS)].map(|host| NETWORK + host),
            1024 + (number / HOSTS) as u16,
        )
    }));
    let key = |[from, to]: [u32; 2], ports| {
        let mut key = workload::key(from, to, ports, protocol);
        key.set(slot::TCP_FLAGS, if protocol == ip_proto::TCP { TCP_ACK } else { 0 });
        key
    };
    let mut keys = Vec::from_iter(talks.iter().map(|&(hosts, port)| key(hosts, (port, 80))));
    rng.shuffle(&mut talks);
    keys.extend(talks.iter().filter(|_| replies).map(|&([a, b], port)| key([b, a], (80, port))));
    keys
}

/// The rate without the cache, with it, and with NetFlow too.
fn measure(keys: Vec<Key>, netflow: &ExportSettings) -> [f64; 3] {
    // An entry takes several packets to be made, and a large trace long to come round.
    let warm_up = Duration::from_millis(500 + keys.len() as u64 / 250);
    let (rig, workload) = (Rig::default(), Workload::new(rules(), keys));
    let rate = |has_cache: Option<bool>, pause| {
        rig.switch()
            .configure(|settings| settings.caches.connections = has_cache)
            .expect("no new core");
        rig.rate_after(pause, Duration::from_secs(1))
    };
    rig.load(workload.rules.clone());
    rig.replay(1, &workload);
    let (with, without) = (rate(None, warm_up), rate(Some(false), Duration::from_millis(300)));
    rig.set_exports(netflow);
    [without, with, rate(None, warm_up)]
}

fn main() {
    let collector = UdpSocket::bind("127.0.0.1:0").expect("a loopback socket");
    let netflow = NetFlowSettings {
        targets: vec![collector.local_addr().expect("its address")],
        engine_type: None,
        engine_id: None,
        active_timeout: None,
        marks_interfaces: false,
    };
    let netflow = ExportSettings { netflow: Some(netflow), ..ExportSettings::default() };
    let mut sizes = Vec::from_iter(std::env::args().filter_map(|word| word.parse().ok()));
    if sizes.is_empty() {
        sizes = vec![100, 20_000, 1_000_000];
    }
    let kinds = [
        ("UDP", ip_proto::UDP, true),
        ("TCP", ip_proto::TCP, true),
        ("unanswered UDP", ip_proto::UDP, false),
    ];
    for (connections, (name, protocol, replies)) in
        sizes.into_iter().flat_map(|it| kinds.map(|kind| (it, kind)))
    {
        let [without, with, exported] = measure(traffic(connections, protocol, replies), &netflow);
        println!(
            "{connections:>9} {name:<15}{without:6.1} Mpps without the cache, {with:6.1} with it ({:.2} times), \
             {exported:6.1} with NetFlow (a loss of {:.0}%)",
            with / without,
            100.0 * (1.0 - exported / with),
        );
    }
}
