use super::*;

/// Two sessions on a wire that may lose what either sends.
struct Pair {
    ends: [Session; 2],
    sent: [u64; 2],
    is_cut: [bool; 2],
    now: Millis,
}

impl Pair {
    fn new(settings: [Settings; 2]) -> Self {
        let mut seeds = 1..;
        let ends = settings.map(|it| Session::new(it, seeds.next().unwrap(), 0));
        Self { ends, sent: [0; 2], is_cut: [false; 2], now: 0 }
    }

    /// Runs the sessions only when they ask for it, or have had a packet.
    fn wait(&mut self, time: Millis) -> [bool; 2] {
        let end = self.now + time;
        while self.now <= end {
            let mut is_quiet = true;
            for (from, to) in [(0, 1), (1, 0)] {
                let frame = self.ends[from].run(self.now, self.sent[to], [2, 0, 0, 0, 0, 1]);
                if let Some(frame) = frame.filter(|_| !self.is_cut[from]) {
                    assert!(self.ends[to].receive(Control::parse(&frame).unwrap(), self.now));
                    self.sent[from] += 1;
                    is_quiet = false;
                }
            }
            if is_quiet {
                self.now = self.ends.iter().map(|it| it.deadline(self.now)).min().unwrap();
            }
        }
        self.now = end;
        self.ends.each_ref().map(Session::is_forwarding)
    }
}

fn quick() -> Settings {
    Settings { min_rx: 50, min_tx: 50, ..Settings::default() }
}

#[test]
fn a_one_way_fault_takes_both_ends_down_within_the_detection_time() {
    let mut pair = Pair::new([quick(), quick()]);
    assert_eq!(pair.wait(10_000), [true, true]);
    assert!((200..=280).contains(&pair.sent[0]));
    pair.is_cut[0] = true;
    assert_eq!((pair.wait(99), pair.wait(51)), ([true, true], [false, false]));
    let diagnostics = pair.ends.each_ref().map(|it| it.diagnostic);
    assert_eq!(diagnostics, [Diagnostic::NeighbourDown, Diagnostic::Expired]);
    pair.is_cut[0] = false;
    assert_eq!(pair.wait(1100), [true, true]);
    assert_eq!(pair.ends[0].flaps, 3);
}

#[test]
fn intervals_change_and_decay_without_a_flap() {
    let mut pair = Pair::new([quick(), quick()]);
    pair.wait(1000);
    for (min_tx, min_rx, decay_min_rx) in [(900, 50, 0), (10, 2000, 0), (10, 10, 0), (50, 50, 5000)]
    {
        pair.ends[0].configure(Settings { min_tx, min_rx, decay_min_rx, ..quick() }, pair.now);
        pair.wait(20_000);
        assert_eq!(pair.ends[1].tx_interval(), min_rx.max(decay_min_rx).max(50));
    }
    assert_eq!(pair.ends.each_ref().map(|it| it.flaps), [1, 1]);
}

#[test]
fn damaged_packets_are_refused() {
    let frame = Session::new(quick(), 1, 0).run(0, 0, [2; 6]).unwrap();
    assert!(Control::parse(&frame).is_some());
    assert!((0..frame.len()).all(|len| Control::parse(&frame[..len]).is_none()));
    // The time to live, the version, the state without a discriminator, flags, multiplier, length.
    for (at, value) in
        [(22, 254), (42, 0x40), (43, 0xc0), (43, 0x44), (43, 0x41), (44, 0), (45, 25)]
    {
        let mut damaged = frame.clone();
        damaged[at] = value;
        assert_eq!(Control::parse(&damaged), None, "{at}");
    }
}
