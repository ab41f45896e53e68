//! Networks of bridges in memory, compared with the tree that a shortest-path search gives.

use std::collections::{BTreeSet, VecDeque};

use super::*;

/// Joins two bridges. Its ports have the handles `2 * index` and `2 * index + 1`.
#[derive(Clone, Copy)]
struct Link {
    ends: [usize; 2],
    cost: u32,
    is_up: bool,
    /// For each end, whether what it sends is lost.
    is_mute: [bool; 2],
}

struct Network {
    bridges: Vec<Box<dyn Tree>>,
    links: Vec<Link>,
    stale: BTreeSet<Handle>,
    sent: usize,
    /// Whether a loop at any moment fails the test.
    is_strict: bool,
    now: Millis,
}

fn id(bridge: usize) -> BridgeId {
    BridgeId::new(0x8000, [2, 0, 0, 0, 0, bridge as u8])
}

impl Network {
    fn new(protocols: &[Protocol], links: &[([usize; 2], u32)]) -> Self {
        let start = |(at, protocol): (_, &Protocol)| protocol.start(id(at), Settings::default(), 0);
        let link = |&(ends, cost)| Link { ends, cost, is_up: true, is_mute: [false; 2] };
        let mut network = Self {
            bridges: protocols.iter().enumerate().map(start).collect(),
            links: links.iter().map(link).collect(),
            stale: BTreeSet::new(),
            sent: 0,
            is_strict: true,
            now: 0,
        };
        (0..links.len()).for_each(|link| network.plug(link, true));
        network
    }

    fn ring(protocol: Protocol) -> Self {
        Self::new(&[protocol; 3], &[([0, 1], 4), ([0, 2], 4), ([1, 2], 4)])
    }

    fn plug(&mut self, index: usize, is_up: bool) {
        self.links[index].is_up = is_up;
        for handle in [0, 1].map(|side| 2 * index as Handle + side) {
            let edge = Edge { is_detected: true, ..Edge::default() };
            let (id, cost, owner) = (0x8001 + handle, self.links[index].cost, self.owner(handle));
            let settings = PortSettings { id, cost, is_up, is_shared: false, edge };
            self.bridges[owner].set_port(handle, settings, self.now);
        }
    }

    fn owner(&self, handle: Handle) -> usize {
        self.links[usize::from(handle / 2)].ends[usize::from(handle % 2)]
    }

    fn port(&self, handle: Handle) -> PortReport {
        self.bridges[self.owner(handle)].port(handle).unwrap()
    }

    fn open_links(&self) -> Vec<usize> {
        let forwards = |handle| self.port(handle as Handle).state == State::Forwarding;
        (0..self.links.len()).filter(|link| forwards(2 * link) && forwards(2 * link + 1)).collect()
    }

    fn has_loop(&self) -> bool {
        let mut islands = Vec::from_iter(0..self.bridges.len());
        self.open_links().into_iter().any(|link| {
            let [a, b] = self.links[link].ends.map(|bridge| islands[bridge]);
            islands.iter_mut().filter(|island| **island == a).for_each(|island| *island = b);
            a == b
        })
    }

    fn run(&mut self, bridge: usize, wire: &mut VecDeque<(Handle, Vec<u8>)>) {
        let Output { bpdus, stale } = self.bridges[bridge].run(self.now);
        self.stale.extend(stale);
        self.sent += bpdus.len();
        let passes =
            |from: Handle| !self.links[usize::from(from / 2)].is_mute[usize::from(from % 2)];
        let bpdus = bpdus.into_iter().filter(|(from, _)| passes(*from));
        wire.extend(bpdus.map(|(from, bpdu)| (from ^ 1, bpdu.to_frame([2; 6]))));
        assert!(!self.is_strict || !self.has_loop(), "a loop at {} ms", self.now);
    }

    /// Runs the bridges only when they ask for it, or have had a BPDU.
    fn wait(&mut self, time: Millis) -> Vec<usize> {
        let (end, mut wire) = (self.now + time, VecDeque::new());
        while self.now <= end {
            (0..self.bridges.len()).for_each(|bridge| self.run(bridge, &mut wire));
            while let Some((to, frame)) = wire.pop_front() {
                let bridge = self.owner(to);
                self.bridges[bridge].receive(to, Bpdu::parse(&frame).unwrap(), self.now);
                self.run(bridge, &mut wire);
            }
            let next = self.bridges.iter().map(|bridge| bridge.deadline()).min().unwrap();
            assert!(next > self.now);
            self.now = next;
        }
        self.now = end;
        self.open_links()
    }

    /// The links of each bridge's best way to the lowest bridge that it can reach.
    fn shortest_paths(&self) -> Vec<usize> {
        let mut best = Vec::from_iter((0..self.bridges.len()).map(|at| (at, 0, at, None)));
        for _ in 0..self.bridges.len() {
            for (index, link) in self.links.iter().enumerate().filter(|(_, link)| link.is_up) {
                for [from, to] in [link.ends, [link.ends[1], link.ends[0]]] {
                    let way = (best[from].0, best[from].1 + link.cost, from, Some(index));
                    best[to] = best[to].min(way);
                }
            }
        }
        BTreeSet::from_iter(best.into_iter().filter_map(|way| way.3)).into_iter().collect()
    }
}

