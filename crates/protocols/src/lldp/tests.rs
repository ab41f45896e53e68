use super::*;

fn agent() -> Agent {
    Agent::new(Settings {
        port_name: "p1".into(),
        system_name: Some("é".repeat(200)),
        system_description: Some("two\nlines".into()),
        mappings: [(1000, 10), (0xff_ffff, 4095)].into(),
    })
}

fn frame(sender: u8) -> Vec<u8> {
    agent().run(0, [2, 0, 0, 0, 0, sender]).unwrap()
}

fn advertisement(sender: u8) -> Advertisement {
    Advertisement::parse(&frame(sender)).unwrap()
}

#[test]
fn a_servers_answers_hold_until_it_ages_out() {
    let (mut client, mut answer) = (agent(), advertisement(9));
    assert_eq!(answer.name, Some("é".repeat(127)));
    (answer.assignments[0].status, answer.assignments[1].status) = (2, 8);
    client.receive(Advertisement::parse(&answer.to_frame([2; 6])).unwrap(), 0);
    client.run(119_999, [2; 6]);
    assert!(client.show_servers().contains("Descr: two lines\n"));
    assert!(client.show_mappings().ends_with(
        "1000     10   Switch      Active     \n\
         16777215 4095 Switch      Reject (VLAN resources unavailable)\n"
    ));
    client.run(client.deadline(), [2; 6]);
    assert_eq!((client.show_servers().as_str(), client.counters.aged), ("LLDP: p1\n", 1));
    assert_eq!(client.show_mappings().matches("Undefined").count(), 2);
}

#[test]
fn a_crowd_displaces_no_neighbour_and_a_farewell_removes_one() {
    let mut agent = agent();
    (0..100).for_each(|sender| _ = agent.receive(advertisement(sender), 0));
    assert_eq!((agent.neighbours.len(), agent.counters.dropped), (MAX_NEIGHBOURS, 84));
    assert!(agent.receive(advertisement(0), 1));
    agent.receive(Advertisement::parse(&self::agent().farewell([2, 0, 0, 0, 0, 0])).unwrap(), 2);
    assert_eq!((agent.neighbours.len(), agent.counters.deleted), (MAX_NEIGHBOURS - 1, 1));
}

#[test]
fn damaged_units_are_refused_or_survive_the_wire() {
    let whole = frame(1);
    let parses = |len: &usize| Advertisement::parse(&whole[..*len]).is_some();
    // Only a cut between two of the optional TLVs leaves a unit.
    assert_eq!((0..whole.len()).filter(parses).count(), 6);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut damaged = whole.clone();
        (0..3).for_each(|_| damaged[rng.usize(12..whole.len())] = rng.u8(..));
        if let Some(said) = Advertisement::parse(&damaged) {
            let again = Advertisement::parse(&said.to_frame([2; 6])).unwrap();
            assert_eq!((again.chassis, again.assignments), (said.chassis, said.assignments));
        }
    }
}
