use super::*;

/// Shows the bond links `p0`, `p1` and so on. Returns whether it wants to announce.
fn step(bond: &mut Bond, settings: &Settings, are_up: &[bool], now: Millis) -> bool {
    let links = (0..).zip(are_up).map(|(id, &may_enable)| Link {
        id,
        name: ["p0", "p1", "p2", "p3"][usize::from(id)],
        mac: [id as u8; 6],
        may_enable,
    });
    bond.observe(settings, Negotiation::Off, &Vec::from_iter(links), now);
    bond.run(now)
}

fn slb() -> Settings {
    Settings { mode: Mode::BalanceSlb, rebalance_interval: Some(1000), ..Settings::default() }
}

#[test]
fn delays_hide_short_changes_unless_no_member_is_left() {
    let settings = Settings { up_delay: 100, down_delay: 50, ..Settings::default() };
    let mut bond = Bond::new(&settings);
    let mut at = |now, are_up: [bool; 2]| (step(&mut bond, &settings, &are_up, now), bond.active);
    assert_eq!(at(0, [true, true]), (true, Some(0)));
    assert_eq!(at(10, [false, true]), (false, Some(0)));
    assert_eq!(at(59, [true, true]), (false, Some(0)));
    assert_eq!(at(70, [false, true]), (false, Some(0)));
    assert_eq!(at(120, [false, true]), (true, Some(1)));
    assert_eq!(at(130, [true, false]), (false, Some(1)));
    assert_eq!(at(180, [true, false]), (true, Some(0)), "the up delay is cut short");
}

#[test]
fn the_primary_comes_first_and_then_the_last_active_member() {
    let (primary, last_active) = (Some("p1".into()), Some([2; 6]));
    let settings = Settings { primary, last_active, up_delay: 100, ..Settings::default() };
    let mut bond = Bond::new(&settings);
    for (now, is_up, active) in [(0, false, 2), (10, true, 2), (110, true, 1), (120, false, 0)] {
        step(&mut bond, &settings, &[true, is_up, true], now);
        assert_eq!(bond.roles().active, Some(active), "at {now}");
    }
}

#[test]
fn a_forced_state_lasts_until_the_link_changes() {
    let (settings, mut bond) = (slb(), Bond::default());
    step(&mut bond, &settings, &[true, true], 0);
    bond.force("p1", false).unwrap();
    assert!(step(&mut bond, &settings, &[true, true], 1), "its stations have moved");
    assert_eq!(bond.owners(), &[Some(0); BUCKETS]);
    step(&mut bond, &settings, &[true, false], 2);
    step(&mut bond, &settings, &[true, true], 3);
    assert_eq!(bond.buckets.of(1).count(), BUCKETS / 2);
}

#[test]
fn balance_tcp_does_nothing_without_lacp() {
    let (settings, mut bond) = (Settings { mode: Mode::BalanceTcp, ..slb() }, Bond::default());
    step(&mut bond, &settings, &[true, true], 0);
    assert_eq!((bond.roles().active, bond.roles().intakes[&0]), (None, Intake::Nothing));
}

#[test]
fn loads_even_out_and_then_nothing_moves() {
    for seed in 0..20 {
        let (settings, mut bond, mut rng) =
            (slb(), Bond::default(), fastrand::Rng::with_seed(seed));
        let rates: [u64; BUCKETS] = std::array::from_fn(|_| 2000 + rng.u64(..1000).pow(2));
        let mut round = |number: u64, are_up: &[bool]| {
            bond.count(&rates.map(|rate| rate * number));
            step(&mut bond, &settings, are_up, 1000 * number);
            *bond.owners()
        };
        round(1, &[true, false, false]);
        let even = round(2, &[true; 3]);
        let load = |member| (0..BUCKETS).filter(move |at| even[*at] == Some(member));
        let loads = [0, 1, 2].map(|member| load(member).map(|at| rates[at]).sum::<u64>());
        let [least, most] = [loads.iter().min(), loads.iter().max()].map(|it| *it.unwrap());
        assert!(most < least + least / 10, "seed {seed}: {loads:?}");
        assert_eq!(round(3, &[true; 3]), even, "seed {seed}");

        bond.observe(&Settings { rebalance_interval: None, ..slb() }, Negotiation::Off, &[], 0);
        step(
            &mut bond,
            &Settings { rebalance_interval: None, ..slb() },
            &[true, true, false],
            4000,
        );
        let is_kept = |(old, new): (&Option<_>, &Option<_>)| (old == new) == (*old != Some(2));
        assert!(even.iter().zip(bond.owners()).all(is_kept), "seed {seed}: only orphans move");
    }
}
