use super::*;

const FAST: Settings = Settings {
    is_active: true,
    is_fast: true,
    aggregates: true,
    falls_back: false,
    system: None,
    system_priority: 100,
};

fn system(number: u8, settings: Settings, members: &[MemberId]) -> Lacp {
    let link = |&id| Link { id, name: "p", settings: MemberSettings::default(), has_carrier: true };
    let mut lacp = Lacp::default();
    lacp.observe(settings, [2, 0, 0, 0, 0, number], &Vec::from_iter(members.iter().map(link)), 0);
    lacp
}

/// Members with the same number are cabled together, if it is among `cables`. Each system runs
/// only when it has a frame or its deadline has come.
fn run(systems: &mut [Lacp], cables: &[MemberId], times: std::ops::Range<Millis>) {
    let mut has_frames = vec![false; systems.len()];
    for now in times.step_by(10) {
        for from in 0..systems.len() {
            if !std::mem::take(&mut has_frames[from]) && systems[from].deadline() > now && now > 0 {
                continue;
            }
            for (id, pdu) in systems[from].run(now) {
                let pdu = Pdu::parse(&pdu.to_frame([2; 6])).unwrap();
                for to in (0..systems.len()).filter(|to| *to != from && cables.contains(&id)) {
                    has_frames[to] |= systems[to].receive(id, pdu, now);
                }
            }
        }
    }
}

fn enabled(lacp: &Lacp) -> Vec<MemberId> {
    lacp.members.keys().copied().filter(|id| lacp.may_enable(*id)).collect()
}

#[test]
fn a_silent_link_leaves_within_three_seconds_and_returns() {
    let passive = Settings { is_active: false, ..FAST };
    let mut pair = [system(1, FAST, &[1, 2]), system(2, passive, &[1, 2])];
    run(&mut pair, &[1, 2], 0..10_000);
    assert_eq!(pair.each_ref().map(enabled), [[1, 2], [1, 2]]);
    assert!(pair[0].members[&1].counters.sent <= 13);
    run(&mut pair, &[2], 10_000..13_100);
    assert_eq!(pair.each_ref().map(enabled), [[2], [2]]);
    run(&mut pair, &[2], 13_100..20_000);
    run(&mut pair, &[1, 2], 20_000..50_000);
    assert_eq!(pair.each_ref().map(enabled), [[1, 2], [1, 2]]);
}

#[test]
fn only_the_links_to_one_partner_aggregate() {
    let better = Settings { system_priority: 1, ..FAST };
    let mut all = [system(1, FAST, &[1, 2, 3]), system(2, FAST, &[1]), system(3, better, &[2, 3])];
    run(&mut all, &[1, 2, 3], 0..5000);
    assert_eq!(all.each_ref().map(enabled), [vec![2, 3], vec![], vec![2, 3]]);
}

#[test]
fn two_passive_ends_stay_silent() {
    let passive = Settings { is_active: false, ..FAST };
    let mut pair = [system(1, passive, &[1]), system(2, passive, &[1])];
    run(&mut pair, &[1], 0..1000);
    assert_eq!((pair[0].members[&1].counters.sent, pair[0].deadline()), (0, Millis::MAX));
}

#[test]
fn fallback_lasts_until_a_partner_speaks() {
    let mut pair =
        [system(1, Settings { falls_back: true, ..FAST }, &[1, 2]), system(2, FAST, &[1, 2])];
    run(&mut pair, &[], 0..4000);
    assert_eq!(pair.each_ref().map(enabled), [vec![1, 2], vec![]]);
    run(&mut pair, &[2], 4000..40_000);
    assert_eq!(pair.each_ref().map(enabled), [[2], [2]]);
}

#[test]
fn a_flood_draws_three_answers_a_second_and_enables_nothing() {
    let mut lacp = system(1, FAST, &[1]);
    let actor = End { state: State::all(), system: [2; 6], ..End::default() };
    let answers = (0..2000).map(|now| {
        lacp.receive(1, Pdu::Lacp { actor, partner: End::default() }, now);
        lacp.run(now).len()
    });
    assert_eq!(answers.sum::<usize>(), 6);
    assert!(!lacp.may_enable(1), "the partner is in step with someone else");
}

#[test]
fn a_marker_is_answered() {
    let mut lacp = system(1, Settings { is_active: false, ..FAST }, &[1]);
    let request = Pdu::parse(&Pdu::MarkerRequest([7; 12]).to_frame([2; 6])).unwrap();
    lacp.receive(1, request, 0);
    assert_eq!(lacp.run(0), [(1, Pdu::MarkerResponse([7; 12]))]);
}

#[test]
fn short_and_foreign_frames_do_not_parse() {
    let frame = Pdu::Lacp { actor: End::default(), partner: End::default() }.to_frame([2; 6]);
    assert!((0..frame.len()).all(|len| Pdu::parse(&frame[..len]).is_none()));
    for at in [12, 14, 16, 17, 36, 37] {
        let mut damaged = frame.clone();
        damaged[at] ^= 0x40;
        assert_eq!(Pdu::parse(&damaged), None, "byte {at}");
    }
}
