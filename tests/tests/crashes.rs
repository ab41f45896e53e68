//! Kills the daemon at random moments, and checks that it has lost nothing that it acknowledged.
//! With the unsynced writes dropped too, it must come up with a state that it once had.
//!
//! `TURNOUT_CRASHES=200 TURNOUT_SEED=7 scripts/test crashes` runs the long form.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use system_tests::{Background, Run, Switch, wait_for};

use crate::disks::OnDisk;

const RULES: usize = 3000;

/// One stream of changes, each of which carries the next number.
#[derive(Clone, Copy)]
enum Stream {
    /// Changes every rule of a table and a group, up to eight times over, which forces compaction.
    Bundles,
    FlowMods,
    Transactions,
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn numbers_after<'a>(text: &'a str, word: &str) -> impl Iterator<Item = u64> + use<'a> {
    let pieces: Vec<_> = text.split(word).skip(1).collect();
    let digits = |piece: &'a str| piece.split(|c: char| !c.is_ascii_digit()).next().unwrap();
    pieces.into_iter().map(move |piece| digits(piece).parse().unwrap())
}

impl Stream {
    const ALL: [Self; 3] = [Self::Bundles, Self::FlowMods, Self::Transactions];

    fn change(self, switch: &Switch, number: u64) -> Command {
        match self {
            Self::Bundles => {
                let rules = format!("flow modify table=1,actions=set_queue:{number}\n");
                let group = format!("group modify group_id=1,type=all,bucket=set_queue:{number}");
                let bundle = rules.repeat(1 + number as usize % 8) + &group;
                fs::write(switch.path("bundle"), bundle).unwrap();
                switch.command("ofctl -O OpenFlow14 bundle br0 bundle")
            }
            Self::FlowMods => {
                switch.command(&format!("ofctl add-flow br0 table=2,actions=set_queue:{number}"))
            }
            Self::Transactions if number % 4 == 3 => switch.command(&format!(
                "sh -c '$0/appctl ovsdb-server/compact && $0/vsctl --no-wait br-set-external-id br0 n {number}' {}",
                system_tests::program("vsctl").parent().unwrap().display()
            )),
            Self::Transactions => switch.command(&format!("vsctl --no-wait br-set-external-id br0 n {number}")),
        }
    }

    /// The number of the last change that the switch has.
    fn state(self, switch: &Switch) -> u64 {
        let (text, word, count) = match self {
            Self::Bundles => {
                let dumps = ["dump-flows br0 table=1", "-O OpenFlow14 dump-groups br0"];
                (dumps.map(|line| switch.ofctl(line)).concat(), "set_queue:", RULES + 1)
            }
            Self::FlowMods => (switch.ofctl("dump-flows br0 table=2"), "set_queue:", 1),
            Self::Transactions => (switch.vsctl("br-get-external-id br0"), "n=", 1),
        };
        assert_eq!(numbers_after(&text, word).count(), count);
        let numbers = BTreeSet::from_iter(numbers_after(&text, word));
        assert_eq!(numbers.len(), 1, "a part of a change came back: {numbers:?}");
        numbers.into_iter().sum()
    }

    /// Makes changes until one fails. Returns the states that the switch may then have.
    fn run(self, switch: &Switch, start: u64, done: &AtomicU64) -> RangeInclusive<u64> {
        let fails = |number: &u64| self.change(switch, *number).outcome().code != Some(0);
        let failed =
            (start + 1..).inspect(|next| done.store(next - 1, Relaxed)).find(fails).unwrap();
        failed - 1..=failed
    }
}

/// Gives each stream its state 0.
fn prepare(switch: &Switch) {
    let rules: String = (0..RULES).map(|n| format!("table=1,reg0={n},actions=drop\n")).collect();
    fs::write(switch.path("rules"), rules).unwrap();
    switch.ofctl("--bundle add-flows br0 rules");
    switch.ofctl("-O OpenFlow14 add-group br0 group_id=1,type=all");
    Stream::ALL.into_iter().for_each(|stream| _ = stream.change(switch, 0).succeed());
}

/// Runs all streams from `states` on, and kills the daemon `delay` after they are under way.
fn crash_under_load(
    switch: &Switch,
    states: [u64; 3],
    delay: Duration,
) -> [RangeInclusive<u64>; 3] {
    let done = &states.map(AtomicU64::new);
    thread::scope(|scope| {
        let streams = [0, 1, 2]
            .map(|it| scope.spawn(move || Stream::ALL[it].run(switch, states[it], &done[it])));
        // However slow the machine, each stream has something to lose.
        wait_for("a change of each kind", || {
            (0..3).all(|it| done[it].load(Relaxed) > 0 || streams[it].is_finished())
        });
        thread::sleep(delay);
        switch.command(&format!("kill -KILL {}", switch.pid())).succeed();
        streams.map(|stream| stream.join().unwrap())
    })
}

/// A crash may strike in the middle of a write. Nothing else may be wrong with a journal.
fn assert_no_damage(switch: &Switch) {
    let log = switch.log();
    let warnings = log.lines().filter(|line| line.contains("|journal|WARN|"));
    let others = Vec::from_iter(warnings.filter(|line| !line.contains("last change is cut short")));
    assert!(others.is_empty(), "{others:#?}");
}

#[test]
fn a_power_cut_leaves_a_state_that_there_once_was() {
    let Some(mut disk) = OnDisk::with_image() else { return };
    let (mut random, mut states) = (fastrand::Rng::with_seed(setting("TURNOUT_SEED", 1)), [0; 3]);
    prepare(&disk.0);
    for cut in 0..setting("TURNOUT_CRASHES", 8) / 2 {
        disk.0.command("sync -f disk").succeed();
        let possible = crash_under_load(&disk.0, states, Duration::from_millis(random.u64(..1500)));
        disk.cut_power();
        disk.0.start("--enable-dummy");
        let before = std::mem::replace(&mut states, Stream::ALL.map(|it| it.state(&disk.0)));
        for ((state, before), possible) in states.iter().zip(before).zip(possible) {
            assert!((before..=*possible.end()).contains(state), "cut {cut}: {states:?}");
        }
    }
    assert_no_damage(&disk.0);
}

#[test]
fn nothing_that_was_acknowledged_is_lost() {
    let mut random = fastrand::Rng::with_seed(setting("TURNOUT_SEED", 1));
    let mut switch = Switch::dummy(1);
    prepare(&switch);
    let mut states = [0; 3];
    for crash in 0..setting("TURNOUT_CRASHES", 8) {
        let possible =
            crash_under_load(&switch, states, Duration::from_micros(random.u64(..600_000)));
        switch.kill();
        if random.u8(..3) == 0 {
            // While it reads and rewrites its files.
            let _daemon =
                Background::start(&mut switch.command("vswitchd --enable-dummy -vconsole:off"));
            thread::sleep(Duration::from_micros(random.u64(..200_000)));
        }
        switch.start("--enable-dummy");
        states = Stream::ALL.map(|stream| stream.state(&switch));
        for (state, possible) in states.iter().zip(possible) {
            assert!(possible.contains(state), "crash {crash}: {state} is not in {possible:?}");
        }
    }
    assert!(states.iter().all(|state| *state > 0), "some stream made no change: {states:?}");
    assert_no_damage(&switch);
}
