use conntrack::{Replica, Scope};
use flow::action::NatSide::Source;

use crate::lab::*;

fn contents(lab: &Lab) -> Vec<String> {
    let mut all = Vec::from_iter(lab.connections().iter().map(|it| format!("{it:?}")));
    all.sort();
    all
}

#[test]
fn a_copy_that_is_made_under_traffic_ends_up_equal() {
    for seed in 0..20 {
        let (mut entropy, mut replica) = (fastrand::Rng::with_seed(seed), Replica::default());
        let (mut source, mut copy) = (Lab::default(), Lab::default());
        // There are few ports, so tuples and slots keep passing from one connection to another.
        let hide = translate(Source, "192.0.2.1:0", Some((1000, 1030)));
        let mut traffic = |source: &Lab| {
            let client = format!("10.0.0.{}:{}", entropy.u8(1..5), entropy.u16(1..12));
            match entropy.u8(..8) {
                0 => source.sweep(Scope::All, |_| entropy.u8(..6) > 0),
                1..4 => _ = source.verdict(&udp(&client, SERVER, b""), &hide),
                4 => {
                    let public = format!("192.0.2.1:{}", entropy.u16(1000..1030));
                    source.verdict(&udp(SERVER, &public, b""), &look());
                }
                _ => {
                    _ = source.verdict(&tcp(&client, SERVER, "S", [entropy.u32(..), 0], b""), &hide)
                }
            }
        };
        (0..100).for_each(|_| traffic(&source));
        source.conntrack.watch(true);
        for round in 0..5 {
            let records: Box<dyn Iterator<Item = _>> = match round {
                0 => Box::new(source.conntrack.copy_all()),
                _ => Box::new(source.conntrack.copy_changes()),
            };
            for record in records {
                copy.conntrack.replicate(&mut replica, record, copy.now).unwrap();
                (0..4 - round).for_each(|_| traffic(&source));
            }
            source.now += 9000;
            copy.now = source.now;
        }
        assert_eq!(contents(&copy), contents(&source), "seed {seed}");
        assert_eq!(copy.conntrack.limits.zone_count(0), source.conntrack.limits.count());
    }
}

#[test]
fn a_connection_from_the_first_release_goes_on_as_linux_has_it() {
    let (source, copy, mut replica) = (Lab::default(), Lab::default(), Replica::default());
    let old = conntrack::Request { dialect: conntrack::Dialect::Userspace, ..commit() };
    for (from, to, flags, numbers) in [
        (CLIENT, SERVER, "S", [99, 0]),
        (SERVER, CLIENT, "SA", [499, 100]),
        (CLIENT, SERVER, "A", [100, 500]),
    ] {
        source.state(&tcp(from, to, flags, numbers, b""), &old);
    }
    for (record, _) in source.conntrack.copy_all() {
        copy.conntrack.replicate(&mut replica, (record, Default::default()), 0).unwrap();
    }
    let far_ahead = tcp(CLIENT, SERVER, "A", [1 << 30, 500], b"x");
    assert_eq!(copy.state(&far_ahead, &look()), flow::field::ct_state::ESTABLISHED);
}
