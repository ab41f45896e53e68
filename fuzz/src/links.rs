//! Frames for the link protocols, each after a byte that picks the port and moves the clock.

use protocols::tree::{self, Tree};
use protocols::{Mac, Millis, bfd, cfm, lacp, lldp, snooping};

use crate::frames::{carrying, with_checksums};
use crate::{Input, join, pieces};

const PORTS: [u16; 2] = [1, 2];

struct Machines {
    mac: Mac,
    bfd: bfd::Session,
    cfm: cfm::Endpoint,
    lacp: lacp::Lacp,
    lldp: lldp::Agent,
    trees: [Box<dyn Tree>; 2],
    snooping: snooping::Table,
}

impl Machines {
    fn new(number: u8) -> Self {
        let mac = [2, 0, 0, 0, 0, number];
        let (mut lacp, mut snooping) = (lacp::Lacp::default(), snooping::Table::default());
        let link =
            |id| lacp::Link { id, name: "p", settings: Default::default(), has_carrier: true };
        let active = lacp::Settings { is_active: true, aggregates: true, ..Default::default() };
        lacp.observe(active, mac, &PORTS.map(link), 0);
        snooping.configure(snooping::Settings { aging: 9000, limit: 4, floods_unregistered: true });
        let trees = [tree::Protocol::Stp, tree::Protocol::Rstp].map(|protocol| {
            let mut tree = protocol.start(tree::BridgeId::new(0x8000, mac), Default::default(), 0);
            let port = |id| tree::PortSettings { id, cost: 4, is_up: true, ..Default::default() };
            PORTS.into_iter().for_each(|it| tree.set_port(it, port(0x8000 + it), 0));
            tree
        });
        let cfm = cfm::Settings {
            mpid: number.into(),
            interval: 100,
            is_extended: true,
            is_on_demand: false,
            is_down: false,
            vlan: cfm::Vlan::Random,
            pcp: 0,
        };
        let lldp = lldp::Agent::new(lldp::Settings {
            port_name: "p".into(),
            system_name: Some("s".into()),
            system_description: Some("d".into()),
            mappings: [(1000, 10)].into(),
        });
        let (bfd, cfm) =
            (bfd::Session::new(Default::default(), 1, 0), cfm::Endpoint::new(cfm, 1, 0));
        Self { mac, bfd, cfm, lacp, lldp, trees, snooping }
    }

    fn receive(&mut self, port: u16, frame: &[u8], now: Millis) {
        bfd::Control::parse(frame).map(|it| self.bfd.receive(it, now));
        cfm::Ccm::parse(frame).map(|it| self.cfm.receive(it, now));
        lacp::Pdu::parse(frame).map(|it| self.lacp.receive(port, it, now));
        lldp::Advertisement::parse(frame).map(|it| self.lldp.receive(it, now));
        for tree in &mut self.trees {
            tree::Bpdu::parse(frame).map(|it| tree.receive(port, it, now));
        }
        for update in snooping::parse(frame).into_iter().flatten() {
            self.snooping.learn(port, 0, update, now);
        }
    }

    /// Returns the frames that they send.
    fn run(&mut self, now: Millis) -> Vec<Vec<u8>> {
        let mac = self.mac;
        let frames =
            [self.bfd.run(now, 0, mac), self.cfm.run(now, 0, mac), self.lldp.run(now, mac)];
        let mut frames = Vec::from_iter(frames.into_iter().flatten());
        frames.extend(self.lacp.run(now).into_iter().map(|(_, pdu)| pdu.to_frame(mac)));
        for tree in &mut self.trees {
            frames.extend(tree.run(now).bpdus.into_iter().map(|(_, bpdu)| bpdu.to_frame(mac)));
        }
        self.snooping.expire(now);
        frames
    }

    /// One in the past would keep the control thread spinning.
    fn deadline(&self, now: Millis) -> Millis {
        let [stp, rstp] = self.trees.each_ref().map(|tree| tree.deadline());
        let links = [self.bfd.deadline(now), self.cfm.deadline(now), self.lldp.deadline()];
        [stp, rstp, self.lacp.deadline(), self.snooping.deadline()]
            .into_iter()
            .chain(links)
            .min()
            .unwrap()
    }

    fn show(&self, now: Millis) -> String {
        let trees = self.trees.each_ref().map(|tree| {
            tree::show(&tree.report(), PORTS.map(|it| (it, "p", tree.port(it).unwrap())).into())
        });
        let lldp = self.lldp.show_neighbours(now) + &self.lldp.show_servers();
        let others =
            [self.bfd.show(now), self.cfm.show(now), self.lacp.show("b"), self.snooping.show(now)];
        trees.concat() + &lldp + &self.lldp.show_mappings() + &others.concat()
    }
}

pub fn run(input: &[u8]) {
    let (mut machines, mut now) = (Machines::new(5), 0);
    for (&step, frame) in pieces(input).filter_map(<[u8]>::split_first) {
        now += Millis::from(step >> 1).pow(2) * 4;
        machines.receive(PORTS[usize::from(step & 1)], &with_checksums(frame), now);
        let has_settled = (0..8).any(|_| {
            machines.run(now);
            machines.deadline(now) > now
        });
        assert!(has_settled);
    }
    assert!(!machines.show(now).contains('\x1b'));
}

pub fn seeds() -> Vec<Input> {
    let mut peer = Machines::new(1);
    let mut frames = [peer.run(0), peer.run(2000)].concat();
    let report = [0x22, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 239, 0, 0, 1];
    frames.push(carrying("ip,nw_src=10.0.0.1,nw_proto=2", &report));
    frames.push(carrying("icmp6,icmpv6_type=131", &[0xff; 16]));
    frames.push(carrying("icmp6,icmpv6_type=143", &[&[4, 0, 0, 0][..], &[0xff; 16]].concat()));
    frames
        .iter()
        .map(|frame| join([0, 21, 60].map(|step| [&[step], &frame[..]].concat())))
        .collect()
}
