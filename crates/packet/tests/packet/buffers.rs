use std::collections::HashSet;
use std::thread;

use packet::{BATCH, Batch, Claim, DropReason, Drops, MAX_FRAME, Packet, Region};

use crate::random_bytes;

#[test]
fn edits_match_those_of_a_vector() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let len = rng.choice([0, 14, 64, 1500, 1920, 1921, 9000]).unwrap();
        let mut model = random_bytes(rng, len);
        let mut packet = Packet::from_slice(&model).unwrap();
        for _ in 0..40 {
            let (at, most) = (rng.usize(..=model.len()), rng.choice([4, 200, 2000]).unwrap());
            let count = rng.usize(..=most);
            match rng.u8(..4) {
                0 => {
                    packet.insert(at, count).unwrap();
                    model.splice(at..at, vec![0; count]);
                }
                1 => {
                    packet.pad_to(count).unwrap();
                    model.resize(model.len().max(count), 0);
                }
                _ if at + count > model.len() => {
                    assert_eq!(packet.remove(at, count), Err(DropReason::Runt));
                }
                _ => {
                    packet.remove(at, count).unwrap();
                    model.drain(at..at + count);
                }
            }
            assert_eq!(packet.data(), model);
            assert!(packet.head().starts_with(&model[..model.len().min(64)]));
        }
    }
}

#[test]
fn nothing_grows_past_the_longest_frame() {
    let mut packet = Packet::from_slice(&vec![7; MAX_FRAME]).unwrap();
    assert_eq!(packet.insert(12, 4), Err(DropReason::TooLong));
    assert_eq!(packet.insert(0, usize::MAX), Err(DropReason::TooLong));
    assert_eq!(packet.pad_to(MAX_FRAME + 1), Err(DropReason::TooLong));
    assert_eq!(packet.data(), vec![7; MAX_FRAME]);
}

#[test]
fn batch_copies_match_single_ones() {
    let rng = &mut fastrand::Rng::with_seed(2);
    let lens = (0..130).chain([1920, 1921, 9000]);
    let frames: Vec<_> = lens.map(|len| random_bytes(rng, len)).collect();
    let (mut batch, mut drops) = (Batch::new(), Drops::default());
    for start in (0..frames.len()).step_by(BATCH) {
        batch.extend_from_frames(frames[start..].iter().map(Vec::as_slice), &mut drops);
        assert!(batch.iter().map(Packet::data).eq(frames[start..].iter().take(BATCH)));
        batch.clear();
    }
    assert!(drops.is_empty());
    batch.extend_from_frames([&vec![0; MAX_FRAME + 1][..]].into_iter(), &mut drops);
    assert!(batch.is_empty() && drops.iter().eq([(DropReason::TooLong, 1)]));
}

#[test]
fn a_pool_is_bounded_and_gets_all_buffers_back_from_other_threads() {
    const FRAMES: usize = 5000;
    let region = Region::new("bounded", FRAMES, packet::FRAME_SIZE, None).unwrap();
    for _ in 0..2 {
        let packets: Vec<_> = std::iter::from_fn(|| region.copy(&[]).ok()).collect();
        let distinct: HashSet<_> = packets.iter().map(|packet| packet.data().as_ptr()).collect();
        assert_eq!((packets.len(), distinct.len()), (FRAMES, FRAMES));
        let free_in_batches = move || {
            let mut packets = packets.into_iter();
            while !packets.by_ref().take(BATCH).collect::<Batch>().is_empty() {}
        };
        thread::spawn(free_in_batches).join().unwrap();
    }
}

#[test]
fn a_region_lends_its_own_packets_without_a_copy() {
    let region = Region::new("lender", 64, packet::FRAME_SIZE, None).unwrap();
    let packet = region.copy(b"frame").unwrap();
    let address = packet.data().as_ptr().addr();
    assert_eq!(region.address() + region.lend(packet).unwrap() as usize, address);
}

#[test]
fn a_packet_keeps_its_home_when_it_is_copied_or_outgrows_its_frame() {
    let region = Region::new("home", 64, packet::FRAME_SIZE, None).unwrap();
    let mut packet = region.copy(b"frame").unwrap();
    assert_ne!(region.home(), Packet::from_slice(b"frame").unwrap().home());
    assert_eq!([packet.home(), packet.duplicate().unwrap().home()], [region.home(); 2]);
    packet.set_mark(7);
    packet.pad_to(9000).unwrap();
    let copy = packet.duplicate().unwrap();
    assert_eq!((copy.home(), copy.mark(), copy.offload()), (region.home(), 7, None));
}

/// The NUMA policy of the mapping that holds `address`, if the kernel has policies.
fn policy_at(address: usize) -> Option<String> {
    let maps = std::fs::read_to_string("/proc/self/numa_maps").ok()?;
    let policies = maps.lines().map(|line| {
        let mut words = line.split(' ');
        (usize::from_str_radix(words.next().unwrap(), 16).unwrap(), words.next().unwrap())
    });
    policies.take_while(|(start, _)| *start <= address).last().map(|it| it.1.to_owned())
}

#[test]
fn the_ports_of_a_numa_node_share_pools_whose_memory_is_there() {
    let claims = [Some(0), Some(0), None].map(|node| Claim::shared(1, node));
    assert_eq!(claims[0].buffers(), claims[1].buffers());
    assert_ne!(claims[0].buffers(), claims[2].buffers());
    let (region, _file) = Region::shareable("local", 64, packet::FRAME_SIZE, Some(0)).unwrap();
    for (packet, policy) in [
        (claims[0].buffers().packet(60), "prefer:0"),
        (claims[0].buffers().packet(9000), "prefer:0"),
        (region.copy(b"frame"), "prefer:0"),
        (claims[2].buffers().packet(60), "default"),
    ] {
        let found = policy_at(packet.unwrap().data().as_ptr().addr());
        assert!(found.as_ref().is_none_or(|it| it == policy), "{found:?}");
    }
}

#[test]
fn a_private_pool_runs_out_alone_and_goes_with_its_last_buffer() {
    let own = || packet::pools().into_iter().filter(|pool| pool.owner.as_deref() == Some("p1"));
    let claim = Claim::private("p1", 2, None).unwrap();
    let held: Vec<_> = std::iter::from_fn(|| claim.buffers().packet(60).ok()).collect();
    assert!(own().map(|pool| (pool.limit, pool.taken)).eq([(1024, 1024), (1024, 0)]));
    assert!(claim.buffers().packet(9000).is_ok() && Packet::with_len(60).is_ok());
    drop(claim);
    assert!(own().map(|pool| (pool.users, pool.taken)).eq([(0, 1024)]));
    drop(held);
    packet::return_spare_buffers();
    assert_eq!(own().count(), 0);
}
