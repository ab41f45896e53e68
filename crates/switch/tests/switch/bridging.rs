//! NORMAL with a bond, VLANs and snooping does the same with caches as without.

use fastrand::Rng;
use protocols::bond::{self, Mode};
use protocols::lacp::{self, End, Pdu, State};
use protocols::snooping;
use switch::{BridgeSettings, Membership, PortOptions, SnoopingOptions, VlanMode, Vlans};

use crate::bench::{Bench, Output, PORTS, frame};

/// Where IGMP starts in an untagged frame.
const IGMP: usize = 34;

fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let (source, other, group) = (rng.u8(1..9), rng.u8(1..9), rng.u8(1..4));
    let tag = *rng.choice(&["", "", ",dl_vlan=5"]).unwrap();
    let multicast =
        format!("dl_dst=01:00:5e:00:00:0{group},nw_src=10.0.0.1,nw_dst=239.0.0.{group}");
    let flow = match rng.u8(..12) {
        0 => format!("arp,dl_dst=ff:ff:ff:ff:ff:ff,arp_op=1,arp_spa=0.0.0.1,arp_tpa=0.0.0.{group}"),
        1 => {
            let mut frame =
                frame(&format!("dl_src=02:00:00:00:00:0{source},ip,nw_proto=2,{multicast}"));
            let kind = *rng.choice(&[0x11, 0x16, 0x16, 0x17]).unwrap();
            frame[IGMP..].fill(0);
            frame[IGMP..][..8].copy_from_slice(&[kind, 0, 0, 0, 239, 0, 0, group]);
            let sum = packet::checksum::of(&frame[IGMP..]);
            frame[IGMP + 2..][..2].copy_from_slice(&sum.to_be_bytes());
            return frame;
        }
        2..6 => format!("udp,{multicast}"),
        _ => format!("udp,dl_dst=02:00:00:00:00:0{other},udp_src={}", rng.u8(..)),
    };
    let mut frame = frame(&format!("dl_src=02:00:00:00:00:0{source}{tag},{flow}"));
    // Heavy enough for rebalancing to act.
    frame.resize(1400, 0);
    frame
}

fn random_options(rng: &mut Rng, port: u16, mode: Mode) -> PortOptions {
    let lacp = lacp::Settings { is_active: true, aggregates: true, ..Default::default() };
    let membership = (port > 2 || port == 2 && rng.bool()).then(|| Membership {
        port: "b0".into(),
        bond: Some(bond::Settings { mode, rebalance_interval: Some(1000), ..Default::default() }),
        lacp: (mode == Mode::BalanceTcp).then_some(lacp),
        own: Default::default(),
    });
    if membership.is_some() {
        return PortOptions { membership, ..PortOptions::default() };
    }
    let mode = *rng.choice(&[VlanMode::Trunk, VlanMode::NativeUntagged]).unwrap();
    PortOptions {
        vlans: Vlans { mode, tag: 5, ..Vlans::default() },
        snooping: SnoopingOptions { flood: rng.u8(..4) == 0, flood_reports: rng.bool() },
        ..PortOptions::default()
    }
}

/// Plays a willing LACP partner, and returns all other frames.
fn negotiate(bench: &Bench, mut output: Output) -> Output {
    output.retain(|(port, frame)| {
        let Some(Pdu::Lacp { actor: partner, .. }) = Pdu::parse(frame) else { return true };
        let state = State::all() - State::DEFAULTED - State::EXPIRED;
        let actor = End { system: [2; 6], port: *port, state, ..End::default() };
        bench.inject(*port, 0, &[Pdu::Lacp { actor, partner }.to_frame([2; 6])]);
        false
    });
    output.sort();
    output
}

fn compare(seed: u64, mode: Mode) {
    let rng = &mut Rng::with_seed(seed);
    let options: Vec<_> = PORTS.map(|port| random_options(rng, port, mode)).collect();
    let benches = [0, 10_000].map(|limit| {
        let bench = Bench::new(&["actions=normal"]);
        bench.configure(|settings| (settings.flow_limit, settings.max_idle) = (limit, 1 << 30));
        let snooping = snooping::Settings { aging: 15_000, ..Default::default() };
        let settings =
            BridgeSettings { snooping: Some(snooping), mac_aging: 15_000, ..Default::default() };
        bench.edit(|bridge| bridge.configure(settings));
        PORTS.zip(&options).for_each(|(port, options)| bench.set_port(port, options.clone()));
        bench
    });
    let traffic: Vec<_> = (0..100).map(|_| random_frame(rng)).collect();
    let mut sent = [0; 4];
    for round in 0..60 {
        let (port, link, changed) =
            (rng.u16(PORTS), (rng.u16(2..=4), rng.u8(..4) > 0), rng.u16(1..=2));
        let options = (round % 10 == 9).then(|| random_options(rng, changed, mode));
        // Each station is mostly behind one port.
        let local =
            traffic.iter().filter(|frame| round % 7 == 0 || u16::from(frame[11] % 4) + 1 == port);
        let frames: Vec<_> =
            local.filter(|_| rng.bool()).flat_map(|it| vec![it.clone(); 8]).collect();
        let [expected, got] = benches.each_ref().map(|bench| {
            options.iter().for_each(|options| bench.set_port(changed, options.clone()));
            bench.set_link(link.0, link.1);
            bench.warp(1);
            let announced = negotiate(bench, bench.output());
            bench.warp(0);
            (announced, negotiate(bench, bench.send(port, &frames)), bench.drops(port))
        });
        assert!(
            expected == got,
            "{mode:?}, seed {seed}, round {round}: {:?} {:?}",
            expected.2,
            got.2
        );
        got.1.iter().for_each(|(port, _)| sent[usize::from(*port) - 1] += 1);
    }
    let busy = sent.iter().filter(|count| **count > 100).count();
    assert!(
        busy >= 3 && benches[1].megaflows() > 0,
        "{mode:?}, seed {seed} proves little: {sent:?}"
    );
}

#[test]
fn bonds_and_snooping_behave_the_same_with_caches() {
    (0..).zip(Mode::ALL).for_each(|(seed, mode)| compare(seed, *mode));
}