#[test]
fn stp_opens_after_two_forward_delays_and_mends_a_silent_cut() {
    let mut ring = Network::ring(Protocol::Stp);
    assert_eq!((ring.wait(29_999), ring.wait(1)), (vec![], vec![0, 1]));
    assert_eq!((ring.port(5).role, ring.port(5).state), (Role::Alternate, State::Blocking));
    ring.wait(40_000);
    ring.stale.clear();
    assert_eq!((ring.wait(60_000), ring.stale.len()), (vec![0, 1], 0));
    // The ends of a link that loses everything both forward, and it still carries nothing.
    (ring.links[1].is_mute, ring.is_strict) = ([true; 2], false);
    assert_eq!((ring.wait(47_000), ring.wait(3000)), (vec![0, 1], vec![0, 1, 2]));
    assert_eq!(ring.stale.len(), 6);
}

#[test]
fn rstp_needs_no_timer_to_open_or_to_mend_a_cut() {
    let mut ring = Network::ring(Protocol::Rstp);
    assert_eq!(ring.wait(0), [0, 1]);
    ring.wait(10_000);
    for (cut, left, moved) in [(1, [0, 2], 1), (0, [1, 2], 3)] {
        ring.stale.clear();
        ring.plug(cut, false);
        assert_eq!(ring.wait(0), left);
        assert!(ring.stale.contains(&moved));
        ring.wait(10_000);
        ring.plug(cut, true);
        assert_eq!(ring.wait(0), [0, 1]);
        ring.wait(10_000);
    }
}

#[test]
fn rstp_closes_a_port_whose_neighbour_cannot_hear_it() {
    let mut ring = Network::ring(Protocol::Rstp);
    ring.wait(10_000);
    (ring.links[2].is_mute[0], ring.is_strict) = (true, false);
    ring.wait(15_000);
    assert!((0..100).all(|_| ring.wait(1000) == [0, 1]));
}

#[test]
fn an_edge_port_forwards_without_a_topology_change() {
    for (edge, delay) in [
        (Edge { is_assumed: true, ..Edge::default() }, 0),
        (Edge { is_detected: true, ..Edge::default() }, 3),
        (Edge::default(), 22),
    ] {
        let mut bridge = Protocol::Rstp.start(id(0), Settings::default(), 0);
        bridge.set_port(1, PortSettings { id: 0x8001, is_up: true, edge, ..Default::default() }, 0);
        let mut announces = false;
        let opened = (0..30).find(|second| {
            announces |= bridge.run(second * 1000).bpdus.iter().any(
                |(_, bpdu)| matches!(bpdu, Bpdu::Rapid(message) if message.has(wire::flag::CHANGE)),
            );
            bridge.port(1).unwrap().state == State::Forwarding
        });
        assert_eq!((opened, announces), (Some(delay), edge == Edge::default()));
    }
}

#[test]
fn a_port_heeds_a_bpdu_that_waits_as_it_comes_up() {
    let [mut root, mut other] = [0, 1].map(|number| {
        let mut bridge = Protocol::Rstp.start(id(number), Settings::default(), 0);
        bridge.set_port(1, PortSettings { id: 0x8001, is_up: true, ..Default::default() }, 0);
        bridge
    });
    other.receive(1, root.run(0).bpdus[0].1, 0);
    assert_eq!(other.port(1).unwrap().role, Role::Root);
}

#[test]
fn a_port_that_hears_itself_stays_closed() {
    let mut bridge = Protocol::Rstp.start(id(0), Settings::default(), 0);
    let edge = Edge { is_detected: true, ..Edge::default() };
    bridge.set_port(1, PortSettings { id: 0x8001, is_up: true, edge, ..Default::default() }, 0);
    for now in (0..100_000).step_by(1000) {
        bridge.run(now).bpdus.into_iter().for_each(|(_, bpdu)| _ = bridge.receive(1, bpdu, now));
        assert_eq!(bridge.port(1).unwrap().state, State::Listening);
    }
}

#[test]
fn random_networks_settle_on_the_shortest_paths() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let kinds: &[_] =
            [&[Protocol::Stp][..], &[Protocol::Rstp], &[Protocol::Stp, Protocol::Rstp]]
                [seed as usize % 3];
        let protocols = Vec::from_iter((0..6).map(|_| *rng.choice(kinds).unwrap()));
        let mut link = |_| ([rng.usize(..6), rng.usize(..6)], rng.u32(1..4));
        let mut network = Network::new(&protocols, &Vec::from_iter((0..10).map(&mut link)));
        for _ in 0..5 {
            assert_eq!(network.wait(80_000), network.shortest_paths(), "seed {seed}");
            let (link, size) = (rng.usize(..10), network.shortest_paths().len());
            network.plug(link, !network.links[link].is_up);
            // Bridges that are cut off from the root pass its word round until that is too old, and
            // RSTP may open a loop meanwhile.
            network.is_strict = seed % 3 == 0 || network.shortest_paths().len() >= size;
        }
    }
}

