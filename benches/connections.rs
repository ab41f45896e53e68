//! What a million tracked connections cost in memory and in time.
//!
//! `cargo bench -p benchmarks --bench connections` fails if one takes more than 256 bytes.

use std::ops::Range;
use std::process::ExitCode;
use std::time::Instant;

use conntrack::{Conntrack, Request, Verdict};
use flow::action::{Nat, NatSide};
use flow::{Key, slot};
use packet::{BATCH, Batch, Drops, checksum};

const CONNECTIONS: u32 = 1_000_000;
const MAX_BYTES_EACH: usize = 256;

/// UDP without a checksum, so that a frame is cheap to make.
fn template() -> Vec<u8> {
    let mut key = Key::ZERO;
    key.set(slot::ETH_TYPE, 0x0800u16);
    key.set(slot::NW_PROTO, 17u8);
    key.set(slot::NW_DST, 0xc612_0001u32);
    key.set(slot::TP_DST, 53u16);
    let mut frame = packet::compose(&key, Some(60));
    frame[40..42].fill(0);
    frame
}

/// Sends one packet of each of these connections, in an order that scatters them.
fn send(conntrack: &Conntrack, request: &Request, numbers: Range<u32>, stride: u64) {
    let (template, mut batch) = (template(), Batch::new());
    for first in numbers.clone().step_by(BATCH) {
        let some = first..numbers.end.min(first + BATCH as u32);
        batch.extend_from_frames(some.clone().map(|_| &template[..]), &mut Drops::default());
        for (packet, number) in batch.iter_mut().zip(some) {
            let number = (u64::from(number) * stride % u64::from(CONNECTIONS)) as u32;
            let frame = packet.data_mut();
            frame[24..26].fill(0);
            frame[26..30].copy_from_slice(&(10 << 24 | number >> 4).to_be_bytes());
            frame[34..36].copy_from_slice(&(1024 + (number % 50_000) as u16).to_be_bytes());
            let sum = checksum::of(&frame[14..34]);
            frame[24..26].copy_from_slice(&sum.to_be_bytes());
        }
        let check = |_, verdict| assert!(matches!(verdict, Verdict::Pass(_)), "{verdict:?}");
        conntrack.track(&mut batch, |_| request, 1, check);
        batch.clear();
    }
}

/// In millions a second.
fn rate(threads: u32, work: impl Fn(Range<u32>) + Sync) -> f64 {
    let (start, share, work) = (Instant::now(), CONNECTIONS / threads, &work);
    std::thread::scope(|scope| {
        (0..threads)
            .for_each(|index| _ = scope.spawn(move || work(index * share..(index + 1) * share)));
    });
    f64::from(CONNECTIONS) / start.elapsed().as_secs_f64() / 1e6
}

fn resident_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    1024 * line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok()).unwrap_or(0)
}

fn main() -> ExitCode {
    let addresses = Some(([198, 19, 0, 0].into(), [198, 19, 3, 255].into()));
    let nat = Nat { side: Some(NatSide::Source), addresses, ..Nat::default() };
    // Every table stays, so that none can reuse another's memory.
    let (mut tables, mut largest) = (Vec::new(), 0);
    for (name, nat) in [("plain", None), ("source NAT", Some(nat))] {
        let request = Request { commit: true, nat, ..Request::default() };
        for threads in [1, 2] {
            let before = resident_bytes();
            let conntrack = Conntrack::default();
            let new = rate(threads, |numbers| send(&conntrack, &request, numbers, 1));
            let each = (resident_bytes() - before) / CONNECTIONS as usize;
            let known = rate(threads, |numbers| send(&conntrack, &request, numbers, 611_953));
            assert_eq!(conntrack.limits.count(), CONNECTIONS);
            println!(
                "{name:<11}threads {threads}: {new:5.2} M new connections/s, {known:6.2} M lookups/s, {each} bytes each"
            );
            largest = largest.max(each);
            tables.push(conntrack);
        }
    }
    if largest <= MAX_BYTES_EACH { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
