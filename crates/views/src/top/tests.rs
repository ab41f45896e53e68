use super::*;
use crate::metrics::{Bridge, Drops, Metrics, Offload, Port, Thread, Traffic};
use crate::text::width;

/// After `seconds` in which port n has received n thousand packets a second.
fn metrics(seconds: u64) -> Metrics {
    let port = |n: u64| Port {
        name: if n == 40 { "交换机\x1b[2J\n".repeat(9) } else { format!("p{n}") },
        rx: Traffic { packets: 1000 * n * seconds, bytes: 64_000 * n * seconds },
        ..Port::default()
    };
    let bridge =
        Bridge { name: "br0".into(), ports: (1..=40).map(port).collect(), ..Bridge::default() };
    let thread = Thread {
        lookups: [2, 4, 0, 3, 1].map(|count| count * seconds),
        busy_seconds: seconds as f64 / 4.0,
        seconds: seconds as f64,
        ..Thread::default()
    };
    let drops = [("old", 500), ("never", 0), ("now", 7 * seconds)].map(|(reason, packets)| Drops {
        reason: reason.into(),
        meaning: "why".into(),
        packets,
    });
    Metrics {
        bridges: vec![bridge],
        threads: vec![thread],
        drops: drops.into(),
        ..Metrics::default()
    }
}

fn words(activity: &Activity) -> String {
    Vec::from_iter(plain(activity).split(' ').filter(|word| !word.is_empty())).join(" ")
}

#[test]
fn rates_are_differences_with_the_busiest_first() {
    let text = words(&Activity::between(&metrics(10), &metrics(12), 2.0, 2));
    assert!(text.contains("core 0 25% 0 20.0% 40.0% 0.0% 30.0% 10.0% 0 [||| ]\n"), "{text}");
    assert!(text.contains(" 40.0k 0 0 20.5M 0 down br0\np39 39.0k 0 0 20.0M 0 down br0\n\n"));
    assert!(text.ends_with("MEANING\nnow 7 84 why\nold 0 500 why\n"), "{text}");
}

/// The kernel has three packets for each that the thread has.
fn with_offload(seconds: u64) -> Metrics {
    let mut metrics = metrics(seconds);
    metrics.threads[0].packets = 100 * seconds;
    let traffic = Traffic { packets: 300 * seconds, bytes: 30_000 * seconds };
    Metrics { offload: Some(Offload { flows: 2, traffic }), ..metrics }
}

#[test]
fn the_kernel_is_listed_with_its_share_if_it_has_the_program() {
    let between = |before, after| words(&Activity::between(&before, &after, 2.0, 1));
    let text = between(with_offload(10), with_offload(12));
    assert!(text.contains("OFFLOAD SHARE PKT/S BIT/S FLOWS\nkernel 75.0% 300 240k 2\n"), "{text}");
    assert!(between(with_offload(10), with_offload(10)).contains("\nkernel - 0 0 2\n"));
    assert!(!between(metrics(10), metrics(12)).contains("OFFLOAD"));
}

#[test]
fn counters_that_start_again_give_no_wild_rate() {
    let activity = Activity::between(&metrics(10), &metrics(1), 1.0, 1);
    assert_eq!((activity.threads[0].load, activity.threads[0].emc), (0.25, 4.0));
    assert_eq!(activity.ports[0].rx.packets, 40_000.0);
}

#[test]
fn every_window_is_filled_and_none_overflows() {
    let activity = Activity::between(&with_offload(1), &with_offload(2), 1.0, 100);
    for cells in (0..30).chain([79, 80, 159, 160, 300]) {
        for height in [0, 1, 2, 3, 8, 9, 21, 24, 70] {
            let lines = layout::screen(Some(&activity), cells, height);
            assert_eq!(lines.len(), height);
            for line in lines {
                let styles = ["\x1b[7m", "\x1b[1m", "\x1b[m"];
                let text = styles.iter().fold(line, |line, style| line.replace(style, ""));
                assert!(!text.contains(char::is_control), "{text:?}");
                assert_eq!(width(&text), cells, "{text:?}");
            }
        }
    }
}