fn random_ring(rng: &mut fastrand::Rng) -> Network {
    let mut order = Vec::from_iter(0..rng.usize(2..9));
    rng.shuffle(&mut order);
    let size = order.len();
    let link = |at: usize| ([order[at], order[(at + 1) % size]], rng.u32(1..9));
    Network::new(&vec![Protocol::Rstp; size], &Vec::from_iter((0..size).map(link)))
}

/// Links fail and return at any moment, while BPDUs overtake those of other links.
#[test]
fn a_ring_never_loops() {
    // With the last seeds, two agreements cross.
    for seed in (0..40).chain([356, 721, 953, 2274, 2588, 2907]) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut ring, mut wire) = (random_ring(&mut rng), VecDeque::<(Handle, Vec<u8>)>::new());
        let size = ring.links.len();
        for step in 0.. {
            if step < 400 && rng.u8(..30) == 0 {
                let down = ring.links.iter().position(|link| !link.is_up);
                let link = down.filter(|_| rng.u8(..4) > 0).unwrap_or(rng.usize(..size));
                ring.plug(link, !ring.links[link].is_up);
                wire.retain(|(to, _)| usize::from(to / 2) != link);
            } else if let Some(&(to, _)) = rng.choice(&wire) {
                let oldest = wire.iter().position(|(other, _)| *other == to).unwrap();
                let (bpdu, bridge) = (Bpdu::parse(&wire.remove(oldest).unwrap().1), ring.owner(to));
                ring.bridges[bridge].receive(to, bpdu.unwrap(), ring.now);
            } else if step < 400 {
                ring.now += 500;
            } else {
                break;
            }
            (0..size).for_each(|bridge| ring.run(bridge, &mut wire));
        }
        assert_eq!(ring.wait(20_000), ring.shortest_paths(), "seed {seed}");
    }
}

#[test]
fn a_ring_mends_at_once_and_lets_its_root_step_down() {
    for seed in 0..41 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut ring = random_ring(&mut rng);
        let cut = rng.usize(..ring.links.len());
        for is_up in [false, true] {
            ring.wait(15_000);
            ring.plug(cut, is_up);
            assert_eq!(ring.wait(0), ring.shortest_paths(), "seed {seed}");
        }
        ring.wait(15_000);
        let humble = BridgeId::new(0x9000, id(0).address());
        ring.bridges[0].configure(humble, Settings::default(), ring.now);
        assert_eq!(ring.wait(3000).len(), ring.links.len() - 1, "seed {seed}");
        assert!(ring.bridges.iter().all(|it| it.report().root.root == id(1)), "seed {seed}");
    }
}

#[test]
fn a_flood_of_worse_offers_gets_few_answers_and_changes_nothing() {
    for protocol in [Protocol::Stp, Protocol::Rstp] {
        let mut ring = Network::ring(protocol);
        ring.wait(80_000);
        let (times, before) = (Settings::default().times, ring.sent);
        for sender in (10..250).cycle().take(10_000) {
            let message = wire::Message { flags: 0, vector: Vector::own(id(sender)), times };
            ring.bridges[0].receive(0, Bpdu::Configuration(message), ring.now);
            assert!(!ring.port(0).relies_on(Bpdu::Configuration(message)));
            assert_eq!(ring.wait(1), [0, 1]);
        }
        assert!(ring.sent - before < 60, "{protocol:?}");
    }
}

#[test]
fn damaged_bpdus_are_refused_and_random_ones_are_survived() {
    let times = Settings::default().times;
    let message = wire::Message { flags: 1, vector: Vector::own(id(1)), times };
    let kinds =
        [(Bpdu::Notification, 21), (Bpdu::Configuration(message), 52), (Bpdu::Rapid(message), 53)];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rings = [Protocol::Stp, Protocol::Rstp].map(Network::ring);
    for (bpdu, len) in kinds {
        let frame = bpdu.to_frame([2; 6]);
        assert_eq!(Bpdu::parse(&frame[..len]), Some(bpdu));
        assert!((0..len).all(|len| Bpdu::parse(&frame[..len]).is_none()));
        for ring in &mut rings {
            ring.is_strict = false;
            for _ in 0..3000 {
                let mut damaged = frame.clone();
                (0..4).for_each(|_| damaged[rng.usize(12..53)] = rng.u8(..));
                let handle = rng.u16(..6);
                let owner = ring.owner(handle);
                Bpdu::parse(&damaged).map(|it| ring.bridges[owner].receive(handle, it, ring.now));
                ring.wait(rng.u64(..300));
            }
            assert_eq!(ring.wait(2_000_000), [0, 1]);
        }
    }
}
