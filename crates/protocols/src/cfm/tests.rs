use super::*;

const SOURCE: Mac = [2, 0, 0, 0, 0, 1];

fn settings(mpid: u64) -> Settings {
    Settings {
        mpid,
        interval: 100,
        is_extended: true,
        is_on_demand: false,
        is_down: false,
        vlan: Vlan::Random,
        pcp: 0,
    }
}

fn ccm(mpid: u64) -> Ccm {
    Ccm { rdi: false, sequence: 1, mpid, is_ours: true, interval: 100, is_down: false }
}

/// Two endpoints on a wire that may lose what either sends.
struct Pair {
    ends: [Endpoint; 2],
    /// Each end's messages are lost if their sequence number is a multiple of this.
    losses: [u32; 2],
    has_traffic: bool,
    now: Millis,
}

impl Pair {
    fn new(settings: [Settings; 2]) -> Self {
        let ends = settings.map(|it| Endpoint::new(it, 1, 0));
        Self { ends, losses: [u32::MAX; 2], has_traffic: false, now: 0 }
    }

    /// Runs the endpoints only when they ask for it, or have had a message.
    fn wait(&mut self, time: Millis) -> [&[Fault]; 2] {
        let end = self.now + time;
        while self.now <= end {
            let received = if self.has_traffic { self.now } else { 0 };
            for (from, to) in [(0, 1), (1, 0), (0, 1)] {
                let frame = self.ends[from].run(self.now, received, SOURCE);
                let ccm = frame.map(|frame| Ccm::parse(&frame).unwrap());
                if let Some(ccm) = ccm.filter(|ccm| ccm.sequence % self.losses[from] != 0) {
                    self.ends[to].receive(ccm, self.now);
                }
            }
            self.now = self.ends.iter().map(|it| it.deadline(self.now)).min().unwrap();
        }
        self.now = end;
        self.ends.each_ref().map(|it| &it.status.faults[..])
    }
}

#[test]
fn a_one_way_fault_shows_at_both_ends_after_three_and_a_half_intervals() {
    let mut pair = Pair::new([settings(1), settings(1 << 40)]);
    assert_eq!(pair.wait(5000), [[], []]);
    assert_eq!(
        (pair.ends[0].status.health, &*pair.ends[0].status.remotes),
        (Some(100), &[1 << 40][..])
    );
    pair.losses[0] = 1;
    assert_eq!(pair.wait(349), [[], []]);
    assert_eq!(pair.wait(51), [[Fault::RemoteDefect], [Fault::Silence]]);
    pair.losses[0] = u32::MAX;
    assert_eq!(pair.wait(200), [[], []]);
    assert_eq!(pair.ends.each_ref().map(|it| it.status.flaps), [2, 2]);
}

#[test]
fn losses_lower_the_health_without_a_fault() {
    let mut pair = Pair::new([settings(1), settings(2)]);
    pair.losses[1] = 7;
    assert_eq!(pair.wait(10_000), [[], []]);
    // Of seven, one is lost and the next is out of sequence.
    assert_eq!(pair.ends.each_ref().map(|it| it.status.health), [Some(71), Some(100)]);
}

#[test]
fn on_demand_traffic_stands_in_for_a_hundred_messages() {
    let mut pair = Pair::new([Settings { is_on_demand: true, ..settings(1) }, settings(2)]);
    pair.wait(1000);
    (pair.losses[1], pair.has_traffic) = (1, true);
    assert_eq!(pair.wait(9999)[0], []);
    assert_eq!(pair.wait(1)[0], [Fault::Silence]);
}

#[test]
fn a_far_end_that_is_down_is_no_fault_but_stops_traffic() {
    let mut pair = Pair::new([settings(1), Settings { is_down: true, ..settings(2) }]);
    assert_eq!(pair.wait(1000), [[], []]);
    assert_eq!(pair.ends.each_ref().map(Endpoint::is_healthy), [false, true]);
}

#[test]
fn unexpected_messages_raise_their_faults_for_a_while() {
    let mut endpoint = Endpoint::new(settings(1), 1, 0);
    let odd = [ccm(1), Ccm { is_ours: false, ..ccm(2) }, Ccm { interval: 0, ..ccm(2) }];
    odd.into_iter().chain((2..10_000).map(ccm)).for_each(|it| _ = endpoint.receive(it, 0));
    endpoint.run(0, 0, SOURCE);
    let expected = [Fault::OtherAssociation, Fault::Loopback, Fault::Overflow, Fault::Interval];
    assert_eq!((&*endpoint.status.faults, endpoint.remotes.len()), (&expected[..], MAX_REMOTES));
    endpoint.receive(ccm(2), 300);
    endpoint.run(350, 0, SOURCE);
    assert!(endpoint.is_healthy());
}

#[test]
fn messages_survive_the_wire_and_short_ones_are_refused() {
    let extended = Ccm { rdi: true, interval: 700, is_down: true, ..ccm(100_000) };
    for (ccm, is_extended, tci) in [(ccm(8191), false, None), (extended, true, Some(5))] {
        let frame = ccm.to_frame(SOURCE, is_extended, tci);
        assert_eq!(Ccm::parse(&frame), Some(ccm));
        assert!((0..frame.len() - 1).all(|len| Ccm::parse(&frame[..len]).is_none()));
    }
}
